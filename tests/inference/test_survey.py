import dask.array as da
import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers.solver import Solver


@pytest.mark.parametrize(("frames", "count"), [(12, 3), (60, 5)])
def test_trials_take_a_twelfth_of_a_series_and_span_its_contrast(frames, count, monkeypatch):
    contrasts, fit = [], Solver.fit

    def counted(settings, excerpts, trials, work):
        contrasts.extend(each.values.std() / excerpts[0].values.std() for each in trials)
        return fit(settings, excerpts, trials, work)

    monkeypatch.setattr(Solver, "fit", counted)
    series = np.multiply.outer(np.arange(1, frames + 1), np.add.outer(np.arange(16), np.arange(16)))
    gr.restore(da.from_array(series), noise=1, quality="fast")
    np.testing.assert_allclose(contrasts, np.linspace(1, frames, count), atol=0.51)
