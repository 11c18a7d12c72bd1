"""The analysis as a JAX function of arrays."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.case import mesh_observer
from xdamp.analysis.layers import find_layers
from xdamp.engines.equations import Array
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.observations import Reports, Status
from xdamp.pairing import choose
from xdamp.priors import spectrum
from xdamp.priors.matern import Matern
from xdamp.priors.model import build_model
from xdamp.priors.precision import Discretisation

_MAX_ITERATIONS = 500


def analysis_function(
    field: xr.DataArray, obs: Any, prior: Matern, *, interpolation: str = "linear", tolerance: float = 1e-7
) -> Callable[..., Array]:
    """The analysis as a function of arrays, for ``jax.jit``, ``jax.vmap`` and ``jax.grad``.

    ``field`` fixes the grid and the NaN cells, ``obs`` the reports' places, and ``prior`` the defaults.
    The function is ``f(background, values, errors, *, lengthscale, sigma, anisotropy, angle)``, and
    returns an array shaped like the field: all NaN if the solve does not reach ``tolerance``.
    It needs JAX's 64-bit mode.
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
    if not isinstance(prior, Matern):
        raise InputError(f"prior={prior!r} must be an xdamp.Matern.")
    lacking = {
        "nu above 1": prior.nu > 1,
        "a lengthscale map": isinstance(prior.lengthscale, xr.DataArray),
        "covariates": prior.covariates is not None,
        "a barrier": prior.barrier,
        "positive=True": prior.positive,
    }
    if any(lacking.values()):
        raise InputError(f"Gradients are not offered with {', '.join(k for k, v in lacking.items() if v)}.")
    return field


class AnalysisFunction:
    def __init__(
        self, field: xr.DataArray, reports: Reports, prior: Matern, interpolation: str, tolerance: float
    ) -> None:
        grid = find_grid(field)
        background, length, sigma = (
            np.asarray(
                layer.set_dims(dict(field.sizes)).transpose(*grid.dims) if layer.ndim else layer, float
            )
            for layer in find_layers(field, grid, prior)
        )
        self._order = [field.dims.index(dim) for dim in grid.dims]
        self._shape, self._prior, self._tolerance = field.shape, prior, tolerance
        background = np.broadcast_to(background, grid.shape)
        self.background, self._valid = background.transpose(np.argsort(self._order)), ~np.isnan(background)
        self._model = model = build_model(prior, grid, length, sigma)

        location = grid.locate(reports.y, reports.x, interpolation)
        kept = location.weights * self._valid.ravel()[location.cells]
        share = kept.sum(1, keepdims=True)
        self._location = replace(location, weights=kept / np.where(share > 0, share, 1))
        self.status = np.where(reports.status == Status.MISSING_VALUE, 0, reports.status).astype(np.uint8)
        observations.mark(self.status, ~location.inside, Status.OFF_GRID)
        observations.mark(self.status, share[:, 0] == 0, Status.MASKED_CELL)
        on_mesh = grid.locate_on(model.mesh, reports.y, reports.x, interpolation)
        self._observer = mesh_observer(replace(model, scale=1.0), on_mesh, self._valid)
        if len(grid.dims) == 2:  # Each cell is a node.
            nodes = grid.from_mesh(model.mesh, np.arange(np.prod(model.shape)).reshape(model.shape))
            self._back = nodes[..., None].astype(int), np.ones(1)
        else:
            at = grid.locate_on(model.mesh, *grid.positions())
            self._back = at.cells, at.weights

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
        return values - (known.ravel()[self._location.cells] * self._location.weights).sum(1)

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
        scale = model.scale if sigma is None else sigma * (model.scale if np.ndim(model.scale) else 1.0)
        cells, weights = self._observer.cells, self._observer.weights
        weights = weights * (jnp.ravel(scale)[cells] if jnp.ndim(scale) else scale)

        used = (self.status == 0) & jnp.isfinite(values)
        innovation = jnp.where(used, self.innovation(background, jnp.where(used, values, 0.0)), 0.0)
        weight = jnp.where(used, jnp.where(used, errors, 1.0) ** -2, 0.0)
        lattice = model.discretisation.lattice
        u = solve(lattice, precision, cells, weights, weight, innovation, self._tolerance, _MAX_ITERATIONS)
        increment = ((scale * u).ravel()[self._back[0]] * self._back[1]).sum(-1)
        return background + increment.transpose(np.argsort(self._order))
