"""Write a table of reports."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from xdamp.errors import InputError
from xdamp.io.fields import write_whole
from xdamp.io.writing import PathLike

_SEPARATORS = {".csv": ",", ".txt": ",", ".tsv": "\t"}
_PARQUET = (".parquet", ".pq")
# A spreadsheet set to another separator starts a new cell after a semicolon or a tab, quoted or not.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def write_table(frame: pd.DataFrame, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write CSV, TSV or Parquet, by the suffix: whole or not at all, and never over one of `inputs`.

    In a text file, text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    suffix = table_suffix(path)
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    frame = frame.reset_index(drop=True).rename(columns=str)
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind in "OSU"]
    if suffix in _PARQUET:
        # Parquet has no type for cftime dates, or for a column of mixed types.
        mixed = [name for name in text if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
        frame = frame.astype(dict.fromkeys(mixed, "string"))
        frame.attrs = json.loads(json.dumps(frame.attrs, default=str))
        write_whole(path, lambda draft: frame.to_parquet(draft, index=False), inputs=inputs)
        return
    plain = all(name.isascii() for name in frame.columns)
    for name in text:
        codes, distinct = pd.factorize(frame[name])
        safe = pd.Series([*map(_inert, distinct), None], dtype=object)
        frame[name] = safe.to_numpy()[codes]
        plain = plain and all(item.isascii() for item in safe[:-1])
    # Excel reads UTF-8 as such only after a byte-order mark.
    options = {"sep": _SEPARATORS[suffix], "index": False, "encoding": "utf-8" if plain else "utf-8-sig"}
    write_whole(path, lambda draft: frame.rename(columns=_inert).to_csv(draft, **options), inputs=inputs)


def table_suffix(path: PathLike) -> str:
    """The suffix that picks the format, so that a wrong one can be refused before any long work."""
    suffix = Path(re.sub(r"(?i)(?<=\.[ct]sv)\.(gz|bz2|xz)$", "", str(path))).suffix.lower()
    if suffix not in (*_SEPARATORS, *_PARQUET):
        raise InputError(
            f"Cannot tell a table's format from the name '{path}'. End it in .csv, .tsv or .parquet."
        )
    return suffix


def _inert(item: Any) -> str:
    text = item.decode("utf-8", "replace") if isinstance(item, bytes) else str(item)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
