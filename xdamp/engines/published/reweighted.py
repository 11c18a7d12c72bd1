"""The paper's algorithm: damped, re-weighted message passing from coarse to fine, stopped early."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from xdamp.engines.bands import Bands
from xdamp.engines.compiling import refuse_if_forked
from xdamp.engines.equations import Array, NormalEquations, Solution, Tick
from xdamp.engines.published.graph import settle
from xdamp.engines.published.levels import Coarsening, hierarchy
from xdamp.engines.published.shortfall import FAR, Gauge
from xdamp.engines.published.sweeps import Factors, Numbers, SweepState, sweep
from xdamp.engines.settings import PublishedMessagePassing
from xdamp.errors import ConvergenceError, InputError

_CHECK_EVERY = 50
#: The change may grow to this many times its lowest value before the sweeps are given up.
_GROWTH = 100
#: A change below this share of the messages is rounding.
_ROUNDING = 1e-13


class Check(NamedTuple):
    """A level's state when the stopping rule is tested."""

    level: int  #: 0 is the coarsest.
    sweeps: int  #: On this level.
    change: float  #: In the messages, over the change in the level's second sweep.
    settled: bool
    mean: np.ndarray  #: The increment on the level's lattice, in sigmas.


class SettledLevel:
    """One lattice, with its precision messages settled."""

    def __init__(self, problem: NormalEquations, settings: PublishedMessagePassing) -> None:
        self.problem, self.settings = problem, settings
        self.bands = bands = Bands(problem.lattice, tuple(settings.devices or ()))
        self.period = settings.exchange_every if len(bands.devices) > 1 else 1
        lazily = self.period if self.period > 1 else None
        self.numbers = Numbers(float(settings.c), float(settings.damping), problem.prior.powers, lazily)
        graph = settle(problem, self.numbers.c)
        if graph is None:
            self._give_up("the precision messages did not settle", "a larger or a negative c")
        self.graph, self.factors, self.gauge = graph, Factors.of(problem, graph, bands), Gauge(problem)

    def _give_up(self, what: str, remedy: str) -> NoReturn:
        settings, (ny, nx) = self.settings, self.problem.lattice.shape
        if self.period > 1:
            remedy += " or a smaller exchange_every"
        advice = f'Try {remedy}, or the default engine, method="message-passing".'
        if self.problem.degree > 2:
            advice = 'It is not suited to a prior with nu above 1. Use method="exact".'
        raise ConvergenceError(
            f"The published message passing diverged with c={settings.c:g} and damping={settings.damping:g}: "
            f"{what} on the {ny} x {nx} level. {advice}"
        )

    def sweeps(self, rhs: np.ndarray, guess: np.ndarray) -> Iterator[tuple[int, float, bool, Array]]:
        """The sweeps done, the relative change, whether it is small enough, and the means, at each check."""
        limit, stride = self.settings.max_iterations, -(-_CHECK_EVERY // self.period) * self.period
        messages = self.graph.messages(guess)
        rounding = _ROUNDING * sum(np.abs(b).sum() for pair in messages.values() for b in pair)
        state = SweepState.of(messages, self.graph.precision * guess, self.problem.degree, self.bands)
        run, placed = self.bands.compiled(sweep), self.bands.place(rhs)
        done, reference, lowest = -1, 0.0, np.inf
        for last in (1, *range(stride, limit, stride), limit):
            (state, mean), size = run((self.factors, state, placed), (self.numbers, done + 1, last))
            change = float(size)
            done, reference, lowest = last, reference or change, min(lowest, change)
            allowed = 2 if done == limit else _GROWTH
            if not (np.isfinite(change) and change <= allowed * max(lowest, rounding, _ROUNDING * reference)):
                self._give_up(f"the messages were growing after {done} sweeps", "a smaller damping")
            settled = change <= max(self.settings.tolerance * reference, rounding)
            yield done, change / reference if reference else 0.0, settled, mean
            if settled or done == limit:
                return


@dataclass(frozen=True, eq=False)
class Reweighted:
    levels: list[SettledLevel]  #: From coarse to fine.
    coarsenings: list[Coarsening]  #: The k-th lies between levels k and k + 1.
    history: list[Check] | None  #: Every check is added to it.

    def _shifts(self, rhs: np.ndarray) -> list[np.ndarray]:
        shifts = [np.where(self.levels[-1].problem.prior.free, rhs, 0.0)]
        for coarsening in reversed(self.coarsenings):
            shifts.insert(0, coarsening.gather(shifts[0]))
        return shifts

    def _solve(self, rhs: np.ndarray, tick: Tick | None) -> Solution:
        whole, distance = np.zeros(self.levels[0].problem.lattice.shape), 0.0
        for index, (level, shift) in enumerate(zip(self.levels, self._shifts(rhs), strict=True)):
            guess = self.coarsenings[index - 1].spread(whole) if index else whole
            told = 0
            for done, change, settled, mean in level.sweeps(shift, guess):
                if tick is not None:
                    tick(done - told)
                if self.history is not None:
                    self.history.append(Check(index, done, change, settled, level.bands.fetch(mean)))
                told = done
            whole = level.bands.fetch(mean)
            # Every level counts, since finer ones barely touch the smooth error that it leaves.
            distance = max(distance, level.gauge.shortfall(shift, whole))
        return Solution(whole, done, change, settled and distance <= FAR)

    def __call__(self, rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        refuse_if_forked()
        with jax.enable_x64(True):
            return Solution(*map(np.array, zip(*(self._solve(one, tick) for one in rhs), strict=True)))


def prepare(
    problem: NormalEquations, settings: PublishedMessagePassing, history: list[Check] | None = None
) -> Reweighted:
    """A solution's ``iterations`` and ``residual`` are the finest level's sweeps and relative change."""
    if problem.coupling is not None:
        raise InputError(
            "MessagePassing.published() analyses one time at a time, and this prior has a timescale. "
            'Leave the timescale out, or use method="message-passing".'
        )
    problems, coarsenings = hierarchy(problem, settings.coarsest)
    with jax.enable_x64(True):
        levels = [SettledLevel(one, settings) for one in reversed(problems)]
    return Reweighted(levels, coarsenings[::-1], history)
