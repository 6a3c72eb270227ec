"""Images that were changed after they were measured: coloured, merged as RGB, or enlarged.

They are restored as they were measured, and the change is then made again.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..measurement.colour_table import ColourTable, find_colour_table
from ..measurement.colours import is_one_picture
from ..measurement.enlargement import Enlargement, Matrix, find_enlargement, may_be_enlarged
from ..measurement.noise.model import NoiseWarning
from ..measurement.operators import Blur, Decimation
from ..measurement.reader import Excerpt, Reader
from ..support.arrays import AnyArray, Array, computable, is_lazy
from ..support.axes import Layout
from ..support.conventions import ENOUGH
from ..support.tiles import Tile
from .restorer import Outputs
from .settings import Settings

# Choices: the sides of the lines that are examined, and of a Dask task, which bound the time.
_STRIP, _COLUMN, _CHUNK = 48, 24, 512
CHANGES = frozenset({"colour table", "enlarged"})


class AsMeasured(NamedTuple):
    """An image without its ``changes``, each of which is kept with what undoing it gave."""

    reader: Reader
    excerpts: list[Excerpt]
    changes: list[tuple[ColourMapped | MergedStains | Enlarged, Reader]]

    @classmethod
    def of(cls, reader: Reader, traits: Collection[str]) -> AsMeasured:
        """Look for the changes that ``traits`` name."""
        excerpts = [Excerpt.of(reader, channel) for channel in range(reader.layout.length("C"))]
        for kind in (ColourMapped, MergedStains, Enlarged):
            if kind.trait in traits and (change := kind.find(reader, excerpts)):
                inner = change.measured()
                found = cls.of(inner, {*traits} - {kind.trait})
                return found._replace(changes=[*found.changes, (change, inner)])
        return cls(reader, excerpts, [])

    @property
    def traits(self) -> list[str]:
        return [change.trait for change, _ in self.changes]

    def settings(self, asked: Settings) -> Settings:
        """Return the settings for what was measured."""
        layout = self.reader.layout
        typed = asked.noise and asked.noise[: layout.length("C") * layout.samples]
        if typed and CHANGES.intersection(typed[0].traits).difference(self.traits):
            warnings.warn(
                "The noise model describes this image before it was enlarged or coloured, which "
                "cannot be undone here, so the noise was estimated afresh.",
                NoiseWarning,
                stacklevel=2,
            )
            typed = None
        stretch = math.prod(change.z_stretch for change, _ in self.changes)
        return replace(asked, noise=typed, z_step=asked.z_step * stretch)

    def again(self, outputs: Outputs, sigma: float) -> Outputs:
        """Make the changes again."""
        dtype = outputs.image.dtype
        for change, inner in self.changes:
            image, variance, labels = change.again(outputs, inner, sigma)
            outputs = Outputs(image.astype(dtype), variance.astype(dtype), labels)
        return outputs


def undoable(reader: Reader, settings: Settings) -> frozenset[str]:
    """Name the changes to look for. A typed model says which there are."""
    blurred = any(isinstance(each, Blur) for each in reader.operators)
    traits = CHANGES - {Enlarged.trait} if blurred else CHANGES
    if settings.keep_known or (reader.operators and not blurred):
        traits = frozenset()
    elif settings.noise is not None:
        traits = traits.intersection(settings.noise[0].traits)
    return traits | {MergedStains.trait} if settings.judge_colours else traits


@dataclass(frozen=True, eq=False)
class ColourMapped:
    stored: Reader
    table: ColourTable
    trait = "colour table"
    z_stretch = 1.0

    @classmethod
    def find(cls, reader: Reader, excerpts: Sequence[Excerpt]) -> ColourMapped | None:
        if reader.layout.samples < 3 or len(excerpts) > 1:
            return None
        places = [(excerpts[0].blocks[index], z) for index, z in excerpts[0].slices(0)]
        windows = [np.moveaxis(np.where(b.known, b.values, np.nan)[:, z], 0, -1) for b, z in places]
        table = find_colour_table(windows)
        return None if table is None else cls(reader, table)

    def measured(self) -> Reader:
        axes, mask = self.stored.layout.axes, self.stored.mask
        axis = axes.index("S")
        grey = _by_pixel(partial(_grey, self.table), axis, 1, computable(self.stored.image))
        if mask is not None:
            mask = (computable(mask)[(*[slice(None)] * axis, slice(3))] != 0).any(
                axis, keepdims=True
            )
        if (empty := self.stored.background) is not None:
            empty = (computable(empty) != 0).any(axis, keepdims=True)
        layout = Layout(grey.shape, axes)
        return replace(self.stored, layout=layout, image=grey, mask=mask, background=empty)

    def again(self, outputs: Outputs, inner: Reader, sigma: float) -> Outputs:
        layout = self.stored.layout
        mask = np.zeros((1,) * len(layout.shape), bool) if inner.mask is None else inner.mask
        arrays = computable(self.stored.image), outputs.image, outputs.variance, mask
        image, variance = (
            _by_pixel(
                partial(f, self.table, sigma), layout.axes.index("S"), layout.length("S"), *arrays
            )
            for f in (_colours, _colour_variance)
        )
        return Outputs(image, variance, outputs.labels)


@dataclass(frozen=True, eq=False)
class MergedStains:
    """Stains that were stored as colours. Their clusters are those of the ``liveliest``."""

    stored: Reader
    liveliest: int
    trait = "stain"
    z_stretch = 1.0

    @classmethod
    def find(cls, reader: Reader, excerpts: Sequence[Excerpt]) -> MergedStains | None:
        if reader.layout.samples < 3 or "C" in reader.layout.axes:
            return None
        # A zoom knows only the pixels on its lattice.
        step = lattice.factor if isinstance(lattice := excerpts[0].operator, Decimation) else 1
        blocks = [
            block.crop(
                (slice(1), *(slice(-span.start % step, None, step) for span in tile.outer[1:]))
            )
            for tile, block in excerpts[0].sheets(0)
        ]
        if is_one_picture([b.values[:, 0] for b in blocks], [b.known[:, 0] for b in blocks]):
            return None
        return cls(reader, int(np.argmax([excerpts[0].known_values(s).std() for s in range(3)])))

    def measured(self) -> Reader:
        stored = self.stored
        image, mask, empty = (
            None if array is None else computable(array)[self._samples(slice(3))]
            for array in (stored.image, stored.mask, stored.background)
        )
        assert image is not None
        layout = Layout(image.shape, stored.layout.axes.replace("S", "C"))
        return Reader(layout, image, mask, empty, stored.operators * 3, stored.unrecorded)

    def again(self, outputs: Outputs, inner: Reader, sigma: float) -> Outputs:
        axis = self.stored.layout.axes.index("S")
        alpha = np.nan_to_num(computable(self.stored.image)[self._samples(slice(3, None))])

        def with_alpha(colours: AnyArray, rest: AnyArray) -> AnyArray:
            whole: AnyArray = colours
            if rest.size:
                whole = np.concatenate([colours, rest.astype(colours.dtype)], axis)
            if is_lazy(whole):  # a pixel's samples belong in one block
                whole = whole.rechunk({**dict(enumerate(colours.chunks)), axis: -1})
            return whole

        image = with_alpha(outputs.image, alpha)
        variance = with_alpha(outputs.variance, np.zeros_like(alpha))
        return Outputs(image, variance, outputs.labels[self._samples(self.liveliest)])

    def _samples(self, which: slice | int) -> tuple[slice | int, ...]:
        return (*[slice(None)] * self.stored.layout.axes.index("S"), which)


@dataclass(frozen=True, eq=False)
class Enlarged:
    stored: Reader
    axes: dict[int, Enlargement]
    trait = "enlarged"

    @classmethod
    def find(cls, reader: Reader, excerpts: Sequence[Excerpt]) -> Enlarged | None:
        layout, excerpt, found = reader.layout, excerpts[0], {}
        has_gaps = reader.mask is not None or reader.unrecorded is not None
        if has_gaps or any(b.non_finite for e in excerpts for b in e.blocks):
            return None
        liveliest = int(np.argmax([block.values.std() for block in excerpt.blocks]))
        window, values = excerpt.windows[liveliest], excerpt.blocks[liveliest].values
        for axis, letter in enumerate("ZYX"):
            pieces = _lines(values, axis)
            if not may_be_enlarged(pieces[:, :: max(pieces.size // ENOUGH, 1)]):
                continue
            sides = (1, _COLUMN, _COLUMN) if letter == "Z" else (1, _STRIP, _STRIP)
            box = [_middle(span, side) for span, side in zip(window.outer, sides, strict=True)]
            box[axis] = slice(0, layout.space[axis])
            block = reader.read(Tile(window.plane, tuple(box), tuple(box)))
            if block.known.all() and (enlargement := find_enlargement(_lines(block.values, axis))):
                found[layout.axes.index(letter)] = enlargement
        return cls(reader, found) if found else None

    @property
    def z_stretch(self) -> float:
        """By how much the distance between slices, in pixels, grows on the measured grid."""
        factors = {self.stored.layout.axes[a]: np.divide(*e.up.shape) for a, e in self.axes.items()}
        return float(factors.get("Z", 1) / np.sqrt(factors.get("Y", 1) * factors.get("X", 1)))

    def measured(self) -> Reader:
        image = self._mapped(computable(self.stored.image), lambda each: each.down)
        empty = self.stored.background
        for axis, each in self.axes.items():
            if empty is not None and empty.shape[axis] > 1:
                empty = np.take(computable(empty), np.ravel(each.up.argmax(axis=0)), axis)
        return Reader(Layout(image.shape, self.stored.layout.axes), image, None, empty)

    def again(self, outputs: Outputs, inner: Reader, sigma: float) -> Outputs:
        stored, axes = computable(self.stored.image), self.stored.layout.axes
        # What interpolation cannot have made, such as a label or an odd border, stays as it is.
        extra = stored - self._mapped(inner.image, lambda each: each.up)
        extra = np.where(abs(extra) > (1.5 if stored.dtype.kind in "iu" else 0.1 * sigma), extra, 0)
        image = self._mapped(outputs.image, lambda each: each.up) + extra
        # The errors of neighbours are much alike, so their deviations add.
        variance = self._mapped(np.sqrt(outputs.variance), lambda each: each.up) ** 2
        labels = outputs.labels
        for axis, each in self.axes.items():
            place = axis - ("S" in axes[:axis])
            labels = np.take(labels, np.ravel(each.up.argmax(axis=1)), place)
        return Outputs(image, variance + np.minimum(extra**2, sigma**2), labels)

    def _mapped(self, array: AnyArray, matrix: Callable[[Enlargement], Matrix]) -> AnyArray:
        for axis, each in self.axes.items():
            array = _along(array, axis, matrix(each))
        return array


def _lines(values: Array, axis: int) -> Array:
    return np.moveaxis(values, axis + 1, 0).reshape(values.shape[axis + 1], -1)


def _middle(span: slice, side: int) -> slice:
    start = max((span.start + span.stop - side) // 2, span.start)
    return slice(start, min(start + side, span.stop))


def _along(array: AnyArray, axis: int, matrix: Matrix) -> AnyArray:
    """Multiply along an axis by a banded matrix."""
    if not is_lazy(array):
        return _product(array, axis, matrix)
    parts = []
    for start in range(0, matrix.shape[0], _CHUNK):
        rows = matrix[start : start + _CHUNK]
        span = slice(int(rows.indices.min()), int(rows.indices.max()) + 1)
        part = array[(*[slice(None)] * axis, span)].rechunk({axis: -1})
        chunks = (*part.chunks[:axis], (rows.shape[0],), *part.chunks[axis + 1 :])
        product = partial(_product, axis=axis, matrix=rows[:, span])
        parts.append(part.map_blocks(product, chunks=chunks, meta=np.empty((0,) * part.ndim)))
    return np.concatenate(parts, axis)


def _product(array: Array, axis: int, matrix: Matrix) -> Array:
    lines = np.moveaxis(array, axis, 0)
    result = matrix @ lines.reshape(len(lines), -1).astype(float)
    return np.asarray(np.moveaxis(result.reshape(-1, *lines.shape[1:]), 0, axis))


def _by_pixel(function: Callable[..., Array], axis: int, count: int, *arrays: Any) -> AnyArray:
    """Apply a function of arrays with their samples last, which returns ``count`` samples."""
    moved = [np.moveaxis(array, axis, -1) for array in arrays]
    if not is_lazy(arrays[0]):
        return np.moveaxis(function(*moved), -1, axis)
    import dask.array as da

    inputs = ",".join(f"(s{index})" for index in range(len(moved)))
    whole = [da.asarray(array).rechunk({-1: -1}) for array in moved]
    options = {"output_sizes": {"n": count}, "output_dtypes": float, "allow_rechunk": True}
    return np.moveaxis(da.apply_gufunc(function, f"{inputs}->(n)", *whole, **options), -1, axis)


def _grey(table: ColourTable, stored: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return table.grey(stored[..., :3])[..., None]


def _restored(table: ColourTable, stored: Array, mask: Array) -> Array:
    """Flag all but overlays, which come back as they were."""
    rgb = stored[..., :3].astype(float)
    missing = mask[..., 0] | ~np.isfinite(rgb).all(axis=-1)
    return np.asarray(missing | table.holds(np.where(missing[..., None], 0, rgb)))[..., None]


def _colours(
    table: ColourTable, _: float, stored: Array, grey: Array, __: Array, mask: Array
) -> Array:
    rgb = np.where(_restored(table, stored, mask), table.colour(grey[..., 0]), stored[..., :3])
    return np.concatenate([rgb, np.nan_to_num(stored[..., 3:])], axis=-1)


def _colour_variance(
    table: ColourTable, sigma: float, stored: Array, grey: Array, variance: Array, mask: Array
) -> Array:
    step = np.sqrt(variance)
    spread = (table.colour((grey + step)[..., 0]) - table.colour((grey - step)[..., 0])) / 2
    rgb = np.where(_restored(table, stored, mask), spread**2, sigma**2)
    return np.concatenate([rgb, np.zeros(stored[..., 3:].shape)], axis=-1)
