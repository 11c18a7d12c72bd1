"""The paper's domain decomposition. JAX fixes its devices when it starts, so each case is a process."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.problems import globe, problem
from xdamp.engines.settings import MessagePassing

ROOT = Path(__file__).parents[2]


def case():
    """13 rows, so that the last of four bands holds the pole and nothing else."""
    return problem(globe(15), 2000, share=0.3, method="linear")


def solve(**settings):
    matrix, rhs = case()
    return MessagePassing.published(**settings)._prepare(matrix)(rhs)


def launch(devices, *arguments):
    env = os.environ | {
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
        "JAX_PLATFORMS": "cpu",
    }
    command = [sys.executable, "-m", "tests.engines.test_published_bands", *map(str, arguments)]
    return subprocess.Popen(command, env=env, cwd=ROOT)


def finish(*processes):
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def test_four_devices_give_the_answer_of_one(tmp_path):
    process = launch(4, "four", tmp_path / "found.npz")
    alone, settled = solve(), solve(tolerance=1e-8)
    finish(process)
    found = np.load(tmp_path / "found.npz")
    np.testing.assert_allclose(found["increment"], alone.increment, atol=1e-12)
    assert found["iterations"] == alone.iterations
    np.testing.assert_allclose(found["lazy"], settled.increment, atol=1e-5)
    assert np.abs(found["lazy_start"] - solve(max_iterations=10).increment).max() > 1e-4
    program = str(found["program"])
    assert "collective-permute" in program and "all-gather" not in program and "all-to-all" not in program


def test_two_processes_each_get_the_whole_field(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [launch(1, "pair", tmp_path / f"{rank}.npy", port, rank) for rank in (0, 1)]
    alone = solve(max_iterations=100)
    finish(*processes)
    for rank in (0, 1):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), alone.increment, atol=1e-12)


def four(path):
    import jax

    from xdamp.engines.published.sweeps import SweepState, sweep

    matrix, rhs = case()
    solver = MessagePassing.published(devices=jax.devices())._prepare(matrix)
    found, (level,) = solver(rhs), solver.levels
    with jax.enable_x64(True):
        state = SweepState.of(level.graph.messages(rhs[0]), rhs[0], 2, level.bands)
        fields = level.factors, state, level.bands.place(rhs[0])
        program = level.bands.compiled(sweep).lower(fields, (level.numbers, 0, 50)).compile().as_text()
    lazily = {"devices": jax.devices(), "exchange_every": 3}
    lazy, lazy_start = solve(tolerance=1e-8, **lazily).increment, solve(max_iterations=10, **lazily).increment
    np.savez(path, **found._asdict(), lazy=lazy, lazy_start=lazy_start, program=program)


def pair(path, port, rank):
    import jax

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    np.save(path, solve(devices=jax.devices(), max_iterations=100).increment)


if __name__ == "__main__":
    {"four": four, "pair": pair}[sys.argv[1]](*sys.argv[2:])
