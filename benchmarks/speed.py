"""Quality and time of the three presets beside bm3d: whole warm calls, on the same cores."""

from functools import partial
from pathlib import Path

import numpy as np
from skimage.restoration import denoise_nl_means

import napari_gmm_restore as gr

from . import common
from .holes import fsr

TARGETS = {"fast": "-0.6 dB, 20 x", "balanced": "0 dB, 5 x (aim 10 x)", "best": "+0.3 dB, 0.5 x"}
PLOT = Path(__file__).parents[1] / "docs" / "images" / "quality-time.png"


def _ours(noisy: np.ndarray, sigma: float | None, quality: str) -> np.ndarray:
    return gr.restore(noisy, noise=sigma, quality=quality).image


def _nl_means(noisy: np.ndarray, sigma: float) -> np.ndarray:
    return denoise_nl_means(noisy, 5, 6, h=0.6 * sigma, sigma=sigma)


def _measure(images: list[np.ndarray], sigma: float, ways: dict) -> dict[str, np.ndarray]:
    """Return each way's mean PSNR and seconds. Ways alternate, so that drift hits all alike."""
    figures: dict[str, list] = {name: [] for name in ways}
    for clean in images:
        for name, way in ways.items():
            result, seconds = common.timed(partial(way, common.noisy(clean, sigma), sigma))
            figures[name].append((common.psnr(result, clean), seconds))
    return {name: np.mean(pairs, axis=0) for name, pairs in figures.items()}


def _plot(figures: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    points = {name: (s / figures["bm3d"][1], psnr) for name, (psnr, s) in figures.items()}
    axes.plot(*zip(*(points[name] for name in TARGETS), strict=True), "o-")
    axes.plot(*zip(points["bm3d"], points["NL-means"], strict=True), "s", color="grey")
    for name in (*TARGETS, "bm3d", "NL-means"):
        axes.annotate(name, points[name], (0, 7), textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="Time, relative to bm3d", ylabel="PSNR on Set12 at sigma 25 (dB)")
    axes.margins(0.12)
    figure.savefig(PLOT, dpi=110)


def _inpainting(images: list[np.ndarray]) -> None:
    mask = common.missing((256, 256), 0.5)
    ways = {
        "OpenCV FSR_FAST": lambda image, _: fsr(image, mask),
        "balanced": lambda image, _: gr.restore(image * ~mask, mask, noise=0).image,
    }
    figures = _measure([image for image in images if image.shape == mask.shape], 0, ways)
    peer = figures["OpenCV FSR_FAST"]
    common.table(
        "Half the pixels missing, on the seven small images (target: +1.5 dB, and no slower)",
        ["Method", "PSNR", "Against FSR", "Speed against FSR"],
        ([name, psnr, psnr - peer[0], peer[1] / s] for name, (psnr, s) in figures.items()),
    )


def run(data: Path) -> None:
    images = list(common.set12(data).values())
    ways = {"bm3d": common.bm3d, "NL-means": _nl_means}
    ways |= {quality: partial(_ours, quality=quality) for quality in TARGETS}
    ways["balanced, blind"] = lambda noisy, _: _ours(noisy, None, "balanced")
    _measure([images[0][:96, :96]], 25, ways)
    figures = {sigma: _measure(images, sigma, ways) for sigma in (15, 25, 50)}
    common.table(
        "Set12",
        ["Sigma", "Method", "PSNR", "Against bm3d", "Speed against bm3d", "Target"],
        (
            [sigma, name, psnr, f"{psnr - each['bm3d'][0]:+.2f}", each["bm3d"][1] / s, target]
            for sigma, each in figures.items()
            for name, (psnr, s) in each.items()
            for target in [TARGETS.get(name, "")]
        ),
    )
    common.table(
        "The price of estimating the noise, for balanced",
        ["Sigma", "PSNR lost (at most 0.1 at sigma 25)", "Time added, % (at most 25)"],
        (
            [sigma, given[0] - blind[0], f"{100 * (blind[1] / given[1] - 1):.0f}"]
            for sigma, each in figures.items()
            for given, blind in [(each["balanced"], each["balanced, blind"])]
        ),
    )
    _plot(figures[25])
    _inpainting(images)
