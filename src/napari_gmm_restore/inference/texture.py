"""Texture classes: a small Gaussian mixture of patches, for methods without components.

A patch stands on each cell, less its mean, so brightness plays no part. Neighbouring patches share
a component, since a single one says little of its texture. The mixture is fitted to the data with
their noise taken out of its covariances, and so does not depend on the method. Direction counts
only where a region is oriented throughout, or the rim of a round cell would be cut into sectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..kernels.cells import CELL, weighted_sum, whole_cells
from ..kernels.reduced import cosines_of
from ..kernels.smoothing import blur
from ..measurement.noise.spectrum import patch_correlation
from ..measurement.observed import Measurement
from ..support.arrays import Array, Flags, Floats

# Choices: as many colours as the eye follows, and steps after which they hardly move.
_CLASSES, _STEPS = 6, 5
# Choices: a patch's side, and the highest order of its cosines. Finer ones hold mostly noise.
_SIDE, _ORDER = 8, 3
_ORDERS = [(i, j) for i in range(_ORDER + 1) for j in range(_ORDER + 1 - i)][1:]
# Choices: the side of a square whose patches share a component in the fit, and how many are read.
_SQUARE, _SQUARES = 20, 400
# Choices: the reach of a patch's vote in cells, and its greatest weight, or an edge would claim
# the calm around it.
_REACH, _VOTE = 1.2, 3.0
# Choices: the side of the region around a square that must be oriented, and the share of its
# covariance that its typical patch must have along one direction. Fibres have 0.4, and edges 0.
_REGION, _ORIENTED = 40, 0.2
_LEAST = 1.0  # Choice: a variance that is no texture on the scale of 0 to 255, even without noise.


class Textures(NamedTuple):
    """The covariances of the patches in some squares, and of their noise, in the image's units."""

    clean: Floats
    noise: Floats

    @classmethod
    def of(cls, blocks: Sequence[Measurement], unit: float, share: float) -> Textures:
        """Sample the blocks that stand for a ``share`` of a channel."""
        parts = [_squares(block, int(share * _SQUARES / len(blocks)) + 1) for block in blocks]
        grey, variance, oriented = (np.concatenate(part) for part in zip(*parts, strict=True))
        patches = _patches(grey).reshape(len(grey), -1, _cosines().shape[1])
        seen = patches.transpose(0, 2, 1) @ patches / patches.shape[1]
        shape = _cosines().T @ patch_correlation(blocks[0].noise[0], _SIDE, _SIDE) @ _cosines()
        usual = variance.mean() * shape + _LEAST * np.eye(len(shape))
        clean = seen - variance[:, None, None] * shape
        clean[~oriented] = _isotropic(clean[~oriented])
        return cls(unit**2 * clean, unit**2 * usual)


@dataclass(frozen=True, eq=False)
class TextureClasses:
    """The components from flat to textured, seen through the channel's usual ``noise``."""

    covariances: Floats
    noise: Floats

    @classmethod
    def fit(cls, parts: Sequence[Textures]) -> TextureClasses:
        """Take EM steps. A component starts from the squares that the others explain worst."""
        noise = sorted((part.noise for part in parts), key=np.trace)[(len(parts) - 1) // 2]
        colour = np.linalg.cholesky(noise)
        whiten = np.linalg.inv(colour)
        clean = whiten @ np.concatenate([part.clean for part in parts]) @ whiten.T
        owners = _first_classes(np.log1p(np.maximum(np.einsum("nii->ni", clean), 0)))
        flat, size = clean.reshape(len(clean), -1), len(noise)
        for _ in range(_STEPS):
            members = owners == np.unique(owners)[:, None]
            means = members @ flat / members.sum(axis=1, keepdims=True)
            values, vectors = np.linalg.eigh(means.reshape(-1, size, size))
            values = np.maximum(values, 0) + 1
            precisions = vectors / values[:, None] @ vectors.transpose(0, 2, 1)
            fixed = np.sum(np.log(values) + 1 / values, axis=1)
            owners = np.argmin(flat @ precisions.reshape(len(values), -1).T + fixed, axis=1)
        factors = (colour @ (vectors * np.sqrt(values)[:, None]))[np.argsort(values.sum(axis=1))]
        return cls(factors @ factors.transpose(0, 2, 1), noise)

    def label(self, image: Floats, unit: float, *, noisy: bool = False) -> Array:
        """Return the class, from 1, of each (Z, Y, X) position of a block in steps of ``unit``."""
        grey = whole_cells(image.mean(axis=0))
        margin = [(0, 0), *[((_SIDE - CELL) // 2,) * 2] * 2]
        patches = _patches(np.pad(grey, margin, "symmetric"))
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariances))
        costs = np.linalg.slogdet(self.covariances)[1]
        if not noisy:  # as it would be on average, had it kept its noise
            costs += np.einsum("kij,jl,kil->k", whiten, self.noise, whiten)
        white = (unit * whiten).astype(np.float32) @ patches.reshape(-1, len(self.noise)).T
        costs = np.einsum("kin,kin->kn", white, white) + (costs - costs.min()).astype("f4")[:, None]
        votes = np.fmin(costs - costs.min(axis=0), 2 * _VOTE).reshape(-1, *patches.shape[:3])
        ones, labels = np.ones((1, *grey.shape), np.float32), np.ones(grey.shape, np.uint8)
        least = np.full(grey.shape, np.inf, np.float32)
        for label, cells in enumerate(blur(votes, _REACH), 1):
            cost = weighted_sum(cells[None], ones)
            np.maximum(labels, (cost < least).view(np.uint8) * np.uint8(label), out=labels)
            np.minimum(least, cost, out=least)
        return labels[tuple(map(slice, image.shape[1:]))].astype(np.uint16)


@cache
def _cosines() -> Floats:
    """Return the orthonormal cosines of a patch as columns, without the constant one."""
    waves = cosines_of(_SIDE)
    return np.array([np.kron(waves[i], waves[j]) for i, j in _ORDERS], np.float32).T


def _patches(planes: Floats, step: int = CELL) -> Floats:
    """Return the cosine coefficients of a patch at every ``step``-th row and column."""
    windows = sliding_window_view(planes, (_SIDE, _SIDE), (1, 2))[:, ::step, ::step]
    return np.asarray(windows.reshape(-1, _SIDE**2) @ _cosines()).reshape(*windows.shape[:3], -1)


def _squares(block: Measurement, count: int) -> tuple[Floats, Floats, Flags]:
    """Return grey squares from all over a block, their noise variance, and which are oriented."""
    depth, *sides = block.values.shape[1:]
    grid = (depth, *(max(n // _SQUARE, 1) for n in sides))
    z, *corners = np.unravel_index(
        np.random.default_rng(0).permutation(np.prod(grid))[:count], grid
    )

    def cut(values: Array, side: int = _SQUARE) -> Array:
        short = [(0, 0)] * 2 + [(0, max(side - n, 0)) for n in sides]
        values = np.pad(values, short, "symmetric") if np.any(short) else values
        every = sliding_window_view(values, (side, side), (2, 3))
        starts = np.multiply(corners, _SQUARE) - (side - _SQUARE) // 2
        y, x = starts.clip(0, np.array(every.shape[2:4])[:, None] - 1)
        return np.asarray(every[:, z, y, x])

    squares = block.rearranged(cut)
    variance = squares.noise_variance(squares.values).mean(axis=(0, 2, 3)) / len(squares.values)
    return (
        squares.values.mean(axis=0),
        variance,
        _is_oriented(cut(block.values, _REGION).mean(axis=0)),
    )


def _is_oriented(regions: Floats) -> Flags:
    """Tell where most patches share a direction. Along an edge, only those on it do."""
    patches = _patches(regions, _SIDE).reshape(len(regions), -1, len(_ORDERS))
    covariance = patches.transpose(0, 2, 1) @ patches / patches.shape[1]
    along = np.sum(patches @ (covariance - _isotropic(covariance)) * patches, axis=2)
    return np.asarray(np.median(along, axis=1) > _ORIENTED * np.sum(covariance**2, axis=(1, 2)))


def _isotropic(covariances: Floats) -> Floats:
    """Spread the variance of each order of cosines evenly over its directions."""
    alike = np.equal.outer(*[np.sum(_ORDERS, axis=1)] * 2)
    variances = np.einsum("nii->ni", covariances) @ (alike / alike.sum(axis=0))
    return np.asarray(variances[:, None] * np.eye(len(alike)), covariances.dtype)


def _first_classes(points: Floats) -> Array:
    """Halve the most scattered class along its main axis, until there are enough."""
    owners = np.zeros(len(points), int)
    for new in range(1, _CLASSES):
        parts = [points[owners == old] for old in range(new)]
        widest = np.argmax([len(part) and len(part) * part.var(axis=0).sum() for part in parts])
        centred = parts[widest] - parts[widest].mean(axis=0)
        upper = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 1e-6
        owners[np.flatnonzero(owners == widest)[upper]] = new
    return owners
