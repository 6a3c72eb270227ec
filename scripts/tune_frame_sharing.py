"""Score the constants of frame sharing at half and twice their values.

usage: python -m scripts.tune_frame_sharing DATA

Each was set where its neighbours gain on one series only what they lose on another. Only frames
1, 4 and 7 are scored, at one noise level; other frames, levels and the phantom are left for tests.
"""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

import napari_gmm_restore as gr
from benchmarks import common, time_lapse
from napari_gmm_restore.inference.frames import merging, motion
from napari_gmm_restore.inference.frames import merging as agreement
from napari_gmm_restore.inference.frames import motion as trajectories
from napari_gmm_restore.inference.frames.neighbours import frames_around
from napari_gmm_restore.inference.frames.sharing import share
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors.pipeline import pilot
from napari_gmm_restore.support.work import Work

SIGMA, SCORED = 40, [1, 4, 7]
CONSTANTS = {
    agreement: ("_DETAIL", "_GLOW", "_SCENE", "_ACTIVE"),
    merging: ("_SIGNIFICANT", "_MARGIN"),
    motion: ("_BACKGROUND", "_DISTRUST", "_MOMENTUM"),
    trajectories: ("_POOLING", "_AMPLE_PRECISION", "_LARGEST_VARIANCE"),
}


def score(clean: np.ndarray) -> float:
    blocks = common.noisy(clean, SIGMA).astype(np.float32)[:, None, None]
    frames = [Measurement(b, np.ones(b.shape, bool), (gr.NoiseModel(SIGMA),)) for b in blocks]
    windows = ({k - t: frames[k] for k in frames_around(t, len(frames))} for t in SCORED)
    results = [pilot(share(window, 1, Work()).measurement, Work())[0, 0] for window in windows]
    return common.psnr(np.array(results), clean[SCORED])


def scaled(name: str, value: float | agreement.Comparison, factor: float) -> object:
    if isinstance(value, agreement.Comparison):
        return value._replace(steepness=factor * value.steepness)
    return 1 + factor * (value - 1) if name in ("_SIGNIFICANT", "_MARGIN") else factor * value


def main(data: Path) -> None:
    series, images = time_lapse.moving_series(data), common.hole_set(data)
    actin = images["Confocal_BPAE_G"]
    series["Warped phantom"] = time_lapse.warped(images["Confocal_MICE"], 12, 144)
    series["Still"] = np.array([actin[48:208, 48:208]] * 10)
    series["Cuts"] = np.array([np.rot90(actin, k)[40:200, 10 * k : 10 * k + 160] for k in range(8)])
    rows = [["As set", *map(score, series.values())]]
    for module, names in CONSTANTS.items():
        for name in names:
            for factor in (0.5, 2):
                with patch.object(module, name, scaled(name, getattr(module, name), factor)):
                    rows.append([f"{name} x {factor}", *map(score, series.values())])
    common.table("PSNR (dB)", ["Constant", *series], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
