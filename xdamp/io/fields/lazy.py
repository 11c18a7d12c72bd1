"""Arrays whose values are read when they are first needed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

#: Gives the values for an integer or a forward slice along each dimension. It must pickle, for dask.
Reader = Callable[[tuple[Any, ...]], np.ndarray]


class _Unread(BackendArray):
    def __init__(self, read: Reader, shape: tuple[int, ...], dtype: Any) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)


def lazy_array(read: Reader, shape: tuple[int, ...], dtype: Any) -> Any:
    """Data for an xarray Variable that behave as a file's do: sliced unread, and kept once they are read."""
    unread: Any = indexing.LazilyIndexedArray(_Unread(read, shape, dtype))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(unread))
