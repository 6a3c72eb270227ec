import dataclasses

import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.support.parameters import description


@pytest.mark.parametrize("method", [gr.Linc, gr.Gmm, gr.Crf, gr.PgLr])
def test_each_parameter_has_words_and_refuses_a_count_of_nothing(method):
    for field in dataclasses.fields(method):
        assert description(method, field.name).endswith(".")
        if field.metadata["kind"] is int and field.name != "sub_image":
            with pytest.raises(ValueError, match=field.name):
                method(**{field.name: 0})


def test_a_description_is_that_of_the_docstring():
    assert description(gr.Linc, "group_size") == "Patches that share a Gaussian."
    assert description(gr.Linc, "anneal_rate") == description(gr.Linc, "anneal_start")
