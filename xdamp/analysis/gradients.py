"""The analysis as a JAX function of arrays."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.blocks import layers_of
from xdamp.analysis.quantities import is_direction
from xdamp.analysis.request import make_request
from xdamp.analysis.subjects import Settings, Subject
from xdamp.engines.equations import Array
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.observations import Reports, Status
from xdamp.pairing import choose
from xdamp.priors import spectrum
from xdamp.priors.domain import cells_are_nodes
from xdamp.priors.matern import Matern
from xdamp.priors.precision import Discretisation
from xdamp.priors.terms.matern import MaternTerm

_MAX_ITERATIONS = 500


def analysis_function(
    field: xr.DataArray, obs: Any, prior: Matern, *, interpolation: str = "linear", tolerance: float = 1e-7
) -> Callable[..., Array]:
    """The analysis as a function of arrays, for ``jax.jit``, ``jax.vmap`` and ``jax.grad``.

    It needs JAX's 64-bit mode.

    Parameters
    ----------
    field : DataArray
        One slice, which fixes the grid and the NaN cells.
    obs : DataFrame, DataArray, Dataset or path
        This fixes the reports' places.
    prior : Matern
        One term with a ``nu`` of at most 1. Its numbers are the function's defaults.
    interpolation : {"linear", "nearest"}
        How the field is read at the reports.
    tolerance : float
        The relative error at which each solve stops.

    Returns
    -------
    callable
        ``f(background, values, errors, *, lengthscale, sigma, anisotropy, angle)``, which returns an array
        shaped like the field. It is all NaN if the solve does not reach ``tolerance``.
    """
    field = one_slice(field, prior)
    if not (isinstance(tolerance, Real) and 1e-13 <= tolerance < 1):
        raise InputError(f"tolerance={tolerance!r} must be between 1e-13 and 1.")
    if isinstance(obs, pd.DataFrame) and "value" not in obs:
        obs = obs.assign(value=0.0)
    function = AnalysisFunction(
        field,
        observations.collect(obs, field, find_grid(field), need_error=False),
        prior,
        interpolation,
        tolerance,
    )
    observations.warn_dropped(function.status)
    return function


def one_slice(field: Any, prior: Matern) -> xr.DataArray:
    field = choose(field, None, "field")
    if extra := [dim for dim in field.dims if dim not in find_grid(field).dims]:
        raise InputError(
            f"The field must be one slice, but has {extra}. Select one, and use jax.vmap for more."
        )
    if not isinstance(prior, Matern) or not prior._is_complete:
        raise InputError(f"prior={prior!r} must be one xdamp.Matern, with its lengthscale and sigma.")
    lacking = {
        "nu above 1": prior.nu > 1,
        "a lengthscale map": isinstance(prior.lengthscale, xr.DataArray),
        "covariates": prior.covariates is not None,
        "a barrier": prior.barrier,
        "positive=True": prior.positive,
        "a transform or bounds": prior.transform is not None or prior.bounds is not None,
        "diffusion": prior.dynamics != "decay",
        "a direction": is_direction(field),
    }
    if any(lacking.values()):
        raise InputError(f"Gradients are not offered with {', '.join(k for k, v in lacking.items() if v)}.")
    return field


class AnalysisFunction:
    def __init__(
        self, field: xr.DataArray, reports: Reports, prior: Matern, interpolation: str, tolerance: float
    ) -> None:
        # Values come with each call, so a report is not dropped for lacking one now.
        status = np.where(reports.status == Status.MISSING_VALUE, 0, reports.status).astype(np.uint8)
        subject = Subject(
            field, replace(reports, status=status), replace(prior, timescale=None, vertical=None)
        )
        request = make_request([subject], Settings.of(interpolation=interpolation))
        (job,) = request.jobs([((), request.windows[0])])
        ((part, _),) = job.slices([np.asarray(layer) for layer in layers_of(request, (), job.window.span)])
        (term,), rows, grid = part.terms, part.reports.rows, request.plan.grid
        assert isinstance(term, MaternTerm)
        if not np.array_equal(part.reports.value, reports.value[rows], equal_nan=True):
            raise InputError(
                "Gradients are not offered for profiles. Interpolate them to the field's level first."
            )
        self._order = [field.dims.index(dim) for dim in grid.dims]
        self._shape, self._prior, self._tolerance = field.shape, prior, tolerance
        background = part.variables[0].state[0, 0].astype(float)
        self.background, self._valid = background.transpose(np.argsort(self._order)), ~np.isnan(background)
        self._model = model = term.model
        self._sigma = (
            term.sigma.item() if term.sigma.size == 1 else grid.to_mesh(model.mesh, term.sigma[0, 0])
        )
        self.status = request.matched[0].reports.status.copy()
        self.status[rows] = part.status

        def for_all(at: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """With a row that reads nothing for each report that does not serve the slice."""
            found = (
                np.zeros((len(reports), weights.shape[1]), int),
                np.zeros((len(reports), weights.shape[1])),
            )
            found[0][rows], found[1][rows] = at.cells, weights
            return found

        on_grid, on_mesh = part.sites.locate(), term.reading(part.sites)
        kept = on_grid.weights * self._valid.ravel()[on_grid.cells]
        self._on_grid = for_all(on_grid, kept / np.maximum(kept.sum(1, keepdims=True), 1e-300))
        self._on_mesh = for_all(on_mesh, on_mesh.weights)
        if cells_are_nodes(grid):
            nodes = grid.from_mesh(model.mesh, np.arange(np.prod(model.shape)).reshape(model.shape))
            self._back = nodes[..., None].astype(int), np.ones(1)
        else:
            at = grid.locate_on(model.mesh, *grid.positions())
            self._back = at.cells.reshape(*grid.shape, -1), at.weights.reshape(*grid.shape, -1)

    def _edges(self, anisotropy: Array, angle: Array) -> dict:
        """They are linear in the diffusion tensor, so three priors span all."""
        import jax.numpy as jnp

        shapes = [Discretisation(self._model.mesh, *ellipse).edges for ellipse in ((2, 0), (2, 90), (2, 45))]
        whole, stretch = (anisotropy + 1 / anisotropy) / 2.5, (anisotropy - 1 / anisotropy) / 1.5
        along, across = stretch * jnp.cos(jnp.radians(2 * angle)), stretch * jnp.sin(jnp.radians(2 * angle))
        mix = ((whole - across + along) / 2, (whole - across - along) / 2, across)
        return {
            d: sum(w * edges.get(d, 0.0) for w, edges in zip(mix, shapes, strict=True)) for d in shapes[2]
        }

    def innovation(self, background: Array, values: Array) -> Array:
        import jax.numpy as jnp

        known = jnp.where(self._valid, jnp.transpose(background, self._order), 0.0)
        return values - (known.ravel()[self._on_grid[0]] * self._on_grid[1]).sum(1)

    def __call__(
        self,
        background: Array,
        values: Array,
        errors: Array,
        *,
        lengthscale: Array = None,
        sigma: Array = None,
        anisotropy: Array = None,
        angle: Array = None,
    ) -> Array:
        import jax.numpy as jnp

        from xdamp.engines.message_passing.implicit import solve

        if jnp.result_type(float) != np.float64:
            raise InputError(
                "The analysis needs double precision. Call it inside `with jax.enable_x64(True):`."
            )
        background, values, errors = (jnp.asarray(a, float) for a in (background, values, errors))
        count, model, prior = len(self.status), self._model, self._prior
        if background.shape != self._shape or values.shape != (count,) or errors.shape not in ((), (count,)):
            raise InputError(
                f"background, values and errors have shapes {background.shape}, {values.shape} and "
                f"{errors.shape}, but need {self._shape}, ({count},) and that or a number."
            )
        if any(jnp.ndim(given) for given in (lengthscale, sigma, anisotropy, angle) if given is not None):
            raise InputError("The prior's parameters must be numbers here. Give a sigma map in the prior.")

        kappa = spectrum.rate_and_beta(prior.nu)[0] / jnp.asarray(
            model.lengthscale if lengthscale is None else lengthscale, float
        )
        closed = model.grid.on_sphere and prior.boundary == "open"
        powers = jnp.stack(spectrum.powers(prior.nu, kappa, model.grid.spacing, closed))
        precision = model.discretisation.precision(kappa.reshape(1, 1), powers)
        if anisotropy is not None or angle is not None:
            ellipse = (
                prior.anisotropy if anisotropy is None else anisotropy,
                prior.angle if angle is None else angle,
            )
            precision = precision._replace(edges=self._edges(*ellipse))
        scale = self._sigma if sigma is None else sigma * (self._sigma if np.ndim(self._sigma) else 1.0)
        cells, weights = self._on_mesh
        weights = weights * (jnp.ravel(scale)[cells] if jnp.ndim(scale) else scale)

        used = (self.status == 0) & jnp.isfinite(values)
        innovation = jnp.where(used, self.innovation(background, jnp.where(used, values, 0.0)), 0.0)
        weight = jnp.where(used, jnp.where(used, errors, 1.0) ** -2, 0.0)
        lattice = model.discretisation.lattice
        u = solve(lattice, precision, cells, weights, weight, innovation, self._tolerance, _MAX_ITERATIONS)
        increment = ((scale * u).ravel()[self._back[0]] * self._back[1]).sum(-1)
        return background + increment.transpose(np.argsort(self._order))
