"""Learning a prior from clean images."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.geometry import PatchGrid
from ..mixture.em import Constraints, fit_mixture
from ..mixture.prior import Prior
from ..mixture.sampling import MOST_VALUES, remove_means
from ..support.arrays import Array, Floats
from ..support.parameters import MAX_COMPONENTS, MAX_PATCH_SIZE, check_number, check_workers
from ..support.work import Work, start_work

_STEPS = 20
_PATCHES_EACH = 2000  # for a component, when the images hold that many
_FEWEST_EACH = 10
_LEAST_VARIANCE = 0.5  # detail below this, on the scale of 0 to 255, is not modelled
_SPAN_SAMPLE = 2**16


def learn_prior(
    images: Iterable[ArrayLike] | ArrayLike,
    *,
    patch_size: int = 8,
    components: int = 128,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Prior:
    """Learn a prior for `PgLr` from clean images of the kind to be restored.

    Parameters
    ----------
    images : array, or iterable of arrays
        In any units: each is scaled to its own range. The last two axes are Y and X, except that
        (Y, X, 3) and (Y, X, 4) are RGB(A), and turned to grey. Patches that are constant or not
        finite are left out.
    patch_size : int
        Side of a patch, in pixels.
    components : int
        The number of Gaussians. Each needs at least 10 patches, and uses up to 2000.
    seed, workers, progress
        As for `restore`.

    Returns
    -------
    Prior
        Its components are ordered from the flattest to the most textured.

    References
    ----------
    .. [1] "Image Denoising by Gaussian Patch Mixture Model and Low Rank Patches", 2020.

    Examples
    --------
    >>> clean = np.sin(np.add.outer(np.arange(32.0), np.arange(32.0) / 3))
    >>> learn_prior([clean, clean.T], patch_size=4, components=2)
    <Prior of 2 components, 4 x 4 patches>
    """
    side = check_number("patch_size", patch_size, 2, MAX_PATCH_SIZE, whole=True)
    count = check_number("components", components, 1, MAX_COMPONENTS, whole=True)
    rng = np.random.default_rng(check_number("seed", seed, 0, math.inf, whole=True))
    threads = check_workers(workers)
    if hasattr(images, "shape"):
        images = [images]  # type: ignore[list-item]
    if isinstance(images, str | bytes) or not isinstance(images, Iterable):
        raise TypeError(f"images must be an array or a list of arrays, not {images!r}.")
    stacks = [_grey_stack(image, index, side) for index, image in enumerate(images)]
    if not stacks:
        raise ValueError("images is empty. Pass at least one clean image.")
    with start_work(threads, progress) as work:
        patches = _sample(stacks, side, count * _PATCHES_EACH, rng, work)
        if len(patches) < _FEWEST_EACH * count:
            raise ValueError(
                f"images hold {len(patches)} finite patches that are not constant, and {count} "
                f"components need {_FEWEST_EACH * count}. Add images, or lower components."
            )
        least = _LEAST_VARIANCE * np.eye(side**2)
        family = Constraints(0 * least, least, centred=True)
        known = np.ones(patches.shape, bool)
        # Without noise to blur them, components would latch on to the patches of a small sample.
        fitting = work.part(1, _STEPS)
        mixture = fit_mixture(patches, known, family, count, _STEPS, fitting, first_sample=10)
    return Prior(mixture.weights, mixture.covariances)


def _grey_stack(image: object, index: int, side: int) -> Array:
    """Check an image, and return it as (planes, Y, X)."""
    array = np.asarray(image)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"images[{index}] must hold real numbers, not {array.dtype}.")
    if array.ndim == 3 and array.shape[-1] in (3, 4):
        array = array[..., :3].mean(axis=-1)
    if array.ndim < 2 or min(array.shape[-2:]) < side or not array.size:
        raise ValueError(
            f"images[{index}] has shape {array.shape}, which holds no {side} x {side} patch. "
            "Pass larger 2-D images, or lower patch_size."
        )
    return array.reshape(-1, *array.shape[-2:])


def _sample(
    stacks: list[Array], side: int, most: int, rng: np.random.Generator, work: Work
) -> Floats:
    """Draw shuffled patches evenly from all stacks, without copying any whole."""
    grids = [PatchGrid((1, *stack.shape), (1, side, side)) for stack in stacks]
    counts = [math.prod(grid.positions) for grid in grids]
    share = min(min(most, MOST_VALUES // side**2) / sum(counts), 1)
    parts = []
    for stack, grid, count in zip(stacks, grids, counts, strict=True):
        chosen = rng.choice(count, math.ceil(share * count), replace=False)
        windows = np.lib.stride_tricks.sliding_window_view(stack, (side, side), axis=(1, 2))
        patches = windows[np.unravel_index(chosen, grid.positions)].reshape(-1, side**2)
        patches = patches[np.isfinite(patches).all(axis=1)].astype(float)
        # Constant patches are padding or saturation, and would take components for nothing.
        patches = patches[np.ptp(patches, axis=1) > 0]
        if len(patches):
            span = _span(stack, rng) or np.ptp(patches)
            remove_means(patches, 1)
            parts.append(np.clip(patches * (255 / span), -1e4, 1e4).astype(np.float32))
        work.check()
    return rng.permutation(np.concatenate([np.empty((0, side**2), np.float32), *parts]))


def _span(stack: Array, rng: np.random.Generator) -> float:
    """Return the range of the intensities, without outliers."""
    values = stack.flat[rng.integers(stack.size, size=_SPAN_SAMPLE)].astype(float)
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(finite, [0.001, 0.999]))) if len(finite) else 0.0
