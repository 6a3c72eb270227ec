"""The expected squared error of filled values.

A hole hides the detail that is finer than its own width, so the error is about the energy of such
detail around it. That energy is added up octave by octave, and each pixel takes the sum at the
first octave that sees known data. Edges and stripes hardly count, because fills continue them.
"""

import numpy as np

from ....kernels.binning import PLANE, doubled, halved
from ....kernels.smoothing import blur
from ....measurement.holes import depth, surroundings
from ....measurement.operators import Decimation
from ....support.arrays import Flags, Floats
from ....support.conventions import FILLED_WEIGHT, LEAST_ERROR, NEARBY

CONTEXT = 48  # Choice: pixels around a hole, as in a tile's halo.
# Fitted, as are the next two lines.
FINE_GAIN, COARSE_GAIN = 2.9, 26.0
# A pixel passes on to the next octave by ``limit * (missing share around it) ** power``.
FINE_LIMIT, FINE_POWER, COARSE_POWER = 0.25, 17.0, 24.0
# On a lattice: the detail of the nearest samples, its rise with distance, and the grain around.
NEAR_GAIN, DISTANCE_POWER, FACTOR_POWER, GRAIN_GAIN = 0.14, 0.93, 1.6, 6.7


def hole_variance(image: Floats, known: Flags, z_step: float) -> Floats:
    """Predict the squared filling error of a restored (samples, Z, Y, X) block; 0 where known."""
    variance = np.zeros(image.shape, np.float32)
    if not known.all():
        box = surroundings(~known, CONTEXT)
        part, seen = image[box], known[box].astype(np.float32)
        errors = _error(part - part.mean(), seen, None, 1 / z_step)
        variance[box] = (np.minimum(errors, np.ptp(part) ** 2) + LEAST_ERROR) * ~known[box]
    return variance


def lattice_variance(image: Floats, known: Flags, lattice: Decimation, z_step: float) -> Floats:
    """Predict the squared error between the samples of a lattice; 0 where known.

    What lies between samples is unknown in proportion to the finest detail that they do show.
    """
    lattice = lattice.through(known)
    samples, factor = np.ascontiguousarray(lattice.forward(image)), lattice.factor
    places = lattice.adjoint(np.ones_like(samples), image.shape)

    def enlarged(field: Floats) -> Floats:
        sums, counts = (blur(a, factor / 2) for a in (lattice.adjoint(field, image.shape), places))
        return np.asarray(sums / np.maximum(counts, 1e-20))

    detail = samples - blur(samples, 0.7)
    finer = detail - blur(detail, 0.7)
    near = NEAR_GAIN * factor**FACTOR_POWER * blur(detail**2 + 4 * finer**2, 0.7)
    between = enlarged(near) * (depth(places[0, :1] == 0, 1) / factor) ** DISTANCE_POWER
    # Grain that no sample predicts is the same at any distance. The root discounts edges.
    between += GRAIN_GAIN * enlarged(blur(np.sqrt(abs(finer - blur(finer, 0.7))), 2.5) ** 4)
    lost = enlarged(hole_variance(samples, lattice.forward(known), z_step / factor))
    return np.asarray((between + lost + LEAST_ERROR) * ~known, np.float32)


def _error(image: Floats, seen: Floats, finer: Floats | None, z_scale: float) -> Floats:
    """Return the error at one octave, given the weighted energy of all finer ones."""

    def around(field: Floats, width: float) -> Floats:
        return blur(field, width, min(width * z_scale, image.shape[1]))

    coarse = blur(image, 1.0)
    detail = np.pad(image - coarse, ((0, 0), (0, 0), (0, 1), (0, 1)), "edge")
    down = detail[..., 1:, 1:] - detail[..., :-1, :-1]
    up = detail[..., 1:, :-1] - detail[..., :-1, 1:]
    weights = seen + np.float32(FILLED_WEIGHT)
    support = around(weights, NEARBY)
    dd, uu, du = (
        around(weights * a * b, NEARBY).astype(float) / support
        for a, b in ((down, down), (up, up), (down, up))
    )
    # The determinant of this structure tensor vanishes where detail has a single direction.
    isotropy = np.clip(4 * (dd * uu - du**2) / ((dd + uu) ** 2 + 1e-12), 0, 1)
    energy = (dd + uu) / 2
    lost = np.clip(1 - around(seen, 1.0), 0, 1)
    if finer is None:
        energy *= FINE_GAIN * isotropy
        own, (limit, power) = lost * energy, (FINE_LIMIT, FINE_POWER)
    else:
        energy *= COARSE_GAIN * np.sqrt(isotropy)
        energy += around(finer, NEARBY) / support
        own, (limit, power) = energy, (1.0, COARSE_POWER)
    passing = limit * lost**power
    if passing.max() < 1e-3 or max(image.shape[2:]) <= 2:
        return np.asarray(own)
    coarse, seen, energy = (halved(field, PLANE) for field in (coarse, seen, weights * energy))
    wider = _error(coarse, seen, energy, 2 * z_scale)
    return np.asarray(own + passing * (blur(doubled(wider, image.shape), 0.8) - own))
