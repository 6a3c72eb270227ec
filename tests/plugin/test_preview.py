"""The preview follows the view, the paint and the settings."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.inference.frames.neighbours import frames_around
from napari_gmm_restore.plugin import sample
from napari_gmm_restore.plugin.layers import grids
from napari_gmm_restore.plugin.napari_versions import camera_of
from napari_gmm_restore.runs import regions


@pytest.fixture
def previewed(viewer, panel, wait):
    def previewed():
        wait(lambda: not panel.preview.is_busy)
        return viewer.layers["a preview"]

    return previewed


def look_at(viewer, centre, side):
    if hasattr(viewer, "canvas"):
        viewer.canvas.size = (600, 600)
    else:
        viewer._canvas_size = (600, 600)
    camera_of(viewer).center, camera_of(viewer).zoom = (0, *centre), 600 / side


def test_it_follows_paint_undo_settings_and_plane(viewer, panel, previewed, noisy):
    stack = np.stack([noisy, noisy[::-1]])
    image = viewer.add_image(stack, name="a")
    panel.new_mask.native.click()
    mask = panel.mask.value

    def check(plane, noise=None):
        layer = previewed()
        expected = gr.restore(stack[plane], mask.data[plane], quality="fast", noise=noise).image
        assert_allclose(layer.data[0], expected, atol=1e-3)
        assert layer.translate[0] == plane

    viewer.dims.set_point(0, 0)
    panel.preview.value = True
    check(0)
    mask.paint((0, 20, 20), 1)
    check(0)
    mask.undo()
    check(0)
    panel.use_noise(3)
    check(0, 3)
    viewer.dims.set_point(0, 1)
    check(1, 3)
    image.contrast_limits = (80, 120)
    assert list(previewed().contrast_limits) == [80, 120]
    assert viewer.layers.selection.active is mask and panel.image.choices == (image,)
    panel.preview.value = False
    assert list(viewer.layers) == [image, mask]


def test_a_stroke_or_a_strength_redoes_only_what_it_changes(viewer, panel, previewed, monkeypatch):
    rows, columns = np.indices((300, 320))
    clean = 100 + 60 * np.sin(rows / 9) * np.cos(columns / 13)
    noisy = np.random.default_rng(0).poisson(clean).astype(np.float32)
    viewer.add_image(noisy, name="a")
    look_at(viewer, (150, 160), 400)
    panel.new_mask.native.click()
    mask, calls = panel.mask.value, []
    panel.preview.value = True
    first = previewed().data.copy()

    def recorded(image, *arguments, **options):
        calls.append((image.size, options["noise"]))
        return gr.restore(image, *arguments, **options)

    monkeypatch.setattr(regions, "restore", recorded)
    panel.strength.value = 0.7
    weaker = gr.restore(noisy, quality="fast", strength=0.7)
    assert_allclose(previewed().data, weaker.image, atol=1e-3)
    assert calls.pop() == (noisy.size, weaker.noise)
    panel.strength.value = 1
    assert_allclose(previewed().data, first, atol=1e-3)

    calls.clear()
    mask.paint((60, 70), 1)
    painted, whole = previewed().data, gr.restore(noisy, mask.data, quality="fast").image
    assert len(calls) == 1 and calls[0][0] < noisy.size / 4
    assert_array_equal(painted[100:], first[100:])
    near = np.s_[40:80, 50:90]
    assert np.std((painted - whole)[near]) < 0.5 * np.std((whole - clean)[near])
    assert abs(painted - first)[mask.data > 0].max() > 1


@pytest.mark.parametrize("multiscale", [False, True])
def test_it_reads_only_the_chunks_in_view(viewer, panel, previewed, multiscale):
    data = np.random.default_rng(0).normal(100, 8, (1024, 1024)).astype(np.float32)
    reads = set()

    def record(block, block_id=None):
        reads.add(block_id)
        return block

    lazy = da.from_array(data, chunks=128).map_blocks(record, meta=data[:0, :0])
    pyramid = [lazy, data[::4, ::4]] if multiscale else lazy
    where = {"scale": (2, 2), "translate": (100, 0), "contrast_limits": (0, 200)}
    image = viewer.add_image(pyramid, name="a", visible=False, **where)
    look_at(viewer, image.data_to_world((384, 640)), 2 * 140)
    reads.clear()
    panel.preview.value = True
    layer = previewed()
    assert reads == {(2, 4), (2, 5), (3, 4), (3, 5)}
    assert_allclose(layer.data_to_world((0, 0)), image.data_to_world((314, 570)))
    assert_allclose(layer.data, gr.restore(data[314:455, 570:711], quality="fast").image, atol=1e-3)


def test_a_stale_preview_is_never_shown(viewer, panel, previewed, noisy, gate, wait):
    viewer.add_image(noisy, name="a")
    shown = []
    viewer.layers.events.inserted.connect(lambda event: shown.append(event.value.data))
    panel.use_noise(1)
    panel.preview.value = True
    wait(gate.reached.is_set)
    panel.use_noise(8)
    gate.opened.set()
    assert previewed().data is shown[0]
    assert_allclose(shown[0], gr.restore(noisy, quality="fast", noise=8).image, atol=1e-3)


def test_an_unchanged_view_is_not_restored_again(viewer, panel, previewed, noisy):
    viewer.add_image(noisy, name="a")
    panel.preview.value = True
    first = previewed().data
    camera_of(viewer).zoom *= 0.9
    assert previewed().data is first


def test_a_wide_view_is_cut_to_its_centre(viewer, panel, previewed, monkeypatch):
    monkeypatch.setattr(grids, "_MOST_PREVIEW", 32)
    viewer.add_image(np.random.default_rng(0).normal(size=(200, 100)), name="a")
    panel.preview.value = True
    assert_array_equal(previewed().translate, (84, 34))
    assert "central" in panel.preview.status.text()


def test_it_explains_when_it_cannot_run_and_recovers(viewer, panel, previewed, noisy, wait):
    viewer.add_image(np.stack([noisy, noisy]), name="a")
    panel.preview.value = True
    previewed()
    viewer.dims.ndisplay = 3
    wait(lambda: "2-D view" in panel.preview.status.text())
    assert len(viewer.layers) == 1
    viewer.dims.ndisplay = 2
    viewer.layers.remove(previewed())
    assert not panel.preview.value


def test_a_channels_preview_blends_in_the_place_of_its_source(viewer, panel, previewed, noisy):
    below, image = viewer.add_image(np.stack([noisy, noisy[::-1]]), channel_axis=0, name=["b", "a"])
    panel.preview.value = True
    layer = previewed()
    assert (layer.blending, layer.colormap.name) == ("additive", image.colormap.name)
    assert [one for one in viewer.layers if one.visible] == [below, layer]
    panel.preview.value = False
    assert image.visible


def test_shared_frames_read_only_their_neighbours(viewer, panel, previewed, clean):
    data = np.random.default_rng(0).normal(clean[:24, :28], 8, (40, 24, 28)).astype(np.float32)
    reads = set()

    def record(block, block_id=None):
        reads.add(block_id[0])
        return block

    viewer.add_image(data[0], name="plane")
    assert panel.axes_form.share_frames.native.isHidden()
    lazy = da.from_array(data, chunks=(1, -1, -1)).map_blocks(record, meta=data[:0, :0, :0])
    viewer.add_image(lazy, name="a", visible=False, contrast_limits=(0, 200))
    assert not panel.axes_form.share_frames.native.isHidden()
    viewer.dims.set_point(0, 20)
    panel.axes_form.share_frames.value = True
    reads.clear()
    panel.preview.value = True
    layer = previewed()
    assert reads == set(frames_around(20, 40)) and layer.translate[0] == 20
    alone = gr.restore(data[20], quality="fast").image
    assert np.std(layer.data[0] - clean[:24, :28]) < 0.8 * np.std(alone - clean[:24, :28])


def test_a_long_series_is_pointed_out_and_previewed_as_it_is_run(viewer, panel, previewed):
    data, _, _ = sample.firing_cells()[0]
    form, data = panel.axes_form, data[:48, :24, :24]
    viewer.add_image(data[:47], name="short")
    assert form.hint.isHidden()
    viewer.add_image(data, name="a")
    assert "sharing frames" in form.hint.text() and not form.hint.isHidden()
    viewer.dims.set_point(0, 20)
    form.share_frames.value = panel.preview.value = True
    assert form.hint.isHidden()
    run = gr.restore(data, axes="TYX", share_frames=True, quality="fast")
    assert_allclose(previewed().data[0], run.image[20], atol=0.01)
