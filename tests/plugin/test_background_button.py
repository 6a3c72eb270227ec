import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.inference.report import MARK_A_BACKGROUND
from napari_gmm_restore.measurement.noise.model import field_at
from napari_gmm_restore.runs.regions import for_region


def test_a_painted_background_gives_the_next_run_its_noise(viewer, panel, press):
    pixels = np.random.default_rng(0).normal(100, 5, (64, 64))
    image, tool = viewer.add_image(pixels, name="a"), panel.background
    assert tool.by_caution.native.isHidden()
    panel.report("", [f"Channel 0: {MARK_A_BACKGROUND}"])
    assert not tool.by_caution.native.isHidden()

    assert "holds no specimen" in press(panel, tool.by_caution)
    layer = viewer.layers["a background"]
    assert (layer.mode, tool.in_form.text) == ("paint", "Measure the noise there")
    assert "empty or too small" in press(panel, tool.by_caution)
    layer.name = "a mask"
    assert (panel.image.value, panel.mask.choices) == (image, (None,))

    layer.data[8:56, 8:56] = 1
    press(panel, tool.in_form)
    assert panel.recipe().noise == gr.estimate_noise(pixels, background=layer.data)
    assert tool.by_caution.native.isHidden()
    press(panel)
    assert "Given" in panel.details.text()
    viewer.layers.remove(layer)
    assert tool.in_form.text == "Paint a background"


def test_channels_share_a_background_but_not_a_model(viewer, panel, press):
    pixels = np.random.default_rng(0).normal(100, [[[3]], [[9]]], (2, 64, 64))
    viewer.add_image(pixels, channel_axis=0)
    press(panel, panel.background.in_form)
    viewer.layers[-1].data[:] = 1
    press(panel, panel.background.in_form)
    assert [model.sigma for model in panel.recipe().noise.channels] == pytest.approx(
        [3, 9], rel=0.1
    )


def test_a_crop_keeps_its_part_of_the_field():
    grid = np.random.default_rng(0).uniform(0.6, 1.6, (9, 9))
    model = gr.NoiseModel(5, field=grid, field_shape=(200, 300))
    recipe = gr.Recipe(noise=gr.NoiseModel(planes=[gr.NoiseModel(1), model]), axes="TYX")
    assert for_region(recipe, (2, 200, 300), np.s_[1:2, 0:200, 0:300]).noise == model
    cropped = for_region(recipe, (2, 200, 300), np.s_[1:2, 20:148, 100:228]).noise
    np.testing.assert_allclose(
        field_at(cropped, (128, 128), range(128), range(128)),
        field_at(model, (200, 300), range(20, 148), range(100, 228)),
        rtol=0.08,
    )
    assert cropped.field_shape is None
