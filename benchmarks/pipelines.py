"""Frames that went through processing which the networks have never met, restored blind."""

import warnings
from collections.abc import Callable
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from scipy import ndimage, signal
from skimage import exposure, restoration, transform

import napari_gmm_restore as gr

from . import common

SIDE, TRIALS = 192, 20
Y, X = np.indices((SIDE, SIDE))
# A pipeline is given the light, and a camera that it may use more than once.
Camera = Callable[[np.ndarray], np.ndarray]


def binned(light, camera, rng):
    return transform.downscale_local_mean(camera(light), 2)


def shifted_by_fourier(light, camera, rng):
    spectrum = ndimage.fourier_shift(np.fft.fft2(camera(light)), rng.uniform(0, 1, 2))
    return np.fft.ifft2(spectrum).real


def registered_mean(light, camera, rng):
    return np.mean(
        [ndimage.shift(camera(light / 3), rng.normal(0, 0.5, 2), order=1) for _ in "abc"], 0
    )


def deinterlaced(light, camera, rng):
    frame = camera(light)
    frame[1:-1:2] = (frame[:-2:2] + frame[2::2]) / 2
    return frame


def resonant_scan(light, camera, rng):
    """A sinusoidal sweep, resampled to even pixels."""
    reach = rng.uniform(0.6, 0.95)
    columns = (np.arcsin(reach * (2 * X / SIDE - 1)) / np.arcsin(reach) + 1) / 2 * (SIDE - 1)
    return ndimage.map_coordinates(camera(light), [Y, columns], order=1, mode="nearest")


def unwrapped(light, camera, rng):
    return transform.warp_polar(camera(light), radius=SIDE // 2, output_shape=(SIDE, SIDE // 2))


def deconvolved(light, camera, rng):
    psf = np.outer(*[signal.windows.gaussian(9, rng.uniform(0.8, 1.5))] * 2)
    wide = np.pad(camera(light).clip(0) + 1, 8, "symmetric")
    steps = int(rng.integers(2, 8))
    return restoration.richardson_lucy(wide, psf / psf.sum(), steps, clip=False)[8:-8, 8:-8]


def band_passed(light, camera, rng):
    frame = camera(light)
    fine, coarse = rng.uniform(0.4, 0.9), rng.uniform(3, 10)
    return ndimage.gaussian_filter(frame, fine) - ndimage.gaussian_filter(frame, coarse)


def unmixed(light, camera, rng):
    other, leak = np.rot90(light), rng.uniform(0.2, 0.7)
    return camera(light + leak * other) - leak * camera(other)


def dark_frame_removed(light, camera, rng):
    glow = light.mean() * rng.uniform(0.5, 4) * np.exp(-np.hypot(Y, X) / rng.uniform(30, 100))
    return camera(light + glow) - camera(glow)


def divided_by_a_reference(light, camera, rng):
    reference = 200 + 5 * ndimage.gaussian_filter(np.rot90(light), 3)
    return 100 * camera(light) / camera(reference)


def absorbance(light, camera, rng):
    lamp = 50 + 2 * light.max()
    return -np.log(camera(lamp * np.exp(-rng.uniform(0.5, 1.5) * light / light.max())) / lamp)


def equalised(light, camera, rng):
    shares, levels = exposure.cumulative_distribution(ndimage.gaussian_filter(light, 2), 16)
    frame = camera(light)
    return frame + np.ptp(light) * np.interp(frame, levels, shares) / 2


def destriped(light, camera, rng):
    frame = camera(light)
    return frame - frame.mean(axis=1, keepdims=True)


def blended_tiles(light, camera, rng):
    share = np.clip((X - rng.uniform(40, 110)) / rng.uniform(15, 50), 0, 1)
    return share * camera(light) + (1 - share) * camera(light)


def two_exposures(light, camera, rng):
    """A long exposure serves the dark parts, and a short one the bright."""
    factor = rng.uniform(2, 6)
    is_bright = ndimage.gaussian_filter(light, 2) > np.quantile(light, rng.uniform(0.5, 0.9))
    return np.where(is_bright, camera(light), camera(factor * light) / factor)


def hexagonal(light, camera, rng):
    frame = camera(light)
    return np.where(Y % 2, (frame + np.roll(frame, 1, 1)) / 2, frame)


def echoed(light, camera, rng):
    frame = camera(light)
    return frame + rng.uniform(0.15, 0.5) * np.roll(frame, rng.integers(2, 6), 1)


PIPELINES = (
    binned, shifted_by_fourier, registered_mean, deinterlaced, resonant_scan, unwrapped,
    deconvolved, band_passed, unmixed, dark_frame_removed, divided_by_a_reference, absorbance,
    equalised, destriped, blended_tiles, two_exposures, hexagonal, echoed,
)  # fmt: skip


def truth_and_frame(pipeline, scene: np.ndarray, seed: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The truth is what the pipeline makes of a camera without noise."""
    rng = np.random.default_rng(seed)
    top, left = rng.integers(np.subtract(scene.shape, SIDE))
    crop = ndimage.gaussian_filter(scene, rng.uniform(0.6, 1.2))[top:, left:][:SIDE, :SIDE]
    light = (crop - crop.min()) / np.ptp(crop) + rng.uniform(0.02, 0.3)
    light, read_noise = light * 15 * 40 ** rng.random(), rng.uniform(0.3, 2.5)
    cameras = np.copy, lambda mean: rng.normal(rng.poisson(mean), read_noise)
    truth, frame = (pipeline(light, each, np.random.default_rng([1, *seed])) for each in cameras)
    return truth, frame


def outcome(pipeline, scene: np.ndarray, seed: list[int]) -> tuple[float, bool, bool, bool]:
    """Return the lead over the best blur, and whether it is good, wrong, and has a caution."""
    truth, frame = truth_and_frame(pipeline, scene, seed)
    with warnings.catch_warnings(action="ignore"):
        result = gr.restore(frame, workers=1)
    widths = (0, 0.5, 0.7, 1, 1.4, 2, 2.8, 4)
    blurred = [common.psnr(ndimage.gaussian_filter(frame, width), truth) for width in widths]
    score = common.psnr(result.image, truth)
    covered = common.calibration((result.image - truth) ** 2, result.variance)[1]
    is_good = score > max(blurred) - 0.3 and covered >= 85
    is_wrong = score < blurred[0] - 0.1 or covered < 80
    return score - max(blurred), is_good, is_wrong, bool(result.cautions)


def run(data: Path, seed: int = 0) -> None:
    scenes = [reference for _, reference in common.fmd(data).values()]
    scenes += list(common.set12(data).values())[:4]
    jobs = [
        (pipeline, scenes[(number * TRIALS + trial) % len(scenes)], [seed, number, trial])
        for number, pipeline in enumerate(PIPELINES)
        for trial in range(TRIALS)
    ]
    with Pool() as pool:
        found = np.reshape(pool.starmap(outcome, jobs), (len(PIPELINES), TRIALS, -1))

    def row(name: str, trials: np.ndarray) -> list[object]:
        good, wrong, told = trials[:, 1:].T.astype(bool)
        return [name, np.median(trials[:, 0]), good.sum(), wrong.sum(), (good & told).sum()]

    names = (each.__name__.replace("_", " ").capitalize() for each in PIPELINES)
    rows = [*map(row, names, found), row(f"**All {len(jobs)}**", np.vstack(found))]
    header = ["Pipeline", "Median dB over the best blur", "Good", "Wrong", "Needless cautions"]
    common.table(f"{TRIALS} trials of each", header, rows)
