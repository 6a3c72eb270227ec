"""Painted strokes: the fill beside its peers, and how often the variance covers the truth."""

from pathlib import Path

import numpy as np
from skimage.restoration import inpaint_biharmonic

import napari_gmm_restore as gr

from . import common

TARGETS = {5: 28.8, 15: 23.3}
QUALITIES = ("fast", "balanced", "best")
SIGMA = 15


def fsr(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    import cv2  # a peer only: opencv-contrib-python-headless

    filled = np.zeros(image.shape, np.uint8)
    seen = np.where(mask, 0, image).astype(np.uint8)
    cv2.xphoto.inpaint(seen, np.uint8(255) * ~mask, filled, cv2.xphoto.INPAINT_FSR_FAST)
    return filled


def compare(clean: np.ndarray, mask: np.ndarray) -> list[tuple[float, float]]:
    """Return the PSNR and the seconds of both peers and of each quality."""
    hidden = np.where(mask, 0, clean)
    fills = [lambda: inpaint_biharmonic(hidden, mask), lambda: fsr(hidden, mask)]
    fills += [lambda q=q: gr.restore(hidden, mask, noise=0, quality=q).image for q in QUALITIES]
    return [(common.psnr(fill, clean, mask), time) for fill, time in map(common.timed, fills)]


def coverage(clean: np.ndarray, mask: np.ndarray, sigma: float) -> str:
    result = gr.restore(common.noisy(clean, sigma), mask, noise=sigma)
    ratio, covered = common.calibration((result.image - clean)[mask] ** 2, result.variance[mask])
    return f"{covered:.1f}% ({ratio:.2f})"


def run(data: Path) -> None:
    images = common.hole_set(data)
    masks = {w: common.read(data / "masks" / f"strokes-{w}px.png") > 0 for w in TARGETS}
    gr.restore(images["house"], masks[5], noise=0)  # compile before timing
    for width, mask in masks.items():
        scores = np.array([compare(clean, mask) for clean in images.values()])
        psnr, seconds = scores[..., 0], scores[..., 1]
        rows = [[name, *row] for name, row in zip(images, psnr, strict=True)]
        common.table(
            f"PSNR inside {width}-pixel strokes, noiseless (target {TARGETS[width]} dB)",
            ["image", "biharmonic", "OpenCV FSR_FAST", *QUALITIES],
            [*rows, ["mean", *psnr.mean(axis=0)], ["seconds", *seconds.mean(axis=0)]],
        )
    kinds = {f"{width} px": mask for width, mask in masks.items()}
    kinds["half missing"] = common.missing(masks[5].shape, 0.5)
    cases = [(kind, sigma) for sigma in (0, SIGMA) for kind in kinds]
    common.table(
        "Filled pixels within the 95 % interval (target 85 to 99 %), and error over variance",
        ["image", *(f"{kind}, sigma {sigma}" for kind, sigma in cases)],
        (
            [name, *(coverage(clean, kinds[kind], sigma) for kind, sigma in cases)]
            for name, clean in images.items()
        ),
    )
