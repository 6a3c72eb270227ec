"""The manual's code runs, and so do the examples in docstrings."""

import doctest
import importlib
import re
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(<!-- untested -->\s*)?^( *)```python\n(.*?)^\2```", re.DOTALL | re.MULTILINE)


def blocks(page):
    """Return each block's code, padded so that tracebacks give the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(3)) + textwrap.dedent(match[3])
        for match in BLOCK.finditer(text)
        if not match[1]
    ]


def pages():
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
        if code := "".join(blocks(page)):
            marks = [pytest.mark.window] if re.search(r"napari\b", code) else []
            yield pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


def modules_with_examples():
    for path in sorted((ROOT / "src").rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
            yield pytest.param(name, marks=[pytest.mark.window] if ".plugin." in name else [])


@pytest.fixture(autouse=True)
def as_a_reader_would(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.node.get_closest_marker("window"):
        request.getfixturevalue("qapp")
        monkeypatch.setattr("napari.run", lambda: None)
    yield
    if request.node.get_closest_marker("window"):
        sys.modules["napari"].Viewer.close_all()


@pytest.mark.parametrize("page", list(pages()))
def test_the_code_on_a_page_runs(page):
    namespace = {"__name__": "__main__"}
    for code in blocks(page):
        exec(compile(code, str(page), "exec"), namespace)
    assert namespace.keys() > {"__name__", "__builtins__"}


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstring_examples_hold(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > 0 and failed == 0
