"""The prior that the options state, completed by a fit, and the options that would repeat that fit."""

import shlex
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from xdamp.analysis.fit import fit
from xdamp.analysis.gaps import with_constant
from xdamp.cli.case import Case
from xdamp.errors import InputError
from xdamp.fitting.fit import Fit, FittedError
from xdamp.fitting.storage import load_fit
from xdamp.grids import find_grid
from xdamp.io.fields import check_output
from xdamp.priors.matern import Matern
from xdamp.priors.prior import Whole, same, whole

#: The arguments of `Matern` that are options too.
OPTIONS = (
    "lengthscale",
    "sigma",
    "nu",
    "timescale",
    "vertical",
    "barrier",
    "positive",
    "transform",
    "bounds",
)


@dataclass(frozen=True)
class Model:
    """What an analysis is given as ``prior=``."""

    prior: Any
    path: str | None = None  #: Where the fit is to be saved, if it was printed as --prior.

    def save(self) -> None:
        if self.path is not None:
            self.prior.save(self.path)


def _given_options(given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in OPTIONS if given[name] is not None and given[name] is not False}


def stated(given: dict[str, Any], needs_constant: bool = False) -> Matern | Fit | None:
    """None if no option speaks of the prior. It is checked before any field is read."""
    options = _given_options(given)
    template = Matern(**options) if options else None
    if given["prior"] is None:
        return with_constant(template) if needs_constant else template
    saved = load_fit(given["prior"])
    # A command may be repeated with --prior added, so options that agree with the fit are no mistake.
    for prior in saved.prior.values() if isinstance(saved.prior, dict) else [saved.prior]:
        for name in options:
            holder = whole(prior) if name in Whole._fields else prior.terms[0]
            if not same(getattr(holder, name, None), getattr(template, name)):
                raise InputError(
                    f"--{name} differs from the fit in '{given['prior']}'. Give one or the other."
                )
    return saved


def is_open(case: Case, start: Matern | Fit | None) -> bool:
    """Whether anything is left to fit."""
    return start is None or (isinstance(start, Matern) and not (start._is_complete and case.has_errors))


def fitted(case: Case, start: Matern | None) -> Fit:
    """What has a value keeps it."""
    prior, estimate = ("auto", None) if start is None else (start, ())
    return fit(case.background, case.obs, prior, case.settings, obs_error=case.obs_error, estimate=estimate)


def complete(case: Case, start: Matern | Fit | None, output: str) -> Model:
    """Fit what is open, and print it. A fit that options cannot express is to be saved beside `output`."""
    if not is_open(case, start):
        return Model(start)
    assert not isinstance(start, Fit)
    path = _beside(output, case.inputs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no report is usable")  # The analysis says so.
        found = fitted(case, start)
    counts = found.count.values() if isinstance(found.count, dict) else [found.count]
    if not any(counts):  # No report is usable, so the numbers are placeholders that change nothing.
        return Model(found)
    if (typed := _as_options(found, start, case)) is not None:
        click.echo(f"Fitted: {typed}")
        return Model(found)
    click.echo(f"Fitted: {(typed := f'--prior {shlex.quote(path)}')}")
    for name, prior in found.prior.items() if isinstance(found.prior, dict) else [(None, found.prior)]:
        click.echo(f"Prior{'' if name is None else f' for {name}'}: {prior!r}")
    return Model(found, path)


def _as_options(found: Fit, start: Matern | None, case: Case) -> str | None:
    """None if there is more to the fit than one lengthscale, one sigma and one error."""
    prior, error = found.prior, found.obs_error
    if type(prior) is not Matern or isinstance(error, FittedError) or case.settings.ensemble is not None:
        return None
    sizes = {name: getattr(prior, name) for name in ("lengthscale", "sigma")}
    missing = {name: size for name, size in sizes.items() if getattr(start, name, None) is None}
    is_plain = all(isinstance(size, float) for size in missing.values())
    if not is_plain or (start is None and prior != Matern(**sizes)):
        return None
    unit = {"lengthscale": "km" * find_grid(case.background).on_sphere, "sigma": ""}
    words = [f"--{name} {size}{unit[name]}" for name, size in missing.items()]
    return " ".join(words + [f"--obs-error {error}"] * (not case.has_errors))


def _beside(output: str, inputs: tuple[str, ...]) -> str:
    path = f"{output.rstrip('/').removesuffix('.nc')}.fit.nc"
    if check_output(path, inputs=inputs).exists():
        try:
            load_fit(path)
        except InputError:
            raise InputError(
                f"The fit would be saved as '{path}', and another kind of file is there. Move it, or choose "
                f"another name than '{Path(output).name}'."
            ) from None
    return path
