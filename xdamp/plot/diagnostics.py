"""One figure to judge an analysis by: two maps, and two views of the reports."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from xdamp.analysis.posterior import Posterior
from xdamp.analysis.quantities import is_direction
from xdamp.errors import InputError
from xdamp.grids import attach_grid, find_grid
from xdamp.plot import frame, marks, views
from xdamp.plot.maps import VERBATIM, one_slice, plot

_MOST_POINTS = 5000


def plot_posterior(
    posterior: Posterior, scores: xr.Dataset | None, region: Any, select: dict[str, Any]
) -> Figure:
    """`select` has positions along dimensions, and perhaps a ``variable``."""
    increment, reports = posterior.increment, posterior.observations
    name = _variable(increment, select.pop("variable", None))
    if name is not None:
        increment, reports = attach_grid(increment, name), reports[reports["variable"] == name]
    withheld = None if scores is None else _withheld(scores, name)
    if unknown := [dim for dim in select if dim not in increment.dims]:
        raise InputError(f"{unknown[0]}= is not one of the field's dimensions, {dict(increment.sizes)}.")
    grid = find_grid(increment)
    if several := [d for d, size in increment.isel(select).sizes.items() if d not in grid.dims and size > 1]:
        example = ", ".join(f"{dim}=0" for dim in several)
        raise InputError(f"The maps show one slice. Choose it by position, as in .plot({example}).")
    std = posterior.std() if name is None else attach_grid(posterior.std(), name)
    increment, std = (one_slice(each.isel(select), grid) for each in (increment, std))

    view = views.choose_view(
        grid, region, marks.find_places(reports, increment, grid) if len(reports) else None
    )
    kind = {} if view.footprint is None else {"projection": view.footprint.projection()}
    figure = plt.figure(figsize=(11, 8), layout="constrained")
    unit = str(increment.attrs.get("units", ""))
    style = {"region": view.limits or "all", "cbar_kwargs": {"label": unit, "shrink": 0.85}}
    left, right = (figure.add_subplot(2, 2, k, **kind) for k in (1, 2))
    plot(increment, ax=left, center=0, title="Increment: analysis minus background", **style)
    marked = reports if len(reports) else None
    plot(std, ax=right, obs=marked, cmap="YlGnBu", title="Standard deviation of the analysis error", **style)
    if view.footprint is not None:
        for ax in (left, right):
            frame.true_aspect(ax, view.footprint)

    used, label = reports[reports["status"] == "used"], f" [{unit}]" if unit else ""
    is_angle = is_direction(posterior.mean if name is None else posterior.mean[name])
    _draw_innovations(figure.add_subplot(2, 2, 3), used, label, is_angle)
    _draw_predictions(figure.add_subplot(2, 2, 4), used, withheld, label, is_angle)
    if increment.name is not None:
        figure.suptitle(f"Analysis of {increment.name}", **VERBATIM)
    return figure


def _variable(increment: xr.DataArray | xr.Dataset, wanted: Any) -> Any:
    """None for a DataArray."""
    names = list(increment.data_vars) if isinstance(increment, xr.Dataset) else [increment.name]
    if wanted not in names and (wanted is not None or len(names) > 1):
        raise InputError(f"The figure shows one variable. Give variable= one of {names}.")
    return (names[0] if wanted is None else wanted) if isinstance(increment, xr.Dataset) else None


def _withheld(scores: Any, name: Any) -> xr.Dataset:
    if not isinstance(scores, xr.Dataset) or not {"prediction", "scored", "coverage"} <= set(scores):
        raise InputError("scores must be the Dataset that cross_validate returns.")
    if "variable" in scores.dims:
        if str(name) not in scores["variable"]:
            raise InputError(f"scores are of {scores['variable'].values.tolist()}. Select this variable's.")
        scores = scores.sel(variable=str(name))
    return scores.isel(report=(scores["scored"] == 1).values)


def _departures(used: pd.DataFrame, column: str, is_angle: bool) -> np.ndarray:
    found = (used["value"] - used[column]).dropna().to_numpy(float)
    return (found + 180) % 360 - 180 if is_angle else found


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def _draw_innovations(ax: Any, used: pd.DataFrame, unit: str, is_angle: bool) -> None:
    ax.set_title("Innovations, and what is left of them")
    ax.set_xlabel(f"Report minus field{unit}", **VERBATIM)
    ax.set_ylabel("Reports")
    if used.empty:
        return
    before, after = (_departures(used, column, is_angle) for column in ("background", "analysis"))
    ends = np.quantile(np.r_[before, after], [0.002, 0.998])
    edges = np.histogram_bin_edges(ends, int(np.clip(1.5 * np.sqrt(len(used)), 10, 60)))
    for values, words, style in (
        (before, "background", {"color": "0.7"}),
        (after, "analysis", {"color": "C0", "histtype": "step", "linewidth": 1.5}),
    ):
        legend = f"{words}: mean {values.mean():.2g}, RMS {_rms(values):.3g}"
        ax.hist(np.clip(values, edges[0], edges[-1]), edges, label=legend, **style)
    ax.axvline(0, color="k", linewidth=0.6)
    ax.margins(y=0.25)
    ax.legend(fontsize="small", loc="upper left")


def _draw_predictions(
    ax: Any, used: pd.DataFrame, withheld: xr.Dataset | None, unit: str, is_angle: bool
) -> None:
    if withheld is None:
        value, predicted = used["value"].to_numpy(float), used["analysis"].to_numpy(float)
        title, words = "Reports that were used (none withheld)", "Analysis"
        note = f"RMS misfit {_rms(_departures(used, 'analysis', is_angle)):.3g}"
    else:
        value, predicted = withheld["value"].values, withheld["prediction"].values
        title, words = "Withheld reports", "Prediction"
        note = (
            f"RMSE {float(withheld['rmse']):.3g}, against the background's "
            f"{float(withheld['background_rmse']):.3g}\n{float(withheld['coverage']):.0%} in the 95% interval"
        )
    some = slice(None, None, 1 + len(value) // _MOST_POINTS)
    ax.scatter(predicted[some], value[some], s=9, alpha=0.6 if len(value) < 500 else 0.3, linewidths=0)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color="k", linewidth=0.6)
    ax.set(title=title, xlim=limits, ylim=limits)
    ax.set_xlabel(f"{words}{unit}", **VERBATIM)
    ax.set_ylabel(f"Report{unit}", **VERBATIM)
    ax.text(0.03, 0.97, note, transform=ax.transAxes, va="top", fontsize="small")
