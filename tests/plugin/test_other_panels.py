"""Estimate noise, Zoom and Learn prior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QFileDialog

import napari_gmm_restore as gr
from napari_gmm_restore.plugin.widgets.estimate import EstimateNoiseWidget
from napari_gmm_restore.plugin.widgets.learn import LearnPriorWidget
from napari_gmm_restore.plugin.widgets.zoom import ZoomWidget


def test_each_channel_is_measured_without_the_painted_pixels(viewer, make_panel, press):
    data = np.random.default_rng(0).normal(100, [[[2]], [[20]]], (2, 96, 96))
    data[:, :20] = np.random.default_rng(1).normal(100, 300, (2, 20, 96))
    mask = np.zeros((96, 96), np.uint8)
    mask[:20] = 1
    viewer.add_image(data, name="a", axis_labels=("c", "y", "x"))
    viewer.add_labels(mask, name="a mask")
    panel = make_panel(EstimateNoiseWidget)
    assert not panel.use.enabled
    assert f"Channel 1: {gr.estimate_noise(data, mask, 'CYX').channels[1]}" in press(panel)
    for dots, sigma in zip(panel.plot.listDataItems()[::2], (2, 20), strict=True):
        assert np.median(dots.yData) == pytest.approx(sigma**2, rel=0.25)
    assert "Channel 1: along X none" in panel.correlation.text()
    panel.plot.setFixedSize(300, 190)
    picture = panel.plot.grab().toImage()
    colours = {picture.pixelColor(x, y).name() for x, y in np.ndindex(300, 190)}
    assert {"#3d9be9", "#e9863d"} <= colours


def test_a_constant_image_is_plotted_without_failing(viewer, make_panel, press):
    viewer.add_image(np.full((32, 32), 7.0))
    panel = make_panel(EstimateNoiseWidget)
    press(panel)
    panel.plot.setFixedSize(300, 190)
    panel.plot.grab()
    assert panel.model.sigma == 0


def test_zoom_removes_noise_and_overlays_its_source(viewer, make_panel, press, noisy):
    small = noisy[::2, ::2]
    image = viewer.add_image(small[None], name="a", scale=(4, 3, 2), translate=(0, 5, 6), rotate=25)
    panel = make_panel(ZoomWidget)
    for factor in (3, 2):
        panel.factor.value = factor
        press(panel)
        for name in ("a zoomed", "a zoomed variance", "a zoomed clusters"):
            landed = viewer.layers[name].data_to_world((0, 7 * factor, 4 * factor))
            assert_allclose(landed, image.data_to_world((0, 7, 4)), atol=1e-9)
    assert len(viewer.layers) == 4
    assert_array_equal(viewer.layers["a zoomed"].data[0], gr.zoom(small, 2, noise=None).image)


def test_a_learned_prior_is_saved_and_used(
    viewer, make_panel, panel, press, clean, noisy, tmp_path, monkeypatch
):
    viewer.add_image(noisy, name="a")
    learner, path = make_panel(LearnPriorWidget), tmp_path / "prior.npz"
    learner.images.value = []
    assert "Choose" in press(learner)
    learner.images.value = [viewer.add_image(np.stack([clean, clean[::-1]]))]
    learner.patch_size.value, learner.components.value = 4, 3
    assert "Save as" in press(learner)
    learner.path.value = str(path)
    assert "Saved" in press(learner)
    assert "exists" in press(learner)

    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    panel.image.value = viewer.layers["a"]
    panel.method_form.method.value = "pglr"
    panel.method_form.parameters["pglr"]["prior"].control.native.click()
    press(panel)
    prior = gr.learn_prior([clean, clean[::-1]], patch_size=4, components=3)
    expected = gr.restore(noisy, method=gr.PgLr(prior=prior), quality="fast")
    assert_array_equal(viewer.layers["a restored"].data, expected.image)
