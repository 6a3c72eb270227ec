"""The functions for plain arrays: check the input, then hand it to the tiles."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from ..inference.frames.neighbours import checked_sharing
from ..inference.settings import Options, Settings
from ..kernels.warming import compiling_beside
from ..measurement.noise.model import NoiseModel
from ..measurement.reader import Reader
from ..priors.protocol import Method
from ..support.axes import Layout
from ..support.parameters import check_workers
from ..support.work import start_work
from .checks import check_progress, check_spacing, checked_reader
from .noise_option import check_noise
from .psf_option import blurs_for, sampled_psfs
from .recipe import Recipe
from .registry import resolve_method
from .result import Result
from .running import measured_noise, run


def restore(
    image: Any,
    mask: Any = None,
    *,
    method: str | Method = "auto",
    quality: str = "balanced",
    noise: float | NoiseModel | None = None,
    keep_known: bool = False,
    axes: str | None = None,
    judge_colours: bool = False,
    spacing: Sequence[float] | None = None,
    variance: str = "calibrated",
    strength: float = 1.0,
    hot_pixels: bool | None = None,
    stripes: bool | None = None,
    share_frames: bool = False,
    psf: Any = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Denoise an image and fill its missing pixels.

    Parameters
    ----------
    image : array of real numbers, at least 2-D
        It is never written to. A Dask or Zarr array gives lazy outputs.
    mask : array, optional
        Non-zero where a pixel is missing, as NaN, infinite and numpy-masked pixels also are. It
        broadcasts over planes and channels. The values of missing pixels influence no output.
    method : {"auto", "linc", "gmm", "crf", "pglr"} or Linc, Gmm, Crf or PgLr
        A name means that method's tuned defaults.
    quality : {"fast", "balanced", "best"}
        The preset of ``"auto"``, and for every method the effort spent on painted holes.
    noise : float or NoiseModel, optional
        A number is the sigma of white noise in the image's units, and 0 means noiseless. By
        default the noise is estimated.
    keep_known : bool
        Fill the mask only, and return every other pixel exactly as it was.
    axes : str, optional
        A letter for each axis. Z, Y, X and S (RGB samples) are restored jointly, and alpha passes
        through. T and C are restored plane by plane, each channel with its own noise. By default
        the last two axes are YX, unless a 3-D array ends in 3 or 4. Those samples are restored
        jointly if they show the same detail, and a fourth is alpha if it has no noise.
    judge_colours : bool
        Let the data decide in that way whether an S in ``axes`` is restored jointly. That is how
        RGB files and layers are taken, unless you name their axes.
    spacing : (z, y, x), or (y, x) for planes, optional
        The voxel's size in any one unit. It shapes the 3-D patches. A `Psf` with another voxel
        size is resampled to it, and optics without one need it in micrometres.
    variance : {"calibrated", "posterior"}
        The expected squared error, or the patch model's own, far smaller, posterior variance.
        Deconvolution has no such posterior, and returns the expected squared error for both.
    strength : float
        Scales the noise's sigma as the prior is told it. Less keeps more detail and more noise,
        and 0 returns known pixels as they came. Any value but 1 adds the time of a fast run.
    hot_pixels : bool, optional
        Replace outliers: hot and dead pixels, cosmic rays and broken lines. False leaves them. By
        default they are replaced, unless ``keep_known`` or a strength of 0 keeps the known pixels.
    stripes : bool, optional
        By default the offsets of rows and columns go, since no specimen looks like them. True also
        removes ripple and bands, which may be a specimen, and False removes nothing.
    share_frames : bool
        Let the other frames along T help each frame, following their motion: the nearest ten, or
        hundreds in a long movie. The errors of frames are then not independent.
    psf : array, Psf, or a list with one for each channel, optional
        Deconvolve by this point spread function. An array is a YX or ZYX convolution kernel with
        its centre at ``shape // 2``, or an image of beads. A channel with None is only denoised.
        Optics that state neither medium nor depth have their aberration fitted to a stack.
    seed : int
        Seeds the random choices. The result does not depend on ``workers``.
    workers : int, optional
        The number of threads; by default one for each core.
    progress : callable, optional
        Called on the calling thread with the fraction done. Raise from it to cancel.

    Returns
    -------
    Result
        The restored ``image``, its ``variance``, the cluster ``labels`` and the ``noise`` model.

    Raises
    ------
    ValueError, TypeError
        For bad input, before any long work.

    Examples
    --------
    >>> import numpy as np
    >>> clean = np.add.outer(np.arange(48.0), np.arange(48.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> bool(np.std(restore(noisy).image - clean) < 3)
    True
    """
    given = locals()
    recipe = Recipe(**{field.name: given[field.name] for field in fields(Recipe)})
    reader, settings = checked_job(image, mask, recipe)
    threads, report = check_workers(workers), check_progress(progress)
    with start_work(threads, report) as work, compiling_beside(threads):
        return run(reader, settings, work, recipe.psf)


def recipe_of(function: str, options: Mapping[str, Any]) -> Recipe:
    """Check the options of `restore` that another function was given."""
    for name in options.keys() - {field.name for field in fields(Recipe)}:
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}.")
    return Recipe(**options)


def checked_job(image: Any, mask: Any, recipe: Recipe) -> tuple[Reader, Settings]:
    reader = checked_reader(image, mask, recipe.axes)
    spacing = check_spacing(recipe.spacing, volume=reader.layout.length("Z") > 1)
    settings = _settings(recipe, reader.layout, spacing)
    blurs = blurs_for(sampled_psfs(recipe.psf, reader.layout, spacing))
    return replace(reader, operators=blurs), settings


def _settings(recipe: Recipe, layout: Layout, spacing: Sequence[float] | None) -> Settings:
    if recipe._only_fills and recipe.psf is not None:
        raise ValueError(
            f"psf changes every pixel, and {'keep_known=True' if recipe.strength else 'strength=0'}"
            " returns the known ones as they came. Leave one of the two out."
        )
    options = {field.name: getattr(recipe, field.name) for field in fields(Options)}
    options["keep_known"] = recipe._only_fills
    options["judge_colours"] |= recipe.axes is None
    settings = Settings(
        resolve_method(recipe.method, recipe.quality),
        check_noise(recipe.noise, layout.length("C") * layout.samples),
        spacing[0] / math.sqrt(spacing[1] * spacing[2]) if spacing else 1.0,
        **options,
    )
    return checked_sharing(settings, layout)


def estimate_noise(
    image: Any, mask: Any = None, axes: str | None = None, *, background: Any = None
) -> NoiseModel:
    """Estimate an image's noise from the image alone.

    Parameters
    ----------
    image, mask, axes
        As in `restore`. Large data is sampled.
    background : array, optional
        Non-zero where the image holds no specimen, so that all that varies there is noise. It
        broadcasts like a mask, and needs some 32 x 32 known pixels, in a patch at least 16 wide.

    Returns
    -------
    NoiseModel
        Its ``channels`` and ``planes`` hold a model for each, where there are several.

    Examples
    --------
    >>> import numpy as np
    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (128, 128))).sigma)
    5
    """
    reader = checked_reader(image, mask, axes, background)
    with start_work(check_workers(None)) as work:
        return measured_noise(reader, work=work)
