"""Convolution of volumes, slab by slab, so that it stays in the cache and on all cores.

The two halves of a row are the real and imaginary parts of a complex one, which is turned by up to
a right angle along its length (Crandall and Fagin 1994). Neighbouring columns lie in the lanes, and
are transformed apart until a last step across the lanes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numba import types

from ..support.arrays import Array, Floats, Ints, Shape
from ..support.work import Work
from .butterflies import COMPLEX, Complex, Plan, transform
from .compiled import kernel
from .emitting import FLOATS, INTS, Memory, instruction
from .lanes import LANES, aligned_empty, fma, load, load_up_to, splat, store, store_up_to

_STAGES = LANES.bit_length() - 1  # of a transform across the lanes
_BAND = 4  # complex vectors that go along the first axis together
_SLAB = 2**18  # values: enough to hide the cost of Python


def in_slabs(work: Work, action: Callable[[slice], object], count: int, each: int) -> None:
    """Apply ``action`` to runs of ``count`` layers of ``each`` values. No progress is reported."""
    size = count * each
    step = -(-count // (2 * -(-size // (2 * _SLAB)) if size > _SLAB // 8 else 1))  # an even number
    slabs = [slice(at, min(at + step, count)) for at in range(0, count, step)]
    turns = [slabs[first :: work.workers] for first in range(min(work.workers, len(slabs)))]
    work.map(lambda own: [action(slab) for slab in own], turns)


class Convolver:
    """A centred ``kernel`` on a ``world``, as seen in a ``block`` that starts at ``origin``.

    Beyond the world there is no light.
    """

    def __init__(self, kernel: Floats, world: Shape, block: Shape, origin: Shape) -> None:
        self._shapes = world, block
        # The rows of a single plane take the place of slices, so that threads can share them.
        self._axes = (1, 0, 2) if world[0] == block[0] == 1 else (0, 1, 2)
        kernel, shifts, periods = kernel.transpose(self._axes), [], []
        for axis, own in enumerate(self._axes):
            shift = np.arange(kernel.shape[axis]) - kernel.shape[axis] // 2 - origin[own]
            reaching = (-world[own] < shift) & (shift < block[own])
            kernel, shift = kernel.compress(reaching, axis), shift[reaching]
            least = max(world[own] + shift.max(initial=0), block[own] - shift.min(initial=0))
            unit = COMPLEX if axis == 2 else 1
            periods.append(unit * scipy.fft.next_fast_len(-(-int(least) // unit), real=True))
            shifts.append(shift)
        self._depth, rows, self._width = periods
        depth, vectors = self._depth if shifts[0].any() else 1, self._width // COMPLEX
        self._plans = Plan.of((depth,), _BAND), Plan.of((rows,), vectors), Plan.of((vectors,))
        (along_z,), (along_y,), (along_x,) = (plan.frequencies for plan in self._plans)
        half, lanes = self._width // 2, np.arange(LANES)
        turns = np.exp(0.5j * np.pi * np.arange(half) / half)
        self._turns = _vectors(turns)
        self._twists = _vectors(np.exp(-2j * np.pi * np.outer(along_x, lanes) / half))
        wrapped = np.zeros((depth, rows, self._width), np.float32)
        wrapped[np.ix_(*shifts)] = np.where(shifts[2] < 0, -kernel, kernel)
        spectrum = (wrapped[..., :half] + 1j * wrapped[..., half:]) * turns.astype(np.complex64)
        across = lanes.reshape((2,) * _STAGES).T.ravel()  # the bits in reverse
        along_x = np.add.outer(along_x, vectors * across).ravel()
        spectrum = scipy.fft.fftn(spectrum, norm="forward")[np.ix_(along_z, along_y, along_x)]
        self._used, bands = rows * self._width, -(-rows * vectors // _BAND)
        layers = np.zeros((self._depth, bands * _BAND * COMPLEX), np.float32)
        layers[:, : self._used] = _vectors(spectrum).reshape(depth, -1)
        self._transfer = aligned_empty(bands, self._depth, _BAND * COMPLEX)
        self._transfer[:] = layers.reshape(self._depth, bands, -1).swapaxes(0, 1)

    def __call__(self, light: Floats, work: Work, *, back: bool = False) -> Floats:
        """Return the block from the world, or apply the transpose to go ``back``.

        Rows of zeros, and rows that are not returned, are never transformed.
        """
        out = np.empty(self._shapes[not back], np.float32)
        source = np.ascontiguousarray(light, np.float32).reshape(self._shapes[back])
        source, target = (a.reshape([a.shape[at] for at in self._axes]) for a in (source, out))
        bands, _, band = self._transfer.shape
        spectrum = aligned_empty(max(len(source), len(target)), bands * band)
        along_z, along_y, along_x = (plan[:2] for plan in self._plans)

        def layers(values: Floats, inverse: bool) -> None:
            rest = self._used, self._turns, *along_y, *along_x, inverse
            in_slabs(
                work, lambda s: _layers(values[s], spectrum[s], *rest), len(values), self._used
            )

        def weigh(own: slice) -> None:
            column, transfer = aligned_empty(self._depth * band), self._transfer[own]
            rest: Any = transfer, own.start * band, self._twists, column, *along_z, back
            _weigh_bands(spectrum, len(source), len(target), *rest)

        layers(source, False)
        in_slabs(work, weigh, bands, self._depth * band)
        layers(target, True)
        return out


def _vectors(values: Array) -> Floats:
    rows = values.reshape(-1, LANES)
    return np.stack([rows.real, rows.imag], axis=1).astype(np.float32).ravel()


@kernel
def _layers(
    values: Floats,
    spectrum: Floats,
    used: int,
    turns: Floats,
    y_passes: Ints,
    y_twiddles: Floats,
    x_passes: Ints,
    x_twiddles: Floats,
    inverse: bool,
) -> None:
    """Transform each layer of ``values`` into one of the ``spectrum``, or the other way."""
    (count, rows, columns), width, size = values.shape, len(turns), spectrum.shape[1]
    for layer in range(count):
        start = layer * size
        if inverse:
            transform(spectrum, start, used, y_passes, y_twiddles, inverse)
            transform(spectrum, start, rows * width, x_passes, x_twiddles, inverse)
        for row in range(rows):
            line = (layer * rows + row) * columns
            for at in range(0, width, COMPLEX):
                place, low, high = start + row * width + at, at // 2, (at + width) // 2
                cosines, sines = load(turns, at), load(turns, at + LANES)
                if inverse:
                    a, b = load(spectrum, place), load(spectrum, place + LANES)
                    store_up_to(values, line + low, columns - low, fma(a, cosines, b * sines))
                    store_up_to(values, line + high, columns - high, b * cosines - a * sines)
                else:
                    a = load_up_to(values, line + low, columns - low)
                    b = load_up_to(values, line + high, columns - high)
                    store(spectrum, place, a * cosines - b * sines)
                    store(spectrum, place + LANES, fma(a, sines, b * cosines))
        if not inverse:
            for at in range(start + rows * width, start + size, LANES):
                store(spectrum, at, splat(0))
            transform(spectrum, start, rows * width, x_passes, x_twiddles, inverse)
            transform(spectrum, start, used, y_passes, y_twiddles, inverse)


@kernel
def _weigh_bands(
    spectrum: Floats,
    given: int,
    wanted: int,
    transfer: Floats,
    first: int,
    twists: Floats,
    column: Floats,
    passes: Ints,
    twiddles: Floats,
    back: bool,
) -> None:
    """Convolve along the layers, of which some are ``given``, in bands from the ``first`` float."""
    (bands, depth, band), size = transfer.shape, spectrum.shape[1]
    for number in range(bands):
        start = first + number * band
        for layer in range(depth):
            for at in range(0, band, LANES):
                value = load(spectrum, layer * size + start + at) if layer < given else splat(0)
                store(column, layer * band + at, value)
        transform(column, 0, len(column), passes, twiddles, False)
        for offset in range(0, band, COMPLEX):
            twist = (start + offset) % len(twists)
            for at in range(offset, len(column), band):
                _weigh(column, at, twists, twist, transfer, number * len(column) + at, back)
        transform(column, 0, len(column), passes, twiddles, True)
        for layer in range(wanted):
            for at in range(0, band, LANES):
                store(spectrum, layer * size + start + at, load(column, layer * band + at))


@instruction(types.none, *[types.Array, types.intp] * 3, types.boolean)
def _weigh(
    builder: Any,
    column: Memory,
    at: Any,
    twists: Memory,
    own: Any,
    transfer: Memory,
    place: Any,
    back: Any,
) -> None:
    """Finish the transform of a complex vector across its lanes, weigh it, and undo that step."""

    def butterfly(value: Complex, half: int) -> Complex:
        others = INTS([lane ^ half for lane in range(LANES)])
        parts = (builder.shuffle_vector(part, part, others) for part in (value.real, value.imag))
        signs = FLOATS([-1.0 if lane & half else 1.0 for lane in range(LANES)])
        return value.scaled(signs, Complex(builder, *parts))

    halves, turns = [LANES >> stage for stage in range(1, _STAGES + 1)], []
    for half in halves[:-1]:
        angles = [-math.pi * (lane % half) / half * bool(lane & half) for lane in range(LANES)]
        turns.append(
            Complex(builder, *(FLOATS(list(map(f, angles))) for f in (math.cos, math.sin)))
        )
    stages = list(zip([Complex.load(builder, twists, own), *turns], halves, strict=True))
    value, weight = Complex.load(builder, column, at), Complex.load(builder, transfer, place)
    for turn, half in stages:
        value = butterfly(value * turn, half)
    imag = builder.select(back, weight.conjugate().imag, weight.imag)
    value *= Complex(builder, weight.real, imag)
    for turn, half in stages[::-1]:
        value = butterfly(value, half) * turn.conjugate()
    value.store(column, at)
