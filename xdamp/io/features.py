"""Points with properties: GeoJSON, GeoParquet, GeoDataFrames and the files that geopandas reads."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xdamp.errors import InputError
from xdamp.io.crs import as_mapping, to_lat_lon
from xdamp.io.tables import columns

_WGS84 = "OGC:CRS84"
_JSON = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\x1e]*(\[\s*)?\{\s*"')
_ADVICE = "Reports must be points. Replace each shape by one, as with GeoDataFrame.representative_point()."


def has_geometry(table: pd.DataFrame) -> bool:
    return any(dtype.name == "geometry" for dtype in table.dtypes)


def from_geodataframe(frame: Any) -> pd.DataFrame:
    """A plain table, with positions in place of the geometry."""
    shapes = [column for column, dtype in frame.dtypes.items() if dtype.name == "geometry"]
    active = getattr(frame, "active_geometry_name", None)
    geometry = frame[active if active in shapes else shapes[0]].array
    table = pd.DataFrame(frame.drop(columns=shapes))
    table.attrs = dict(frame.attrs)
    return _placed(table, _coordinates(np.asarray(geometry)), geometry.crs)


def read_parquet(path: Path) -> pd.DataFrame:
    """Parquet, with the points of a GeoParquet file as positions."""
    import pyarrow.dataset
    import shapely

    table = pd.read_parquet(path)
    described = (pyarrow.dataset.dataset(path).schema.metadata or {}).get(b"geo")
    if described is None:
        return table
    geo = json.loads(described)
    stored = table[geo["primary_column"]]
    about = geo["columns"][stored.name]
    if about.get("encoding") == "point":
        points = pd.DataFrame([point or {} for point in stored], columns=["x", "y", "z"]).to_numpy(float)
    else:
        points = _coordinates(shapely.from_wkb(stored.to_numpy()))
    return _placed(table.drop(columns=list(geo["columns"])), points, about.get("crs", _WGS84))


def read_with_geopandas(path: Path, kind: str) -> pd.DataFrame:
    try:
        import geopandas
    except ImportError:
        raise InputError(
            f"It is {kind}. Install geopandas to read it, or export it as GeoJSON or CSV."
        ) from None
    return from_geodataframe(geopandas.read_file(path))


def is_json(head: bytes) -> bool:
    text = head.replace(b"\0", b"")
    return bool(_JSON.match(text)) or b'"FeatureCollection"' in text


def read_json(data: bytes, encoding: str | None) -> pd.DataFrame:
    """GeoJSON (RFC 7946), also with a feature on each line, or a plain list of records."""
    try:
        text = data.decode(encoding or json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # It can only change names.
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Give one such as 'utf-8'.") from None
    items = _json_values(text.replace("\x1e", " ").lstrip("\ufeff"))
    return from_json(items[0] if len(items) == 1 else items)


def from_json(whole: Any) -> pd.DataFrame:
    records = whole.get("features", [whole]) if isinstance(whole, dict) else whole
    if not isinstance(records, list | tuple) or not all(isinstance(record, dict) for record in records):
        records = [{"": []}]
    if all("geometry" in record for record in records):
        table = pd.json_normalize([_properties(record) for record in records])
        points = np.array([_point(record["geometry"], n) for n, record in enumerate(records, 1)]).reshape(
            -1, 3
        )
        return _placed(table, points, _stated_crs(whole))
    if len(records) == 1 and any(isinstance(item, list | dict) for item in records[0].values()):
        raise InputError(
            "It is JSON, but neither GeoJSON features nor a list of records. Make a DataFrame of it, as with "
            "pandas.json_normalize, and pass that."
        )
    return pd.json_normalize(records)


def _json_values(text: str) -> list[Any]:
    decoder, items, at = json.JSONDecoder(strict=False), [], 0
    try:
        while (at := json.decoder.WHITESPACE.match(text, at).end()) < len(text):  # type: ignore[attr-defined]
            item, at = decoder.raw_decode(text, at)
            items.append(item)
    except json.JSONDecodeError as error:
        raise InputError(
            f"It is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). Correct it, "
            "or fetch it again if it is cut short."
        ) from None
    return items


def _properties(feature: dict) -> dict:
    properties = feature.get("properties")
    return ({"id": feature["id"]} if "id" in feature else {}) | (
        properties if isinstance(properties, dict) else {}
    )


def _stated_crs(collection: Any) -> Any:
    """GeoJSON from before RFC 7946 may name a CRS, as GDAL's still does."""
    stated = collection.get("crs") if isinstance(collection, dict) else None
    if not isinstance(stated, dict):
        return stated or _WGS84
    about = stated.get("properties")
    return about.get("name", about.get("code", stated)) if isinstance(about, dict) else stated


def _point(geometry: Any, number: int) -> list[float]:
    if geometry is None:
        return [np.nan] * 3
    try:
        kind, position = str(geometry["type"]), geometry.get("coordinates")
        if kind == "MultiPoint" and len(position) == 1:
            kind, position = "Point", position[0]
        if kind.lower() == "point" and isinstance(position, list | tuple):
            return [*(np.nan if part is None else float(part) for part in position), *[np.nan] * 3][:3]
    except (KeyError, TypeError, ValueError, OverflowError):
        kind = "Point"
    if kind.lower() == "point":
        raise InputError(
            f"Feature {number} has the geometry {geometry!r:.80}. Give it coordinates [lon, lat]."
        )
    raise InputError(f"Feature {number} is a {kind:.30}. {_ADVICE}")


def _coordinates(shapes: np.ndarray) -> np.ndarray:
    """(n, 3) x, y and z; NaN where a shape is missing or empty."""
    import shapely

    counts = shapely.get_num_coordinates(shapes)
    if (counts > 1).any():
        raise InputError(f"The observations' geometry holds a {shapes[counts > 1][0].geom_type}. {_ADVICE}")
    points = np.full((len(shapes), 3), np.nan)
    points[counts == 1] = shapely.get_coordinates(shapes, include_z=True)
    return points


def _placed(table: pd.DataFrame, points: np.ndarray, crs: Any) -> pd.DataFrame:
    """With lat and lon, and with x and y where the points are not in degrees."""
    x, y, z = points.T
    roles = ("lat", "lon", "y", "x")
    own = [c for c in table.columns if any(columns.key(c) in columns.spellings(role) for role in roles)]
    if len(table) and np.isnan(x).all() and own:
        return table
    if crs is not None:
        lat, lon = to_lat_lon(as_mapping(crs), y, x)
        places = {"lat": lat, "lon": lon}
        if np.nanmax(np.abs(lat - y), initial=0) > 1:
            places |= {"y": y, "x": x}
    elif (
        np.nanmax(np.abs(points[:, :2]), initial=0) <= 360
    ):  # With no CRS they may be degrees, or on a plane.
        places = {"lat": y, "lon": x, "y": y, "x": x}
    else:
        places, own = (
            {"y": y, "x": x},
            [c for c in own if columns.key(c) not in columns.keys("lat lon latitude longitude")],
        )
    if np.nan_to_num(z).any() and columns.named(table.columns, "elevation") is None:
        places["elevation"] = z
    return table.rename(columns={c: f"{columns.split(c)[0]}_original" for c in own}).assign(**places)
