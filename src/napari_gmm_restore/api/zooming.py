"""Enlarging an image: a restoration whose operator is a decimation."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..inference.settings import Settings
from ..measurement.noise.channel import screened_planes
from ..measurement.noise.model import NoiseModel, each_part, is_noiseless, pooled
from ..measurement.noise.spectrum import lag_table, with_lags
from ..measurement.operators import Decimation
from ..measurement.reader import Reader
from ..priors.linc import Linc
from ..support.arrays import Array
from ..support.axes import Layout
from ..support.boxes import covered
from ..support.parameters import MAX_PATCH_SIZE, MAX_ZOOM, check_number, check_workers
from ..support.resources import check_memory
from ..support.work import start_work
from .checks import check_progress, checked_reader
from .noise_option import check_noise
from .recipe import Recipe
from .result import Result
from .running import measured_noise, run

# Choice: a search found nothing that is better on held-out images. On a lattice,
# spectra cannot tell a frequency from its alias, so the start is smooth.
ZOOMING = Linc(
    patch_size=7,
    fill_group_size=48,
    fill_iterations=12,
    fill_start="smooth",
    anneal_start=300.0,
    anneal_rate=0.3,
)

# Shares of the image's deviation that its finest detail and its estimated noise must both exceed.
_ROUGH, _PLAIN_NOISE = 0.1, 0.15
_SMALLEST_JUDGED = 16


def zoom(
    image: Any,
    factor: int,
    *,
    noise: float | NoiseModel | None = 0.0,
    axes: str | None = None,
    judge_colours: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Enlarge Y and X by a whole factor, by LINC's interpolation.

    Input pixel ``i`` lands on output pixel ``factor * i``. The result is always held in memory.

    Parameters
    ----------
    image : array of real numbers, at least 2-D
        NaN and infinite pixels are filled.
    factor : int
        From 1 to 8.
    noise : float, NoiseModel or None
        By default the image counts as noiseless, and its pixels are kept. Give its noise, or None
        to estimate it, to denoise as well.
    axes, judge_colours, seed, workers, progress
        As for `restore`.

    Returns
    -------
    Result
        The enlarged ``image``, with a ``variance`` that is the expected squared error against
        samples on the finer grid.

    Warns
    -----
    UserWarning
        If ``noise`` is 0 but the image is plainly noisy.

    References
    ----------
    .. [1] M. Niknejad, H. Rabbani and M. Babaie-Zadeh, "Image Restoration Using Gaussian Mixture
           Models With Spatially Constrained Patch Clustering", IEEE Transactions on Image
           Processing 24(11), pp. 3624-3636, 2015.

    Examples
    --------
    >>> zoom(np.add.outer(np.arange(16.0), np.arange(16.0)), 2).image.shape
    (32, 32)
    """
    reader = checked_reader(image, None, axes)
    layout = reader.layout
    factor = check_number("factor", factor, 1, MAX_ZOOM, whole=True)
    steps = [factor if letter in "YX" else 1 for letter in layout.axes]
    shape = tuple(n * step for n, step in zip(layout.shape, steps, strict=True))
    check_memory(math.prod(shape) * 28, f"A zoomed image of shape {shape}", "Zoom a smaller part.")
    options = Recipe(seed=seed, judge_colours=judge_colours)
    threads, progress = check_workers(workers), check_progress(progress)
    judged = options.judge_colours or axes is None
    samples, count = np.asarray(reader.image), layout.length("C") * layout.samples
    reader = replace(reader, image=samples)
    found = noise_for_zoom(reader.given, layout.axes) if noise is None else noise
    models = check_noise(found, count)
    assert models is not None
    if noise is not None and factor > 1 and all(map(is_noiseless, models)):
        _warn_if_noisy(samples, layout)
    samples, extra_variance, replaced = _screened(reader, models)
    axes_yx = layout.axes.index("Y"), layout.axes.index("X")
    # Only alpha, which is carried along, keeps the values that stand between the samples.
    enlarged = samples.repeat(factor, axes_yx[0]).repeat(factor, axes_yx[1])
    between = np.ones(shape, bool)
    Decimation(factor).forward(np.moveaxis(between, axes_yx, (-2, -1)))[...] = False
    operators = (Decimation(factor),) * layout.length("C") if factor > 1 else ()
    blank = None if reader.unrecorded is None else reader.unrecorded * np.array(steps)[:, None]
    if blank is not None:
        between &= ~covered(blank, shape)
    finer = checked_reader(enlarged, between, layout.axes)
    finer = replace(finer, operators=operators, unrecorded=blank)
    stretched = tuple(each_part(model, partial(_stretched, factor=factor)) for model in models)
    settings = Settings(ZOOMING, stretched, seed=options.seed, judge_colours=judged)
    with start_work(threads, progress) as work:
        result = run(finer, settings, work)
    if extra_variance is not None:
        result.variance[...] += extra_variance.repeat(factor, axes_yx[0]).repeat(factor, axes_yx[1])
    report = result._report.summary()._replace(replaced=replaced)
    return replace(result, noise=pooled(models), _report=report)


def _screened(reader: Reader, models: tuple[NoiseModel, ...]) -> tuple[Array, Array | None, int]:
    """Mend outliers and clipped values on their own grid. Also return a variance, and a count."""
    if all(map(is_noiseless, models)):
        return reader.image, None, 0
    layout, count = reader.layout, 0
    image = reader.image.astype(np.result_type(reader.image.dtype, np.float32))
    extra_variance = np.zeros(layout.shape)
    colours = tuple(slice(layout.samples if letter == "S" else None) for letter in layout.axes)
    for tile, _, found in screened_planes(reader, models):
        at, changed = layout.index(tile.plane, tile.outer), found.outliers | found.clipped
        np.copyto(
            image[at][colours],
            layout.from_block(found.block.values),
            where=layout.from_block(changed),
        )
        extra_variance[at][colours] = layout.from_block(found.squared_error)
        count += int(found.outliers.any(axis=0).sum())
    return image, extra_variance, count


def noise_for_zoom(image: Any, axes: str, background: Any = None) -> NoiseModel:
    """Estimate the noise of the pixels as they are, even if they were enlarged or coloured."""
    reader = checked_reader(image, None, axes, background)
    samples = np.asarray(reader.image)
    lost = ~np.isfinite(samples)  # masked here, so that they are warned of only once
    with start_work():
        return measured_noise(replace(reader, image=samples, mask=None if lost.all() else lost), ())


def _warn_if_noisy(image: Array, layout: Layout) -> None:
    """Warn if any channel has noise that differs from pixel to pixel, and that shows."""
    if min(layout.space[1:]) < _SMALLEST_JUDGED:
        return
    for channel, sample in np.ndindex(layout.length("C"), layout.samples):
        chosen = {"C": channel, "S": sample}
        values = image[tuple(chosen.get(letter, slice(None)) for letter in layout.axes)]
        axes = layout.axes.replace("C", "").replace("S", "")
        values = np.where(np.isfinite(values), values, np.nan).astype(float)
        # Of white noise, fourth differences along both axes have 56 times its deviation in size.
        finest = abs(np.diff(np.diff(values, 4, axes.index("Y")), 4, axes.index("X"))) / 56
        if np.isnan(finest).all():
            continue
        spread = np.nanstd(values)
        rough = np.nanmean(finest) > _ROUGH * spread > 0
        sigma = noise_for_zoom(values, axes).sigma if rough else 0
        if sigma > _PLAIN_NOISE * spread:
            warnings.warn(
                f"The image looks noisy (sigma about {sigma:.3g}) but zoom was told that it has "
                "no noise, so its pixels stay as a grid of dots: have the noise estimated.",
                UserWarning,
                stacklevel=3,
            )
            return


def _stretched(model: NoiseModel, factor: int) -> NoiseModel:
    """Return the model on a grid ``factor`` times finer, where old neighbours lie further apart."""
    table = lag_table(model)
    spaced = np.zeros([(n - 1) * factor + 1 for n in table.shape])
    spaced[::factor, ::factor] = table
    cuts = [max(n // 2 - MAX_PATCH_SIZE, 0) for n in spaced.shape]
    shape = model.field_shape and (model.field_shape[0] * factor, model.field_shape[1] * factor)
    near = spaced[tuple(slice(cut, -cut or None) for cut in cuts)]
    return with_lags(replace(model, field_shape=shape), near)
