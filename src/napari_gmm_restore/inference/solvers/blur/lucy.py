"""Richardson-Lucy steps with Nesterov's momentum, on a world that is larger than the data.

Each is divided by what the data sees of each voxel (Bertero and Boccacci 2005), so no rule for
borders is needed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....kernels.fourier import in_slabs
from ....kernels.lucy import leap
from ....measurement.operators import Convolution
from ....support.arrays import Floats
from ....support.work import Work
from .data import LEAST_LIGHT
from .roughness import Penalty

_UNSEEN = 1e-3  # Choice: a voxel that the data sees less than this share of stays near its start.
# Choice: a voxel loses this share of its momentum in a step that pulls it back. Else points
# overshoot.
_BRAKING = 0.12


class RichardsonLucy:
    """Finds the ``world`` whose blur, plus a fixed ``haze``, explains ``light``."""

    def __init__(
        self,
        blur: Convolution,
        light: Floats,
        weights: Floats,
        start: Floats | float,
        haze: Floats | float = 0.0,
    ) -> None:
        self._blur, self._weighed, self._haze = blur, weights * light, haze
        # The weight of the data that each voxel shines on, and a little more.
        self._inertia = _UNSEEN * float(weights.mean()) + 1e-20
        self.seen = np.maximum(blur.adjoint(weights), 0) + self._inertia
        self.world = np.full(blur.shape, np.maximum(start, LEAST_LIGHT), np.float32)
        self._ahead, self.steps = self.world.copy(), 0

    @property
    def light(self) -> Floats:
        """A view of the block's part of the world."""
        return self.world[self._blur.inside]

    def shown(self, world: Floats, work: Work) -> Floats:
        """Return the light that a world would be recorded as."""
        light = self._blur.forward(world, work)
        light += self._haze
        return np.maximum(light, LEAST_LIGHT, out=light)

    def run(
        self, steps: int, work: Work, penalty: Penalty | None = None, floor: Floats | None = None
    ) -> None:
        """Go on for ``steps``, and let no voxel of the block fall below ``floor``."""
        inside, sizes = self._blur.inside, 1 / self.seen
        least = np.full(self._blur.shape, LEAST_LIGHT, np.float32)
        if floor is not None:
            least[inside] = np.maximum(floor, LEAST_LIGHT)
        if penalty is not None:
            sizes[penalty.box] = 1 / (self.seen[penalty.box] + penalty.curvature)
        for _ in range(steps):
            pulls = self._blur.adjoint(self._weighed / self.shown(self._ahead, work), work)
            if penalty is not None:
                penalty.pull(self._ahead[penalty.box], pulls[penalty.box], work)
            self._leap(pulls, sizes, least, work)

    def _leap(self, pulls: Floats, sizes: Floats, least: Floats, work: Work) -> None:
        maps = [each.ravel() for each in (pulls, sizes, least, self._ahead, self.world)]  # views
        limits = np.array([self._inertia, self.steps / (self.steps + 3), _BRAKING], np.float32)
        step: Callable[..., None] = leap
        in_slabs(work, lambda run: step(*(each[run] for each in maps), limits), pulls.size, 1)
        self.steps += 1
