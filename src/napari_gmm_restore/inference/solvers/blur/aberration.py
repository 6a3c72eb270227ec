"""Finding an objective's spherical aberration, and how dim its pupil's rim is, from a stack.

Light cannot be negative, so a PSF whose cones lean or open otherwise than the data's leaves a
residual, whatever the specimen. Both flaws only widen the focus: a narrower one would always fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....kernels.smoothing import blur
from ....measurement.operators import Blur, Convolution
from ....measurement.optics.focus import SampledOptics, Spread
from ....measurement.reader import Excerpt
from ....support.arrays import Shape
from ....support.tiles import Tile, whole
from ....support.work import Work
from .evidence import Evidence
from .lucy import Lucy
from .overview import on_cells

# Choices, in cells about as large as the focus: the part that is tried, and the PSF's core there.
_WINDOW, _REACH = (40, 48, 48), (10, 14, 14)
_LEAST_DEPTH = 10  # Choice: in cells. A thinner stack shows too little of a cone to judge it.
_STEPS = 40  # Choice: wrong PSFs have fallen behind by then.
# Choices: the search moves by whole places, each a step that a bright stack can just tell.
# Both flaws grow faster than their place: up to 0.76 waves, and to a rim that passes 1.5 %.
_FIRST_WAVES, _FIRST_DIMMING, _GROWTH, _PLACES = 0.1, 0.55, 1.45, ((-4, 4), (0, 4))
# Choice: a flaw must lessen the misfit by this share, since coarse cells err a little too.
_CLEARLY = 0.06

Place = tuple[float, float]


def window(sampled: SampledOptics, excerpt: Excerpt, space: Shape) -> tuple[float, Tile]:
    """Return how much detail the liveliest part of a channel has, and that part."""
    cell, peaks = _cell(sampled), []
    for tile, block in zip(excerpt.windows, excerpt.blocks, strict=True):
        values, width = block.values[0] / (excerpt.size or 1), 2 * cell[1]
        known = blur(block.known[0], 2 * width) > 0.99
        detail = blur((blur(values, width / 2) - blur(values, width)) ** 2 * known, 4 * width, 2)
        peaks.append((float(detail.max()), np.unravel_index(detail.argmax(), detail.shape), tile))
    most, centre, tile = max(peaks, key=lambda peak: peak[0])
    extents = np.minimum(np.multiply(_WINDOW, cell), space)
    corner = np.add([span.start for span in tile.outer], centre) - extents // 2
    spans = zip(corner.clip(0, space - extents).tolist(), extents.tolist(), strict=True)
    box = tuple(slice(start, start + extent) for start, extent in spans)
    return most, Tile(tile.plane, box, box)


def fitted(sampled: SampledOptics, evidence: Evidence, work: Work) -> SampledOptics:
    """Return the optics that explain a window best: the ideal ones, unless it is clear."""
    cell, shape = _cell(sampled), evidence.recorded.shape
    cells = on_cells([(whole(shape), evidence)], shape, cell, evidence.typical, evidence.z_step)

    def misfit(place: Place) -> float:
        if place[1] and sampled.optics.excitation:  # only a widefield cone shows a dim rim
            return math.inf
        psf = Blur.within(Spread(_flawed(sampled, place)), cell, _REACH)
        convolution, own = Convolution(psf, cells.recorded.shape), work.share(0).serial()
        lucy = Lucy(convolution, cells.denoised, cells.weights, cells.typical)
        lucy.run(_STEPS, own)
        squares = (cells.denoised - lucy.shown(lucy.world, own)) ** 2 / cells.noise
        return math.log(np.mean(squares * cells.trust, dtype=float) + 1e-9)

    is_deep = len(cells.recorded) >= _LEAST_DEPTH
    found = _flawed(sampled, _lowest(misfit, work) if is_deep else (0, 0))
    work.advance()
    return found


def _lowest(misfit: Callable[[Place], float], work: Work) -> Place:
    """Walk downhill on the places while that clearly helps, and end between them."""
    known: dict[Place, float] = {}
    best: Place = (0, 0)
    while True:
        near = [[_moved(best, axis, step) for step in (-1, 0, 1)] for axis in range(2)]
        new = sorted({*near[0], *near[1]} - {*known})
        known |= zip(new, work.share(0).map(misfit, new), strict=True)
        if known[lowest := min(known, key=known.__getitem__)] > known[best] - _CLEARLY / 4:
            break
        best = lowest
    found = list(best)
    for axis, line in enumerate(near):
        before, here, after = (known[place] for place in line)
        if len({*line}) == 3 and 0 < (bend := before + after - 2 * here) < math.inf:
            found[axis] += float(np.clip((before - after) / (2 * bend), -0.5, 0.5))
    return (found[0], found[1]) if known[best] < known[0, 0] - _CLEARLY else (0, 0)


def _moved(place: Place, axis: int, step: int) -> Place:
    moved = float(np.clip(place[axis] + step, *_PLACES[axis]))
    return (moved, place[1]) if axis == 0 else (place[0], moved)


def _flawed(sampled: SampledOptics, place: Place) -> SampledOptics:
    """The values are rounded, as they are shown and stored."""
    grown = np.sign(place) * (_GROWTH ** np.abs(place) - 1) / (_GROWTH - 1)
    waves, rim = float(_FIRST_WAVES * grown[0]), math.exp(-_FIRST_DIMMING * grown[1])
    flaws = {"aberration": round(waves, 2) + 0.0, "rim_transmission": float(f"{rim:.2g}")}
    return replace(sampled, optics=replace(sampled.optics, **flaws))


def _cell(sampled: SampledOptics) -> Shape:
    optics, (step, *pixel) = sampled.optics, sampled.voxel
    across = max(round(1.2 * optics.airy_radius / max(pixel)), 1)
    return max(round(optics.axial_width / 2 / step), 1), across, across
