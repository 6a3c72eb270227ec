import json
from pathlib import Path

import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.api import recipe as recipes
from napari_gmm_restore.api.registry import METHODS

STORED = Path(__file__).parents[1] / "stored"
CAMERA = gr.NoiseModel(3, gain=2, offset=100, correlation_x=(0.25,), mean_intensity=140)
RECIPES = [
    gr.Recipe(),
    gr.Recipe(quality="best", noise=0.1, keep_known=True, variance="posterior", seed=2**70),
    gr.Recipe(noise=CAMERA, axes="zyx", spacing=np.array([2, 0.5, 0.5])),
    gr.Recipe(noise=gr.NoiseModel(channels=(CAMERA, gr.NoiseModel(5)))),
    gr.Recipe(noise=np.float32(0), seed=np.int64(3), keep_known=np.True_),
    gr.Recipe(method=gr.Linc(patch_size=5)),
    *(gr.Recipe(method=name) for name in METHODS),
    *(gr.Recipe(method=method.paper()) for method in METHODS.values()),
]


def from_source(recipe):
    return eval(f"gr.Recipe({recipes.python_arguments(recipe)})", {"gr": gr})


def text(**entries):
    return json.dumps({"format": "napari-gmm-restore recipe", "version": 1} | entries)


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_survives_json_and_python_source(recipe):
    assert gr.Recipe.from_json(recipe.to_json()) == recipe
    assert json.loads(recipe.to_json())["package_version"] == gr.__version__
    assert from_source(recipe) == recipe


def test_defaults_are_those_of_restore():
    defaults = gr.restore.__kwdefaults__
    assert gr.Recipe().options() | {"workers": None, "progress": None} == defaults


def test_a_users_prior_travels_inside_the_recipe(noisy_planes):
    prior = gr.learn_prior([noisy_planes((40, 40))], patch_size=3, components=2, workers=1)
    recipe = gr.Recipe(method=gr.PgLr(prior=prior))
    for copy in (gr.Recipe.from_json(recipe.to_json()), from_source(recipe)):
        assert copy == recipe


def test_a_quoted_version_is_read():
    assert gr.Recipe.from_json(text(version="3", seed=5)) == gr.Recipe(seed=5)
    with pytest.raises(ValueError, match="Upgrade"):
        gr.Recipe.from_json(text(version="5"))


def test_version_1_recipes_open():
    """These files stand for users' own. Never change them."""
    stored = json.loads((STORED / "recipe-v1.json").read_text())
    assert gr.Recipe.load(STORED / "recipe-v1.json") == gr.Recipe(
        method=gr.Linc(**stored["method"]["parameters"]),
        quality="fast",
        noise=gr.NoiseModel(channels=(CAMERA, gr.NoiseModel(5))),
        keep_known=True,
        axes="CZYX",
        spacing=(2, 0.5, 0.5),
        variance="posterior",
        seed=7,
    )
    prior = gr.Prior([0.25, 0.75], [np.eye(4), 9 * np.eye(4)])
    assert gr.Recipe.load(STORED / "recipe-v1-prior.json").method.prior == prior


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_recipe_edited_on_windows_loads(tmp_path, encoding):
    edited = RECIPES[2].to_json().replace("\n", "\r\n")
    (tmp_path / "r.json").write_bytes(edited.encode(encoding))
    assert gr.Recipe.load(tmp_path / "r.json") == RECIPES[2]
    assert gr.Recipe.from_json("\ufeff" + edited) == RECIPES[2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[1]", "not a recipe"),
        ('{"quality": "fast"}', "not a recipe"),
        (text(version=5), "version 5.*Upgrade"),
        (text(version=True), "version True"),
        (text(qualty="fast"), "'qualty'"),
        (text(quality="superb"), "quality"),
        (text(seed=1)[:-1] + ', "seed": 2}', "given twice"),
        (text(seed=-1), "seed"),
        (text(noise=float("nan")), "noise"),
        (text(noise=10**400), "too large"),
        (text(noise="12"), "noise"),
        (text(noise={"sigma": 3}), "'sigma'"),
        (text(noise={"channels": [3]}), "JSON object"),
        (text(keep_known="no"), "keep_known"),
        (text(axes="ABC"), "axes"),
        (text(axes=3), "axes"),
        (text(spacing=[1]), "spacing"),
        (text(method="os.system"), "method"),
        (text(method={"name": "linc", "patch_size": 3}), "'patch_size'"),
        (text(method={"name": "linc", "parameters": {"patch_size": 999}}), "patch_size"),
        (text(method={"name": "pglr", "parameters": {"prior": "prior.npz"}}), "prior"),
        (text(method={"name": "pglr", "parameters": {"prior": {"base64": "gASVAA=="}}}), "prior"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_recipe_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "r.json").write_text(content)
    with pytest.raises(ValueError, match=rf"r\.json: .*{cause}"):
        gr.Recipe.load(tmp_path / "r.json")


def test_whole_numbers_may_have_a_point():
    assert gr.Recipe.from_json(text(version=1.0, seed=3.0, noise=2.0)) == gr.Recipe(seed=3, noise=2)


def test_an_oversized_recipe_is_refused_unread(tmp_path):
    with (tmp_path / "r.json").open("wb") as file:
        file.truncate(recipes.MAX_RECIPE_BYTES + 1)
    with pytest.raises(ValueError, match="too large to be a recipe"):
        gr.Recipe.load(tmp_path / "r.json")


def test_saving_keeps_an_existing_recipe(tmp_path):
    RECIPES[1].save(tmp_path / "r.json")
    with pytest.raises(FileExistsError):
        gr.Recipe().save(tmp_path / "r.json")
    assert gr.Recipe.load(tmp_path / "r.json") == RECIPES[1]
