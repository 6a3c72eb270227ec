"""Refill painted regions, which are too wide for the methods' own patches."""

import numpy as np

from ..arrays import Flags, Floats
from ..work import Work
from .regions import depth
from .smooth import smooth_fill


def fill_painted(image: Floats, known: Flags, z_step: float, work: Work, effort: int) -> Floats:
    """Return a restored block whose wide holes fade to a smooth fill."""
    if not known.all():
        fade = np.clip(depth(~known.any(axis=0), z_step) / 8 - 1, 0, 1)
        image = image + fade * (smooth_fill(image, known, z_step) - image)
    work.advance()
    return image
