"""The array types that the package passes around, and what tells them apart."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
Region: TypeAlias = tuple[slice, ...]
# numpy, Dask and Zarr arrays share shape, dtype and slicing, but no base class.
AnyArray: TypeAlias = Any


def is_lazy(array: Any) -> bool:
    """Tell a Dask or Zarr array from one in memory, without importing either library."""
    return type(array).__module__.partition(".")[0] in ("dask", "zarr")


def computable(array: AnyArray) -> AnyArray:
    """Return a numpy array as it is, and anything lazy as Dask, since Zarr has no arithmetic."""
    if not is_lazy(array):
        return array
    import dask.array as da

    return da.asarray(array)


def placeholder(array: AnyArray) -> Array:
    """Return zeros of an array's shape and type, which take no memory."""
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)


def snapshot(array: AnyArray) -> AnyArray:
    """Return an array that later painting on this one does not change."""
    if type(array).__module__.startswith("zarr"):
        from .watched_zarr import copied

        return copied(array)
    return array.copy() if hasattr(array, "copy") else array


def watched(array: AnyArray) -> AnyArray:
    """Return an array that raises, and does not read as zeros, if its Zarr store changes."""
    if "zarr" not in sys.modules or not is_lazy(array):
        return array
    from .watched_zarr import watched_array, watched_graph

    return watched_graph(array) if hasattr(array, "dask") else watched_array(array)


def typical_size(values: Array) -> float:
    """Return the median magnitude of the values that are not 0, from a sample; 0 if all are."""
    lit = values[values != 0]
    return float(np.median(abs(lit[:: len(lit) // 1000 + 1]))) if len(lit) else 0.0
