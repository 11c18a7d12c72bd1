"""BUFR messages, encoded by ecCodes."""

import eccodes
import numpy as np

MISSING = eccodes.CODES_MISSING_DOUBLE
NOON = {"year": 2020, "month": 3, "day": 4, "hour": 12, "minute": 0}


def message(category, descriptors, values, subsets=1, compressed=False):
    """`values` has a key's values in all subsets, or under a key with a rank such as "#2#pressure"."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"masterTablesVersionNumber": 36, "dataCategory": category, "numberOfSubsets": subsets}
    for key, value in (header | {"compressedData": int(compressed)}).items():
        eccodes.codes_set(handle, key, value)
    for key in [key for key in values if key.startswith("input")]:
        eccodes.codes_set_array(handle, key, values[key])
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for key, value in values.items():
        if isinstance(value, str):
            eccodes.codes_set(handle, key, value)
        elif not key.startswith("input"):
            numbers = np.nan_to_num(np.atleast_1d(value).astype(float), nan=MISSING)
            eccodes.codes_set_double_array(handle, key, numbers)
    eccodes.codes_set(handle, "pack", 1)
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def stations(lat, lon, t2m, compressed=False):
    """One message with a subset for each station."""
    values = {key: [value] * len(lat) for key, value in NOON.items()}
    values |= {"latitude": lat, "longitude": lon, "airTemperature": t2m}
    return message(0, [301011, 301012, 301021, 12101], values, len(lat), compressed)
