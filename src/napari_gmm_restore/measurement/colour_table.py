"""RGB samples that are one grey value through a colour table, and so share all their noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Flags, Floats
from ..support.conventions import ENOUGH

_LUMINANCE = np.array([0.3, 0.59, 0.11])  # Theory: ITU-R BT.601.
# Choices: knots that follow any smooth table, and three pixels for each.
_KNOTS, _LEAST_PIXELS = 64, 200
_LEAST_ON_TABLE = 0.95  # Choice: overlays cover less than the rest.
# Choice: the scatter about the table, over the steps along it. Real colour has far more.
_MOST_SCATTER = 0.12


@dataclass(frozen=True, eq=False)
class ColourTable:
    """``colours`` are ordered by ``keys = colours @ weights``. Samples are the last axis."""

    weights: Floats
    keys: Floats
    colours: Floats
    tolerance: float

    @property
    def greys(self) -> Floats:
        """The way along the table, as its fastest sample goes: tables advance at an even pace."""
        steps = np.abs(np.diff(self.colours, axis=0)).max(axis=1)
        return np.asarray(self.colours[0].max() + np.append(0, np.cumsum(steps)))

    def grey(self, rgb: Floats) -> Floats:
        keys = rgb @ self.weights
        return np.where(np.isfinite(keys), np.interp(keys, self.keys, self.greys), np.nan)

    def colour(self, grey: Floats) -> Floats:
        return np.stack([np.interp(grey, self.greys, each) for each in self.colours.T], axis=-1)

    def holds(self, rgb: Floats) -> Flags:
        """Tell the table's colours from those of a scale bar or label."""
        misses = np.abs(rgb - self.colour(self.grey(rgb))).max(axis=-1)
        return np.asarray(misses <= self.tolerance)


def find_colour_table(windows: list[Floats]) -> ColourTable | None:
    """Look in (Y, X, 3) windows, which are NaN where unknown. Plain grey needs no table."""
    here, beside, below = (
        np.concatenate([window[at].reshape(-1, 3) for window in windows])
        for at in (np.s_[:-1, :-1], np.s_[:-1, 1:], np.s_[1:, :-1])
    )
    every = here[np.isfinite(here).all(axis=1)]
    if (every == every[:, :1]).all():
        return None
    # Overlays are flat, and noise is not.
    varied = (here != beside).any(axis=1) & (here != below).any(axis=1)
    (places,) = np.nonzero(varied & np.isfinite(here + beside).all(axis=1))
    if len(places) < _LEAST_PIXELS:
        return None
    places = places[:: -(-len(places) // ENOUGH)]
    rgb, steps = here[places], (here - beside)[places]
    sizes = np.linalg.norm(steps, axis=1, keepdims=True)
    axis = np.linalg.eigh((steps / sizes).T @ (steps / sizes))[1][:, -1]
    candidates = (axis * axis[np.abs(axis).argmax()], _LUMINANCE, np.ones(3))
    tables = [table for weights in candidates if (table := _fitted(rgb, weights, every))]
    if not tables:
        return None
    table = max(tables, key=lambda each: round(each.holds(rgb).mean(), 3))
    if (held := table.holds(rgb)).mean() < _LEAST_ON_TABLE:
        return None
    misses = np.linalg.norm(rgb - table.colour(table.grey(rgb)), axis=1)
    return table if misses[held].mean() < _MOST_SCATTER * sizes[held].mean() else None


def _fitted(rgb: Floats, weights: Floats, every: Floats) -> ColourTable | None:
    grey = rgb @ weights
    low, high = np.quantile(grey, [0.001, 0.999])
    if high <= low:
        return None
    rounding = 1.0 if (rgb == rgb.round()).all() else 0.0
    tolerance = rounding + 0.012 * float(np.ptp(rgb, axis=0).max())
    bins = np.floor((grey - low) / (high - low) * _KNOTS).clip(-_KNOTS, 2 * _KNOTS)
    knots = []
    for number in np.unique(bins):
        members = rgb[bins == number]
        near = np.abs(members - np.median(members, axis=0)).max(axis=1) <= 2 * tolerance
        if near.sum() > 1:
            knots.append(members[near].mean(axis=0))
    if len(knots) < 3:
        return None
    # Beyond what was sampled the table runs straight on, as far as any sample's range allows.
    reach, ends = max(len(knots) // 8, 1), []
    for end, inner in ((knots[0], knots[reach]), (knots[-1], knots[-1 - reach])):
        onward = (end - inner) / abs((end - inner) @ weights) * (high - low)
        limits = min(every.min(), 0), 255 if rounding and every.max() <= 255 else np.inf
        ends.append([np.clip(end + share * onward, *limits) for share in np.arange(1, 17) / 4])
    colours = np.array([*ends[0], *knots, *ends[1]])
    keys, order = np.unique(colours @ weights, return_index=True)
    return ColourTable(weights, keys, colours[order], tolerance)
