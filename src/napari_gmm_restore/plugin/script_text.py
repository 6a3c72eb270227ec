"""The panel's settings as a Python script."""

from typing import Any

from napari.layers import Image, Labels

from ..recipe import Recipe, python_arguments


def as_python(image: Image, mask: Labels | None, recipe: Recipe, **extras: Any) -> str:
    """Return a script that repeats a run; ``extras`` are further arguments of `restore_layer`."""
    layers = [image] if mask is None else [image, mask]
    lines = [
        "import napari",
        "import napari_gmm_restore as gr",
        "",
        "viewer = napari.current_viewer() or napari.Viewer()",
    ]
    for layer in layers:
        lines += _opening(layer)
    arguments = ["viewer", *(f"viewer.layers[{layer.name!r}]" for layer in layers)]
    arguments += filter(None, [python_arguments(recipe)])
    arguments += [f"{name}={value!r}" for name, value in extras.items() if value]
    lines += ["restored, variance, clusters = gr.restore_layer("]
    return "\n".join([*lines, *(f"    {argument}," for argument in arguments), ")", ""])


def _opening(layer: Image | Labels) -> list[str]:
    """Return the lines that bring a layer back in a new session, as far as that is possible."""
    origin = layer.source
    if origin.sample:
        call = f"viewer.open_sample({origin.sample[0]!r}, {origin.sample[1]!r})"
    elif origin.path:
        kind = "labels" if isinstance(layer, Labels) else "image"
        call = (
            f"viewer.open({str(origin.path)!r}, plugin={origin.reader_plugin!r}, "
            f"layer_type={kind!r}, name={layer.name!r})"
        )
    else:
        return [f"# The layer {layer.name!r} has no file: it must be in the viewer already."]
    return [f"if {layer.name!r} not in viewer.layers:", f"    {call}"]
