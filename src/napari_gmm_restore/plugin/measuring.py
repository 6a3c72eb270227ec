"""The measurements that the Estimate noise widget shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..api.restoring import estimate_noise
from ..measurement.noise.estimation import variance_curve
from ..measurement.noise.model import NoiseModel, pooled
from ..support.arrays import AnyArray, Flags, Floats
from ..support.axes import Layout
from ..support.progress import Progress
from .source import LayerRegion

_SIDE = 512


@dataclass(frozen=True)
class ChannelWindow:
    """The centre of a channel's middle plane."""

    channel: int
    model: NoiseModel
    axes: str
    index: tuple[int | slice, ...]

    def values(self, array: AnyArray) -> Floats:
        """Read the window as (Y, X). An axis of length 1 repeats, as in a mask."""
        index = (
            part if length > 1 else slice(None) if isinstance(part, slice) else 0
            for part, length in zip(self.index, array.shape, strict=True)
        )
        plane = np.asarray(array[tuple(index)], dtype=float)
        return plane if self.axes.index("Y") < self.axes.index("X") else plane.T

    def known(self, values: Floats, mask: AnyArray | None) -> Flags:
        """Return where the window's values are neither masked nor NaN."""
        return np.isfinite(values) & (True if mask is None else self.values(mask) == 0)


def channel_windows(layout: Layout, noise: NoiseModel) -> Iterator[ChannelWindow]:
    """Yield a window for each channel and colour."""
    for number, (channel, sample) in enumerate(np.ndindex(layout.length("C"), layout.samples)):
        index = tuple(
            slice(max(0, (length - _SIDE) // 2), (length + _SIDE) // 2)
            if letter in "YX"
            else {"C": channel, "S": sample}.get(letter, length // 2)
            for letter, length in zip(layout.axes, layout.shape, strict=True)
        )
        model = noise.channels[number] if noise.channels else noise
        if model.planes:
            stacked = [a for letter in "TZ" for a, name in enumerate(layout.axes) if name == letter]
            lengths = [layout.shape[axis] for axis in stacked]
            model = model.planes[int(np.ravel_multi_index([n // 2 for n in lengths], lengths))]
        yield ChannelWindow(number, model, layout.axes, index)


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """The measured noise variance of one channel at several intensities, and its model."""

    channel: int
    model: NoiseModel
    intensities: Floats
    variances: Floats


def measure_noise(
    source: LayerRegion, axes: str, progress: Progress
) -> tuple[NoiseModel, list[NoiseCurve]]:
    """Return the noise model, and a curve for each channel from its middle plane."""
    pixels, mask = source.pixels(), source.mask(lazy=source.is_lazy)
    noise = estimate_noise(source.recorded(pixels), mask, axes)
    windows = list(channel_windows(Layout(source.shape, axes), noise))
    curves = []
    for window in windows:
        progress((window.channel + 1) / (len(windows) + 1))
        values = window.values(pixels)
        known = window.known(values, mask)
        if known.any():
            measured = variance_curve(values, known)
            curves.append(NoiseCurve(window.channel, window.model, *measured))
    return noise, curves


def measure_on_background(
    channels: Sequence[tuple[LayerRegion, LayerRegion]], axes: str, progress: Progress
) -> NoiseModel:
    """Return one model for all channels, each given with its mask and with its background."""
    models: list[NoiseModel] = []
    for number, (source, empty) in enumerate(channels):
        progress(number / len(channels))
        mask, background = (each.mask(lazy=source.is_lazy) for each in (source, empty))
        pixels = source.recorded(source.pixels())
        model = estimate_noise(pixels, mask, axes, background=background)
        models += model.channels or (model,)
    return pooled(models)


def describe_correlation(noise: NoiseModel) -> str:
    """Say how the noise of each channel correlates between pixels 1, 2, ... apart."""

    def lags(values: tuple[float, ...]) -> str:
        return ", ".join(f"{value:.2f}" for value in values) or "none"

    lines = [
        f"{f'Channel {channel}: ' * bool(noise.channels)}"
        f"along X {lags(model.correlation_x)}; along Y {lags(model.correlation_y)}"
        for channel, model in enumerate(noise.channels or (noise,))
    ]
    return "\n".join(["Correlation of pixels 1, 2, ... apart:", *lines])
