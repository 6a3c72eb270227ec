"""Pixels that stay in their file until they are asked for."""

from __future__ import annotations

import itertools
import math
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import AnyArray, Array, Region, Shape
from ..support.storage import ChangedInputError, changed_error

RegionReader: TypeAlias = Callable[[Region], Array]
BLOCK_SIDE = 1024
_OPEN: weakref.WeakKeyDictionary[DiskArray, _OpenFile] = weakref.WeakKeyDictionary()
_OPENING, _MOST_OPEN = threading.RLock(), 4


@dataclass(frozen=True)
class FileStamp:
    """A file as it was when its layout was read. That layout is wrong for any other."""

    path: Path
    size: int
    changed: int

    @classmethod
    def of(cls, path: Path) -> FileStamp:
        status = path.stat()
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        if not self.path.exists() or FileStamp.of(self.path) != self:
            raise changed_error(self.path)


@dataclass(frozen=True)
class DiskArray:
    """An array in a file. It holds no open file, so it can travel to any worker.

    Attributes
    ----------
    opener
        Opens the file, and gives a function that reads a region of ``stored_shape``.
    blocks
        The shape of the pieces in which it is best read.
    picked
        The index at which each axis that is hidden is held.
    """

    stamp: FileStamp
    opener: Callable[[], AbstractContextManager[RegionReader]] = field(compare=False)
    stored_shape: Shape
    dtype: np.dtype[Any]
    blocks: Shape
    picked: Mapping[int, int] = field(default_factory=dict, compare=False)
    convert: Callable[[Array], Array] | None = field(default=None, compare=False)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def shape(self) -> Shape:
        return self._shown(self.stored_shape)

    @property
    def chunks(self) -> Shape:
        return self._shown(self.blocks)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _shown(self, values: Shape) -> Shape:
        return tuple(int(n) for axis, n in enumerate(values) if axis not in self.picked)

    def pick(self, indices: Mapping[int, int]) -> DiskArray:
        """Hide some of the stored axes, each at one index."""
        return replace(self, picked=indices)

    def load(self) -> Array:
        """Read everything, and leave no file open."""
        self.stamp.check()
        with self.opener() as read:
            return self._read(read, tuple(slice(0, n) for n in self.shape))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.load(), dtype)

    def __getitem__(self, key: Any) -> Array:
        """Take integers and slices, as Dask passes them."""
        key = key if isinstance(key, tuple) else (key,)
        region, within = [], []
        for part, length in zip((*key, *[slice(None)] * self.ndim), self.shape, strict=False):
            chosen = range(length)[part]
            span = chosen if isinstance(chosen, range) else [chosen]
            region.append(slice(min(span, default=0), max(span, default=-1) + 1))
            within.append(slice(None, None, chosen.step) if isinstance(chosen, range) else 0)
        self.stamp.check()
        opened = _open_file(self)
        with opened.lock:
            values: Array = self._read(opened.read, tuple(region))[tuple(within)]
        return values

    def _read(self, read: RegionReader, region: Region) -> Array:
        shape, spans = tuple(span.stop - span.start for span in region), iter(region)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        stored = tuple(
            slice(self.picked[axis], self.picked[axis] + 1) if axis in self.picked else next(spans)
            for axis in range(len(self.stored_shape))
        )
        try:
            with naming_damage(self.stamp.path):
                values = read(stored).reshape(shape)
        finally:
            self.stamp.check()
        return np.asarray(values if self.convert is None else self.convert(values), self.dtype)


class _OpenFile:
    def __init__(self, array: DiskArray) -> None:
        stack = ExitStack()
        self.read, self.lock = stack.enter_context(array.opener()), threading.Lock()
        weakref.finalize(self, stack.close)


def _open_file(array: DiskArray) -> _OpenFile:
    """Keep the last few files open, but none for longer than its array lives."""
    with _OPENING:
        opened = _OPEN[array] = _OPEN.pop(array) if array in _OPEN else _OpenFile(array)
        for stale in list(_OPEN)[:-_MOST_OPEN]:
            del _OPEN[stale]
    return opened


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn the many ways in which decoders fail into one plain refusal."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, ChangedInputError | PermissionError) or "Cannot read " in str(error):
            raise
        plain = type(error) is ValueError and str(error).startswith("it")
        cause = str(error) if plain else f"it seems truncated or damaged ({error})"
        raise ValueError(f"Cannot read {path}: {cause}.") from error


def plane_by_plane(read_plane: Callable[[Shape, Region], Array], leading: int) -> RegionReader:
    """Build a reader from one that takes indices along the leading axes, and a region."""
    return partial(_read_planes, read_plane, leading)  # unlike a closure, it can be pickled


def _read_planes(read: Callable[[Shape, Region], Array], leading: int, region: Region) -> Array:
    indices = itertools.product(*(range(span.start, span.stop) for span in region[:leading]))
    return np.stack([read(index, region[leading:]) for index in indices])


def mapped_array(
    path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], axes: str
) -> DiskArray:
    """Describe uncompressed pixels that lie in one piece."""
    stamp = FileStamp.of(path)
    if offset + math.prod(shape) * dtype.itemsize > stamp.size:
        raise ValueError("it is truncated: some of its pixels are absent")
    strides = tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    opener = unopened(partial(read_strided, stamp.path, offset, dtype, strides))
    return DiskArray(stamp, opener, shape, dtype.newbyteorder("="), plane_blocks(axes))


def unopened(read: RegionReader) -> Callable[[], Any]:
    """Return the opener of a reader that needs no open file."""
    return partial(nullcontext, read)


def read_strided(
    path: Path, offset: int, dtype: np.dtype[Any], strides: Shape, region: Region
) -> Array:
    """Copy a region. Only its span is mapped, and anew: that spares address space and memory."""
    shape = [span.stop - span.start for span in region]
    start = offset + sum(span.start * step for span, step in zip(region, strides, strict=True))
    size = dtype.itemsize + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
    mapped = np.memmap(path, np.uint8, "r", start, (size,))
    return np.ndarray(shape, dtype, mapped, strides=strides).astype(dtype.newbyteorder("="))


def upside_down(data: DiskArray, axis: int) -> DiskArray:
    """Reverse one of the stored axes."""
    return replace(data, opener=partial(_open_reversed, data.opener, axis, data.stored_shape[axis]))


@contextmanager
def _open_reversed(opener: Callable[[], Any], axis: int, length: int) -> Iterator[RegionReader]:
    def read(region: Region) -> Array:
        mirrored = slice(length - region[axis].stop, length - region[axis].start)
        spans = (*region[:axis], mirrored, *region[axis + 1 :])
        values = stored(spans).reshape([span.stop - span.start for span in spans])
        return np.ascontiguousarray(np.flip(values, axis))

    with opener() as stored:
        yield read


def plane_blocks(axes: Iterable[str]) -> Shape:
    return tuple(BLOCK_SIDE if letter in ("Y", "X", "S") else 1 for letter in axes)


def as_dask(data: AnyArray, block_bytes: int = 16 * 2**20) -> AnyArray:
    """Wrap an array in blocks made of its whole chunks, without reading it."""
    import dask.array as da  # slow to import

    if isinstance(data, da.Array):
        return data
    if isinstance(data, DiskArray):
        meta = np.empty((0,) * data.ndim, data.dtype)
        return da.from_array(data, chunks=data.chunks, meta=meta, fancy=False, name=False)
    stored = getattr(data, "chunks", None)
    chunks = da.core.normalize_chunks("auto", data.shape, block_bytes, data.dtype, stored)
    return da.from_array(data, chunks=chunks, name=False)
