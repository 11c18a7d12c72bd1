"""The likelihood of the innovations, block by block, with each slice's trend integrated out. Arrays only."""

from typing import NamedTuple

import numpy as np

from xdamp.fitting.blocks import make_blocks
from xdamp.fitting.innovations import Innovations
from xdamp.fitting.pairs import Pairs
from xdamp.fitting.parameters import Parameters, Setting

#: Reports predicted: between nodes, where a pair of reports is sixteen pairs of nodes, and on them.
_BUDGET = 6_000, 16_000
#: The prior spread of a covariate's effect, as a multiple of the innovations' size.
_LOOSE = 100.0


class Evaluation(NamedTuple):
    cost: float  #: Minus the restricted log likelihood, up to a constant.
    residual: np.ndarray  #: Each predicted report's miss, in units of its spread.
    log_spread: np.ndarray
    coefficients: np.ndarray  #: (groups, terms)
    information: np.ndarray  #: (groups, terms, terms): their inverse covariance.

    @property
    def log_likelihood(self) -> float:
        return float(-np.sum(self.log_spread + (self.residual**2 + np.log(2 * np.pi)) / 2))


class Likelihood:
    def __init__(self, data: Innovations, setting: Setting) -> None:
        self.data, self.setting = data, setting
        step = None if setting.dynamics is None else data.step
        budget = _BUDGET[data.weights.shape[1] == 1]
        self._members, self._predicted = make_blocks(data.point, data.group, step, budget)
        self._rows = rows = np.where(self._members < 0, self._members.max(1, keepdims=True), self._members)
        self._pairs = Pairs(data, rows, setting)
        self._last: tuple[tuple[float, ...], np.ndarray] | None = None
        centred = data.covariates - data.covariates.mean(0)
        spread = centred.std(0)
        varies = spread > 1e-9 * np.abs(data.covariates).max(0)
        self._design = np.column_stack([np.ones(len(centred)), centred[:, varies] / spread[varies]])
        self._ridge = 1 / (_LOOSE**2 * np.mean(data.value**2))

    def _signal(self, p: Parameters) -> np.ndarray:
        """The lower triangles of the blocks' covariances, before the factor on sigma and the errors."""
        # A search moves one parameter at a time, and the first two leave this as it was.
        if self._last is None or self._last[0] != p[2:]:
            rows, i, j = self._rows, self._pairs.i, self._pairs.j
            signal = np.zeros((*rows.shape, rows.shape[1]))
            signal[:, i, j] = self._pairs.covariance(p)
            sigma, group = self.data.sigma[rows] * (self._members >= 0), self.data.group[rows]
            signal *= sigma[:, :, None] * sigma[:, None] * (group[:, :, None] == group[:, None])
            self._last = p[2:], signal
        return self._last[1]

    def _factor(self, p: Parameters) -> np.ndarray:
        matrix = np.exp(2 * p.sigma) * self._signal(p)
        noise = (np.exp(p.obs_error) * self.data.error[self._rows]) ** 2
        np.einsum("bii->bi", matrix)[:] += np.where(self._members < 0, 1, noise)
        return np.linalg.cholesky(matrix)

    def __call__(self, p: Parameters) -> Evaluation:
        """The cost is infinite where rounding leaves a block without a factor."""
        terms, groups = self._design.shape[1] * self.setting.trend, int(self.data.group.max()) + 1
        try:
            factor = self._factor(p)
        except np.linalg.LinAlgError:
            return Evaluation(np.inf, *np.zeros((4, 0)))
        columns = np.dstack([self._design[self._rows, :terms], self.data.value[self._rows]])
        white = _forward(factor, columns * (self._members >= 0)[..., None])[self._predicted]
        log_spread = np.log(np.einsum("bii->bi", factor)[self._predicted])
        group, design = self.data.group[self._rows[self._predicted]], white[:, :-1]
        sums = np.zeros((groups, terms, terms + 1))
        np.add.at(sums, group, design[:, :, None] * white[:, None])
        information = sums[..., :-1] + self._ridge * np.eye(terms)
        coefficients = np.linalg.solve(information, sums[..., -1:])[..., 0]
        residual = white[:, -1] - (design * coefficients[group]).sum(1)
        trend = np.linalg.slogdet(information / self._ridge)[1].sum() + self._ridge * np.sum(coefficients**2)
        cost = log_spread.sum() + (residual @ residual + trend) / 2
        return Evaluation(float(cost), residual, log_spread, coefficients, information)

    def drop_outliers(self, p: Parameters, threshold: float) -> bool:
        """Drop each block's worst report, if the others miss it by this many spreads. True if any go."""
        present, terms = self._members >= 0, self._design.shape[1] * self.setting.trend
        trend = (self._design[:, :terms] * self(p).coefficients[self.data.group]).sum(1)
        root = np.linalg.inv(self._factor(p))
        white = np.einsum("bij,bj->bi", root, (self.data.value - trend)[self._rows] * present)
        score = np.abs(np.einsum("bij,bi->bj", root, white)) / np.linalg.norm(root, axis=1)
        # Outliers have widened the fitted spread, so the bulk of the scores sets the scale.
        scale = max(np.quantile(score[present], 0.9) / 1.645, 0.3)
        worst = np.take_along_axis(self._members, score.argmax(1)[:, None], 1)[:, 0]
        gone = np.isin(self._members, worst[score.max(1) > threshold * scale]) & present
        self._members[gone], self._predicted[gone] = -1, False
        self._last = None
        return bool(gone.any())


def _forward(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve with a stack of lower triangles, in place."""
    for k in range(factor.shape[1]):
        columns[:, k] -= (factor[:, k, None, :k] @ columns[:, :k])[:, 0]
        columns[:, k] /= factor[:, k, k, None]
    return columns
