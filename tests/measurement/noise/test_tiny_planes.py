import numpy as np

import napari_gmm_restore as gr


def test_a_mixture_of_levels_is_not_taken_for_a_curved_law():
    sigmas = np.where(np.arange(140) < 70, 2.0, 8.0)
    series = 100 + np.random.default_rng(0).normal(size=(140, 32, 32)) * sigmas[:, None, None]
    planes = gr.estimate_noise(series, axes="TYX").planes
    np.testing.assert_allclose([plane.sigma for plane in planes], sigmas, rtol=0.05)
    assert not any(plane.curve for plane in planes)
