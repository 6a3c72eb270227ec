"""Describe the public interface. At a release, store it:

xvfb-run -a python tests/interface/interface.py > tests/interface/released/VERSION.json
"""

import dataclasses
import inspect
import json
from importlib.resources import files

import napari_gmm_restore as gr

# A release may improve these defaults.
TUNED = ("Crf", "Gmm", "Linc", "PgLr")


def parameters(function, tuned=False):
    """List each parameter as it is written, with * before those that need their keyword."""
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**"}
    return [
        marks.get(each.kind.name, "")
        + each.name
        + ("" if each.default is each.empty else "=..." if tuned else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def python_names():
    found = {}
    for name in gr.__all__:
        value = getattr(gr, name)
        found[name] = parameters(value, tuned=name in TUNED)
        if inspect.isclass(value):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member in sorted({*dir(value), *(field.name for field in fields)}):
                method = getattr(value, member, None)
                if not member.startswith("_") and not (name in TUNED and member != "paper"):
                    found[f"{name}.{member}"] = parameters(method) if callable(method) else []
    return found


def flags():
    """Give each flag its number of values, its default and its choices."""
    from typer.main import get_command

    from napari_gmm_restore.cli.commands import application

    root = get_command(application())
    return {
        f"{name} {flag}".strip(): [
            f"values={0 if getattr(each, 'is_flag', False) else each.nargs}",
            "required" if each.required else f"default={each.default!r}",
            *filter(str.islower, (each.metavar or "").split("|")),
        ]
        for name, command in {"": root, **root.commands}.items()
        for each in command.params
        for flag in each.opts
    }


def contributions():
    from npe2 import PluginManifest

    return PluginManifest.from_file(str(files(gr) / "napari.yaml")).contributions


def manifest():
    declared = contributions()
    return {
        "commands": [each.id for each in declared.commands],
        "widgets": [each.display_name for each in declared.widgets],
        "samples": [each.key for each in declared.sample_data],
        "writes": [suffix for each in declared.writers for suffix in each.filename_extensions],
    }


def controls():
    """Give the children of each widget, with the fixed values that they offer."""
    from napari.components import ViewerModel
    from npe2.manifest.utils import import_python_name

    declared, found = contributions(), {}
    classes = {each.id: each.python_name for each in declared.commands}
    for each in declared.widgets:
        panel = import_python_name(classes[each.command])(ViewerModel())
        for child in panel:
            assert getattr(panel, child.name) is child
            choices = getattr(child, "choices", ())
            found[f"{each.display_name}.{child.name}"] = [repr(c) for c in choices if c is not None]
        for member in ("recipe", "set_recipe", "use_noise", "strength"):
            if hasattr(panel, member):
                found[f"{each.display_name}.{member}"] = []
        panel.close()
    return found


if __name__ == "__main__":
    parts = []
    for part in (python_names, flags, manifest, controls):
        lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in part().items())
        parts.append(f'"{part.__name__}": {{\n{lines}\n}}')
    print("{" + ",\n".join(parts) + "}")
