"""The engines as users choose them. Each loads its numerical code on first use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

from xdamp.engines.equations import NormalEquations, Solver
from xdamp.engines.problem import Problem, WeightSolver
from xdamp.errors import ConvergenceError, InputError

#: The exact engine writes out the covariance of a sum between at most this many reports, which takes 200 MB.
MOST_DENSE_REPORTS = 5_000
#: 3D-Var may turn to that factor after this many iterations, if it multiplies no more latent values.
_PATIENCE, _RESCUE_WORK = 60, 4e9
#: NumPy solves this many cells in under a second, and spends as long as on the second count on any slice.
_SMALL_CELLS, _CELLS_IN_A_CALL = 150_000, 5_000


class Refusal(InputError, ConvergenceError):
    """A named method cannot solve this problem. Scripts may catch it as either kind."""


class Needs(NamedTuple):
    """What is known of a problem at the call, before any field is read."""

    #: What stands in the way of one sparse precision, such as "a sum of terms"; None if nothing does.
    dense_because: str | None = None
    degree: int = 2  #: Of the precision, as a polynomial in the Laplacian.
    joins_times: bool = False
    has_diffusion: bool = False
    has_barrier: bool = False
    reports: int = 0  #: The most in one slice.
    is_small: bool = False  #: All its slices would be solved before JAX had been loaded.


class Engine(ABC):
    """What the analysis needs of an engine's settings."""

    _name: ClassVar[str]
    _batches: ClassVar[bool] = False  #: It solves independent problems faster together.
    _is_exact: ClassVar[bool] = True  #: It reaches the posterior mean.

    @abstractmethod
    def _refusal(self, needs: Needs) -> str | None:
        """What it cannot do, if anything."""

    def _refuse(self, needs: Needs) -> None:
        """Raise if it cannot solve this, and name the engines that can."""
        if (reason := self._refusal(needs)) is not None:
            able = [f'method="{each._name}"' for each in (ThreeDVar(), Exact()) if not each._refusal(needs)]
            raise Refusal(
                f"The {self._name} engine cannot {reason}. Leave method out, or use {' or '.join(able)}."
            )

    def _solves_for_weights(self, needs: Needs) -> bool:
        """Whether it works in observation space, and not on the normal equations."""
        return False

    def _prepare(self, problem: NormalEquations) -> Solver:
        raise NotImplementedError

    def _prepare_weights(self, problem: Problem) -> WeightSolver:
        raise NotImplementedError

    @abstractmethod
    def _memory(self, shape: tuple[int, ...], degree: int) -> float:
        """Roughly the peak bytes in this process for the normal equations, which may lead with time."""

    def _fitted_to(self, needs: Needs) -> "Engine":
        """The same method and settings, in the form that is quickest for this problem."""
        return self

    def _tightened(self) -> "Engine":
        """For solves whose small differences matter."""
        return self

    def _require(self, name: str, holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"The {self._name} setting {name}={getattr(self, name)!r} must be {rule}.")

    def _require_count(self, name: str) -> None:
        value = getattr(self, name)
        self._require(name, isinstance(value, Integral) and int(value) >= 1, "a whole number, 1 or more")


@dataclass(frozen=True, kw_only=True)
class _Iterative(Engine):
    tolerance: float = 5e-4
    max_iterations: int = 300
    devices: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        self._require("tolerance", isinstance(self.tolerance, Real) and 0 <= self.tolerance < 1, "in [0, 1)")
        self._require_count("max_iterations")
        if self.devices is not None:
            listed = isinstance(self.devices, Sequence) or hasattr(self.devices, "flat")
            devices = tuple(getattr(self.devices, "flat", self.devices)) if listed else ()
            valid = 0 < len(devices) == len({*devices}) and all(hasattr(d, "platform") for d in devices)
            self._require("devices", valid, "a list of distinct JAX devices, such as jax.devices()")
            object.__setattr__(self, "devices", devices)

    def _memory(self, shape: tuple[int, ...], degree: int) -> float:
        processes = len({device.process_index for device in self.devices or ()}) or 1
        return prod(shape) * (80 + (400 if len(shape) == 2 else 700) / processes)

    def _tightened(self) -> Engine:
        return (
            replace(self, tolerance=max(self.tolerance / 500, min(self.tolerance, 1e-9)))
            if self._is_exact
            else self
        )


@dataclass(frozen=True, kw_only=True)
class MessagePassing(_Iterative):
    """Conjugate gradients round a multigrid cycle, in which messages solve lines and the coarsest level.

    It takes one Matérn term with nu up to 1, and is the default for that at one time.

    Parameters
    ----------
    tolerance
        Stop when the estimated RMS distance from the exact mean is this share of the RMS increment.
    max_iterations
        Reaching it gives a ``ConvergenceWarning``.
    devices
        JAX devices, such as ``jax.devices()``, over which to split the field in latitude bands.
    """

    _name = "message-passing"
    _batches = True

    def _refusal(self, needs: Needs) -> str | None:
        if self.devices is not None and (needs.joins_times or needs.has_barrier):
            return "split a prior with a timescale or a barrier over devices"
        if needs.degree > 2 and needs.dense_because is None:
            return f"converge on a prior as smooth as nu = {needs.degree - 1}"
        return needs.dense_because and f"take {needs.dense_because}"

    def _prepare(self, problem: NormalEquations) -> Solver:
        from xdamp.engines.message_passing.iterative import prepare

        return prepare(problem, self.tolerance, self.max_iterations, self.devices)

    def _fitted_to(self, needs: Needs) -> Engine:
        if needs.is_small and self.devices is None and type(self) is MessagePassing:
            return UncompiledMessagePassing(tolerance=self.tolerance, max_iterations=self.max_iterations)
        return self

    @staticmethod
    def published(
        *,
        c: float = 10,
        damping: float = 0.6,
        max_iterations: int = 10_000,
        tolerance: float = 1e-3,
        coarsest: int | None = 32,
        devices: Sequence[Any] | None = None,
        exchange_every: int = 1,
    ) -> "MessagePassing":
        """The paper's re-weighted message passing, which stops short of the exact mean.

        Parameters
        ----------
        c
            The re-weighting. It may be negative.
        damping
            The share of each new message that is taken.
        max_iterations
            The most sweeps on each level.
        tolerance
            The early stopping threshold on the change in the messages.
        coarsest
            The side of the first of the coarse-to-fine levels. ``None`` uses the finest alone.
        devices
            JAX devices over which to split the field in latitude bands.
        exchange_every
            The sweeps between exchanges of border rows among the devices.
        """
        return PublishedMessagePassing(
            c=c,
            damping=damping,
            max_iterations=max_iterations,
            tolerance=tolerance,
            coarsest=coarsest,
            devices=devices,
            exchange_every=exchange_every,
        )


@dataclass(frozen=True, kw_only=True)
class UncompiledMessagePassing(MessagePassing):
    """The same steps in NumPy."""

    def _prepare(self, problem: NormalEquations) -> Solver:
        from xdamp.engines.message_passing.iterative import prepare

        return prepare(problem, self.tolerance, self.max_iterations, None, is_small=True)


@dataclass(frozen=True, kw_only=True)
class PublishedMessagePassing(MessagePassing):
    c: float
    damping: float
    coarsest: int | None
    exchange_every: int

    _name = "message-passing (published)"
    _batches = _is_exact = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(
            "c", isinstance(self.c, Real) and 0 < abs(self.c) < float("inf"), "a number other than 0"
        )
        self._require("damping", isinstance(self.damping, Real) and 0 < self.damping <= 1, "in (0, 1]")
        self._require_count("exchange_every")
        if self.coarsest is not None:
            self._require_count("coarsest")

    def _refusal(self, needs: Needs) -> str | None:
        return _published_refusal(needs)

    def _prepare(self, problem: NormalEquations) -> Solver:
        from xdamp.engines.published.reweighted import prepare

        return prepare(problem, self)


@dataclass(frozen=True, kw_only=True)
class ThreeDVar(_Iterative):
    """3D-Var in observation space, by preconditioned conjugate gradients. It takes every prior.

    If the iteration stalls on a few thousand reports or fewer, a direct solve finishes the analysis.

    Parameters
    ----------
    tolerance
        Stop when the estimated distance from the exact mean is this share of the increment.
    max_iterations
        Reaching it gives a ``ConvergenceWarning``.
    devices
        JAX devices, such as ``jax.devices()``, over which to split the fields in latitude bands.
    """

    _name = "3dvar"

    def _refusal(self, needs: Needs) -> str | None:
        return None

    def _solves_for_weights(self, needs: Needs) -> bool:
        return True

    def _prepare_weights(self, problem: Problem) -> WeightSolver:
        from xdamp.engines.direct import dense, reported
        from xdamp.engines.variational.solver import Solver

        is_small = (
            len(problem) <= MOST_DENSE_REPORTS and reported.work(problem.terms, len(problem)) <= _RESCUE_WORK
        )
        if not is_small or self.max_iterations <= _PATIENCE:
            return Solver(problem, self.tolerance, self.max_iterations, self.devices)
        # The dense factor costs about a quarter of an iteration for each report.
        limit = min(max(len(problem) // 4, _PATIENCE), self.max_iterations)
        return dense.Rescued(problem, Solver(problem, self.tolerance, limit, self.devices))

    @staticmethod
    def published(*, max_iterations: int = 500, tolerance: float = 1e-3) -> "ThreeDVar":
        """The paper's 3D-Var: L-BFGS with a zoom line search. ``tolerance`` is on the gradient's norm."""
        return PublishedThreeDVar(max_iterations=max_iterations, tolerance=tolerance)


@dataclass(frozen=True, kw_only=True)
class PublishedThreeDVar(ThreeDVar):
    _name = "3dvar (published)"
    _batches = _is_exact = False

    def _refusal(self, needs: Needs) -> str | None:
        return _published_refusal(needs)

    def _solves_for_weights(self, needs: Needs) -> bool:
        return False

    def _prepare(self, problem: NormalEquations) -> Solver:
        from xdamp.engines.published.lbfgs import prepare

        return prepare(problem, self)


@dataclass(frozen=True)
class Exact(Engine):
    """A direct solve, which is the reference for the others.

    One Matérn term gets a sparse factor, with CHOLMOD where it is installed. Any other prior gets a dense
    factor of the covariance between the reports, of which a slice may then have at most 5,000.
    """

    _name = "exact"

    def _refusal(self, needs: Needs) -> str | None:
        if needs.dense_because is None or needs.reports <= MOST_DENSE_REPORTS:
            return None
        return f"take {needs.dense_because} with over {MOST_DENSE_REPORTS:,} reports ({needs.reports:,})"

    def _solves_for_weights(self, needs: Needs) -> bool:
        return needs.dense_because is not None

    def _prepare_weights(self, problem: Problem) -> WeightSolver:
        from xdamp.engines.direct.dense import Solver

        return Solver(problem)

    def _prepare(self, problem: NormalEquations) -> Solver:
        from xdamp.engines.direct.exact import prepare

        return prepare(problem)

    def _memory(self, shape: tuple[int, ...], degree: int) -> float:
        from xdamp.engines.direct.exact import memory

        return memory(shape, degree)


def _published_refusal(needs: Needs) -> str | None:
    return "take a timescale" if needs.joins_times else needs.dense_because and f"take {needs.dense_because}"


def as_engine(method: str | Engine | None) -> Engine | None:
    if method is None or isinstance(method, Engine):
        return method
    defaults: dict[str, Engine] = {kind._name: kind() for kind in (MessagePassing, ThreeDVar, Exact)}
    if not isinstance(method, str) or method.lower() not in defaults:
        raise InputError(
            f"method={method!r} must be one of None, {', '.join(map(repr, defaults))}, "
            "or settings such as xdamp.MessagePassing(tolerance=1e-5)."
        )
    return defaults[method.lower()]


def choose_engine(named: Engine | None, needs: Needs) -> Engine:
    """A named engine is obeyed or refused. Otherwise message passing gets what it solves well."""
    if named is None:
        # Across times its cycle is slow on precise reports, but 3D-Var is slower still for diffusion.
        is_quick = not needs.joins_times or needs.has_diffusion
        named = MessagePassing() if is_quick and not MessagePassing()._refusal(needs) else ThreeDVar()
    named._refuse(needs)
    return named._fitted_to(needs)


def is_small(cells: int, slices: int) -> bool:
    """Whether NumPy would solve so many slices of this size in about the time that JAX takes to start."""
    return slices * (cells + _CELLS_IN_A_CALL) <= _SMALL_CELLS
