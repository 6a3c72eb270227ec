"""Refit the tuned constants of fills and methods: python scripts/fit_methods.py DATA [JOB ...]

One pass of coordinate search on the training images, from the committed values. A change must gain
0.02 dB to be kept. The hole set in the benchmarks' DATA folder is only scored, before and after.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gap_cases
import numpy as np
from gap_cases import common

import napari_gmm_restore as gr
from napari_gmm_restore.api import zooming
from napari_gmm_restore.inference.solvers.gaps import joint
from napari_gmm_restore.mixture import pooled
from napari_gmm_restore.priors import crf, kriging, pglr

LEAST_GAIN, FACTOR = 0.02, 1.4
# A constant: the module that holds it, or None for a parameter of the method, and its name.
Knob = tuple[Any, str]


def painted(method: Any, images: list[np.ndarray], quality: str = "balanced") -> list[float]:
    options = {"method": method, "noise": 0, "quality": quality, "workers": 1}
    pairs = gap_cases.painted(images)
    return [common.psnr(gr.restore(x, mask, **options).image, x, mask) for x, mask in pairs]


def whole(sigma: float, kept: float) -> Callable[[Any, list[np.ndarray]], list[float]]:
    def scores(method: Any, images: list[np.ndarray]) -> list[float]:
        mask = common.missing(images[0].shape, kept)
        options = {"method": method, "noise": sigma, "variance": "posterior", "workers": 1}
        results = (gr.restore(common.noisy(x, sigma), mask, **options).image for x in images)
        return list(map(common.psnr, results, images))

    return scores


def zoomed(method: Any, images: list[np.ndarray]) -> list[float]:
    zooming.ZOOMING = method
    return [common.psnr(gr.zoom(x[::2, ::2], 2, workers=1).image, x) for x in images]


def knobs(holder: Any, names: str) -> list[Knob]:
    return [(holder, name) for name in names.split()]


JOBS = {
    "kriging": (
        "auto",
        lambda method, images: painted(method, images, "fast"),
        knobs(kriging, "_FIRST_FLOOR _LAST_FLOOR _LEAST_POWER"),
    ),
    "groups": (
        "auto",
        painted,
        knobs(pooled, "LEVEL_POWER FILLED_WEIGHT FILLED_PENALTY SMOOTH_SHARE WHITE_SHARE RIDGE")
        + knobs(joint, "KNOWN_POWER STEP_SHARE"),
    ),
    "classes": ("pglr", painted, knobs(pooled, "TEMPERATURE")),
    "linc": (gr.Linc(), whole(25, 1), knobs(None, "iterations pilot_blur")),
    "linc-fill": (gr.Linc(), whole(0, 0.5), knobs(None, "anneal_start anneal_rate momentum")),
    "zoom": (zooming.ZOOMING, zoomed, knobs(None, "fill_group_size anneal_start anneal_rate")),
    "crf": (gr.Crf(), whole(25, 1), knobs(crf, "PILOT_TIE PILOT_PATCH")),
    "gmm": (gr.Gmm(), whole(25, 1), knobs(None, "flat_threshold")),
    "pglr": (
        gr.PgLr(),
        whole(25, 1),
        knobs(None, "class_size feedback strength") + knobs(pglr, "_PILOT_ERROR"),
    ),
}


def search(name: str, training: list[np.ndarray], unseen: list[np.ndarray]) -> None:
    method, scores, constants = JOBS[name]

    def turn(holder: Any, knob: str, value: float) -> None:
        nonlocal method
        if holder is None:
            method = dataclasses.replace(method, **{knob: value})
        else:
            setattr(holder, knob, value)

    before, first = np.mean(scores(method, unseen)), np.mean(scores(method, training))
    best, changed = first, {}
    for holder, knob in constants:
        start = kept = getattr(holder or method, knob)
        for value in (start * FACTOR, start / FACTOR):
            turn(holder, knob, value := type(start)(round(value, 4)))
            if (mean := np.mean(scores(method, training))) > best + LEAST_GAIN:
                best, kept, changed[knob] = mean, value, value
                break
        turn(holder, knob, kept)
    after = np.mean(scores(method, unseen)) if changed else before
    print(
        f"{name}: {changed or 'no change'}; training {first:.2f} to {best:.2f} dB, "
        f"held out {before:.2f} to {after:.2f} dB",
        flush=True,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The image looks noisy")
    images = gap_cases.training(), gap_cases.held_out(Path(sys.argv[1]))
    for job in sys.argv[2:] or JOBS:
        search(job, *images)
