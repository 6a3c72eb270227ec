"""The marks in layers' metadata by which results and opened files are known again."""

from dataclasses import dataclass
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

from ..formats.records import content_of
from .behind import stored_record

TAG = "gmm_restore"
# The files that the plugin's reader made a layer from, and which of their images.
ORIGIN = "gmm_restore_origin"
# The array of a `Result`, where its layer shows less or more: the mean of the colours, say.
FULL_VALUES = "gmm_restore_values"
# The number of its channel, where Open made a layer of each.
CHANNEL = "gmm_restore_channel"
# On a restored layer: the mask of its run, and what that run adds to a record.
USED_MASK, FACTS = "gmm_restore_mask", "gmm_restore_facts"
# The run of a saved result that was opened again. Its other layers are tagged as made from it.
REOPENED = "gmm_restore_reopened"
# Marks paint that says where an image holds no specimen, which must never be taken for a mask.
BACKGROUND_OF = "gmm_restore_background_of"
# Roles that stand in for their source on the canvas.
PICTURES = ("restored", "zoomed", "preview")
# The role of the outlines around regions that the audit has found fault with.
DOUBT = "in doubt"
# The role of the rings around the outliers that were replaced.
REPLACED = "replaced"
# Of a mask that has been used, so that the fill can be seen through the paint.
FADED_OPACITY = 0.2


def make_tag(source: Image, role: str, name: str, plane: str, run: str) -> dict[str, Any]:
    """Describe a result. ``plane`` is empty for a whole layer; one job's layers share ``run``."""
    return {"source": str(source.unique_id), "role": role, "name": name, "plane": plane, "run": run}


def tag_of(layer: Layer) -> dict[str, Any]:
    tag = layer.metadata.get(TAG)
    return tag if isinstance(tag, dict) else {}


def is_output(layer: Layer) -> bool:
    """Tell whether this plugin made a layer."""
    return bool(tag_of(layer))


def is_input(layer: Layer) -> bool:
    """Tell whether a layer belongs in the lists of images and masks."""
    role = tag_of(layer).get("role")
    if content_of(stored_record(layer)) not in (
        None,
        "image" if isinstance(layer, Image) else "mask",
    ):
        return False
    return role in (None, "restored", "zoomed") and BACKGROUND_OF not in layer.metadata


def is_ours(layer: Layer) -> bool:
    """Tell whether a later run may update a result. One renamed or copied is the user's."""
    return bool(tag_of(layer).get("name") == layer.name)


def outputs_of(viewer: ViewerModel, source: Image, *roles: str) -> list[Layer]:
    """Return the layers made from an image, or those in some roles, from the bottom up."""
    tags = [(layer, tag_of(layer)) for layer in viewer.layers]
    return [
        layer
        for layer, tag in tags
        if tag.get("source") == str(source.unique_id) and (not roles or tag.get("role") in roles)
    ]


def source_of(viewer: ViewerModel, result: Layer) -> Image | None:
    """Return the image that a result was made from, if it is still open."""
    wanted = tag_of(result).get("source")
    return next((layer for layer in viewer.layers if str(layer.unique_id) == wanted), None)


@dataclass(frozen=True)
class RunLayers:
    """The layers of one run. The user may have deleted some."""

    restored: Image
    variance: Image | None
    clusters: Layer | None


def runs_of(viewer: ViewerModel, source: Image) -> list[RunLayers]:
    """Return the runs on an image: the selected one first, then the latest.

    A result with none, such as a reopened one, stands for the run that made it.
    """
    active = viewer.layers.selection.active
    selected = None if active is None else _run_of(active)

    def beside(restored: Layer, role: str) -> Layer | None:
        same = [one for one in viewer.layers if _run_of(one) == _run_of(restored)]
        return max(
            (one for one in same if tag_of(one).get("role") == role), key=is_ours, default=None
        )

    def rank(layer: Layer) -> tuple[bool, str, bool]:
        return _run_of(layer) == selected, str(_run_of(layer)), is_ours(layer)

    pictures = sorted(outputs_of(viewer, source, "restored"), key=rank, reverse=True)
    if not pictures and _run_of(source) and tag_of(source).get("role") in (None, "restored"):
        pictures = [source]
    return [RunLayers(one, beside(one, "variance"), beside(one, "clusters")) for one in pictures]


def maps_of(viewer: ViewerModel, source: Image, *roles: str) -> list[Layer]:
    """Like `outputs_of`, but with the variance and clusters of a result that stands alone."""
    own = [getattr(run, role, None) for run in runs_of(viewer, source) for role in roles]
    return list(dict.fromkeys([*outputs_of(viewer, source, *roles), *filter(None, own)]))


def _run_of(layer: Layer) -> str | None:
    return tag_of(layer).get("run") if is_output(layer) else layer.metadata.get(REOPENED)
