"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path

from docstring_parser import DocstringStyle, parse

import napari_gmm_restore as gr

PAGE = Path(__file__).with_name("api.md")
HEAD = """\
<!-- Written by `python docs/make_api.py`. Edit the docstrings instead. -->
# API

After `import napari_gmm_restore as gr`, these names are the whole public interface, and later
releases keep them working, though results and the methods' defaults may improve. Importing loads
neither numba nor Qt. `help(gr.restore)` and the like give every parameter, with examples.
"""
METHODS = ("Linc", "Gmm", "Crf", "PgLr")
# These are listed with their parameters. The others' stand on the pages that use them.
IN_FULL = ("restore", "Result", "restore_layer", *METHODS)
PAGES = {
    "find_objects": "count.md",
    "measure_objects": "measure.md",
    "repeats": "repeats.md",
    "NoiseModel": "noise.md",
    "estimate_noise": "noise.md",
    "Psf": "psf.md",
    "Recipe": "formats.md",
    "restore_layer": "scripting.md",
    "open_layers": "scripting.md",
    "learn_prior": "methods/pglr.md",
    "Prior": "methods/pglr.md",
    **{name: f"methods/{name.lower()}.md" for name in METHODS},
}


def docstring(value):
    return parse(inspect.getdoc(value) or "", DocstringStyle.NUMPYDOC)


def markdown(text):
    return re.sub(r" \[\d+\]_", "", re.sub(r"\s+", " ", text.replace("``", "`")))


def call(name, function):
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return f"`{name}{inspect.Signature(bare)}`".replace("'", '"')


def section(name):
    value = getattr(gr, name)
    doc = docstring(value)
    yield f"\n## {name}\n"
    if inspect.isfunction(value) or name in METHODS:
        yield f"{call(name, value)}\n"
    link = f" [Guide]({PAGES[name]})." if name in PAGES else ""
    yield markdown(doc.short_description) + link
    items = [f"`{p.arg_name}`: {markdown(p.description)}" for p in doc.params if name in IN_FULL]
    items += [call(*method) for method in methods(value)]
    if items:
        yield "\n" + "\n".join(f"- {item}" for item in items)


def methods(value):
    """List a class's public methods. Those that the solver calls on a prior are not."""
    names = ["paper"] if hasattr(value, "paper") else vars(value)
    members = [(name, getattr(value, name)) for name in names if not name.startswith("_")]
    return [(name, member) for name, member in members if inspect.isroutine(member)]


def page():
    rest = sorted(set(gr.__all__) - set(IN_FULL), key=str.swapcase)
    names = [*IN_FULL[:3], *rest, *METHODS]
    return "\n".join([HEAD.rstrip(), *(line for name in names for line in section(name))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
