"""Hard classes of patches: finding them, merging and splitting them, and shrinking them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.geometry import PatchGrid
from ..kernels.jacobi import eigen
from ..kernels.lanes import aligned_zeros, padded
from ..kernels.two_means import leanings
from ..support.arrays import Array, Floats, Ints, Shape
from ..support.work import Work
from .conditioning import BATCH_PRODUCTS
from .gaussians import Mixture, NoisyMixture
from .prior import Prior
from .sampling import label_pixels, mean_projector, remove_means, take

_LLOYD_STEPS = 3  # Choice: a split need not be the best.


def split_class(points: Floats, largest: int) -> list[Ints]:
    """Bisect by 2-means until no part holds over ``largest`` points; return the rows of each.

    Each side keeps a quarter at least.
    """
    wide = aligned_zeros(len(points), padded(points.shape[1]))
    wide[:, : points.shape[1]] = points
    pending: list[Ints] = [np.arange(len(points), dtype=np.int64)]
    parts = []
    while pending:
        rows = pending.pop()
        if len(rows) <= largest:
            parts.append(rows)
            continue
        along, least = leanings(wide, rows, _LLOYD_STEPS), max(len(rows) // 4, 1)
        count = min(max(int(np.count_nonzero(along > 0)), least), len(rows) - least)
        rows = rows[np.argpartition(along, -count)]
        pending += [rows[-count:], rows[:-count]]
    return parts


def members(labels: Ints) -> list[Ints]:
    """Return the rows of each label that occurs, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def merge_small(model: NoisyMixture, components: Ints, smallest: int) -> Ints:
    """Move each class of under ``smallest`` patches into the large class that explains it best."""
    counts = np.bincount(components, minlength=model.count)
    large = np.flatnonzero(counts >= min(smallest, counts.max()))
    covariances, precisions = (
        a.reshape(model.count, -1) for a in (model.covariances, model.precisions)
    )
    expected_fit = model.log_peaks[large] - covariances @ precisions[large].T / 2
    target = large[expected_fit.argmax(axis=1)]
    target[large] = large
    return np.asarray(target[components])


def fitting_mixture(prior: Prior, window: Shape) -> Mixture:
    """Return the prior of the top left ``window`` of its patches, less that window's mean."""
    kept = np.arange(prior.patch_size**2).reshape(prior.patch_size, -1)[: window[0], : window[1]]
    centre = np.eye(kept.size) - mean_projector(kept.size, 1)
    covariances = centre @ prior.covariances[:, kept.reshape(-1, 1), kept.ravel()] @ centre
    # Rounding in a stored covariance must not outweigh the noise that is added to it.
    rounding = 1e-5 * np.trace(prior.covariances, axis1=1, axis2=2)[:, None, None]
    means = np.zeros((prior.components, kept.size))
    return Mixture(prior.weights.astype(float), means, covariances + rounding * np.eye(kept.size))


class Classifier:
    """Labels blocks of one shape by their grey planes, so that one prior serves 3-D and RGB too.

    ``deviation`` is how far the blocks may stray from a clean image.
    """

    def __init__(self, prior: Prior, block: Shape, deviation: float, work: Work) -> None:
        window = tuple(min(prior.patch_size, length) for length in block[2:])
        self._grid = PatchGrid((1, *block[1:]), (1, *window))
        noise = deviation**2 * np.eye(self._grid.size)
        self.model = NoisyMixture(fitting_mixture(prior, window), noise, work)

    def label(self, image: Floats, work: Work) -> Array:
        """Return the (Z, Y, X) components, from 1."""
        grey, corners = image.mean(axis=0), self._grid.corners()
        step = min(2 * BATCH_PRODUCTS // (self.model.count * self.model.size**2), 4096)

        def likeliest(start: int) -> Array:
            patches = take(self._grid, grey, corners[start : start + step])
            remove_means(patches, 1)
            return self.model.likeliest(patches)

        components = work.map(likeliest, range(0, len(corners), step))
        return label_pixels(self._grid, np.concatenate(components))


class LowRank(NamedTuple):
    """Classes of patches after shrinkage.

    Attributes
    ----------
    patches : (classes, longest, d)
    factors : (classes, d)
        What each singular value was multiplied by.
    signal : (classes, d)
        The variance left along each direction.
    directions : (classes, d, d)
        The right singular vectors, as columns.
    """

    patches: Floats
    factors: Floats
    signal: Floats
    directions: Floats


def shrink(stacks: Floats, counts: Ints, thresholds: Floats) -> LowRank:
    """Centre each stack, and turn its singular values s into ``sqrt(s**2 - count * threshold)``.

    Only the first ``count`` rows of a stack are its patches. Values that are too small become 0.
    """
    used = (np.arange(stacks.shape[1]) < counts[:, None])[:, :, None]
    centred = stacks - (used / counts[:, None, None]).astype(stacks.dtype).mT @ stacks
    centred[~used[..., 0]] = 0
    exact = centred.astype(float)
    values, directions = eigen(exact.mT @ exact)
    values /= counts[:, None]
    signal = np.maximum(values - thresholds[:, None].astype(np.float32), 0)
    factors = np.sqrt(signal / np.maximum(values, 1e-30))
    # By what is removed, so that rounding in the strong directions does not matter.
    removal = (directions * (1 - factors[:, None, :])) @ directions.transpose(0, 2, 1)
    return LowRank(stacks - centred @ removal, factors, signal, directions)


def rank_weights(factors: Floats, counts: Ints) -> Floats:
    """Return ``1 - rank / count``, and ``1 / count`` at full rank."""
    return np.asarray(np.maximum(counts - np.count_nonzero(factors, axis=1), 1) / counts)


def noise_weights(factors: Floats) -> Floats:
    """Return the inverse of the noise that passes: the rank, counting faint directions less."""
    return np.asarray(1 / (1 + np.sum(factors**2, axis=1)))
