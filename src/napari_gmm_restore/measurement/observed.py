"""One block of ``y = Hx + n``, as priors and solvers receive it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array, Flags, Floats, Region
from ..kernels.geometry import PatchGrid
from .holes import painted_part
from .noise.correlation import patch_correlation
from .noise.model import NoiseModel, amplified, is_noiseless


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
    hot : (samples, Z, Y, X) bool, optional
        Hot pixels. They are not ``known``, but are no holes either: they come back as they were.
    """

    values: Floats
    known: Flags
    noise: tuple[NoiseModel, ...]
    z_step: float = 1.0
    seed: int = 0
    noise_field: Floats | None = None
    hot: Flags | None = None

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
        return self.known if self.hot is None else self.known | self.hot

    def amplified(self, factor: float) -> Measurement:
        """Return the same values, said to have ``factor`` times the noise's sigma."""
        return replace(self, noise=tuple(amplified(model, factor**2) for model in self.noise))

    def crop(self, box: Region) -> Measurement:
        """Return a (Z, Y, X) box of the block."""
        return self.rearranged(lambda block: np.ascontiguousarray(block[(slice(None), *box)]))

    def rearranged(self, change: Callable[[Array], Array]) -> Measurement:
        """Cut, pad or reorder all the arrays alike."""
        arrays = {name: getattr(self, name) for name in ("values", "known", "noise_field", "hot")}
        changed: dict[str, Any] = {n: change(a) for n, a in arrays.items() if a is not None}
        return replace(self, **changed)

    def noise_correlation(self, grid: PatchGrid) -> Floats | None:
        """Return the noise correlation within a patch, or None for independent noise."""
        if not any(model.correlation_x or model.correlation_y for model in self.noise):
            return None
        depth, height, width = grid.patch
        planes = [patch_correlation(model, height, width) for model in self.noise]
        return np.asarray(block_diag(*[p for p in planes for _ in range(depth)]), np.float32)
