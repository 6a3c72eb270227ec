"""The Deconvolve section: a mounting medium, two photons, and a field of beads."""

import threading

import numpy as np
import pytest
from napari.layers import Points
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QApplication
from scipy import ndimage as ndi

import napari_gmm_restore as gr
from napari_gmm_restore.api.psf_option import psf_from_plain
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image

WHERE = {"scale": (0.1, 0.1), "units": ("um", "um")}
LONE, PAIR = [(15, 15), (15, 45), (45, 20)], [(45, 42), (45, 48)]


@pytest.fixture
def field():
    points = np.zeros((64, 64))
    points[tuple(np.transpose(LONE + PAIR))] = 20_000
    return np.random.default_rng(0).poisson(100 + ndi.gaussian_filter(points, 1.3))


def marks_in(viewer):
    return [layer for layer in viewer.layers if isinstance(layer, Points)]


@pytest.mark.parametrize(
    ("kind", "typed", "psf"),
    [
        (
            "widefield",
            {"emission": "520", "sample_index": "1.4", "depth": "12"},
            gr.Psf.widefield(1.1, 520, 1.333, sample_index=1.4, depth=12),
        ),
        ("two_photon", {"excitation": "920", "depth": "12"}, gr.Psf.two_photon(1.1, 920, 1.333)),
    ],
)
def test_optics_reach_the_recipe_and_a_folder(
    viewer, panel, press, noisy, tmp_path, kind, typed, psf
):
    viewer.add_image(noisy, **WHERE)
    form = panel.blur_form
    form.kind.value = kind
    for name, text in ({"na": "1.1", "refractive_index": "1.333"} | typed).items():
        form.fields[name].value = text
    assert panel.recipe().psf == psf
    write_image(tmp_path / "a.tif", ImageFile(noisy, "YX", (0.1, 0.1), units=["micrometer"] * 2))
    panel.folder_form.source.value = str(tmp_path)
    assert "Restored 1 of 1" in press(panel, panel.folder_form.run)
    record = read_image(tmp_path / "restored" / "a.tif").record
    assert psf_from_plain(record["recipe"]["psf"]) == psf


def test_the_beads_of_a_field_are_marked_counted_and_copied(viewer, panel, wait, noisy, field):
    image, form = viewer.add_image(noisy, **WHERE), panel.blur_form
    form.kind.value = "beads"
    form.bead.value = beads = viewer.add_image(field, translate=(3, 0), **WHERE)
    wait(lambda: "3 of 5 beads used (left out: 2 too close to another)" in form.caption.text())
    (marks,) = marks_in(viewer)
    is_used = (marks.features["bead"] == "used").to_numpy()
    assert sorted(map(tuple, marks.data[is_used].round())) == LONE
    assert len({tuple(colour) for colour in marks.border_color}) == 2
    assert_allclose(marks.data_to_world((15, 15)), beads.data_to_world((15, 15)))
    assert panel.image.value is image

    panel.copy_python.native.click()
    line = next(s for s in QApplication.clipboard().text().splitlines() if "from_json" in s)
    assert eval(f"dict({line})", {"gr": gr})["psf"] == gr.Psf.from_beads(field, (0.1, 0.1))
    beads.visible = False
    assert not marks.visible
    viewer.layers.remove(beads)
    wait(lambda: not marks_in(viewer))


def test_run_waits_for_the_beads_while_the_window_goes_on(
    viewer, panel, wait, noisy, field, monkeypatch
):
    opened, threads, measured = threading.Event(), [], gr.Psf.from_beads

    def held(*given):
        threads.append(threading.current_thread())
        assert opened.wait(30)
        return measured(*given)

    monkeypatch.setattr(gr.Psf, "from_beads", held)
    viewer.add_image(noisy, name="a", **WHERE)
    panel.blur_form.kind.value = "beads"
    panel.blur_form.bead.value = viewer.add_image(field, **WHERE)
    panel.run.native.click()
    assert "Looking for beads" in panel.message.text() and panel.cancel.enabled
    opened.set()
    wait(lambda: panel.run.enabled)
    assert "Deconvolved" in panel.message.text() and "a restored" in viewer.layers
    assert len(threads) == 1 and threads[0] is not threading.main_thread()


def test_a_field_without_a_lone_bead_says_why(viewer, panel, press, wait, noisy, field):
    viewer.add_image(noisy)
    panel.blur_form.kind.value = "beads"
    panel.blur_form.bead.value = viewer.add_image(np.minimum(field, 900))
    wait(lambda: "saturated" in panel.blur_form.caption.text())
    assert "saturated" in press(panel)
