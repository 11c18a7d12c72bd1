"""Write an output whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xdamp.errors import InputError

PathLike = str | os.PathLike[str]

#: The errors of a disk that is full, a quota that is spent, and a file that has reached a limit on its size.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_zarr(path: Path) -> bool:
    """Whether `path` is a folder that holds a Zarr group, of format 2 or 3."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup"))


def check_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse an output that could not be written or would replace an input; give its real location."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    for source in (Path(name).expanduser() for name in inputs):
        # samefile sees through links and letter case; the parents matter when the input is a Zarr store.
        if not source.exists():
            continue
        hit = any(place.exists() and place.samefile(source) for place in (target, *target.parents))
        if hit or target in source.resolve().parents:
            raise InputError(
                f"The output '{path}' would overwrite the input '{source}'. Choose another name."
            )
    if target.is_dir() and not (target.suffix.lower() == ".zarr" and is_zarr(target)):
        raise InputError(f"The output '{path}' is a folder. Give the name of a file.")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise InputError(f"The output '{path}' is a device or a pipe. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write '{path}': the folder '{target.parent}' does not exist. Create it.")
    if not os.access(target.parent, os.W_OK | os.X_OK) or (
        target.exists() and not os.access(target, os.W_OK)
    ):
        raise InputError(f"Cannot write '{path}': it or its folder is read-only. Choose another place.")
    return target


def write_whole(path: PathLike, write: Callable[[Path], object], *, inputs: Iterable[PathLike] = ()) -> None:
    """Call ``write(draft)``, then put the draft in place of `path` in one step.

    The draft has the name of `path`, so writers that go by the suffix work, and may be a Zarr store.
    If `write` fails or the process dies, whatever was at `path` stays whole.
    """
    target = check_output(path, inputs=inputs)
    # Beside the target, because a rename is atomic only within one file system.
    with tempfile.TemporaryDirectory(prefix=".xdamp-partial-", dir=target.parent) as folder:
        draft = Path(folder) / Path(path).name
        with _naming_a_full_disk(path, draft):
            write(draft)
            if draft.is_file():
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())
        if target.exists() and target.is_file() == draft.is_file():
            shutil.copymode(target, draft)
        if target.exists() and (target.is_dir() or draft.is_dir()):
            _swap(draft, target)
        else:
            draft.replace(target)


@contextmanager
def _naming_a_full_disk(path: PathLike, draft: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        # HDF5 and GDAL say only that a write failed, so the disk is asked again.
        cause = error if getattr(error, "errno", None) in NO_ROOM else _refusal(draft)
        if cause is None:
            raise
        reason = os.strerror(getattr(cause, "errno", errno.ENOSPC))
        raise InputError(
            f"Cannot write '{path}': {reason}. Make room there, or choose another place."
        ) from error


def _refusal(draft: Path) -> OSError | None:
    """The error from adding a megabyte to the draft, if there is no room for that."""
    try:
        with (draft / "probe" if draft.is_dir() else draft).open("ab") as file:
            file.write(bytes(2**20))
    except OSError as error:
        return error if error.errno in NO_ROOM else None
    return None


def _swap(draft: Path, target: Path) -> None:
    """A folder cannot be renamed over another, so the earlier one steps aside until the new one is in."""
    earlier = target.replace(draft.with_name(draft.name + ".earlier"))
    try:
        draft.replace(target)
    except BaseException:
        earlier.replace(target)
        raise
