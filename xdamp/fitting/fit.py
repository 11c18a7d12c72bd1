"""What a fit found, as users see it."""

import html
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xdamp.priors.prior import brief

_FIGURES = ("prior", "obs_error", "log_likelihood", "count")


class FittedError(float):
    """A report's typical error in the field's units, which brings the whole model of the errors with it."""

    #: What is added to a report's own error: a number, a map or a `Scaled`, in the units of ``transform``.
    added: Any
    own: float  #: What the reports' own errors are multiplied by. At zero they are not used.
    transform: str | None
    shared: float  #: The share of their error variance that crowded reports have in common.

    def __new__(
        cls,
        typical: float,
        added: Any = None,
        own: float = 0.0,
        transform: str | None = None,
        shared: float = 0.0,
    ) -> "FittedError":
        error = super().__new__(cls, typical)
        error.added, error.own, error.transform, error.shared = added, own, transform, shared
        return error

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return FittedError, (float(self), self.added, self.own, self.transform, self.shared)


class Trial(NamedTuple):
    """An addition that the automatic model tried."""

    what: str
    gain: float  #: In the log likelihood. A search that could not reach what was needed was cut short.
    needed: float
    change: float  #: In the RMS error of the same predictions, as a share.
    is_kept: bool


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What ``.damp.fit`` found. Pass it as ``prior=``, and it brings its model of the errors with it.

    Printing it shows the model, and for ``"auto"`` each addition that was tried and how it scored. For a
    Dataset, each attribute is a dict by variable name.

    Attributes
    ----------
    prior
        The fitted prior.
    obs_error
        For ``obs_error=``: a number, or a value per report where their errors differ. Where the automatic
        model found a map of the errors, this is their typical size, and passing it on passes the map too.
    log_likelihood
        The approximate log likelihood of ``count`` reports. It is NaN if nothing could be estimated.
    count
        How many reports the likelihood covers. Large sets are sampled.
    """

    prior: Any
    obs_error: Any
    log_likelihood: Any
    count: Any
    _trials: tuple[Trial, ...] = field(default=(), kw_only=True)
    #: What the reports' own errors were multiplied by, if ``obs_error`` has a value for each.
    _error_factor: Any = field(default=1.0, kw_only=True)
    _had_terrain: bool = field(default=False, kw_only=True)

    def save(self, path: Any) -> None:
        """Write the fit, with its maps and any members, to a NetCDF file that `load_fit` reads.

        Parameters
        ----------
        path : str or os.PathLike
            The file is written whole or not at all.
        """
        from xdamp.fitting.storage import save_fit

        save_fit(self, path)

    def _error(self, name: Hashable) -> Any:
        """What serves another day's reports on this variable."""
        error, factor = (_entry(each, name) for each in (self.obs_error, self._error_factor))
        if not isinstance(error, np.ndarray):
            return error
        return FittedError(float(np.sqrt(np.nanmean(error[error > 0] ** 2))), None, factor)

    def __repr__(self) -> str:
        if not self._trials:
            return f"Fit({', '.join(f'{name}={_shown(getattr(self, name))}' for name in _FIGURES)})"
        lines = [
            f"{label + ':':<16}{text}" if label else f"{'':<14}+ {text}" for label, text in self._model_rows()
        ]
        width = max(len(trial.what) for trial in self._trials)
        lines += ["", f"{'Tried, in order':<{width}}  {'gain':>8}  {'needed':>6}  {'RMSE':>6}"]
        lines += [
            f"{what:<{width}}  {gain:>8}  {needed:>6}  {change:>6}  {verdict}"
            for what, gain, needed, change, verdict in self._trial_rows()
        ]
        return "\n".join(["Fit, chosen automatically", *lines, "", _LEGEND])

    def _repr_html_(self) -> str:
        def table(rows: list[tuple[str, ...]], tag: str = "td") -> str:
            cells = (
                "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
                for row in rows
            )
            return "".join(f"<tr>{each}</tr>" for each in cells)

        text = f"<b>Fit</b><table>{table(self._model_rows())}</table>"
        if self._trials:
            header = table([("Tried, in order", "gain", "needed", "RMSE", "")], "th")
            text += f"<table>{header}{table(self._trial_rows())}</table><p>{_LEGEND}</p>"
        return text

    def _model_rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = []
        for name in self.prior if isinstance(self.prior, Mapping) else [None]:
            prior, error = _entry(self.prior, name), _entry(self.obs_error, name)
            rows += [] if name is None else [("variable", str(name))]
            rows += [("" if number else "prior", repr(term)) for number, term in enumerate(prior.terms)]
            rows.append(("obs_error", _shown(error) + _error_model(error)))
        return [*rows, ("log likelihood", f"{_shown(self.log_likelihood)}, of {_shown(self.count)} reports")]

    def _trial_rows(self) -> list[tuple[str, ...]]:
        return [
            (
                t.what,
                f"{t.gain:.1f}",
                f"{t.needed:.1f}",
                f"{t.change:+.1%}",
                "kept" if t.is_kept else "left out",
            )
            for t in self._trials
        ]


_LEGEND = (
    "Reports were predicted from others, across gaps like the real ones. The gain is in their log likelihood."
)


def _entry(given: Any, name: Hashable) -> Any:
    if not isinstance(given, Mapping):
        return given
    return next(iter(given.values())) if len(given) == 1 else given.get(name)


def _error_model(error: Any) -> str:
    if not isinstance(error, FittedError) or error.added is None:
        return ""
    parts = [
        brief(error.added),
        f"in the {error.transform}" * bool(error.transform),
        "beside the reports' own" * bool(error.own),
        f"({error.shared:.0%} shared within a cell)" * bool(error.shared),
    ]
    return f" typically, from {' '.join(filter(None, parts))}"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_shown(item)}" for name, item in value.items()) + "}"
    if isinstance(value, np.ndarray):
        return f"<{len(value):,} values>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
