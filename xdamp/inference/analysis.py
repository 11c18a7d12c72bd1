"""One slice's analysis: all that its mean, error map, draws and predictions need."""

from dataclasses import dataclass, replace

import numpy as np

from xdamp.engines.equations import Tick
from xdamp.engines.problem import Problem, Trend
from xdamp.inference.estimate import Estimate
from xdamp.inference.gauss_newton import solve_nonlinear
from xdamp.inference.linear import Method, Workspace, solve
from xdamp.inference.slice import Slice, System


@dataclass(eq=False)
class Analysis:
    slice: Slice
    method: Method
    gross: np.ndarray  #: The reports that look like gross errors, and are in use.
    estimate: Estimate | None = None

    def solved(self, workspace: Workspace, tick: Tick | None = None) -> Estimate:
        solve_all([self], workspace, tick)
        assert self.estimate is not None
        return self.estimate

    def problem(self, workspace: Workspace) -> Problem:
        """The linear problem, which for a nonlinear analysis is the one at its solution."""
        part = self.slice
        problem = part.system(part.value - part.guess, part.error).problem
        return problem if part.is_linear else replace(problem, error=self.solved(workspace).error)

    def trend_patterns(self, workspace: Workspace) -> list[np.ndarray]:
        """Independent patterns on the domain, of unit variance, that the coefficients' uncertainty adds."""
        part = self.slice
        if not (part.trend.size and part.used.any()):
            return []
        estimate = self.solved(workspace)
        response, covariance = estimate.response, estimate.coefficient_covariance
        if response is None:
            problem = self.problem(workspace)
            design, ridge = problem.trend
            alone = replace(problem, trend=Trend(design[:, :0], ridge[:0]))
            found = solve([System(alone, column) for column in design.T], self.method, workspace)
            response = [each.latent for each in found]
            covariance = np.linalg.inv(np.array([each.weights for each in found]) @ design + np.diag(ridge))
        values, vectors = np.linalg.eigh(covariance)
        by_term = [np.array(fields) for fields in zip(*response, strict=True)]
        mixes = (vectors * np.sqrt(np.maximum(values, 0))).T
        return [part.increment([-np.tensordot(mix, fields, 1) for fields in by_term], mix) for mix in mixes]


def solve_all(analyses: list[Analysis], workspace: Workspace, tick: Tick | None = None) -> None:
    """Give an estimate to each that has none."""
    if not (waiting := [each for each in analyses if each.estimate is None]):
        return
    method, parts = waiting[0].method, [each.slice for each in waiting]
    if parts[0].is_linear:
        found = solve(
            [part.system(part.value - part.guess, part.error) for part in parts], method, workspace, tick
        )
    else:
        found = [solve_nonlinear(part, method, workspace, tick) for part in parts]
    for analysis, estimate in zip(waiting, found, strict=True):
        analysis.estimate = estimate
