"""Open a file of observations."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr


def open_source(path: Any) -> pd.DataFrame | xr.Dataset:
    return xr.load_dataset(path) if Path(path).suffix == ".nc" else pd.read_csv(path)
