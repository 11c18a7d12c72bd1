"""Choose the model: start from one Matérn term, and keep each addition that predicts the reports better.

The score is the likelihood's own: each report is predicted from earlier ones, at every spacing from the width
of the network down to its closest pairs. An addition must gain more than Schwarz's (1978) penalty for its
parameters, so few reports get a simple model, and enough for each report to be worth its cost.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from xdamp.fitting import estimation, maps, moves
from xdamp.fitting.crowding import shared_error
from xdamp.fitting.fit import Trial
from xdamp.fitting.gaps import gap_weights
from xdamp.fitting.likelihood import Evaluation, Likelihood, choose_blocks
from xdamp.fitting.model import ErrorOf, Model, Part, Role, is_error_size
from xdamp.fitting.moves import Sources, parts_of
from xdamp.fitting.ranges import Ranges, scatter
from xdamp.fitting.sample import Sample
from xdamp.fitting.search import search
from xdamp.priors.covariance.points import Kernel
from xdamp.priors.features import DETAIL, ROUGHNESS, Factor, Feature
from xdamp.priors.terms.trend import CONSTANT, LAPSE_RATE

#: Reports predicted: while models are compared, for the last search, and for the map of their misses.
_COMPARED, _MAPPED = 4_000, 40_000
_TOLERANCE = 0.3
#: The names of features that are learned from the reports, and stay as they are on another day.
BY_LEVEL, BY_PLACE = "spread of each level", "local spread"
_AXES = {"timescale": "times", "vertical": "levels"}
TRENDS = ("first trend", "second trend")


class _Rule(NamedTuple):
    """What an addition must do to be kept."""

    hidden: int = 0  #: Parameters that it has beside its free ones, such as a choice among a few values.
    worthwhile: float = 0.002  #: The least gain for each report, which is about that share of the error.
    #: It may raise the RMS error by this share over the root of the count, which is chance.
    harm: float = 0.3
    is_required: bool = False


_USUAL, _CHOSEN = _Rule(), _Rule(hidden=1)
#: A spread that follows the real one is worth having even if the mean gains nothing from it.
_SPREAD = _Rule(harm=inf)
#: A multiple of the background is found from its finest scales, and then applied across the gaps.
_OF_BACKGROUND = _Rule(worthwhile=0.012)


class Allowed(NamedTuple):
    """What the engine and the machine can solve."""

    terms: int = 3  #: Scales for each variable. With one, the model keeps a sparse precision.
    heights: bool = True
    smooth: bool = True
    longest_timescale: float = inf


class Setting(NamedTuple):
    sources: Sources
    names: list[str]  #: Of the variables.
    #: For each variable: True if its reports' own errors may be added to, False if they are held, and None if
    #: it has none.
    own_errors: list[bool | None]
    lengths: tuple[float, float]
    threshold: float
    allowed: Allowed
    mesh: tuple[tuple[int, int], bool]  #: The shape, and whether it is periodic.
    levels: int
    cells: np.ndarray  #: (n, 3) the positions of some of the background's valid cells.
    must_be_wind: bool = False
    must_have_ensemble: bool = False


class Choice(NamedTuple):
    estimate: estimation.Estimate
    trials: list[Trial]
    #: By variable and name: how a feature of the background was scaled, or the logarithm of a learned map.
    factors: dict[tuple[int, str], Factor]
    learned: dict[tuple[int, str], np.ndarray]
    covariates: dict[tuple[int, str], Feature]
    #: The axes that were not worth joining. The choice must be made again without them.
    unjoined: Sequence[str] = ()
    #: For each variable: the share of their error variance that the reports round a node have in common.
    shared_error: Mapping[int, float] = {}


def first_model(sample: Sample, setting: Setting) -> Model:
    model = Model((), {}, frozenset(), ())
    for variable, source in setting.sources.matern.items():
        part = Part(None, Role.MATERN, variable, source, Kernel(np.nan))
        model = moves.with_part(model, part, {"sigma": np.nan, "lengthscale": np.nan})
        if setting.own_errors[variable] is None:
            model = model.with_values({(ErrorOf(variable), "sigma"): np.nan})
        names = [name for name in (CONSTANT, LAPSE_RATE) if name in sample.covariates]
        model = moves.with_columns(model, variable, *names)
    return model


def choose(sample: Sample, setting: Setting) -> Choice:
    start = first_model(sample, setting)
    every = estimation.without_gross_errors(sample, 3)
    sample = every.spread_out()
    if estimation.is_degenerate(sample, start):
        return Choice(
            estimation.guess(sample, estimation.Task(start, setting.lengths, inf, True)), [], {}, {}, {}
        )
    chooser = _Chooser(sample, setting, start)
    choice = chooser.choose()
    return choice if choice.unjoined else choice._replace(shared_error=chooser.shared_errors(every))


class _Chooser:
    def __init__(self, sample: Sample, setting: Setting, start: Model) -> None:
        self._setting, self._variables = setting, list(setting.sources.matern)
        self._choice = Choice(estimation.Estimate(start, np.nan, 0, []), [], {}, {}, {})
        self._sample = self._with_features(sample)
        scatters = [scatter(sample, variable, start.columns) or 1.0 for variable in range(len(setting.names))]
        self._ranges = Ranges(self._sample, scatters, setting.lengths, setting.allowed.longest_timescale)
        start = start.with_values({key: self._ranges(start, key).centre for key in start.free})
        self._first, self._spread_out_size = len(start.free), sample.size
        self._refit(start, None, _COMPARED)

    @property
    def _model(self) -> Model:
        return self._best.model

    def _with_features(self, sample: Sample) -> Sample:
        """With the features as logarithms, and with the covariates that may be tried."""
        logs = {name: np.zeros(sample.size) for name in (*sample.features, BY_LEVEL)}
        covariates = sample.covariates | {name: np.zeros(sample.size) for name in TRENDS}
        for variable in self._variables:
            own = sample.variable == variable
            for name, values in sample.features.items():
                if np.ptp(values[own]) > 1e-6 * np.abs(sample.value[own]).max():
                    feature, typical = Feature(name, 0.0, float(values[own].max())), float(values[own].mean())
                    factor = self._choice.factors[variable, name] = Factor(
                        feature, 0.1 * typical, typical, 1.0
                    )
                    logs[name][own] = factor.logarithm(values[own])
            if self._setting.levels > 1:
                by_level = self._choice.learned[variable, BY_LEVEL] = maps.level_spread(
                    sample, variable, self._setting.levels
                )
                logs[BY_LEVEL][own] = np.interp(sample.level[own], np.arange(len(by_level)), by_level)
            position = sample.points.position[own]
            axes = dict(zip(TRENDS, _level_axes(position, sample.axes.on_sphere), strict=True))
            for name, axis in axes.items():
                covariates[name][own] = position @ axis
            for name in covariates.keys() - {CONSTANT, LAPSE_RATE}:
                low, high = float(covariates[name][own].min()), float(covariates[name][own].max())
                if high - low > 1e-6 * max(abs(low), abs(high)):
                    kind = (
                        Feature("position", axis=tuple(axes[name].tolist()))
                        if name in axes
                        else Feature(name)
                    )
                    self._choice.covariates[variable, name] = Feature(kind.name, low, high, kind.axis)
        return sample._replace(features=logs, covariates=covariates)

    def _refit(self, start: Model, by: Model | None, budget: int, tolerance: float = _TOLERANCE) -> None:
        """On new blocks, whose neighbours are those of the model ``by``."""
        self._members = choose_blocks(self._sample, by, budget)
        self._use_blocks()
        self._best = search(self._likelihood, start, self._ranges, tolerance)

    def _use_blocks(self) -> None:
        self._likelihood = Likelihood(self._sample, self._members)
        self._weights = gap_weights(self._sample, self._members, self._setting.cells)

    def _score(self, found: Evaluation) -> float:
        """The cost, with each report weighed by how like the real gaps its own is."""
        return found.cost + (self._weights[found.rows] - 1) @ (found.log_spread + found.residual**2 / 2)

    def _square_error(self, found: Evaluation) -> np.ndarray:
        """Each variable's, weighed likewise."""
        misses = self._weights[found.rows] * (found.residual * np.exp(found.log_spread)) ** 2
        return np.bincount(self._sample.variable[found.rows], misses, len(self._setting.names))[
            self._variables
        ]

    def _try(self, what: str, variable: int | None, candidate: Model, rule: _Rule = _USUAL) -> bool:
        before = self._best.evaluation
        count, added = len(before.rows), max(len(candidate.free) - len(self._model.free) + rule.hidden, 0)
        needed = max(added * max(np.log(count) / 2, 2.0), rule.worthwhile * count)
        goal = inf if rule.is_required else before.cost - needed
        found = search(self._likelihood, candidate, self._ranges, _TOLERANCE + count / 1e4, goal)
        gain = self._score(before) - self._score(found.evaluation)
        change = (
            float(np.mean(np.sqrt(self._square_error(found.evaluation) / self._square_error(before)))) - 1
        )
        is_kept = rule.is_required or bool(gain > needed and change <= rule.harm / np.sqrt(count))
        if variable is not None and len(self._variables) > 1:
            what += f" for {self._setting.names[variable]}"
        self._choice.trials.append(Trial(what, float(gain), float(needed), change, is_kept))
        if is_kept:
            self._best = found
        return is_kept

    def _for_each(self, step: Callable[[int], None]) -> None:
        for variable in self._variables:
            step(variable)

    def choose(self) -> Choice:
        self._for_each(self._errors_and_levels)
        apart = self._join(_AXES)
        self._drop_outliers(2.5 * self._setting.threshold)
        self._joint_terms()
        self._for_each(self._scales)
        self._for_each(self._covariates)
        # A long scale can persist where a short one, which one term follows, does not.
        if apart and (apart := self._join(apart) if len(self._model.parts) > len(self._variables) else apart):
            return self._choice._replace(unjoined=apart)
        self._for_each(self._background_maps)
        self._for_each(self._terrain)
        self._for_each(self._shape)
        self._for_each(self._learned_map)
        return self._finished()

    def shared_errors(self, every: Sample) -> dict[int, float]:
        if every.size == self._spread_out_size:
            return {}
        error = self._model.error(self._sample)
        return {variable: shared_error(every, self._sample, error, variable) for variable in self._variables}

    def _join(self, names: Iterable[str]) -> list[str]:
        """Try to join these axes, and return those that stay apart."""
        knots = {"timescale": self._sample.axes.times, "vertical": self._sample.axes.levels}
        offered = [name for name in names if len(knots[name]) > 1]
        apart = [
            name
            for name in offered
            if not self._try(
                f"joining the {_AXES[name]}", None, moves.joined(self._model, name, self._ranges)
            )
        ]
        if offered and not apart:
            self._refit(self._model, self._model, _COMPARED)
        return [name for name in apart if not (name == "vertical" and self._has_joining_ensemble)]

    @property
    def _has_joining_ensemble(self) -> bool:
        source = self._setting.sources.ensemble
        return source is not None and source[1].vertical == inf

    def _drop_outliers(self, threshold: float) -> None:
        self._best, gone = estimation.without_outliers(
            self._likelihood, self._best, self._ranges, threshold, _TOLERANCE
        )
        if len(gone):
            is_kept = np.ones(self._sample.size + 1, bool)
            is_kept[gone] = is_kept[-1] = False
            self._sample = self._sample.take(is_kept[:-1])
            members = np.where(is_kept[self._members], np.cumsum(is_kept)[self._members] - 1, -1)
            self._members = members[(members >= 0).any(1)]
            self._use_blocks()
            self._best = self._best._replace(evaluation=self._likelihood(self._model))

    def _errors_and_levels(self, variable: int) -> None:
        if self._setting.own_errors[variable]:
            key = ErrorOf(variable), "sigma"
            start = self._model.with_values({key: self._ranges(self._model, key).centre - 0.5})
            self._try("an error beside the reports' own", variable, start)
        if (variable, BY_LEVEL) in self._choice.learned:
            start = moves.with_features(self._model, variable, [BY_LEVEL], 1.0)
            self._try("a sigma for each level", variable, start, _SPREAD._replace(hidden=1))

    def _covariates(self, variable: int) -> None:
        offered, position = (
            self._choice.covariates,
            self._sample.points.position[self._sample.variable == variable],
        )
        # A regression on one corner of a real background would move the whole of it.
        if (variable, "background") in offered and np.linalg.norm(position.std(0)) < np.linalg.norm(
            self._setting.cells.std(0)
        ) / 2:
            return
        for what, names, rule in (
            ("the background", ["background"], _OF_BACKGROUND),
            ("the background's detail", DETAIL, _OF_BACKGROUND),
            ("the terrain", ["terrain"], _USUAL),
            ("a linear trend", TRENDS, _USUAL),
        ):
            if all((variable, name) in offered for name in names):
                self._try(
                    f"{what} as a covariate",
                    variable,
                    moves.with_columns(self._model, variable, *names),
                    rule,
                )

    def _joint_terms(self) -> None:
        setting, sources = self._setting, self._setting.sources
        if sources.wind is not None and sources.components is not None:
            start = moves.with_wind(self._model, sources)
            is_wind = self._try(
                "rotational and divergent wind", None, start, _Rule(is_required=setting.must_be_wind)
            )
            if is_wind and (height := sources.components[2]) is not None:
                self._try("geostrophy", None, moves.with_geostrophy(self._model, height))
        if sources.ensemble is not None:
            start = moves.with_ensemble(self._model, sources.ensemble, self._ranges)
            self._try("the ensemble", None, start, _Rule(is_required=setting.must_have_ensemble))

    def _background_maps(self, variable: int) -> None:
        groups = {"the background's roughness": list(ROUGHNESS), "the background's value": ["background"]}
        for what, names in groups.items():
            if all((variable, name) in self._choice.factors for name in names):
                self._try(
                    f"spreads that follow {what}",
                    variable,
                    moves.with_features(self._model, variable, names, 0.0),
                    _SPREAD,
                )

    def _scales(self, variable: int) -> None:
        for role in (Role.MATERN, Role.ROTATIONAL):
            for ordinal in ("second", "third")[: self._setting.allowed.terms - 1]:
                if not (parts := parts_of(self._model, variable, role)):
                    break
                starts = [moves.split(self._model, parts[end], end == 0, self._ranges) for end in (0, -1)]
                starts.sort(key=lambda start: self._likelihood(start).cost)
                what = f"a {ordinal} scale" + (" of the wind" if role is Role.ROTATIONAL else "")
                if not self._try(what, variable, starts[0]):
                    break

    def _terrain(self, variable: int) -> None:
        parts, allowed = parts_of(self._model, variable, Role.MATERN), self._setting.allowed
        if LAPSE_RATE not in self._sample.covariates or not parts or allowed.terms == 1:
            return
        self._try(
            "a lapse rate that varies", variable, moves.with_lapse_term(self._model, variable, self._ranges)
        )
        if allowed.heights and self._setting.levels == 1:
            start = moves.with_each(self._model, [part.owner for part in parts], {"height": np.log(1500.0)})
            self._try("correlation that falls with height", variable, start)

    def _shape(self, variable: int) -> None:
        if parts := parts_of(self._model, variable, Role.MATERN):
            self._try("anisotropy", variable, moves.with_anisotropy(self._model, variable))
            shortest = parts_of(self._model, variable, Role.MATERN)[-1:]
            if self._try("a rougher field", variable, moves.with_smoothness(self._model, shortest, 0.7)):
                return
        parts = parts or parts_of(self._model, variable, Role.ROTATIONAL, Role.DIVERGENT)
        if parts and self._setting.allowed.smooth:
            self._try("a smoother field", variable, moves.with_smoothness(self._model, parts, 2), _CHOSEN)

    def _learned_map(self, variable: int) -> None:
        sample, found = self._sample, self._best.evaluation
        if (
            not parts_of(self._model, variable, Role.MATERN)
            or np.count_nonzero(sample.variable == variable) < 200
        ):
            return
        rows, residual = found.rows, found.residual
        if sample.size > 1.2 * len(rows):
            members = choose_blocks(sample, self._model, _MAPPED)
            rows, residual = self._likelihood.residuals(self._model, found, members)
        is_own = sample.variable[rows] == variable
        own, number = np.flatnonzero(sample.variable == variable), np.full(sample.size, -1)
        number[rows[is_own]] = np.arange(is_own.sum())
        where = sample.cell[rows[is_own]], residual[is_own], *self._setting.mesh
        by_width = maps.local_spread(*where, sample.cell[own], number[own])
        lengths = {
            part.owner: self._model.kernel(part).lengthscale
            for part in parts_of(self._model, variable, Role.MATERN)
        }
        # A map that changes within a term's lengthscale prints its own pattern on that term, which can cost
        # more across gaps than the map gains. So a sharp one is kept only if it does no harm at all.
        for kind, blur, harm in (("sharp", 1, 0.0), ("smooth", 4, inf)):
            start = self._model
            for owner, length in (lengths | {ErrorOf(variable): 0.0}).items():
                if (owner, "sigma") in start.values:
                    width = min(
                        by_width,
                        key=lambda each: abs(np.log(each / max(blur * length / sample.axes.spacing, 1))),
                    )
                    name = f"{BY_PLACE} {width}"
                    self._choice.learned[variable, name], at_reports = by_width[width]
                    sample.features.setdefault(name, np.zeros(sample.size))[own] = at_reports
                    start = start.with_values({(owner, name): 0.8})
            self._likelihood.update_features()
            if self._try(f"a {kind} map of the spreads", variable, start, _Rule(hidden=1, harm=harm)):
                return

    def _finished(self) -> Choice:
        if self._sample.size > 1.2 * _COMPARED:
            self._refit(
                self._model, self._model, max(estimation.budget(self._sample) * 3 // 4, 2 * _COMPARED), 1.0
            )
        best = estimation.without_needless_constants(self._likelihood, self._best, self._ranges, _TOLERANCE)
        model = _widened(
            estimation.with_bearable_errors(best.model, self._ranges, self._sample),
            len(best.evaluation.rows),
            self._first,
        )
        # Each addition was tested, so a rich model's uncertain parameter does no harm.
        is_first = not any(trial.is_kept for trial in self._choice.trials)
        doubts = (
            estimation.doubts(best._replace(converged=True), self._ranges, self._sample) if is_first else []
        )
        found = best.evaluation
        return self._choice._replace(
            estimate=estimation.Estimate(model, found.log_likelihood, len(found.rows), doubts)
        )


def _widened(model: Model, count: int, first: int) -> Model:
    """Parameters fit their own reports better than new ones, by Akaike's (1970) final prediction error.

    Those beyond the ``first`` model's count twice, since they were also picked for fitting these reports. All
    the standard deviations grow alike, so the analysis is as it was. Errors that are given cannot.
    """
    if not any(map(is_error_size, model.free)):
        return model
    share = min((2 * len(model.free) - first + len(model.columns)) / count, 0.3)
    shift = np.log((1 + share) / (1 - share)) / 2
    return model.with_values({key: value + shift for key, value in model.values.items() if key[1] == "sigma"})


def _level_axes(position: np.ndarray, on_sphere: bool) -> np.ndarray:
    """Two directions along the ground, at the middle of these points."""
    if not on_sphere:
        return np.eye(3)[:2]
    up = position.mean(0) + np.array([1e-9, 0, 0])
    east = np.array([-up[1], up[0], 0]) / np.hypot(up[0], up[1])
    return np.array([east, np.cross(up / np.linalg.norm(up), east)])
