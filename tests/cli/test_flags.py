"""What the flags, the recipe and the file's metadata hand to `restore`."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter
from typer.testing import CliRunner

import napari_gmm_restore as gr
from napari_gmm_restore.api.channel_optics import ChannelOptics
from napari_gmm_restore.cli.commands import application
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.runs import resuming
from napari_gmm_restore.runs.methods import methods_paragraph

NM = "nanometer"
OBJECTIVE = ("--na", 1, "--wavelength", 500, "--refractive-index", 1.3)
LENS = (
    ChannelOptics(1.2, 460, None, 1.33, None, False),
    ChannelOptics(1.2, 600, 561, 1.33, 2, True),
)


@pytest.fixture
def asked(command, monkeypatch):
    """Run the command without the engine, and return what `restore` was given."""
    given = {}

    def restore(image, mask, **options):
        given.update(options, image=image, mask=mask)
        values = image.astype(np.float32)
        labels = (image[..., 0] if "S" in options["axes"] else image).astype(np.uint16)
        return gr.Result(values, values, labels, gr.NoiseModel(1), psf=options["psf"])

    def run(*flags):
        message = command("run", "in.tif", "-o", "out.tif", "--overwrite", *flags).err
        return given | {"message": message}

    monkeypatch.setattr("napari_gmm_restore.runs.regions.restore", restore)
    return run


def write_input(letters="CYX", steps=(1, 100, 100), **details):
    units = [NM if step != 1 else None for step in steps]
    data = np.ones([2] * (len(letters) - 2) + [16, 16], np.float32)
    write_image("in.tif", ImageFile(data, letters, steps, units=units, **details), overwrite=True)


def recorded():
    return gr.Recipe.from_json(json.dumps(read_image("out.tif").record["recipe"]))


def test_the_new_controls_reach_the_engine_and_can_be_turned_off(asked):
    write_input("TYX")
    given = asked("--strength", 0.5, "--stripes", "--share-frames")
    assert (given["strength"], given["stripes"], given["share_frames"]) == (0.5, True, True)
    recorded().save("r.json")
    given = asked("--recipe", "r.json", "--no-stripes")
    assert (given["strength"], given["stripes"], given["share_frames"]) == (0.5, False, True)


def test_wavelengths_do_not_pass_for_frames(asked):
    write_input("TQYX", (1, 1, 100, 100), meanings=("", "wavelength", "", ""))
    assert (asked()["axes"], asked("--share-frames")["axes"]) == ("TTYX", "TCYX")
    assert read_image("out.tif").letters == "TQYX"
    gr.Recipe(axes="TTYX").save("r.json")
    assert asked("--recipe", "r.json", "--share-frames")["axes"] == "TCYX"


def test_optics_come_from_the_file_and_flags_amend_them(asked):
    write_input(optics=LENS)
    given = asked("--optics", "auto")
    confocal = gr.Psf.confocal(1.2, 600, 1.33, excitation=561, pinhole=2)
    assert given["psf"] == recorded().psf == (gr.Psf.widefield(1.2, 460, 1.33), confocal)
    assert given["spacing"] == pytest.approx((0.1, 0.1, 0.1)) and "confocal" in given["message"]
    given = asked("--optics", "widefield", "--na", 1, "--wavelength", 500, "--wavelength", 510)
    assert given["psf"] == (gr.Psf.widefield(1, 500, 1.33), gr.Psf.widefield(1, 510, 1.33))


def test_a_mounting_medium_and_two_photons_have_flags(asked):
    write_input("YX", (100, 100), optics=LENS[:1])
    mounted = gr.Psf.widefield(1.2, 460, 1.33, sample_index=1.45, depth=9)
    assert asked("--sample-index", 1.45, "--depth", 9)["psf"] == recorded().psf == mounted
    given = asked("--optics", "two-photon", "--excitation", 920)
    assert given["psf"] == recorded().psf == gr.Psf.two_photon(1.2, 920, 1.33)


def test_a_file_may_state_two_photons(asked):
    write_input("YX", (100, 100), optics=(ChannelOptics(1, 520, 920, 1.33, two_photon=True),))
    assert asked("--optics", "auto")["psf"] == gr.Psf.two_photon(1, 920, 1.33)
    assert asked("--optics", "widefield")["psf"] == gr.Psf.widefield(1, 520, 1.33)


def test_the_beads_of_a_field_are_counted(asked):
    write_input("YX", (100, 100))
    points = np.zeros((60, 60))
    points[(15, 40, 59), (15, 40, 10)] = 20_000
    field = np.random.default_rng(0).poisson(100 + gaussian_filter(points, 1.3)).astype(np.uint16)
    tifffile.imwrite("beads.tif", field)
    given = asked("--beads", "beads.tif")
    assert given["psf"] == recorded().psf == gr.Psf.from_beads(field)
    assert "beads.tif: 2 of 3 beads used (left out: 1 cut by the border)." in given["message"]


def test_an_earlier_output_lends_its_optics_but_not_its_voxel_size(asked):
    write_input(optics=LENS)
    asked("--optics", "auto")
    Path("out.tif").rename("earlier.tif")
    write_input(steps=(1, 50, 50))
    assert asked("--recipe", "earlier.tif")["spacing"] == pytest.approx((0.05, 0.05, 0.05))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--optics", "widefield", "--na", 1), "(--wavelength), or the immersion"),
        (("--na", 0), "--na must be"),
        (("--na", 1, "--psf-sigma", 1), "only one of"),
        (("--wavelength", 1, "--wavelength", 2), "2 wavelengths"),
        (("--beads", "in.tif"), "no bead in it"),
        (("--optics", "two-photon", *OBJECTIVE), "(--excitation)"),
        (("--optics", "widefield", *OBJECTIVE, "--depth", 5), "mounting medium too"),
        (
            ("--optics", "two-photon", *OBJECTIVE, "--excitation", 900, "--sample-index", 1.4),
            "takes no",
        ),
        (("--invert-mask",), "needs a --mask"),
        (
            ("--optics", "confocal", "--na", 1, "--wavelength", 500, "--refractive-index", 1.3),
            "--spacing",
        ),
    ],
)
def test_what_the_optics_lack_is_named(command, flags, cause):
    write_input("ZYX")
    assert cause in command("run", "in.tif", "-o", "out.tif", *flags, status=1).err


def test_a_psf_file_brings_its_voxel_size_and_stays_in_the_record(asked, command):
    write_input("ZYX", (300, 100, 100))
    kernel = gr.Psf.gaussian((0.7, 1, 1.5)).kernel()
    write_image("psf.tif", ImageFile(kernel, "ZYX", (200, 50, 50), units=(NM,) * 3))
    given = asked("--psf", "psf.tif")
    assert given["psf"] == recorded().psf
    assert given["psf"].voxel_size == pytest.approx((0.2, 0.05, 0.05))
    assert given["spacing"] == pytest.approx((0.3, 0.1, 0.1))
    assert asked("--psf-sigma", 2)["psf"] == gr.Psf.gaussian(2)
    write_input("ZYX", (1, 100, 100))
    assert "--spacing" in command("run", "in.tif", "-o", "x.tif", "--psf", "psf.tif", status=1).err


@pytest.mark.parametrize("in_memory", [2**25, 10])
def test_outliers_are_replaced_counted_and_recorded(command, noisy_planes, monkeypatch, in_memory):
    monkeypatch.setattr(resuming, "IN_MEMORY_VALUES", in_memory)
    data = noisy_planes((2, 32, 36))
    data[1, 4, 5] = 9000
    tifffile.imwrite("in.tif", data)

    def run(*flags):
        said = command("run", "in.tif", "-o", "o.tif", "--overwrite", "--quality", "fast", *flags)
        output = read_image("o.tif")
        return np.asarray(output.data), output.record, said.err

    image, record, said = run()
    assert image[1, 4, 5] < 300 and "1 outlier, such as a hot pixel, was replaced." in said
    assert (record["replaced"], record["replaced_at"]) == (1, [[1, 4, 5]])
    assert "1 outlier" in methods_paragraph(record)
    for flag in ("--no-hot-pixels", "--keep-known"):
        image, record, said = run(flag)
        assert image[1, 4, 5] == 9000 and "replaced" not in record and "outlier" not in said
    assert np.argwhere(run("--keep-known", "--hot-pixels")[0] != data).tolist() == [[1, 4, 5]]


@pytest.mark.parametrize(("flags", "judged"), [((), True), (("--axes", "YXS"), False)])
def test_the_colours_of_a_file_are_judged_unless_its_axes_are_named(asked, flags, judged):
    tifffile.imwrite("in.tif", np.zeros((32, 36, 3), "u1"), photometric="rgb")
    assert asked(*flags)["judge_colours"] == judged


def test_four_stains_stored_as_rgba_are_channels(asked):
    stains = np.random.default_rng(0).poisson(50, (32, 36, 4)).astype("u2")
    tifffile.imwrite("in.tif", stains, photometric="rgb")
    assert asked()["axes"] == "YXC"


@pytest.mark.parametrize(
    ("stored", "axes", "words"),
    [
        ({"axes": "YX"}, "ZYX", "axes, YX, do not fit"),
        ({"axes": "YXS"}, "ZYX", "axes, YXS, do not fit"),
        ({"axes": "TYX"}, "TYX", "in place of the file's, ZYX"),
        ({"spacing": (1, 1, 1)}, "ZYX", "in place of the file's, 0.3 x 0.1 x 0.1"),
        ({"axes": "ZYX", "spacing": (3, 1, 1)}, "ZYX", None),
    ],
)
def test_a_recipe_that_disagrees_with_the_file_is_mentioned(asked, stored, axes, words):
    write_input("ZYX", (300, 100, 100))
    gr.Recipe(**stored).save("r.json")
    given = asked("--recipe", "r.json")
    lines = [line for line in given["message"].splitlines() if line.startswith("in.tif")]
    assert given["axes"] == axes and [words in line for line in lines] == [True] * bool(words)


def test_an_output_of_version_1_still_opens_and_lends_its_recipe(asked):
    path = Path(__file__).parents[1] / "stored" / "output-v1.tif"
    old = read_image(path)
    assert (old.record["version"], old.record["noise"]["read_noise"]) == (1, 2)
    assert old.voxel == {"Y": 0.25, "X": 0.25}
    write_input("YX", (1, 1))
    given = asked("--recipe", path)
    assert (given["quality"], given["noise"], given["seed"]) == ("fast", 2, 3)


def test_little_memory_sends_an_image_tile_by_tile(asked, monkeypatch):
    tifffile.imwrite("in.tif", np.zeros((1100, 1000), np.uint8))
    assert isinstance(asked()["image"], np.ndarray)
    monkeypatch.setattr(resuming, "free_memory", lambda: 10**8)
    assert not isinstance(asked()["image"], np.ndarray)


def test_a_console_that_lacks_a_letter_spells_it_out(command):
    write_input(channel_names=("λ", "é"))
    result = CliRunner(charset="cp1252").invoke(
        application(), ["info", "in.tif"], catch_exceptions=False
    )
    assert "\\u03bb, é" in result.stdout
