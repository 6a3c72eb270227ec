import dask.array as da
import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers.direct import Denoiser


@pytest.mark.parametrize(("psf", "pilots"), [(None, 0), (gr.Psf.gaussian(1), 3)])
def test_fitting_denoises_only_what_a_blur_needs_and_no_plane_twice(psf, pilots, monkeypatch):
    denoised, solve = [], Denoiser.solve
    monkeypatch.setattr(Denoiser, "solve", lambda *given: denoised.append(1) or solve(*given))
    series = np.random.default_rng(0).normal(100, 5, (12, 16, 16))
    result = gr.restore(da.from_array(series), noise=5, psf=psf, quality="fast")
    assert len(denoised) == pilots
    result.image.compute()
    assert len(denoised) == 12
