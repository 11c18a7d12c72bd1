"""Compiled code that is kept between processes, and the guard against forks."""

import multiprocessing
import os
import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.problems import plane, problem
from xdamp import Exact, MessagePassing
from xdamp.engines import cache_folder, executables
from xdamp.engines.cache_folder import CacheFolder
from xdamp.engines.compiling import top_level
from xdamp.engines.kernels import Kernel, kernel
from xdamp.engines.message_passing import cg
from xdamp.engines.stencil import Frame

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes and forks")
SECOND_RUN = """
import sys, jax, numpy as np, xdamp
from tests.problems import plane, problem
from xdamp.engines import compiling

compiling.quick_options = None  # Nothing can be compiled without it.
settings = dict(jax.config.values)
matrix, rhs = problem(plane(9), 0.3, share=0.2, method="linear")
np.save(sys.argv[1], xdamp.MessagePassing()._prepare(matrix)(rhs).increment)
assert dict(jax.config.values) == settings
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDAMP_CACHE", str(tmp_path))
    return CacheFolder.named(str(tmp_path))


def as_if_in_a_new_process(size=3, dtype=float):
    """Call a kernel that has nothing in memory, check its result, and say whether it had to be traced."""
    fresh, traces = kernel("frame")(cg.start.__wrapped__).compiled, []
    jit = fresh._jit
    fresh._jit = lambda *args: traces.append(1) or jit(*args)
    with jax.enable_x64(True), top_level():
        state = fresh(np.ones(size, dtype), 2.0, Frame(False))
    state = jax.device_get(state)
    assert state.residual.dtype == dtype and state.residual.sum() == size and state.locking == 2
    return bool(traces)


def test_a_second_process_solves_without_compiling(folder, tmp_path, monkeypatch):
    matrix, rhs = problem(plane(9), 0.3, share=0.2, method="linear")
    for module in [module for name, module in sys.modules.items() if name.startswith("xdamp.engines")]:
        for found in vars(module).values():
            if isinstance(found, Kernel):  # What is in memory would not be stored.
                monkeypatch.setattr(found.compiled, "_ready", OrderedDict())
    first = MessagePassing()._prepare(matrix)(rhs).increment
    command = [sys.executable, "-c", SECOND_RUN, tmp_path / "second.npy"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and not done.stderr, done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "second.npy"), first)


def test_code_is_used_again_only_for_the_same_shapes_source_and_processor(folder, monkeypatch):
    assert as_if_in_a_new_process() and not as_if_in_a_new_process()
    assert as_if_in_a_new_process(size=4) and as_if_in_a_new_process(dtype=np.float32)
    for owner, name, other in (
        (executables, "_SOURCE", "edited"),
        (executables, "_processor", lambda: "older"),
        (jax, "__version__", "9.9"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, other)
            assert as_if_in_a_new_process()


def test_code_that_depends_on_more_than_the_source_is_not_kept(folder):
    with top_level():
        for factor in (2, 3):
            assert kernel()(lambda a, factor=factor: factor * a)(np.float32(1)) == factor
    assert not list(folder.path.iterdir())
    assert executables.lasting_key(cg.start.__wrapped__, (len,)) is None


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]])
def test_a_damaged_file_is_made_again(folder, damage):
    as_if_in_a_new_process()
    (file,) = folder.path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert as_if_in_a_new_process() and not as_if_in_a_new_process()


@posix
def test_nothing_is_read_that_others_could_have_written(folder, monkeypatch):
    folder.write("key", b"code")
    (file,) = folder.path.iterdir()
    assert folder.read("key") == b"code" and folder.path.stat().st_mode & 0o077 == 0
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
        assert folder.read("key") is None
    file.chmod(0o666)
    assert folder.read("key") is None
    folder.path.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert CacheFolder.named(str(folder.path.parent)) is None


def test_a_folder_that_cannot_be_written_is_still_read(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    as_if_in_a_new_process()
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert not as_if_in_a_new_process() and as_if_in_a_new_process(size=4)
    assert len(list(folder.path.iterdir())) == 1


@posix
def test_the_default_folder_and_the_switch(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert CacheFolder.named("off") is None and not list(tmp_path.iterdir())
    assert CacheFolder.named(None).path == tmp_path / "xdamp" / "kernels"
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert CacheFolder.named(None) is None


def test_the_least_recently_used_files_are_deleted(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    (folder.path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        folder.write(key, bytes(1000))
        os.utime(folder._file(key), (age, age))
    folder.read("a")
    folder.write("d", bytes(1000))
    assert [key for key in "abcd" if folder.read(key)] == ["a", "c", "d"]
    assert (folder.path / "notes.txt").exists()


def test_concurrent_writers_never_show_a_part_of_a_file(folder):
    versions = [bytes([k]) * 200_000 for k in range(40)]
    with ThreadPoolExecutor(8) as pool:
        seen = list(pool.map(lambda content: folder.write("key", content) or folder.read("key"), versions))
    assert set(seen) <= set(versions) and len(list(folder.path.iterdir())) == 1


def analyse(method):
    matrix, rhs = problem(plane(9), 0.3, share=0.2, method="linear")
    return method._prepare(matrix)(rhs).converged


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_fails_at_once_with_the_fix():
    assert analyse(MessagePassing())
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for method in (MessagePassing(), MessagePassing.published()):
            with pytest.raises(RuntimeError, match=r'get_context\("spawn"\)'):
                pool.apply_async(analyse, [method]).get(60)


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_can_still_factorise():
    assert analyse(Exact())
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(analyse, [Exact()]).get(60)
