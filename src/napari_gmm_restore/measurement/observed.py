"""One block of ``y = Hx + n``, as priors and solvers receive it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..kernels.geometry import PatchGrid
from ..support.arrays import Array, Flags, Floats
from .holes import painted_part
from .noise.model import NoiseModel, amplified, is_noiseless
from .noise.spectrum import patch_correlation
from .operators import Blur, Decimation, Identity, Mask


@dataclass(frozen=True, eq=False)
class Measurement:
    """One block of data, scaled so that the whole image's signal spans about 0 to 255.

    Attributes
    ----------
    values : (samples, Z, Y, X) float32
        Finite everywhere: missing entries hold a smooth interpolation of the known ones.
    known : (samples, Z, Y, X) bool
    noise
        One model for each sample, in the units of ``values``.
    z_step
        The distance between slices, in pixels.
    noise_field : (samples, Z, Y, X) float32, optional
        A factor on each value's noise variance.
    left : (samples, Z, Y, X) bool, optional
        Padding, and outliers that are to stay. They are not ``known``, but are no holes either:
        they come back as they were.
    before_mask : optional
        The part of H that acts before the missing values are dropped.
    replaced, clipped : (samples, Z, Y, X) bool, optional
        The missing values that were outliers, and the known ones that were only bounds.
    extra_variance
        A variance that no solver sees: of what was clipped, what was left and what was taken off.
    """

    values: Floats
    known: Flags
    noise: tuple[NoiseModel, ...]
    z_step: float = 1.0
    seed: int = 0
    noise_field: Floats | None = None
    left: Flags | None = None
    before_mask: Blur | Decimation | None = None
    replaced: Flags | bool = False
    clipped: Flags | bool = False
    extra_variance: Floats | float = 0.0

    @property
    def operator(self) -> Identity | Mask | Decimation | Blur:
        """H, which selects the solver. A blur or a decimation gives only the known values."""
        return self.before_mask or (Identity() if self.stored.all() else Mask(self.stored))

    @property
    def noiseless(self) -> bool:
        return all(is_noiseless(model) for model in self.noise)

    @property
    def sigma(self) -> float:
        """The root mean noise variance of the whole image, the same in all its blocks."""
        return float(np.sqrt(np.mean([model.sigma**2 for model in self.noise])))

    @cached_property
    def missing(self) -> Floats | None:
        """1 at missing values, as the kernels take it, or None if there are none."""
        return None if self.known.all() else (~self.known).astype(np.float32)

    @cached_property
    def scattered_share(self) -> float:
        """The share of positions that are missing but not part of a painted hole."""
        missing = np.asarray(~self.known.all(axis=0))
        return float(np.mean(missing & ~painted_part(missing))) if missing.any() else 0.0

    def grid(self, patch_size: int) -> PatchGrid:
        return PatchGrid.fitting(self.values.shape, patch_size, self.z_step)

    def noise_variance(self, intensity: Floats) -> Floats:
        """Return the noise variance of each value, given an estimate of the clean block."""
        planes = [model.variance(plane) for model, plane in zip(self.noise, intensity, strict=True)]
        variance = np.array(planes, dtype=np.float32)
        return variance if self.noise_field is None else variance * self.noise_field

    @property
    def stored(self) -> Flags:
        """The values that are not to be filled."""
        return self.known if self.left is None else self.known | self.left

    def amplified(self, factor: float) -> Measurement:
        """Return the same values, said to have ``factor`` times the noise's sigma."""
        if factor == 1:
            return self
        return replace(self, noise=tuple(amplified(model, factor**2) for model in self.noise))

    def rearranged(self, change: Callable[[Array], Array]) -> Measurement:
        """Cut, pad or reorder all the arrays alike."""
        arrays = {name: getattr(self, name) for name in ("values", "known", "noise_field", "left")}
        changed: dict[str, Any] = {n: change(a) for n, a in arrays.items() if a is not None}
        return replace(self, **changed)

    def noise_correlation(self, grid: PatchGrid) -> Floats | None:
        """Return the noise correlation within a patch, or None for independent noise."""
        if not any(model.correlation_x or model.correlation_y for model in self.noise):
            return None
        depth, height, width = grid.patch
        planes = [patch_correlation(model, height, width) for model in self.noise]
        return np.asarray(
            scipy.linalg.block_diag(*[p for p in planes for _ in range(depth)]), np.float32
        )


class Solution(NamedTuple):
    """A restored block on the measurement's scale. Only mixtures give ``labels``.

    ``shown`` is the data that it explains, ``Hx``, where that is not the image itself.
    ``misfit`` flags where that is not the data, since H is wrong.
    """

    image: Floats
    variance: Floats
    labels: Array | None = None
    shown: Floats | None = None
    misfit: Flags | None = None

    @property
    def explained(self) -> Floats:
        return self.image if self.shown is None else self.shown
