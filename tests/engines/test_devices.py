"""What a GPU would run: counted from the program as lowered for CUDA, and checked by running it on a CPU."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from jax.interpreters import mlir

from tests.dense import misfit
from tests.engines.mixtures import between_times, equations, one_precise_report, prior_on
from tests.problems import globe, plane, sphere
from xdamp import Exact, Matern, MessagePassing
from xdamp.engines.message_passing import implicit, lines, rounding, systems
from xdamp.engines.variational import solver


def lowered_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()


def constant(value):
    if not isinstance(value, mlir.ir.OpResult) or value.owner.name != "stablehlo.constant":
        return None
    return int(np.array(mlir.ir.DenseIntElementsAttr(value.owner.attributes["value"])))


def loop_steps(module):
    """The trips of all counted loops, and those of one trip of each loop that runs until a test is met."""
    functions, open_ended = {f.sym_name.value: f for f in module.body.operations}, []

    def count(region):
        total = 0
        for operation in (view.operation for view in region.blocks[0].operations):
            if operation.name == "func.call":
                total += count(functions[operation.attributes["callee"].value].body)
            elif operation.name == "stablehlo.while":
                test, body = operation.regions
                compare = [*test.blocks[0].operations][-1].operands[0].owner
                if compare.name == "stablehlo.compare":
                    total += constant(compare.operands[1]) * max(count(body), 1)
                else:
                    open_ended.append(count(body))
            else:
                total += sum(map(count, operation.regions))
        return total

    return count(functions["main"].body), open_ended


def test_an_iteration_at_a_quarter_degree_has_few_dependent_steps_and_no_host_work():
    prior = prior_on(globe(0.25), 1274)
    cells, weights = np.array([[5000, 5001, 6440, 6441]]), np.full((1, 4), 0.25)

    def solve(values):
        return implicit.solve(prior.lattice, prior.precision, cells, weights, np.ones(1), values, 1e-3, 20)

    module = lowered_for_cuda(solve, np.ones(1))
    (steps,) = loop_steps(module)[1]
    assert 100 < steps <= 1500
    text = module.operation.get_asm(large_elements_limit=10)
    assert "lapack" not in text and "callback" not in text


def test_a_line_solves_steps_grow_as_the_logarithm_of_its_length():
    def steps(n):
        shape = jax.ShapeDtypeStruct((n, 4), float)
        return loop_steps(lowered_for_cuda(lines.solve_lines, lines.Lines(*[shape] * 3, None), shape))[0]

    assert steps(16 * 1440) == steps(1440) + 2 * 4


@pytest.mark.parametrize(("n", "stiffness"), [(5, 1), (8, 1), (67, 1), (1440, 5e4), (7200, 5e6)])
def test_lines_in_pieces_equal_lines_node_by_node(n, stiffness):
    """The matrix is (2 - stiffness d²/dx²)², and the last two are the polar rows at 0.25 and 0.05 degrees."""
    rng = np.random.default_rng(0)
    entries = (4 + 8 * stiffness + 6 * stiffness**2, -4 * stiffness * (1 + stiffness), stiffness**2)
    diagonal, near, far = (np.full((n, 2), float(entry)) for entry in entries)
    diagonal += rng.random((n, 2)) < 0.1

    @jax.jit
    def both(shift):
        chains = lines.prepare_lines(diagonal, near, far, False)
        return lines._in_pieces(chains, shift), lines._node_by_node(chains, shift)

    with jax.enable_x64(True):
        assert misfit(*map(np.asarray, both(rng.normal(size=(n, 2))))) < 1e-12 * stiffness


@pytest.mark.parametrize("in_time", [False, True])
def test_the_host_waits_once_for_a_solve_on_a_device(monkeypatch, in_time):
    monkeypatch.setattr(systems, "loops_on_device", lambda: True)
    prior = prior_on(plane(12), 0.3, True)
    matrix, rhs = between_times(prior, 1) if in_time else equations(*one_precise_report(prior, 1))
    ticks = []
    found = MessagePassing(tolerance=1e-2)._prepare(matrix)(rhs, ticks.append)
    assert ticks == [found.iterations[0]] and found.iterations > 1
    assert misfit(found.increment, Exact()._prepare(matrix)(rhs).increment) < 1e-2


def longest_chain(module):
    """The operations that must follow one another in one trip of the main loop, before any are fused."""
    functions = {f.sym_name.value: f for f in module.body.operations}

    def chain(region):
        depth = {}
        for operation in (view.operation for view in region.blocks[0].operations):
            assert operation.name != "stablehlo.while"
            is_call = operation.name == "func.call"
            inner = [functions[operation.attributes["callee"].value].body] if is_call else operation.regions
            own = max(map(chain, inner), default=1) + max(
                (depth.get(v, 0) for v in operation.operands), default=0
            )
            depth |= dict.fromkeys(operation.results, own)
        return max(depth.values(), default=1)

    (loop,) = (
        op for op in functions["main"].body.blocks[0].operations if op.operation.name == "stablehlo.while"
    )
    return chain(loop.operation.regions[1])


@pytest.mark.parametrize(
    "field",
    [globe(0.25), sphere(np.linspace(20, 70, 201), np.linspace(-40, 60, 401))],
    ids=["globe", "region"],
)
def test_an_iteration_of_3dvar_has_few_dependent_steps_and_no_host_work(field, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(matrix, design, innovation, start, tolerance, limit, shapes):
        solve = partial(
            solver._solve_on_one_device, start=start, tolerance=tolerance, limit=limit, shapes=shapes
        )
        raise Lowered(lowered_for_cuda(solve, matrix, design, innovation))

    monkeypatch.setattr(solver, "SMALL", 0)
    monkeypatch.setattr(solver, "_program", lambda devices: lower)
    reports = pd.DataFrame({"lat": [50.1, 40.2], "lon": [3.3, 20.1], "value": 1.0})
    with pytest.raises(Lowered) as caught:
        field.damp.assimilate(reports, Matern(1274, 1) + Matern(200, 1), obs_error=1)
    (module,) = caught.value.args
    assert 20 < longest_chain(module) <= 1500
    text = module.operation.get_asm(large_elements_limit=10)
    assert "lapack" not in text and "callback" not in text


def test_the_loop_on_a_device_takes_a_level_in_single_precision(monkeypatch):
    monkeypatch.setattr(systems, "loops_on_device", lambda: True)
    monkeypatch.setattr(rounding, "FEWEST_NODES", 0)
    matrix, rhs = equations(*one_precise_report(prior_on(globe(3), 2000), 1))
    solver = MessagePassing()._prepare(matrix)
    assert misfit(solver(rhs).increment, Exact()._prepare(matrix)(rhs).increment) < 5e-4
    assert solver._single.hierarchy.levels[0].smoother.point.dtype == np.float32
