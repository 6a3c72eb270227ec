"""The public names are documented in full, and the API page says what their docstrings say."""

import inspect
import runpy
from pathlib import Path

import pytest

import napari_gmm_restore as gr

MAKE = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_api.py"))


def test_the_page_is_current():
    assert MAKE["PAGE"].read_text("utf-8") == MAKE["page"](), "Run python docs/make_api.py"


def public_callables():
    for name in gr.__all__:
        value = getattr(gr, name)
        yield pytest.param(value, id=name)
        for member, method in MAKE["methods"](value):
            yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("value", list(public_callables()))
def test_every_parameter_and_result_is_described(value):
    doc, signature = MAKE["docstring"](value), inspect.signature(value)
    described = {
        name.strip(" *")
        for each in doc.params
        if each.description
        for name in each.arg_name.split(",")
    }
    assert doc.short_description
    assert not {name for name in signature.parameters if name[0] != "_"} - described - {"self"}
    if inspect.isfunction(value) and value.__qualname__ in gr.__all__:
        assert doc.returns


@pytest.mark.parametrize("name", gr.__all__)
def test_every_name_has_an_example_and_every_method_its_paper(name):
    value = getattr(gr, name)
    assert ">>> " in value.__doc__ or name == "Result"
    assert "References\n" in value.__doc__ or not hasattr(value, "paper")
