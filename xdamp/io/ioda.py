"""JEDI's IODA files, where groups hold each variable's values, errors and flags under one name."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xdamp.io.tables import columns

_RENAMED = {"datetime": "time", "stationelevation": "elevation"}
#: The highest code that passes. Producers follow NCEP, whose markers from 4 up mean rejected; JEDI's own
#: EffectiveQC is 0 for a report that passed.
_PASSING = {"PreQC": 3, "QualityMarker": 3, "EffectiveQC": 0}
#: GSI gives an error of 1e9 or more to a report that it must not use.
_NO_ERROR = 1e8


def is_ioda(groups: Mapping[str, xr.Dataset]) -> bool:
    return {"MetaData", "ObsValue"} <= groups.keys()


def as_groups(ds: xr.Dataset) -> dict[str, xr.Dataset]:
    """The first version of IODA had no groups, and wrote names such as air_temperature@ObsValue."""
    groups: dict[str, dict[str, xr.Variable]] = {}
    for key, variable in ds.variables.items():
        name, _, group = str(key).partition("@")
        groups.setdefault(group, {})[name] = variable
    return {group: xr.Dataset(variables) for group, variables in groups.items()}


def read_ioda(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The observed variables, each with NAME_error and NAME_qc, and the metadata as their coordinates."""
    metadata = groups["MetaData"].variables
    coords = {_RENAMED.get(columns.key(name), name): metadata[name] for name in metadata}
    found = {}
    for name, values in groups["ObsValue"].data_vars.variables.items():
        bad = xr.Variable(values.dims, np.zeros(values.shape, bool))
        for group, passing in _PASSING.items():
            if name in groups.get(group, ()):
                bad = bad | (groups[group].variables[name] > passing)
        if name in groups.get("ObsError", ()):
            error = groups["ObsError"].variables[name]
            if (is_given := (error > 0) & (error < _NO_ERROR)).any():
                found[f"{name}_error"] = error.where(is_given)
                bad = bad | ~is_given
        scale = {"flag_values": [0, 1], "flag_meanings": "good bad"}
        found[f"{name}_qc"] = xr.Variable(bad.dims, bad.values.astype(np.int8), scale)
        found[str(name)] = values
    root = groups.get("", xr.Dataset())
    channels = {
        name: root.variables[name] for name in root.coords if columns.key(name) in ("channel", "nchans")
    }
    return xr.Dataset(found, {name: item for name, item in (coords | channels).items() if name not in found})
