"""Whether the errors of changes and ratios hold, for bright and dim cells that may move."""

import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_gmm_restore as gr

from .common import table

SIDE, STEP, FRAMES, BASELINE, BACKGROUND = 240, 24, 24, 8, 10


def score(photons, radius, motion):
    """The first channel changes, and the second is steady."""
    rng = np.random.default_rng(0)
    y, x = np.indices((SIDE, SIDE)) % STEP - STEP // 2
    labels, count = ndimage.label(np.hypot(y, x) < radius)
    heights = photons * rng.uniform(0.7, 1.3, (2, 1, count))
    changes = np.zeros((2, FRAMES, count))
    changes[0, BASELINE:] = rng.uniform(-0.3, 1.5, (FRAMES - BASELINE, count))
    moves = np.cumsum(rng.normal(0, motion, (FRAMES, 2)), axis=0)
    light = np.zeros((FRAMES, 2, SIDE, SIDE))
    for c, t in np.ndindex(2, FRAMES):
        cells = ndimage.gaussian_filter(np.r_[0, heights[c, 0] * (1 + changes[c, t])][labels], 1)
        light[t, c] = ndimage.shift(cells, moves[t] - moves[0], mode="grid-wrap")
    movie = 100 + 2 * rng.poisson(BACKGROUND + light.clip(0)) + rng.normal(0, 3, light.shape)
    asked = {"axes": "TCYX", "background": "ring", "baseline": BASELINE, "ratio": (0, 1)}
    shares = []
    for follow in (True, False)[: 1 + bool(motion)]:
        found = gr.measure_objects(movie, labels, quality="fast", follow_motion=follow, **asked)
        rows = (found["c"] == 0) & ~found["at_border"]
        at = found["t"][rows], found["label"][rows] - 1
        truths = {"change": changes[0], "ratio": heights[0] * (1 + changes[0]) / heights[1]}
        for name, truth in truths.items():
            inside = abs(found[name][rows] - truth[at]) < 1.96 * found[f"{name}_error"][rows]
            shares.append(f"{100 * inside.mean():.0f}")
        if follow:
            shares.append(f"{100 * np.isinf(found['ratio_error'][rows]).mean():.0f}")
    return [*shares[:3], " / ".join(shares[3:])]


def run(data: Path) -> None:
    warnings.simplefilter("ignore")
    cases = {
        "50 photons, radius 6": (50, 6, 0),
        "5 photons, radius 6": (5, 6, 0),
        "3 photons, radius 3": (3, 3, 0),
        "5 photons, radius 6, moving": (5, 6, 1),
        "20 photons, radius 6, moving": (20, 6, 1),
        "200 photons, radius 6, moving": (200, 6, 1),
    }
    header = [
        "Cells, over 10 photons",
        "Change",
        "Ratio",
        "Endless errors of ratios",
        "If outlines stayed",
    ]
    rows = ([name, *score(*case)] for name, case in cases.items())
    table("Per cent of 95 % intervals that hold the truth", header, rows)
