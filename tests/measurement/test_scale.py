import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.reader import Block
from napari_gmm_restore.measurement.scale import Scale


@pytest.mark.parametrize("falls", [False, True])
def test_the_measurement_carries_a_curved_law_and_its_field(falls):
    levels = np.linspace(100, 900, 9)
    variances = (levels[::-1] if falls else levels) ** 2 / 1000
    model = gr.NoiseModel(curve=tuple(zip(levels, variances, strict=True)), mean_intensity=500)
    values = np.tile(np.linspace(100, 900, 200), (1, 1, 16, 1))
    block, factors = Block(values, values > 0, values, False), 1 + values / 900
    scale = Scale.fit([block], (model,), 1.0, 0)
    measurement = scale.describe(block, factors=factors)
    np.testing.assert_allclose(scale.origin + scale.unit * measurement.values, values, rtol=1e-5)
    assert np.ptp(measurement.values) == pytest.approx(255, rel=0.03)
    found = measurement.noise_variance(measurement.values) * scale.unit**2
    np.testing.assert_allclose(found, model.variance(values) * factors, rtol=0.1, atol=3)
