"""`Linc` beside the paper's Tables III and IV, its speed, and zoom."""

from pathlib import Path

import numpy as np

import napari_gmm_restore as gr

from . import common

TABLE_III_IMAGES = ("cameraman", "house", "peppers", "barbara", "lena", "boat", "couple")
TABLE_III = {
    10: (34.07, 36.76, 34.63, 35.05, 35.87, 33.78, 33.88),
    20: (30.36, 33.93, 31.28, 32.04, 33.09, 30.72, 30.61),
    25: (29.22, 33.07, 30.13, 31.00, 32.17, 29.81, 29.65),
    30: (28.44, 32.23, 29.46, 30.13, 31.48, 28.93, 28.83),
    50: (26.35, 30.04, 26.86, 27.42, 29.04, 26.69, 26.32),
    100: (23.28, 25.99, 23.26, 23.38, 25.81, 23.59, 23.10),
}
TABLE_IV_IMAGES = ("barbara", "lena", "house", "boat")
TABLE_IV = {
    80: (43.92, 43.60, 45.21, 40.70),
    50: (37.48, 37.98, 39.43, 34.58),
    30: (33.68, 34.53, 35.16, 30.81),
}


def _row(label: int, ours: list[float], paper: tuple[float, ...]) -> list:
    pairs = [f"{a:.2f} ({b:.2f})" for a, b in zip(ours, paper, strict=True)]
    return [label, *pairs, np.mean(ours), np.mean(paper)]


def run(data: Path) -> None:
    images, paper = common.set12(data), gr.Linc.paper()

    def score(name: str, sigma: float, percent_kept: int, method) -> float:
        clean = images[name]
        mask = common.missing(clean.shape, percent_kept / 100)
        result = gr.restore(common.noisy(clean, sigma), mask, method=method, noise=sigma)
        return common.psnr(result.image, clean)

    common.table(
        "linc, Table III: `Linc.paper()`, with the paper in brackets (target: within 0.15 dB)",
        ["Sigma", *TABLE_III_IMAGES, "Mean", "Paper"],
        (
            _row(sigma, [score(name, sigma, 100, paper) for name in TABLE_III_IMAGES], published)
            for sigma, published in TABLE_III.items()
        ),
    )
    common.table(
        'linc, Table IV: inpainting with `method="linc"` (target: at or above the paper)',
        ["% kept", *TABLE_IV_IMAGES, "Mean", "Paper"],
        (
            _row(kept, [score(name, 0, kept, "linc") for name in TABLE_IV_IMAGES], published)
            for kept, published in TABLE_IV.items()
        ),
    )
    house = images["house"]
    _, peer = common.timed(lambda: common.bm3d(common.noisy(house, 25), 25))
    _, own = common.timed(lambda: score("house", 25, 100, paper))
    zoomed = common.psnr(gr.zoom(house[::2, ::2], 2).image, house)
    common.table(
        "linc on house",
        ["Measure", "Ours", "Target"],
        [
            ["Time of the paper's 12 iterations over bm3d's", own / peer, "at most 1"],
            ["PSNR of 2x zoom (the paper's 45.86 does not reproduce)", zoomed, "at least 33.0"],
        ],
    )
