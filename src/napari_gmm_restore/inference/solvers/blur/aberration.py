"""Finding an objective's spherical aberration, and how dim its pupil's rim is, from a stack.

Light cannot be negative, so a PSF whose cones lean or open otherwise than the data's leaves a
residual, whatever the specimen. Both flaws only widen the focus: a narrower one would always fit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np
import scipy

from ....kernels.smoothing import blur
from ....measurement.operators import Blur, Convolution
from ....measurement.optics.focus import SampledOptics, SampledPsf
from ....measurement.reader import Excerpt
from ....support.arrays import Floats, Shape
from ....support.tiles import Tile, whole
from ....support.work import Work
from .data import BlurData
from .lucy import RichardsonLucy
from .overview import averaged

# Choices, in cells about as large as the focus: the part that is tried, and the PSF's core there.
# The core is long, since an aberration draws the focus out into a thin line.
_WINDOW, _REACH = (40, 48, 48), (20, 12, 12)
_LEAST_DEPTH = 10  # Choice: in cells. A thinner stack shows too little of a cone to judge it.
# Theory: a point between cells is shared among them, which blurs it by up to this sigma in cells.
# Unless the data is blurred as much, the narrowest PSF explains points best.
_SHARING = 0.5
_STEPS = 40  # Choice: wrong PSFs have fallen behind by then.
# Choices: the search's units, each a step that a bright stack can just tell: waves of aberration,
# and the log of the rim's dimming. Then its bounds in those units.
_WAVES, _DIMMING, _BOUNDS = 0.1, 0.8, ((-7.5, 7.5), (0, 5))
_SEARCH: dict[str, float] = {"initial_tr_radius": 1.0, "final_tr_radius": 0.3, "maxfev": 14}
# Choices: each flaw must lessen the log of the misfit by this much, since coarse cells err a little
# too. A dim rim would stand in for any flaw that is not fitted, so it must do more.
_CLEARLY = (0.06, 0.4)


def is_open(sampled: SampledOptics, space: Shape) -> bool:
    """Whether the aberration is left to a stack, and one of this shape can tell it."""
    is_left = sampled.optics.aberration is None and len(sampled.voxel) == 3
    return is_left and math.ceil(space[0] / _cell(sampled)[0]) >= _LEAST_DEPTH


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


def fitted(sampled: SampledOptics, evidence: BlurData, work: Work) -> SampledOptics:
    """Return the optics that explain a window best: the ideal ones, unless it is clear."""
    cell, shape = _cell(sampled), evidence.recorded.shape
    evidence = replace(evidence, recorded=blur(evidence.recorded, _SHARING * cell[1]))
    cells = averaged([(whole(shape), evidence)], shape, cell, evidence.typical, evidence.z_step)

    @cache
    def misfit(flawed: SampledOptics) -> float:
        psf = Blur.within(SampledPsf(flawed), cell, _REACH)
        lucy = RichardsonLucy(
            Convolution(psf, cells.noise.shape), cells.denoised, cells.weights, cells.typical
        )
        lucy.run(_STEPS, work)
        squares = (cells.denoised - lucy.shown(lucy.world, work)) ** 2 / cells.noise
        return math.log(np.mean(squares * cells.trust, dtype=float) + 1e-9)

    def score(at: Floats) -> float:
        return misfit(_flawed(sampled, at))

    # One flaw more at a time. Only a widefield cone shows a dim rim.
    best = np.zeros(0)
    for count, clearly in enumerate(_CLEARLY[: 1 if sampled.optics.excitation else 2], 1):
        best, bounds = np.append(best, 0), _BOUNDS[:count]
        found = scipy.optimize.minimize(score, best, (), "COBYQA", bounds=bounds, options=_SEARCH)
        best = found.x if found.fun < score(best) - clearly else best
    # Fine detail would depend on where the search happened to end, so a parabola settles it.
    for step in np.eye(len(best))[best != 0] * _SEARCH["final_tr_radius"]:
        low, middle, high = (score(best + side * step) for side in (-1, 0, 1))
        if (bend := low - 2 * middle + high) > 0:
            best = best + step * np.clip((low - high) / (2 * bend), -1, 1)
    return _flawed(sampled, best)


def _flawed(sampled: SampledOptics, at: Floats) -> SampledOptics:
    """The values are rounded, as they are shown and stored."""
    waves, rim = round(_WAVES * float(at[0]), 3) + 0.0, math.exp(-_DIMMING * max(sum(at[1:]), 0))
    optics = replace(sampled.optics, aberration=waves, rim_transmission=float(f"{rim:.2g}"))
    return replace(sampled, optics=optics)


def _cell(sampled: SampledOptics) -> Shape:
    optics, (step, *pixel) = sampled.optics, sampled.voxel
    across = max(round(1.2 * optics.airy_radius / max(pixel)), 1)
    return max(round(optics.axial_width / 2 / step), 1), across, across
