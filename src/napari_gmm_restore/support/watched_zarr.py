"""Zarr arrays that do not change under a job: they notice a change, or are copies.

Zarr reads an absent chunk as the fill value, so a store that has been moved reads as black.
"""

import os
from pathlib import Path
from typing import Any

import zarr
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore

from .storage import changed_error


class WatchedStore(LocalStore):
    """The folder of one array. It gives each file as it was at first, or else an error."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, read_only=True)
        try:
            walk = os.walk(folder, onerror=_raise, followlinks=True)
            files = (Path(place, name) for place, _, names in walk for name in names)
            self.stamps = {file.relative_to(folder).as_posix(): _stamp(file) for file in files}
        except FileNotFoundError:
            raise changed_error(folder) from None
        self._is_open = True

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return self._checked(key, await super().get(key, *arguments, **options))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._checked(key, super().get_sync(key, **options))

    def _checked(self, key: str, content: Any) -> Any:
        expected = self.stamps.get(key)
        if (content is None) != (expected is None) or _stamp(self.root / key) != expected:
            raise changed_error(self.root)
        return content


def _raise(error: OSError) -> None:
    raise error


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_size, status.st_mtime_ns


def watched_array(array: Any) -> Any:
    """Open a Zarr array anew on a `WatchedStore`. Anything but one in a folder stays as it is."""
    if not isinstance(array, zarr.Array) or (root := _root(array.store)) is None:
        return array
    store = WatchedStore((root / array.path).resolve())
    try:
        again = zarr.open_array(store, mode="r", zarr_format=array.metadata.zarr_format)
    except FileNotFoundError:
        raise changed_error(store.root) from None
    if (again.shape, again.dtype) != (array.shape, array.dtype):
        raise changed_error(store.root)
    return again


def _root(store: Any) -> Path | None:
    if type(store) is LocalStore:
        return store.root
    is_local = "file" in getattr(getattr(store, "fs", None), "protocol", ())  # through fsspec
    return Path(store.path) if is_local else None


def watched_graph(array: Any) -> Any:
    """Return a Dask array with `watched_array` for each Zarr array that it was made from."""
    from dask.highlevelgraph import HighLevelGraph

    layers = dict(array.dask.layers)
    for name in layers:
        if name.startswith("original-"):  # where `dask.array.from_array` keeps its source
            layers[name] = {key: watched_array(source) for key, source in layers[name].items()}
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return type(array)(graph, array.name, array.chunks, meta=array)


def copied(array: Any) -> Any:
    """Copy an array's stored chunks into memory as they are, which for labels is very little."""
    store, prefix, prototype = array.store, f"{array.path}/".lstrip("/"), default_buffer_prototype()

    async def content() -> dict[str, Any]:
        keys = [key async for key in store.list_prefix(prefix)]
        return {key.removeprefix(prefix): await store.get(key, prototype) for key in keys}

    return zarr.open_array(MemoryStore(sync(content()), read_only=True), mode="r")
