"""What a solver returns."""

import math
from typing import NamedTuple

from ..arrays import Array, Floats


class Solution(NamedTuple):
    """A restored block on the measurement's scale. Only mixtures give ``labels``.

    ``shown`` is the data that it explains, ``Hx``, where that is not the image itself.
    ``misfit`` is the log odds that H is wrong in a way that leaves no residual.
    """

    image: Floats
    variance: Floats
    labels: Array | None = None
    shown: Floats | None = None
    misfit: float = -math.inf
