"""A folder of files that outlive the process: private, bounded, and safe to share among concurrent runs.

Its files hold machine code, so it is used only if nobody else can write to it. It is only a cache, so a
failure to read or write it is never an error.
"""

import hashlib
import os
import stat
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path

from xdamp.errors import warn

#: Past this size, the files that were used longest ago are deleted.
MOST_BYTES = 200_000_000
_SUFFIX = ".xdamp-kernel"
_OFF = ("", "0", "off", "no", "false")


def _default_path() -> Path:
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    else:
        base = os.environ.get("XDG_CACHE_HOME", "")
        if not os.path.isabs(base):
            base = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(base, "xdamp")


def _is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Modes say nothing there, but a profile is closed to other users.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key, so that a file is refused under any other name."""
    return hashlib.sha256(key.encode() + content).digest()


@dataclass
class CacheFolder:
    """Bytes, stored under keys."""

    path: Path
    _unmeasured: float = (
        inf  #: Bytes written since the folder was last measured, which is slow if it is full.
    )

    @classmethod
    def named(cls, setting: str | None) -> "CacheFolder | None":
        """The folder that this value of ``XDAMP_CACHE`` asks for, or None if it is off or cannot be used."""
        if setting is not None and setting.strip().lower() in _OFF:
            return None
        chosen = setting is not None and setting.strip().lower() not in ("1", "on", "yes", "true")
        try:
            path = (Path(str(setting)) if chosen else _default_path()).expanduser().absolute() / "kernels"
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(path, path.stat()):
                return cls(path)
            reason = f"other users can write to {path}"
        except (OSError, RuntimeError) as error:  # The second is for an account with no home.
            reason = str(error)
        if chosen:
            warn(
                f"Compiled code will not be kept between runs: {reason}. "
                "Set XDAMP_CACHE to a folder that only you can write to, or to off."
            )
        return None

    @property
    def writable(self) -> bool:
        return os.access(self.path, os.W_OK)

    def _file(self, key: str) -> Path:
        return self.path / (hashlib.sha256(key.encode()).hexdigest()[:40] + _SUFFIX)

    def read(self, key: str) -> bytes | None:
        """What was written under ``key``, unless it is missing, damaged or open to other users."""
        path = self._file(key)
        try:
            with path.open("rb") as file:
                # The open file is checked, since a name could be pointed elsewhere after a check.
                if not _is_private(path, os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(hashlib.sha256().digest_size), file.read()
        except OSError:
            return None
        if checksum != _checksum(key, content):
            return None
        with suppress(OSError):
            os.utime(path)
        return content

    def write(self, key: str, content: bytes) -> None:
        """The file appears whole or not at all, so other processes need no lock."""
        with suppress(OSError):
            descriptor, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.path)
            try:
                with open(descriptor, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(draft, self._file(key))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._unmeasured += len(content)
            if self._unmeasured > MOST_BYTES / 50:
                self._unmeasured = 0
                self._trim()

    def _trim(self) -> None:
        files = []
        with os.scandir(self.path) as entries:
            for entry in entries:
                with suppress(OSError):  # Another process may be trimming too.
                    if entry.name.endswith(_SUFFIX):
                        files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > MOST_BYTES:
                with suppress(OSError):
                    os.unlink(path)
