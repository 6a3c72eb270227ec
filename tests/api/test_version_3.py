"""Files that 0.3.0 stored."""

from pathlib import Path

import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.records import recipe_in

STORED = Path(__file__).parents[1] / "stored"


def test_a_recipe_opens_whole():
    optics = {"na": 1.2, "wavelength": 520, "refractive_index": 1.518}
    assert gr.Recipe.load(STORED / "recipe-v3.json") == gr.Recipe(
        quality="best",
        stripes=False,
        spacing=(0.5, 0.1, 0.1),
        noise=gr.NoiseModel(3.0, unresolved=0.25),
        psf=gr.Psf.widefield(**optics, sample_index=1.33, depth=10),
    )


def test_an_output_opens_whole():
    image = read_image(STORED / "output-v3.tif")
    assert (image.voxel, image.channel_names) == ({"Y": 0.2, "X": 0.2}, ("β-actin",))
    assert (image.record["source"], recipe_in(image.record).quality) == ("cells.ome.tif", "fast")
    assert image.data.shape == (16, 18) and image.data[6].mean() == pytest.approx(140, abs=3)


def test_its_flag_for_hot_pixels_becomes_the_recipes_option():
    record = read_image(STORED / "output-v3.tif").record
    flagged = {**record, "hot_pixels": True}
    assert (recipe_in(record).hot_pixels, recipe_in(flagged).hot_pixels) == (None, True)
