"""The prior's precision, against findiff, the Matérn formula and identities."""

import numpy as np
import pytest
import xarray as xr
from findiff import Diff
from scipy.special import gamma, kv

from tests.engines.by_definition import basis, dense
from tests.problems import globe, plane, sphere
from xdamp.engines.direct import exact
from xdamp.engines.direct.sparse import System
from xdamp.engines.direct.variance import variance
from xdamp.engines.equations import NormalEquations
from xdamp.grids import EARTH_RADIUS, find_grid
from xdamp.priors.precision import Discretisation, matern_precision

SMOOTHNESSES = [0.3, 0.5, 1, 2, 3]
KM_PER_DEGREE = np.radians(EARTH_RADIUS)


class Prior:
    """A prior on a field's grid, with no reports."""

    def __init__(self, field, lengthscale, nu=1, **shape):
        self.grid = grid = find_grid(field)
        self.mesh = mesh = grid.mesh(0 if shape.get("dirichlet") else np.max(lengthscale))
        if "sea" in shape:
            sea = shape["sea"] = grid.to_mesh(mesh, shape["sea"]).copy()
            for row in np.compress(mesh.poles, (0, -1)):
                sea[row] = sea[row].any()
        if np.ndim(lengthscale):
            lengthscale = grid.to_mesh(mesh, lengthscale)
        self.shape = Discretisation(mesh, **shape)
        self.precision = matern_precision(self.shape, lengthscale, nu, grid.spacing, grid.on_sphere)
        self.problem = NormalEquations(self.shape.lattice, self.precision, np.zeros((1, *mesh.shape)))

    def variance(self):
        return self.grid.from_mesh(self.mesh, variance(self.problem).variance)

    def covariance_with(self, j, i):
        spike = np.zeros((1, *self.mesh.shape))
        spike[0][self.mesh.core][j, i] = 1
        return self.grid.from_mesh(self.mesh, exact.prepare(self.problem, False)(spike).increment[0])

    def operator(self, u):
        """M⁻¹K, which stands for 1 - div(D grad) / kappa²."""
        stiffened = self.shape.stiffness(self.precision, self.grid.to_mesh(self.mesh, u))
        return self.grid.from_mesh(self.mesh, stiffened / self.precision.mass)


def matern(r, nu):
    x = np.sqrt(2 * nu) * np.maximum(r, 1e-9)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def stretched(east, north, anisotropy, angle):
    """The distance that an anisotropic field feels: shorter along its long axis, with areas kept."""
    turned = (east + 1j * north) * np.exp(-1j * np.radians(angle))
    return np.hypot(turned.real / np.sqrt(anisotropy), turned.imag * np.sqrt(anisotropy))


def places(field):
    return np.meshgrid(*(field[name].values for name in field.dims), indexing="ij")


def test_the_pinned_plane_is_the_papers_matrix():
    n, lengthscale = 12, 0.3
    h, kappa2 = 1 / (n - 1), 2 / lengthscale**2
    laplacian = (Diff(0, h) ** 2 + Diff(1, h) ** 2).matrix((n, n)).toarray()
    inside = np.pad(np.ones((n - 2, n - 2), bool), 1).ravel()
    root = (kappa2 * np.eye(n * n) - laplacian)[inside][:, inside]
    found = System(Prior(plane(n), lengthscale, dirichlet=True).problem).assemble().toarray()
    np.testing.assert_allclose(found, h**2 * root.T @ root / (4 * np.pi * kappa2), atol=1e-11)


@pytest.mark.parametrize(("anisotropy", "angle"), [(1, 0), (3, 0), (3, 30), (5, 90), (2, -50)])
def test_the_plane_operator_converges_to_findiffs_at_second_order(anisotropy, angle):
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    errors = []
    for n in (31, 61):
        y, x = places(field := plane(n))
        u = np.sin(4 * x + 1) * np.cos(3 * y + 2 * x)
        dy, dx = Diff(0, 1 / (n - 1), acc=6), Diff(1, 1 / (n - 1), acc=6)
        uxx, uxy, uyy = (dx**2)(u), dx(dy(u)), (dy**2)(u)
        along, across = (
            c * c * uxx + 2 * c * s * uxy + s * s * uyy,
            s * s * uxx - 2 * c * s * uxy + c * c * uyy,
        )
        expected = u - (anisotropy * along + across / anisotropy) * 0.4**2 / 2
        found = Prior(field, 0.4, anisotropy=anisotropy, angle=angle).operator(u)
        errors.append(np.abs(found - expected)[1:-1, 1:-1].max() / np.abs(expected).max())
    assert errors[1] < 2e-3 and errors[0] / errors[1] > 3.5


def test_the_sphere_operator_matches_findiff_and_a_harmonic():
    lat, lon = np.radians(places(field := globe(2)))
    prior, scale = Prior(field, 3000), 3000**2 / 2 / EARTH_RADIUS**2
    north, east = Diff(0, np.radians(2), acc=6), Diff(1, np.radians(2), acc=6, periodic=True)
    u = np.exp(np.cos(lat) * np.cos(lon - 1) + np.sin(lat) / 2)
    laplacian = (north**2)(u) - np.tan(lat) * north(u) + (east**2)(u) / np.cos(lat) ** 2
    # Dividing by the cosine costs an order of accuracy next to the poles.
    error = (prior.operator(u) - u + scale * laplacian) * np.cos(lat)
    assert np.abs(error[1:-1]).max() < 2e-3
    second = 3 * (0.6 * np.sin(lat) + 0.8 * np.cos(lat) * np.cos(lon)) ** 2 - 1
    np.testing.assert_allclose(prior.operator(second), (1 + 6 * scale) * second, atol=1e-2)


@pytest.mark.parametrize("nu", SMOOTHNESSES)
def test_unit_variance_and_matern_correlation_on_the_plane(nu):
    y, x = places(field := plane(49))
    prior = Prior(field, 0.2, nu)
    found = prior.variance()
    assert found[24, 24] == pytest.approx(1, abs=0.03)
    # Below nu = 1 the spectrum is itself an approximation, and open edges are mimicked less well.
    np.testing.assert_allclose(found, 1, atol=0.06 if nu < 0.5 else 0.05)
    expected = matern(np.hypot(y - 0.5, x - 0.5) / 0.2, nu)
    np.testing.assert_allclose(
        prior.covariance_with(24, 24) / found[24, 24], expected, atol={0.3: 0.06, 0.5: 0.04}.get(nu, 0.02)
    )


@pytest.mark.parametrize("lengthscale", [2500, 12000])
@pytest.mark.parametrize("nu", SMOOTHNESSES)
def test_unit_variance_on_the_sphere(nu, lengthscale):
    np.testing.assert_allclose(Prior(globe(3), lengthscale, nu).variance(), 1, atol=0.05)


@pytest.mark.parametrize("row", [45, 75, 88, 90])
def test_correlation_on_the_sphere_crosses_the_seam_and_the_pole(row):
    lat, lon = np.radians(places(field := globe(2)))
    cosine = np.sin(lat) * np.sin(lat[row, 0]) + np.cos(lat) * np.cos(lat[row, 0]) * np.cos(lon)
    expected = matern(np.arccos(cosine.clip(-1, 1)) * EARTH_RADIUS / 1500, 1)
    found = Prior(field, 1500).covariance_with(row, 0)
    np.testing.assert_allclose(found / found[row, 0], expected, atol=0.025)


@pytest.mark.parametrize("angle", [0, 20, 45, 90, 120, -30])
def test_anisotropy_has_its_angle_and_keeps_the_geometric_mean(angle):
    y, x = places(field := plane(61))
    found = Prior(field, 0.2, anisotropy=3, angle=angle).covariance_with(30, 30)
    np.testing.assert_allclose(found, matern(stretched(x - 0.5, y - 0.5, 3, angle) / 0.2, 1), atol=0.04)


@pytest.mark.parametrize(("anisotropy", "angle"), [(1, 0), (2.5, 25)])
@pytest.mark.parametrize(("x_angle", "y_angle"), [(35, 125), (0, 60), (20, 140), (70, -20), (200, 140)])
def test_rotated_skewed_and_mirrored_meshes_give_the_same_field(x_angle, y_angle, anisotropy, angle):
    j, i = np.indices((61, 61)) - 30
    at = 10 * i * np.exp(1j * np.radians(x_angle)) + 12 * j * np.exp(1j * np.radians(y_angle))
    coords = {"lat": (("j", "i"), at.imag / KM_PER_DEGREE), "lon": (("j", "i"), 40 + at.real / KM_PER_DEGREE)}
    field = xr.DataArray(np.zeros(at.shape), coords, ("j", "i"))
    prior = Prior(field, 130, anisotropy=anisotropy, angle=angle)
    found = xr.DataArray(prior.covariance_with(30, 30), dims=prior.grid.dims).transpose("j", "i")
    np.testing.assert_allclose(
        found, matern(stretched(at.real, at.imag, anisotropy, angle) / 130, 1), atol=0.04
    )


def test_anisotropy_on_the_sphere_is_measured_in_kilometres():
    lat, lon = places(field := sphere(np.linspace(57, 63, 61), np.linspace(-6, 6, 61)))
    east, north = lon * np.cos(np.radians(lat)) * KM_PER_DEGREE, (lat - 60) * KM_PER_DEGREE
    found = Prior(field, 120, anisotropy=2.5, angle=35).covariance_with(30, 30)
    np.testing.assert_allclose(found, matern(stretched(east, north, 2.5, 35) / 120, 1), atol=0.04)


def test_a_lengthscale_map_acts_locally_and_keeps_the_variance():
    y, x = places(field := plane(49, 145))
    prior = Prior(field, 0.06 + 0.02 * np.tanh((x - 0.5) / 0.1))
    np.testing.assert_allclose(prior.variance(), 1, atol=0.06)
    for i, lengthscale in ((24, 0.04), (120, 0.08)):
        found, r = prior.covariance_with(24, i), np.hypot(y - y[24, i], x - x[24, i])
        np.testing.assert_allclose(found / found[24, i], matern(r / lengthscale, 1), atol=0.03)


def test_a_barrier_stops_correlation():
    sea = np.ones((21, 21), bool)
    sea[:, 10] = False
    found = Prior(plane(21), 0.5, anisotropy=3, angle=45, sea=sea).covariance_with(10, 9)
    assert (found[:, :10] > 0).all() and not found[:, 10:].any()


def awkward(name, nu=1, angle=40):
    field, lengthscale, shape = {
        "margins": (plane(5, 6), 0.3, {}),
        "pinned": (plane(7, 8), 0.3, {"dirichlet": True}),
        "poles": (globe(30), 5000, {}),
        "sector": (sphere(np.linspace(50, 90, 5), np.linspace(0, 60, 5)), 1000, {}),
        "pinned cap": (sphere(np.linspace(40, 90, 6), np.arange(0, 360.0, 45)), 3000, {"dirichlet": True}),
        "uneven poles": (
            sphere(np.linspace(-90, 90, 7), [0, 30, 70, 100, 140, 180, 215, 250, 290, 325.0]),
            5000,
            {},
        ),
    }[name.removesuffix(", barriers").removesuffix(", map")]
    rng = np.random.default_rng(3)
    if name.endswith("barriers"):
        shape["sea"] = rng.random(field.shape) > 0.25
    if name.endswith("map"):
        lengthscale = lengthscale * rng.uniform(0.6, 1, field.shape)
    return Prior(field, lengthscale, nu, anisotropy=20, angle=angle, **shape)


AWKWARD = ["margins", "pinned", "poles", "sector", "pinned cap", "uneven poles"]
AWKWARD += ["margins, barriers", "poles, barriers", "poles, map"]


@pytest.mark.parametrize("name", AWKWARD)
def test_strong_anisotropy_stays_symmetric_and_positive_definite(name):
    for angle in (0, 10, 45, 100, 160):
        prior = awkward(name, angle=angle)
        span, mesh = basis(prior.problem), prior.mesh
        fields = span.T.toarray().reshape(-1, *mesh.shape)
        stiffness = prior.shape.stiffness(prior.precision, fields).reshape(len(fields), -1) @ span
        scale = (span.T @ np.broadcast_to(prior.precision.mass, mesh.shape).ravel()) ** -0.5
        scaled = scale[:, None] * stiffness * scale
        np.testing.assert_allclose(scaled, scaled.T, atol=1e-9)
        # The flux's energy is never negative, so K is at least M.
        assert np.linalg.eigvalsh(scaled)[0] > 1 - 1e-9


class _Impulses:
    """A generator whose draws, end to end, are zero but for a one at ``at``."""

    def __init__(self, at):
        self.at, self.drawn = at, 0

    def standard_normal(self, shape):
        start, self.drawn = self.drawn, self.drawn + np.prod(shape)
        return (np.arange(start, self.drawn) == self.at).reshape(shape).astype(float)


@pytest.mark.parametrize(
    ("name", "nu"),
    [*((name, 0.5) for name in AWKWARD), ("poles", 1), ("poles", 2), ("pinned", 3), ("poles, map", 2)],
)
def test_noise_has_the_precision_as_its_covariance(name, nu):
    prior = awkward(name, nu)

    def draw(rng):
        return prior.shape.noise(prior.precision, prior.precision.powers, rng).ravel()

    # The noise is linear in its draws, so impulses give its covariance with no sampling error.
    draw(counter := _Impulses(-1))
    root = np.array([draw(_Impulses(k)) for k in range(counter.drawn)]) @ basis(prior.problem)
    expected = dense(prior.problem)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(root.T @ root / scale, expected / scale, atol=1e-9)
