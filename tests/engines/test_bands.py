"""One field split over devices and processes. Devices are fixed when JAX starts, so these run apart."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMON = """
import re, sys
import jax, numpy as np, xdamp
from tests.dense import misfit, stations
from tests.problems import globe, problem

def compare(field):
    obs, prior = stations(field, 300), xdamp.Matern(1500, 1)
    method = xdamp.MessagePassing(devices=jax.devices())
    split = field.damp.posterior(obs, prior, obs_error=0.3, method=method)
    exact = field.damp.assimilate(obs, prior, obs_error=0.3, method="exact")
    assert split.diagnostics.converged and split.diagnostics.iterations <= 10, split.diagnostics
    assert misfit(split.mean, exact) < 5e-4
    return split.mean, obs, prior
"""
FOUR = """
from tests.engines.mixtures import equations, one_precise_report, prior_on
from xdamp.engines.message_passing import banded, cg

assert len(jax.devices()) == 4
field = globe(1)
split, obs, prior = compare(field)
assert misfit(split, field.damp.assimilate(obs, prior, obs_error=0.3)) < 5e-4

matrix, rhs = equations(*one_precise_report(prior_on(field, 1500), 1e-5))
found = xdamp.MessagePassing(devices=jax.devices())._prepare(matrix)(rhs)
assert found.converged and misfit(found.increment, xdamp.Exact()._prepare(matrix)(rhs).increment) < 5e-4

matrix, rhs = problem(field, 1500, method="linear")
with jax.enable_x64(True):
    system = banded.BandedField(matrix, jax.devices())
    arguments = (system.hierarchy, system.start(rhs[0]), system.steps), cg.Goal(1e-3, 12)
    text = system.bands.compiled(banded.advance, quick=True).lower(*arguments).compile().as_text()

def sizes(operation):
    found = re.findall(rf"= \\(?f64\\[([\\d,]*)\\]\\S* {operation}\\(", text)
    return [int(np.prod([int(n) for n in shape.split(",") if n])) for shape in found]

assert sizes("all-gather") == [48 * 90], sizes("all-gather")
assert 0 < max(sizes("collective-permute")) <= 2 * 360
assert max(sizes("all-reduce"), default=1) == 1 and "all-to-all" not in text
"""
TWO = """
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
assert len(jax.devices()) == 2 and len(jax.local_devices()) == 1
compare(globe(5))
"""


def launch(script, devices, *arguments):
    environment = os.environ | {
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
        "JAX_PLATFORMS": "cpu",
    }
    command = [sys.executable, "-c", COMMON + script, *arguments]
    return subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=400)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


def test_four_devices_agree_and_gather_only_the_coarsest_level():
    finish(launch(FOUR, 4))


def test_two_processes_agree():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*(launch(TWO, 1, address, str(rank)) for rank in range(2)))
