"""Files that release 0.2 wrote. They stand for users' own: never change them."""

import json
from pathlib import Path

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image

STORED = Path(__file__).parents[1] / "stored"


def test_a_recipe_with_optics_opens_whole():
    assert gr.Recipe.load(STORED / "recipe-v2-confocal.json") == gr.Recipe(
        psf=gr.Psf.confocal(1.2, 600, 1.333, excitation=561, pinhole=1.5),
        spacing=(0.3, 0.1, 0.1),
        strength=0.5,
        stripes=True,
        share_frames=True,
        quality="fast",
    )


def test_a_measured_psf_keeps_its_values():
    psf = gr.Recipe.load(STORED / "recipe-v2-measured.json").psf
    assert (8 * psf.kernel()).tolist() == [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
    assert psf.voxel_size == (0.25, 0.25)


def test_an_output_keeps_its_record_and_its_recipe_is_saved_in_the_latest_version():
    image = read_image(STORED / "output-v2.tif")
    assert (image.record["version"], image.voxel) == (2, {"Y": 0.25, "X": 0.25})
    recipe = gr.Recipe.from_json(json.dumps(image.record["recipe"]))
    assert (recipe.psf, recipe.noise, recipe.seed) == (gr.Psf.widefield(0.8, 520, 1.0), 2, 3)
    assert json.loads(recipe.to_json())["version"] == 4
