"""The paragraph for a paper's methods, and outputs that are used again."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.runs.methods import REFERENCES, methods_paragraph

OPTICS = ("--optics", "confocal", "--na", 1.2, "--wavelength", 520, "--refractive-index", 1.33)


@pytest.fixture
def frame(command, noisy_planes):
    tifffile.imwrite("a.tif", noisy_planes())
    tifffile.imwrite("mask.tif", np.pad(np.ones((8, 9), np.uint8), ((4, 20), (4, 23))))


@pytest.mark.parametrize(
    ("flags", "said", "unsaid"),
    [
        ((), ["denoised", "estimated from the image", "No pixels were filled"], "Richardson"),
        (("--mask", "mask.tif", "--sigma", 8), ["6.2 % of the image", "kriging", "given"], "No p"),
        (("--mask", "mask.tif", "--keep-known"), ["not denoised"], "Stripes"),
        (("--method", "gmm", "--strength", 0.8), ["A. M. Teodoro", "strength 0.8"], "Niknejad"),
        ((*OPTICS, "--spacing", 1, 0.1, 0.1), ["confocal", "NA 1.2", "0.1 x 0.1 µm", "Wolf"], "["),
    ],
)
def test_info_says_what_was_done(command, frame, flags, said, unsaid):
    command("run", "a.tif", "-o", "b.tif", "--quality", "fast", *flags)
    text = " ".join(command("info", "b.tif").out.split())
    assert [words for words in said if words not in text] == [] and unsaid not in text
    assert f"napari-gmm-restore {gr.__version__}" in text
    assert "References" not in command("info", "a.tif").out


def test_the_references_are_those_of_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "citations.md").read_text("utf-8")
    words = " ".join(re.findall(r"\w+", page))
    assert [
        one for one in REFERENCES.values() if " ".join(re.findall(r"\w+", one)) not in words
    ] == []


def test_a_damaged_record_is_named_after_the_description(command):
    record = {"version": 3, "recipe": {"format": "nonsense"}}
    with pytest.raises(ValueError, match="damaged"):
        methods_paragraph(record)
    write_image(Path("a.tif"), ImageFile(np.eye(8, dtype="f4"), "YX", record=record))
    said = command("info", "a.tif", status=1)
    assert "Y 8, X 8" in said.out and "damaged" in said.out + said.err


def test_the_noise_report_serves_as_a_recipe(command, frame):
    report = command("noise", "a.tif", "--json").out
    Path("noise.json").write_text(report)
    command("run", "a.tif", "-o", "b.tif", "--recipe", "noise.json")
    assert read_image("b.tif").record["recipe"]["noise"] == json.loads(report)["noise"]
    with pytest.raises(ValueError, match="several images"):
        gr.Recipe.from_json(report * 2)


def test_the_words_of_a_recipe_may_be_in_any_case():
    recipe = gr.Recipe(method="linc", quality="fast", variance="posterior", psf=gr.Psf.gaussian(1))
    text = re.sub("fast|linc|posterior|gaussian", lambda word: word[0].upper(), recipe.to_json())
    assert text != recipe.to_json() and gr.Recipe.from_json(text) == recipe


@pytest.mark.parametrize("name", ["b.ome.tif", "b.tif", "b.ome.zarr"])
def test_the_colours_of_channels_reach_the_output(command, noisy_planes, name):
    colours = ("0000FF", "FF8000")
    write_image(Path("a.ome.tif"), ImageFile(noisy_planes((2, 32, 36)), "CYX", colours=colours))
    command("run", "a.ome.tif", "-o", name, "--quality", "fast")
    assert read_image(name).colours == colours


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ((), ["tell noise from specimen", "blends estimate and input"]),
        (("--sigma", 8, "--quality", "best"), ["blends estimate and input", "Gaussian mixture"]),
        (("--sigma", 8, "--method", "pglr"), ["gives the variance", "Gaussian mixture"]),
    ],
)
def test_every_learned_part_is_named(command, noisy_planes, flags, named):
    tifffile.imwrite("in.tif", noisy_planes())
    command("run", "in.tif", "-o", "out.tif", *flags)
    parts = re.search(r"from other images: (.*?)\.", command("info", "out.tif").out)[1].split("; ")
    assert len(parts) == len(named) and all(map(str.__contains__, parts, named))
