import io
import subprocess
import sys

import cartopy.crs as ccrs
import cartopy.io
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapefile
import xarray as xr
from matplotlib.colors import LogNorm

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.io.fields import open_field
from xdamp.plot import plot, plot_error
from xdamp.plot.coastlines import coastlines
from xdamp.satellites.tracks import satellite_tracks

STATIONS = pd.DataFrame({"lat": [-45.0, 15, 55], "lon": [5.0, 185, 305], "t2m": [280.0, 281, 282]})


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("cartopy looked for a download")

    monkeypatch.setattr(cartopy.io.Downloader, "path", refuse)
    plt.switch_backend("agg")
    with plt.rc_context({"figure.dpi": 50}):
        yield
    plt.close("all")


def pattern(lat, lon):
    return 280 + 10 * np.sin(np.radians(lat)) + 10 * np.cos(np.radians(lat)) * np.sin(np.radians(lon))


def make(lat=None, lon=None):
    lat = np.arange(-85.0, 90, 10) if lat is None else lat
    lon = np.arange(5.0, 360, 10) if lon is None else lon
    return xr.DataArray(
        pattern(lat[:, None], lon), {"lat": lat, "lon": lon}, name="t2m", attrs={"units": "K"}
    )


def painted(ax, lat, lon):
    """The values that the drawn picture's colours stand for at these places, on a grey scale."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    x, y = ax.transData.transform(on_map(ax, lat, lon)).astype(int).T
    return ax.images[0].norm.inverse(pixels[y, x, 0] / 255)


def on_map(ax, lat, lon):
    return ax.projection.transform_points(ccrs.PlateCarree(), np.asarray(lon), np.asarray(lat))[:, :2]


def assert_shows_pattern(field, lat, lon, **options):
    ax = plot(field, cmap="gray", coastlines=False, **options)
    for gridliner in list(ax.artists):
        gridliner.remove()
    np.testing.assert_allclose(painted(ax, lat, lon), pattern(lat, lon), atol=0.7)
    return ax


def marks(ax, label):
    (found,) = [artist for artist in ax.collections if artist.get_label() == label]
    return found


@pytest.mark.parametrize(
    ("lat", "lon", "kind"),
    [
        (np.arange(90.0, -91, -2), np.arange(0.0, 360, 2), ccrs.Robinson),
        (np.arange(-30.0, 31, 2), (np.arange(120.0, 280, 2) + 180) % 360 - 180, ccrs.PlateCarree),
        (np.arange(30.0, 61, 2), np.arange(330.0, 400, 2) % 360, ccrs.PlateCarree),
        (np.arange(-20.0, 21, 2), np.arange(-180.0, 181, 2), ccrs.PlateCarree),
        (np.arange(50.0, 91, 2), np.arange(0.0, 360, 2), ccrs.NorthPolarStereo),
        (np.arange(-89.0, -50, 2), np.arange(0.0, 360, 2), ccrs.SouthPolarStereo),
        (np.arange(60.0, 85, 2), np.arange(150.0, 220, 2), ccrs.LambertAzimuthalEqualArea),
    ],
)
def test_every_place_has_its_colour(lat, lon, kind):
    places = [part.ravel() for part in np.meshgrid(lat[4:-4], lon[2:-2])]
    inner = np.abs(places[1] % 360 - 180) > (6 if kind is ccrs.Robinson or len(lon) > 180 else -1)
    ax = assert_shows_pattern(make(lat, lon).T, *(part[inner] for part in places))
    assert isinstance(ax.projection, kind)


@pytest.mark.parametrize("projection", [ccrs.RotatedPole(-162, 39.25), ccrs.EuroPP(), ccrs.Mercator(20)])
def test_a_given_projection_keeps_field_and_marks_in_place(projection):
    field, lat, lon = (
        make(np.arange(35.0, 66), np.arange(-10.0, 31)),
        np.array([40.0, 60]),
        np.array([0.0, 20]),
    )
    assert_shows_pattern(field, lat, lon, projection=projection)
    ax = plot(field, obs=pd.DataFrame({"lat": lat, "lon": lon}), projection=projection)
    np.testing.assert_allclose(marks(ax, "reports").get_offsets(), on_map(ax, lat, lon))


def test_there_is_no_seam():
    field = make(np.arange(-88.0, 90, 4), np.arange(2.0, 360, 4))
    lon = np.linspace(-5, 5, 41)
    assert_shows_pattern(field, 0 * lon + 10, lon)
    assert_shows_pattern(field, 0 * lon + 88, lon * 36, projection=ccrs.Orthographic(0, 90))


def test_zooming_redraws_the_cells():
    ax = plot(make(), projection=ccrs.PlateCarree())
    ax.set(xlim=(11, 19), ylim=(41, 49))
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.images[0].get_array(), pattern(45, 15))


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("ifs_t2m_fc48_valid20181120T12_reduced_gg.grib", None),
        ("cordex_eur11_tas_rotated_pole.nc", None),
        ("wrf_t2_lambert_tibet.nc", "T2"),
        ("nemo_orca1_tos_tripolar_201501.nc", None),
    ],
)
def test_real_grids_are_drawn_in_place(data, name, variable):
    field = open_field(data / name, variable)
    grid = find_grid(field)
    field = field.isel({dim: 0 for dim in field.dims if dim not in grid.dims}).transpose(*grid.dims)
    lat, lon = grid.positions()
    inner = tuple(slice(size // 8, -size // 8, 7) for size in grid.shape)
    clear = (np.abs(lon[inner] % 360 - 180) > 6) & (np.abs(lat[inner]) < 80)
    mask = field.copy(data=np.arange(grid.size).reshape(grid.shape) == grid.size // 3 + 20)
    field = field.copy(data=pattern(lat, lon))
    assert_shows_pattern(field, lat[inner][clear], lon[inner][clear])
    ax = plot(field, obs=mask, coastlines=False)
    expected = on_map(ax, lat[mask.values], lon[mask.values])
    np.testing.assert_allclose(marks(ax, "reports").get_offsets(), expected, rtol=0.01, atol=1e-9)


def test_a_plane_gets_plain_axes():
    coords = {"x": ("x", [0.0, 1, 2], {"units": "km"}), "y": [1.0, 0]}
    field = xr.DataArray([[1, 2], [3, 4], [5, 6]], coords, ("x", "y"))
    ax = plot(field, obs=pd.DataFrame({"x": [0.5, 9], "y": [0.25, 9]}))
    pixels = ax.images[0].get_array()
    assert (pixels[0, 0], pixels[-1, 0], pixels[0, -1]) == (2, 1, 6)
    assert (ax.get_xlabel(), ax.get_xlim(), hasattr(ax, "projection")) == ("x [km]", (0, 2), False)
    np.testing.assert_array_equal(marks(ax, "reports").get_offsets(), [[0.5, 0.25]])


@pytest.mark.parametrize(
    "form", ["table", "bare", "points", "dataset", "gapped", "series", "mask", "array", "csv", "netcdf"]
)
def test_every_form_of_obs_marks_the_same_places(tmp_path, form):
    field = make().assign_coords(time=np.datetime64("2020-01-02"))
    table = pd.concat([STATIONS, pd.DataFrame({"lat": [0.0, 95], "lon": [0.0, 0], "t2m": [np.nan, 1]})])
    mask = xr.zeros_like(field, bool).drop_vars("time")
    for row in STATIONS.itertuples():
        mask.loc[row.lat, row.lon] = True
    points = table.reset_index(drop=True).to_xarray()
    table.to_csv(tmp_path / "a.csv", index=False)
    field.where(mask).to_netcdf(tmp_path / "a.nc")
    days = xr.DataArray(pd.date_range("2020-01-01", periods=2), dims="time", name="time")
    obs = {
        "table": table,
        "bare": STATIONS[["lat", "lon"]].rename(columns={"lat": "Latitude", "lon": "Longitude"}),
        "points": points.set_coords(["lat", "lon"]).t2m,
        "dataset": points,
        "gapped": field.where(mask).T,
        "series": xr.concat([~mask, mask], days),
        "mask": mask,
        "array": mask.values,
        "csv": str(tmp_path / "a.csv"),
        "netcdf": tmp_path / "a.nc",
    }[form]
    ax = plot(field, obs=obs, projection=ccrs.PlateCarree(), coastlines=False)
    np.testing.assert_allclose(marks(ax, "reports").get_offsets(), [[5, -45], [-175, 15], [-55, 55]])


def test_unused_reports_are_crossed_and_none_at_all_warns():
    table = STATIONS.assign(analysis=280.0, status=["used", "background check", "used"])
    ax = plot(make(), obs=table, projection=ccrs.PlateCarree())
    np.testing.assert_allclose(marks(ax, "not used").get_offsets(), [[-175, 15]])
    with pytest.warns(ObservationWarning, match="nothing is marked"):
        plot(make(), obs=STATIONS.assign(t2m=np.nan))


def test_tracks_are_lines_that_break_at_the_edge_and_at_gaps():
    tracks = satellite_tracks("2020-01-01", "3h", step="1min")
    tracks = tracks[tracks.lat.abs() > 20].sample(frac=1, random_state=0)
    ax = plot(make(), obs=tracks, projection=ccrs.PlateCarree())
    lines = marks(ax, "tracks").get_segments()
    steps = np.abs(np.concatenate([np.diff(line, axis=0) for line in lines]))
    assert sum(map(len, lines)) > 0.98 * len(tracks)
    assert steps[:, 0].max() < 45
    assert steps[:, 1].max() < 5


def test_errors_are_centred_on_zero_in_the_fields_units():
    field = make().assign_coords(time=np.datetime64("2020-01-02"))
    days = xr.DataArray(pd.date_range("2020-01-01", periods=2), dims="time", name="time")
    truth = (
        xr.concat([make(), make() - 275.15], days).assign_attrs(units="degC").sortby("lat", ascending=False)
    )
    ax = plot_error(field, truth)
    image = ax.images[0]
    np.testing.assert_allclose(image.get_clim(), (-2, 2))
    np.testing.assert_allclose(image.get_array().compressed(), 2)
    assert image.colorbar.ax.get_ylabel() == "Error in t2m [K]"
    assert ax.get_title() == "2020-01-02 00:00"


@pytest.mark.parametrize(
    ("ends", "options", "limits", "arrows"),
    [
        ((-1.8, 30), {}, (-1.8, 30), "neither"),
        ((-3, 5), {}, (-5, 5), "neither"),
        ((-3, 5), {"center": False}, (-3, 5), "neither"),
        ((-3, 5), {"vmax": 4}, (-4, 4), "max"),
        ((-3, 5), {"vmin": 0, "vmax": 9}, (0, 9), "min"),
        ((-3, 5), {"vmin": 0}, (0, 5), "min"),
        ((0, 100), {"robust": True}, (2, 98), "both"),
        ((0, 100), {"levels": [10, 20, 50]}, (10, 50), "both"),
        ((1, 100), {"norm": LogNorm()}, (1, 100), "neither"),
        ((0, 0), {}, (-1, 1), "neither"),
    ],
)
def test_colour_scales(ends, options, limits, arrows):
    image = plot(xr.DataArray(np.linspace(*ends, 100).reshape(10, 10), dims=("y", "x")), **options).images[0]
    np.testing.assert_allclose(image.get_clim(), limits)
    assert image.colorbar.extend == arrows


@pytest.mark.parametrize("kind", ["svg", "pdf"])
def test_text_stays_text(kind):
    field = make().assign_attrs(long_name=r"cost $\nonsense$", units="$^$")
    ax = plot(field, title=r"$\frac$")
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(saved := io.BytesIO(), format=kind, bbox_inches="tight")
    assert (rb"cost $\nonsense$ [$^$]" if kind == "svg" else b"/Image") in saved.getvalue()


def test_given_axes_keep_their_limits():
    _, (left, right) = plt.subplots(1, 2, subplot_kw={"projection": ccrs.PlateCarree()})
    left.set(xlim=(0, 40), ylim=(30, 60))
    assert plot(make().expand_dims("height").to_dataset(), ax=left, obs=STATIONS) is left
    assert left.get_xlim() == (0, 40)
    assert not right.images


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: plot(f.expand_dims(time=3)), r"\{'time': 3\}.*isel\(time=0\)"),
        (lambda f: plot_error(f, f.expand_dims(member=3)), "member"),
        (lambda f: plot(xr.Dataset({"a": f, "b": f})), "Select one"),
        (lambda f: plot(f, projection="robinson"), "cartopy projection"),
        (lambda f: plot(f, colour="red"), "colour"),
        (lambda f: plot(f, cmap="nothing"), "cmap='nothing'"),
        (lambda f: plot(f, vmin=300, vmax=200), "vmin below vmax"),
        (lambda f: plot(f, obs=pd.DataFrame({"a": [1]})), "positions"),
        (lambda f: plot(f, obs=xr.DataArray([1.0], dims="station")), "positions"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(call, message):
    with pytest.raises(InputError, match=message):
        call(make())
    assert not plt.get_fignums()


def test_importing_loads_no_drawing_library():
    script = "import sys, xdamp.plot; print({'matplotlib', 'cartopy', 'cfgrib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_axes_that_share_one_axis_both_get_limits():
    field = xr.DataArray(np.eye(9), {"y": np.arange(9.0), "x": np.arange(9.0)})
    _, axes = plt.subplots(1, 2, sharey=True)
    assert [field.damp.plot(ax=ax).get_xlim() for ax in axes] == [(0, 8), (0, 8)]


EUROPE = pd.DataFrame({"lat": [40.0, 60, 50], "lon": [-10.0, 30, 10], "t2m": 280.0})


def extent(ax):
    return ax.get_extent(ccrs.PlateCarree())


def test_a_region_sets_the_view_and_the_colours():
    field = make()
    ax = plot(field, region=(-20, 40, 30, 70))
    np.testing.assert_allclose(extent(ax), (-20, 40, 30, 70), atol=1e-6)
    within = field.sel(lat=slice(30, 70), lon=[345, 355, 5, 15, 25, 35])
    assert ax.images[0].get_clim() == (within.min(), within.max())
    ax = plot(field, region=(150, -150, -40, 0))
    assert ax.get_extent(ccrs.PlateCarree(central_longitude=180)) == pytest.approx((-30, 30, -40, 0))
    assert plot(field.rename(lat="y", lon="x"), region=(20, 90, 0, 30)).get_xlim() == (20, 90)
    for region in ((0, 10, 50, 40), "europe", (0, 10), (0, 10, 50, 100), "observed"):
        with pytest.raises(InputError, match="region="):
            plot(field, region=region)


def test_a_global_field_shows_a_small_observed_area():
    west, east, south, north = extent(plot(make(), obs=EUROPE))
    assert -20 < west < -10 and 30 < east < 40 and 35 < south < 40 and 60 < north < 65
    for options in ({"obs": EUROPE, "region": "all"}, {"obs": STATIONS}):
        assert isinstance(plot(make(), **options).projection, ccrs.Robinson)
    arctic = pd.DataFrame({"lat": [80.0, 85, 75], "lon": [0.0, 120, 240]})
    assert isinstance(plot(make(), obs=arctic).projection, ccrs.NorthPolarStereo)


def test_a_legend_counts_used_and_dropped_reports():
    table = EUROPE.assign(status=["used", "used", "background check"], analysis=280.0)
    assert [text.get_text() for text in plot(make(), obs=table).get_legend().texts] == ["2 used", "1 dropped"]
    assert plot(make(), obs=table, legend=False).get_legend() is plot(make(), obs=EUROPE).get_legend() is None


def test_a_finer_coastline_is_used_only_if_it_is_installed_and_sound(tmp_path, monkeypatch):
    monkeypatch.setitem(cartopy.config, "data_dir", tmp_path)
    monkeypatch.setitem(cartopy.config, "pre_existing_data_dir", "")
    bundled, folder = coastlines(10), tmp_path / "shapefiles" / "natural_earth" / "physical"
    folder.mkdir(parents=True)
    (folder / "ne_10m_coastline.shp").write_bytes(b"cut short")
    with shapefile.Writer(folder / "ne_50m_coastline") as file:
        file.field("name", "C")
        file.line([[(0, 50), (5, 55)]])
        file.record("shore")
    assert [line.bounds for line in coastlines(10)] == [(0, 50, 5, 55)]
    assert coastlines(180) is bundled and len(bundled) > 100
