"""What each network is fed on one fixed image. If that drifts, its weights are out of date."""

from collections import defaultdict
from unittest import mock

import numpy as np
from scipy import ndimage
from skimage import data

import napari_gmm_restore as gr
from napari_gmm_restore.learned import network
from napari_gmm_restore.priors.auto import QUALITIES

FILE_OF = {"cell": "noise", "image": "noise", "blend": "blend"}


def fixed_image() -> np.ndarray:
    """Shot noise that a slow amplifier has smeared along the rows."""
    counts = np.random.default_rng(0).poisson(data.coins()[100:196, 100:196] / 4)
    return ndimage.gaussian_filter1d(counts.astype(float), 0.5)


def recorded_inputs() -> dict[str, dict[str, list[float]]]:
    """Return the mean and the deviation of each feature, by the file of its network."""
    seen, forward = defaultdict(lambda: defaultdict(list)), network.forward

    def watched(weights, name, features, shared):
        for feature, values in (features | shared).items():
            label = f"{quality}: {feature}" if name == "blend" else f"{name}: {feature}"
            seen[FILE_OF[name]][label].append(np.ravel(values))
        return forward(weights, name, features, shared)

    with mock.patch.object(network, "forward", watched):
        for quality in QUALITIES:
            gr.restore(fixed_image(), quality=quality, workers=1)
    return {
        file: {
            label: [round(float(each(np.concatenate(parts))), 3) for each in (np.mean, np.std)]
            for label, parts in features.items()
        }
        for file, features in seen.items()
    }
