"""Vecchia's approximation to the restricted likelihood, with its gradient and its Fisher information.

Each slice's trend is integrated out. The derivatives follow Guinness (2021, Stat. Comput. 31, 25), with each
block's covariance differenced in place of a formula for every parameter.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xdamp.engines.threads import in_threads
from xdamp.engines.variational.neighbours import APART, TARGETS, filled, generations, make_blocks
from xdamp.engines.variational.preconditioner import cholesky, last_rows_of_inverse, with_errors
from xdamp.fitting.model import Key, Model, Part
from xdamp.fitting.sample import Sample
from xdamp.priors.covariance.lattice import LatticePairs
from xdamp.priors.covariance.pairs import Blocks, Pairs
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.terms.trend import LAPSE_RATE, at_levels, level_basis, prior_spread, standardise

GIVEN = 24
_NUDGE = 1e-5
#: Blocks in one piece of work.
_CHUNK = 96
#: The prior spread of a covariate's effect, in innovations. It sets the evidence that a covariate needs.
_LOOSE = 10.0
#: The tables of the covariance are good to this share of it.
_JITTER = 1e-7
#: A generation's share of the blocks grows as this power of its size. At one, the likelihood would follow the
#: closest pairs and predict badly across gaps; at zero, it would neglect the finest scale.
BALANCE = 0.5


class Evaluation(NamedTuple):
    cost: float  #: Minus the restricted log likelihood, up to a constant.
    rows: np.ndarray  #: Of the reports that are predicted.
    residual: np.ndarray  #: Their misses, in units of their spreads.
    log_spread: np.ndarray
    coefficients: np.ndarray  #: (groups, columns)
    information: np.ndarray  #: (groups, columns, columns): their inverse covariance.
    factors: list[tuple[np.ndarray, list[np.ndarray]]]  #: Each chunk's Cholesky factors, and its terms.

    @property
    def log_likelihood(self) -> float:
        return float(-np.sum(self.log_spread + (self.residual**2 + np.log(2 * np.pi)) / 2))


def _placing(sample: Sample, model: Model | None) -> Callable[[np.ndarray], np.ndarray]:
    """Neighbours are sought by the model's own correlations, or without one by the reports' gaps."""
    points = sample.points
    if model is not None:
        kernels, loadings = zip(*(model.term(part, sample) for part in model.parts), strict=True)
        return PointCovariance(points, sample.axes, kernels, loadings, True).sparse_coordinates
    place = points.position / sample.axes.spacing
    slices = len(
        np.unique(np.column_stack([points.group, points.time.round(), points.level.round()]), axis=0)
    )

    def coordinates(rows: np.ndarray) -> np.ndarray:
        # A step counts as far as the gap between one slice's reports, so that blocks span both.
        gap = max(3 * place.std(0).max() * min(np.sqrt(slices / len(rows)), 0.3), 1e-3)
        return np.column_stack([place, gap * points.time, gap * points.level, APART * points.group])[rows]

    return coordinates


def choose_blocks(sample: Sample, model: Model | None, budget: int) -> np.ndarray:
    """About ``budget`` reports are predicted, and all of them if there are fewer."""
    wanted, rng = -(-np.diff(generations(sample.size, GIVEN)) // TARGETS), np.random.default_rng(0)
    weight, quota, left = wanted**BALANCE, wanted.copy(), budget // TARGETS
    for number in range(len(wanted)):  # The small generations come first, and leave what they cannot use.
        quota[number] = min(wanted[number], max(round(left * weight[number] / weight[number:].sum()), 1))
        left -= quota[number]

    def choose(number: int, count: int) -> np.ndarray:
        return ((np.arange(quota[number]) + rng.random()) * count / quota[number]).astype(int)

    return np.vstack(list(make_blocks(sample.size, _placing(sample, model), GIVEN, choose)))


class _Chunk:
    """Some of the blocks, with their own part of the sample."""

    def __init__(self, sample: Sample, members: np.ndarray, on_lattice: bool) -> None:
        self.members, self.rows = members, filled(members)
        self.reports, local = np.unique(self.rows, return_inverse=True)
        self.sample, self.local = sample.take(self.reports), local.reshape(members.shape)
        blocks = Blocks(self.sample.points, sample.axes, self.local)
        self.pairs = LatticePairs(blocks, self.sample.sides) if on_lattice else Pairs(blocks)

    @property
    def is_present(self) -> np.ndarray:
        return self.members >= 0

    def covariance(self, model: Model, part: Part) -> np.ndarray:
        return self.pairs.covariance(*model.term(part, self.sample))

    def factorise(self, model: Model) -> tuple[np.ndarray, list[np.ndarray]]:
        terms = [self.covariance(model, part) for part in model.parts]
        total = sum(terms[1:], terms[0].copy())
        np.einsum("bii->bi", total)[:] *= 1 + _JITTER
        return cholesky(with_errors(total, model.error(self.sample)[self.local], self.members)), terms

    def inverse(self, factor: np.ndarray, rows: int) -> np.ndarray:
        """The last rows of the factor's inverse, blind to absent members."""
        return last_rows_of_inverse(factor, rows) * self.is_present[:, None]


class Likelihood:
    def __init__(self, sample: Sample, members: np.ndarray, on_lattice: bool = False) -> None:
        """``on_lattice`` follows the solver's covariance more closely at the smallest distances."""
        self.sample = sample
        parts = np.array_split(
            members, 2 * -(-len(members) // (2 * _CHUNK)) if len(members) > _CHUNK / 2 else 1
        )
        self._chunks = [_Chunk(sample, part, on_lattice) for part in parts]
        self._designs: dict[tuple[tuple[int, str], ...], tuple[np.ndarray, np.ndarray]] = {}

    def design(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The trend's columns followed by the innovations, and the columns' prior precisions."""
        if model.columns not in self._designs:
            sample, columns, spreads = self.sample, [], [np.zeros(0)]
            for variable in sorted({variable for variable, _ in model.columns}):
                own, names = (
                    sample.variable == variable,
                    [name for whose, name in model.columns if whose == variable],
                )
                values = np.column_stack([sample.covariates[name] for name in names])
                centre, scale = standardise(names, values[own])
                basis = level_basis(sample.points.level[own], sample.axes.levels)
                by_level = at_levels(basis, sample.points.level, sample.size) * own[:, None]
                columns.append(
                    (by_level[:, :, None] * ((values - centre) * scale)[:, None]).reshape(sample.size, -1)
                )
                size = float(np.sqrt(np.mean(sample.value[own] ** 2))) or 1.0
                spread = np.where(
                    np.array(names) == LAPSE_RATE, prior_spread(names, scale, size), _LOOSE * size
                )
                spreads.append(np.tile(spread, basis.shape[1]))
            self._designs = {
                model.columns: (np.column_stack([*columns, sample.value]), np.concatenate(spreads) ** -2.0)
            }
        return self._designs[model.columns]

    def __call__(self, model: Model) -> Evaluation:
        columns, ridge = self.design(model)

        def whitened(chunk: _Chunk) -> tuple:
            factor, terms = chunk.factorise(model)
            is_predicted = chunk.is_present[:, -TARGETS:]
            white = (chunk.inverse(factor, TARGETS) @ columns[chunk.rows])[is_predicted]
            spread = np.einsum("bii->bi", factor)[:, -TARGETS:][is_predicted]
            return chunk.members[:, -TARGETS:][is_predicted], white, np.log(spread), (factor, terms)

        *parts, factors = zip(*in_threads(whitened, self._chunks), strict=True)
        rows, white, log_spread = map(np.concatenate, parts)
        group, design = self.sample.points.group[rows], white[:, :-1]
        sums = _group_sums(group, int(self.sample.points.group.max()) + 1, design, white)
        information = sums[..., :-1] + np.diag(ridge)
        coefficients = np.linalg.solve(information, sums[..., -1:])[..., 0]
        residual = white[:, -1] - (design * coefficients[group]).sum(1)
        trend = np.linalg.slogdet(information / ridge)[1].sum() + np.sum(ridge * coefficients**2)
        cost = log_spread.sum() + (residual @ residual + trend) / 2
        return Evaluation(float(cost), rows, residual, log_spread, coefficients, information, list(factors))

    def _detrended(self, model: Model, found: Evaluation) -> np.ndarray:
        columns = self.design(model)[0]
        return columns[:, -1] - (columns[:, :-1] * found.coefficients[self.sample.points.group]).sum(1)

    def score(self, model: Model, found: Evaluation, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
        """The cost's gradient by these parameters, and their information."""
        design, left = self.design(model)[0][:, :-1], self._detrended(model, found)
        spread, size = np.linalg.inv(found.information), GIVEN + TARGETS
        nudged = [model.with_values({key: model.values[key] + _NUDGE}) for key in keys]
        # The change of a Cholesky factor is the lower half of the whitened change of its matrix.
        diagonal = np.eye(size)[-TARGETS:]
        lower = np.tri(size)[-TARGETS:] - diagonal / 2

        # Far from the optimum the misses are much larger than their spreads, and so is the curvature.
        excess = max(np.mean(found.residual**2), 1)

        def sums(pair: tuple[_Chunk, tuple[np.ndarray, list[np.ndarray]]]) -> tuple[np.ndarray, np.ndarray]:
            chunk, (factor, terms) = pair
            inverse, variance = chunk.inverse(factor, size), model.error(chunk.sample) ** 2
            last, turned = inverse[:, -TARGETS:], inverse.mT.copy()
            white, white_design = inverse @ left[chunk.rows, None], inverse @ design[chunk.rows]
            own_spread = spread[self.sample.points.group[chunk.rows[:, -TARGETS:]]]
            pulled = (white_design[:, -TARGETS:, None] @ own_spread)[:, :, 0] @ white_design.mT
            slope = diagonal - white[:, -TARGETS:] * white.mT - pulled
            changes = np.empty((len(keys), *slope.shape))
            for change, key, other in zip(changes, keys, nudged, strict=True):
                half = last * (other.error(chunk.sample) ** 2 - variance)[chunk.local][:, None]
                for part, term in zip(model.parts, terms, strict=True):
                    if key[1] == "sigma" and key[0] == part.owner:
                        half += 2 * _NUDGE * last @ term
                    elif model.affects(key, part):
                        half += last @ (chunk.covariance(other, part) - term)
                np.multiply(half @ turned, lower / _NUDGE, out=change)
            # Each report is a Gaussian given the earlier ones, whose spread and mean the parameters move.
            spreads = np.einsum("kbtt->kbt", changes[..., -TARGETS:])
            means = ((changes @ white)[..., 0] - spreads * white[:, -TARGETS:, 0]).reshape(len(keys), -1)
            spreads = spreads.reshape(len(keys), -1)
            return changes.reshape(
                len(keys), -1
            ) @ slope.ravel(), 2 * excess * spreads @ spreads.T + means @ means.T

        gradient, information = zip(
            *in_threads(sums, zip(self._chunks, found.factors, strict=True)), strict=True
        )
        return np.sum(gradient, 0), np.sum(information, 0)

    def residuals(
        self, model: Model, found: Evaluation, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reports that other blocks predict, and their misses in units of their spreads."""
        left = self._detrended(model, found)

        def whitened(own: np.ndarray) -> np.ndarray:
            chunk = _Chunk(self.sample, own, False)
            return (chunk.inverse(chunk.factorise(model)[0], TARGETS) @ left[chunk.rows, None])[..., 0]

        misses = np.vstack(in_threads(whitened, np.array_split(members, -(-len(members) // _CHUNK))))
        targets = members[:, -TARGETS:]
        return targets[targets >= 0], misses[targets >= 0]

    def update_features(self) -> None:
        """After the sample's have been changed in place."""
        for chunk in self._chunks:
            chunk.sample.features.update(
                {name: each[chunk.reports] for name, each in self.sample.features.items()}
            )

    def drop_outliers(self, model: Model, found: Evaluation, threshold: float) -> np.ndarray:
        """Drop each block's worst report, if the others miss it by this many spreads, and return those."""
        left, scores = self._detrended(model, found), []
        for chunk, (factor, _) in zip(self._chunks, found.factors, strict=True):
            inverse = chunk.inverse(factor, GIVEN + TARGETS)
            miss = (inverse.mT @ (inverse @ left[chunk.rows, None]))[..., 0]
            scores.append(np.abs(miss) / np.maximum(np.linalg.norm(inverse, axis=1), 1e-300))
        score, members = np.vstack(scores), np.vstack([chunk.members for chunk in self._chunks])
        # Outliers have widened the fitted spread, so the bulk of the scores sets the scale.
        scale = max(np.quantile(score[members >= 0], 0.9) / 1.645, 0.3)
        worst = np.take_along_axis(members, score.argmax(1)[:, None], 1)[:, 0]
        gone = np.unique(worst[score.max(1) > threshold * scale])
        for chunk in self._chunks:
            chunk.members = np.where(np.isin(chunk.members, gone), -1, chunk.members)
        return gone


def _group_sums(group: np.ndarray, groups: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(groups, left columns, right columns) sums of products over each group's rows."""
    if groups > left.shape[1] ** 2:
        sums = np.zeros((groups, left.shape[1], right.shape[1]))
        np.add.at(sums, group, left[:, :, None] * right[:, None])
        return sums
    return np.array([left[group == each].T @ right[group == each] for each in range(groups)])
