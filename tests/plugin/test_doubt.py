import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image


@pytest.fixture
def series(viewer, panel, noisy):
    """Frame 2 has a quarter of the noise that the panel is told."""
    image = viewer.add_image(np.array([noisy, noisy, noisy / 4]), name="a", scale=(1, 2, 2))
    panel.use_noise(gr.NoiseModel(8))
    viewer.dims.set_point(0, 0)
    return image


def test_the_panel_tells_outlines_and_saves_a_caution(
    viewer, panel, press, wait, series, choose, tmp_path
):
    press(panel)
    assert "varies less" in panel.warning.text() and "(frame 2)" in panel.warning.text()
    button = panel.results_form.doubt
    wait(lambda: button.text.startswith("Show") and not button.native.isHidden())
    button.native.click()
    outlines = viewer.layers["a in doubt"]
    (corners,) = outlines.data
    np.testing.assert_array_equal(corners[[0, 2]], [[2, -0.5, -0.5], [2, 47.5, 55.5]])
    assert (tuple(outlines.scale), viewer.dims.point[0]) == ((1, 2, 2), 2)
    assert panel.mask.choices == (None,)

    choose(tmp_path / "saved.tif")
    press(panel, panel.results_form.save)
    assert "(frame 2)" in read_image(tmp_path / "saved.tif").record["cautions"][0]

    series.data = series.data * np.array([1, 1, 4], "f4")[:, None, None]
    press(panel)
    wait(button.native.isHidden)
    assert "a in doubt" not in viewer.layers and not panel.warning.text()


@pytest.mark.parametrize("route", ["memory", "shared plane", "zarr"])
def test_a_script_is_warned_on_every_route(viewer, series, tmp_path, route):
    options = {
        "shared plane": {"plane": {0: 2}, "share_frames": True},
        "zarr": {"ome_zarr": tmp_path / "a.ome.zarr"},
    }.get(route, {})
    with pytest.warns(match="varies less") as told:
        restored, *_ = gr.restore_layer(viewer, series, noise=8, quality="fast", **options)
    assert [str(each.message) for each in told] == restored.metadata["cautions"]
    frame = 0 if route == "shared plane" else 2
    assert restored.metadata["in_doubt"][0][0] == [frame, frame + 1]


@pytest.mark.parametrize("current_plane", [False, True])
def test_the_panel_counts_rings_and_saves_the_replaced_pixels(
    viewer, panel, press, wait, noisy, choose, tmp_path, current_plane
):
    data = np.array([noisy, noisy[::-1]])
    data[1, 7, 9] = data[1, 30, 20] = 5000
    viewer.add_image(data, name="a", scale=(1, 2, 2))
    viewer.dims.set_point(0, 1)
    panel.extent.value = current_plane
    assert "2 outliers" in press(panel) and "cosmic rays, were replaced" in panel.details.text()
    button = panel.results_form.replaced
    wait(lambda: not button.native.isHidden())
    button.native.click()
    rings = viewer.layers["a replaced"]
    assert [list(rings.data_to_world(at)) for at in rings.data] == [[1, 14, 18], [1, 60, 40]]

    choose(tmp_path / "saved.tif")
    press(panel, panel.results_form.save)
    assert read_image(tmp_path / "saved.tif").record["replaced"] == 2

    panel.controls["hot_pixels"].value = False
    assert "outliers" not in press(panel)
    wait(button.native.isHidden)
    assert "a replaced" not in viewer.layers


def test_the_panel_lets_the_data_judge_colours_unless_told(viewer, panel, press, noisy):
    viewer.add_image(np.dstack([noisy, noisy[::-1], noisy[:, ::-1]]), name="a", rgb=True)
    press(panel)
    assert "a stain of its own" in panel.details.text()
    recipe = panel.recipe()
    panel.axes_form.one_picture.value = True
    press(panel)
    assert "stain" not in panel.details.text()
    panel.set_recipe(recipe)
    assert recipe.judge_colours and panel.recipe() == recipe
