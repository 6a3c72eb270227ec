"""Refit the tuned constants of fills and methods: python -m scripts.fit_methods DATA [JOB ...]

One pass of coordinate search on the training images, from the committed values. A change must gain
0.02 dB to be kept. The hole set in the benchmarks' DATA folder is only scored, before and after.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import napari_gmm_restore as gr
from benchmarks import common
from napari_gmm_restore.api import zooming
from napari_gmm_restore.mixture import pooled
from napari_gmm_restore.priors import crf, gmm, kriging, pglr

from . import gap_cases

LEAST_GAIN = 0.02
# The module that holds a constant, or None for a parameter of the method; its name; and the factor
# by which it is varied. Of a tuple, the last entry is varied.
Knob = tuple[Any, str, float]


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


def knobs(holder: Any, names: str, factor: float = 1.4) -> list[Knob]:
    return [(holder, name, factor) for name in names.split()]


JOBS = {
    "kriging": (
        "auto",
        lambda method, images: painted(method, images, "fast"),
        knobs(kriging, "_LAST_FLOOR _LEAST_POWER"),
    ),
    "groups": (
        "auto",
        painted,
        knobs(pooled, "LEVEL_POWER WHITE_SHARE RIDGE"),
    ),
    "classes": ("pglr", painted, knobs(pooled, "TEMPERATURE")),
    "linc": (gr.Linc(), whole(25, 1), knobs(None, "iterations pilot_blur")),
    "linc-fill": (gr.Linc(), whole(0, 0.5), knobs(None, "anneal_start anneal_rate momentum")),
    "zoom": (zooming.ZOOMING, zoomed, knobs(None, "fill_group_size anneal_start anneal_rate")),
    "crf": (gr.Crf(), whole(25, 1), knobs(crf, "PILOT_TIE PILOT_PATCH")),
    "gmm": (gr.Gmm(), whole(25, 1), knobs(None, "flat_threshold") + knobs(gmm, "_DEBIAS")),
    "pglr": (
        gr.PgLr(),
        whole(25, 1),
        knobs(None, "class_size feedback strength") + knobs(pglr, "_PILOT_ERROR"),
    ),
}


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return (*value[:-1], scaled(value[-1], factor))
    return type(value)(round(value * factor, 4))


def search(name: str, job: tuple, training: list[np.ndarray], unseen: list[np.ndarray]) -> None:
    method, scores, constants = job

    def turn(holder: Any, knob: str, value: float) -> None:
        nonlocal method
        if holder is None:
            method = dataclasses.replace(method, **{knob: value})
        else:
            setattr(holder, knob, value)

    before, first = np.mean(scores(method, unseen)), np.mean(scores(method, training))
    best, changed = first, {}
    for holder, knob, factor in constants:
        start = kept = getattr(holder or method, knob)
        for value in (scaled(start, factor), scaled(start, 1 / factor)):
            turn(holder, knob, value)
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
        search(job, JOBS[job], *images)
