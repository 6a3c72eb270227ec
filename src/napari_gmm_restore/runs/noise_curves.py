"""The measured noise variance against intensity, to hold beside a noise model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..formats.image import ImageFile
from ..measurement.noise.estimation import variance_curve
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray, Floats
from ..support.axes import Layout
from .regions import mask_within

_SIDE = 512


class NoiseCurve(NamedTuple):
    """The variances of one channel at several intensities, and its model there."""

    model: NoiseModel
    intensities: Floats
    variances: Floats


def noise_curves(
    image: ImageFile, mask: AnyArray | None, axes: str, noise: NoiseModel
) -> Iterator[NoiseCurve]:
    """Yield a curve for each channel and colour, from the centre of its middle plane."""
    layout = Layout(tuple(image.data.shape), axes)
    stack = [n for kind in "TZ" for n, a in zip(layout.shape, axes, strict=True) if a == kind]
    for number, (channel, sample) in enumerate(np.ndindex(layout.length("C"), layout.samples)):
        window = []
        for letter, length in zip(axes, layout.shape, strict=True):
            side = min(_SIDE, length) if letter in "YX" else 1
            start = {"C": channel, "S": sample}.get(letter, length // 2 - side // 2)
            window.append(slice(start, start + side))
        values = np.asarray(image.data[tuple(window)], float)
        painted = mask_within(mask, tuple(window))
        known = np.isfinite(values) & (True if painted is None else painted == 0)
        model = noise.channels[number] if noise.channels else noise
        if model.planes:
            model = model.planes[int(np.ravel_multi_index([n // 2 for n in stack], stack))]
        if known.any():
            planes = (layout.to_block(each)[0, 0] for each in (values, known))
            yield NoiseCurve(model, *variance_curve(*planes))
