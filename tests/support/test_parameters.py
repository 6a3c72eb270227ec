import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.inference.settings import Options
from napari_gmm_restore.support.parameters import parameters

LINC = {parameter.name: parameter for parameter in parameters(gr.Linc)}


@pytest.mark.parametrize("kind", [gr.Linc, gr.Gmm, gr.Crf, gr.PgLr, Options])
def test_each_parameter_has_words(kind):
    assert all(parameter.help.endswith(".") for parameter in parameters(kind))


@pytest.mark.parametrize("method", [gr.Linc, gr.Gmm, gr.Crf, gr.PgLr])
def test_a_count_of_nothing_is_refused(method):
    for parameter in parameters(method):
        if parameter.kind is int and parameter.name != "sub_image":
            with pytest.raises(ValueError, match=parameter.name):
                method(**{parameter.name: 0})


def test_a_description_is_that_of_the_docstring():
    assert LINC["group_size"].help == "Patches that share a Gaussian."
    assert LINC["anneal_rate"].help == LINC["anneal_start"].help


def test_typed_text_is_read_and_checked():
    assert LINC["patch_size"].parse(" 6 ") == 6 and LINC["patch_size"].limits == (2, 16)
    with pytest.raises(ValueError, match="patch_size should be a whole number"):
        LINC["patch_size"].parse("6.5")


def test_numpy_values_become_plain_ones():
    recipe = gr.Recipe(seed=np.int64(3), strength=np.float32(2), keep_known=np.True_)
    assert [type(v) for v in (recipe.seed, recipe.strength, recipe.keep_known)] == [
        int,
        float,
        bool,
    ]
