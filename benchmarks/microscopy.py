"""Real confocal, two-photon and widefield frames, restored blind."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_nl_means

import napari_gmm_restore as gr

from . import common

QUALITIES = ("fast", "balanced", "best")


def run(data: Path, qualities: tuple[str, ...] = QUALITIES) -> None:
    rows = []
    for name, (raw, reference) in common.fmd(data).items():
        widths = np.arange(0.4, 8, 0.1)
        blur = max(common.psnr(gaussian_filter(raw, width), reference) for width in widths)
        results = {quality: gr.restore(raw, quality=quality) for quality in qualities}
        sigma = results["balanced"].noise.sigma
        means = denoise_nl_means(raw, 5, 6, h=0.8 * sigma, sigma=sigma)
        scores = {q: common.psnr(result.image, reference) for q, result in results.items()}
        drift = 100 * abs(results["balanced"].image.mean() / raw.mean() - 1)
        peers = [common.psnr(raw, reference), common.psnr(means, reference), blur]
        rows.append([name, *peers, *scores.values(), scores["balanced"] - blur, drift])
    rows.append(["**Mean** (balanced: at least 34.7)", *np.mean([r[1:] for r in rows], axis=0)])
    common.table(
        "FMD frames, blind, PSNR in dB",
        [
            "Frame",
            "Raw",
            "NL-means, our sigma",
            "Best blur",
            *qualities,
            "balanced minus blur (at least -0.2)",
            "Change of mean, % (at most 1)",
        ],
        rows,
    )
