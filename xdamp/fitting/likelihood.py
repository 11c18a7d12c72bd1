"""The likelihood of the innovations, block by block, with each slice's trend integrated out. Arrays only."""

from typing import Any, NamedTuple

import numpy as np

from xdamp.fitting import kernel
from xdamp.fitting.blocks import make_blocks
from xdamp.fitting.innovations import Innovations

#: Reports predicted: between nodes, where a pair of reports is sixteen pairs of nodes, and on them.
_BUDGET = 6_000, 24_000
_TABLE = 4096
_CHUNK = 65_536
#: The prior spread of a covariate's effect, as a multiple of the innovations' size.
_LOOSE = 100.0


class Parameters(NamedTuple):
    """Logarithms. The lengthscale, sigma and error multiply the innovations' own."""

    sigma: float
    obs_error: float
    lengthscale: float
    nu: float
    timescale: float
    #: log(anisotropy) times the cosine and the sine of twice the angle, which is smooth through isotropy.
    plus: float
    cross: float

    @property
    def smoothness(self) -> float:
        return round(float(np.exp(self.nu)), 12)


class Setting(NamedTuple):
    spacing: float
    on_sphere: bool
    dynamics: str | None  #: None if the times are independent.
    trend: bool  #: A constant and the covariates are estimated in each group.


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
        self._i, self._j = np.tril_indices(rows.shape[1])
        self._nodes = _local(data, rows, setting)
        self._last: dict[str, tuple[Any, Any]] = {}
        self._lag, self._lags = np.zeros((len(rows), 1), int), np.zeros(1)
        if setting.dynamics == "diffusion":
            time = data.times[rows, (data.step[rows] % 1).round().astype(int)]
            apart = np.abs(time[:, self._i] - time[:, self._j])
            # Each distinct lag needs a table, so lags within 2% share one.
            _, first, lag = np.unique((50 * np.log1p(apart)).round(), return_index=True, return_inverse=True)
            self._lag, self._lags = lag.reshape(apart.shape), apart.ravel()[first]
        centred = data.covariates - data.covariates.mean(0)
        spread = centred.std(0)
        varies = spread > 1e-9 * np.abs(data.covariates).max(0)
        self._design = np.column_stack([np.ones(len(centred)), centred[:, varies] / spread[varies]])
        self._ridge = 1 / (_LOOSE**2 * np.mean(data.value**2))

    def _remembered(self, name: str, key: Any, make: Any) -> Any:
        """A search moves one parameter at a time, which leaves most of the work as it was."""
        if name not in self._last or self._last[name][0] != key:
            self._last.pop(name, None)
            self._last[name] = key, make()
        return self._last[name][1]

    def _reader(self, plus: float, cross: float) -> tuple[Any, np.ndarray]:
        """The matrix from a table of the kernel to each pair of reports, and the table's squared distances."""
        from scipy.sparse import csr_array

        values, vectors = np.linalg.eigh([[plus, cross, 0], [cross, -plus, 0], [0, 0, 0]])
        nodes = np.moveaxis(self._nodes @ (vectors * np.exp(-values / 2)), (3, 2), (0, 1))
        top = np.log1p(4 * (nodes**2).sum(0).max()) + 1e-3
        weights = np.moveaxis(self.data.weights[self._rows], 2, 0)
        corners, blocks, pairs = len(weights), len(self._rows), len(self._i)
        shares = np.empty((blocks, pairs, 2, corners, corners))
        columns = np.empty(shares.shape, np.int32)
        for at in np.array_split(np.arange(blocks), min(blocks, 1 + shares.size // _CHUNK)):
            own, weight = nodes[:, :, at], weights[:, at]
            place = sum((a[..., self._i][:, None] - a[..., self._j]) ** 2 for a in own)
            place = np.log1p(place) * ((_TABLE - 1) / top)
            below, both = place.astype(np.int32), weight[..., self._i][:, None] * weight[..., self._j]
            upper = both * (place - below)
            below += (_TABLE * self._lag[at]).astype(np.int32)
            part = slice(at[0], at[-1] + 1)
            for side, share in enumerate((both - upper, upper)):
                shares[part, :, side] = share.transpose(2, 3, 0, 1)
                columns[part, :, side] = (below + side).transpose(2, 3, 0, 1)
        starts = np.arange(0, shares.size + 1, 2 * corners**2, dtype=np.int32)
        shape = blocks * pairs, _TABLE * len(self._lags)
        return csr_array((shares.ravel(), columns.ravel(), starts), shape), np.expm1(
            np.linspace(0, top, _TABLE)
        )

    def _in_space(self, p: Parameters) -> np.ndarray:
        reader, cells2 = self._remembered("reader", (p.plus, p.cross), lambda: self._reader(p.plus, p.cross))
        lags = self._lags / np.exp(p.timescale) if self.setting.dynamics == "diffusion" else [None]
        length = np.exp(p.lengthscale) / self.setting.spacing
        table = np.concatenate([kernel.covariance(cells2, length, p.smoothness, lag) for lag in lags])
        return (reader @ table).reshape(len(self._rows), -1)

    def _in_time(self, timescale: float) -> np.ndarray:
        times, late = self.data.times[self._rows] / timescale, self.data.step[self._rows] % 1
        sides = [(times[..., 0], 1 - late), (times[..., 1], late)][: 1 + bool(late.any())]
        i, j = self._i, self._j
        return np.sum(
            [u[:, i] * v[:, j] * np.exp(-np.abs(a[:, i] - b[:, j])) for a, u in sides for b, v in sides], 0
        )

    def _signal(self, p: Parameters) -> np.ndarray:
        """The lower triangles of the blocks' covariances, before the factor on sigma and the errors."""
        pairs, rows, i, j = self._in_space(p), self._rows, self._i, self._j
        if self.setting.dynamics == "decay":
            pairs *= self._remembered("time", p.timescale, lambda: self._in_time(np.exp(p.timescale)))
        # The table is accurate to a small share of the kernel's range in the block.
        pairs[:, i == j] += 1e-5 * np.ptp(pairs, axis=1, keepdims=True) + 1e-12
        signal = np.zeros((*rows.shape, rows.shape[1]))
        signal[:, i, j] = pairs
        sigma, group = self.data.sigma[rows] * (self._members >= 0), self.data.group[rows]
        signal *= sigma[:, :, None] * sigma[:, None] * (group[:, :, None] == group[:, None])
        return signal

    def _factor(self, p: Parameters) -> np.ndarray:
        matrix = np.exp(2 * p.sigma) * self._remembered("signal", p[2:], lambda: self._signal(p))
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
        """Leave out each block's worst report, if the others miss it by this many spreads. Say if any went."""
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
        self._last.pop("signal", None)
        return bool(gone.any())


def _local(data: Innovations, rows: np.ndarray, setting: Setting) -> np.ndarray:
    """(blocks, members, corners, 3) in cells, east, north and up from one report of each block."""
    centre = data.point[rows[:, -1]]
    nodes = data.nodes[rows] - centre[:, None, None]
    if setting.on_sphere:
        up, lon = centre / np.linalg.norm(centre, axis=1)[:, None], np.arctan2(centre[:, 1], centre[:, 0])
        east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
        nodes = nodes @ np.stack([east, np.cross(up, east), up], -1)[:, None]
    # A lengthscale map is taken as constant over a block.
    stretch = np.exp(np.log(data.lengthscale[rows]).mean(1))
    return nodes / (setting.spacing * stretch[:, None, None, None])


def _forward(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve with a stack of lower triangles, in place."""
    for k in range(factor.shape[1]):
        columns[:, k] -= (factor[:, k, None, :k] @ columns[:, :k])[:, 0]
        columns[:, k] /= factor[:, k, k, None]
    return columns
