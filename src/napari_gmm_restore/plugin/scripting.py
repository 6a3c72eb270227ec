"""Restoring a layer from a script."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes

from ..api.checks import check_spacing
from ..api.recipe import Recipe
from ..batch.deconvolving import is_optical
from ..formats.records import content_of, second_restoration
from ..support.arrays import AnyArray
from ..support.axes import Layout
from ..support.parameters import check_number
from ..support.progress import Progress, silent
from ..support.storage import AnyPath
from .behind import stored_record
from .files import as_image_file
from .grids import full_resolution, grid_shape
from .layer_axes import checked_axes, micrometres, voxel_size
from .masks import read_mask_for
from .outputs import Delivery
from .restoration import restore_source, restore_source_to_zarr
from .showing import find_output, show_delivery
from .source import LayerRegion
from .tags import tag_of


def restore_layer(
    viewer: ViewerModel,
    layer: Image,
    mask: Labels | Shapes | AnyArray | AnyPath | None = None,
    *,
    mask_labels: Sequence[int] | None = None,
    plane: dict[int, int] | None = None,
    residual: bool = False,
    ome_zarr: AnyPath | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> tuple[Image, Image, Labels]:
    """Restore an image layer as the panel's Run button does, and wait for the result.

    Parameters
    ----------
    viewer : napari.Viewer or ViewerModel
        A ``ViewerModel`` needs no window.
    layer : napari.layers.Image
        A multiscale layer is restored at full resolution.
    mask : Labels or Shapes layer, array or path, optional
        A layer applies where the viewer shows it, and an array as in `restore`. A file is an
        image or an ImageJ selection (``.roi``, ``RoiSet.zip``).
    mask_labels : list of int, optional
        The label values to fill. By default, all but 0.
    plane : dict, optional
        Restore only these indices, such as ``{0: 5}`` for index 5 of axis 0.
    residual : bool
        Also add a layer that shows what was removed.
    ome_zarr : path, optional
        Write the result to this OME-Zarr folder and open it lazily, for data beyond memory.
    workers, progress, **options
        As in `restore`. ``axes`` and ``spacing`` default to what the layer says.

    Returns
    -------
    restored, variance : napari.layers.Image
    clusters : napari.layers.Labels
        Those of an earlier run on the same layer and plane are updated.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.components import ViewerModel
    >>> viewer = ViewerModel()
    >>> image = viewer.add_image(np.random.default_rng(0).normal(100, 5, (48, 48)), name="a")
    >>> [layer.name for layer in restore_layer(viewer, image, quality="fast")]
    ['a restored', 'a variance', 'a clusters']
    """
    if not isinstance(layer, Image):
        raise TypeError(f"layer must be a napari Image layer, not {type(layer).__name__}.")
    known = [field.name for field in fields(Recipe)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"{unknown[0]!r} is not an option. Choose from {', '.join(known)}.")
    job = plan_restoration(
        viewer,
        layer,
        mask,
        Recipe(**options),
        mask_labels=mask_labels,
        plane=plane,
        residual=residual,
        ome_zarr=ome_zarr,
        workers=workers,
    )
    delivery = job(progress or silent)
    restored, variance, clusters, *_ = show_delivery(viewer, layer, delivery)
    for note in delivery.warnings:
        warnings.warn(note, stacklevel=2)
    return restored, variance, clusters


def plan_restoration(
    viewer: ViewerModel,
    layer: Image,
    mask: Labels | Shapes | AnyArray | AnyPath | None,
    recipe: Recipe,
    *,
    mask_labels: Sequence[int] | None = None,
    plane: dict[int, int] | None = None,
    residual: bool = False,
    ome_zarr: AnyPath | None = None,
    workers: int | None = None,
) -> Callable[[Progress], Delivery]:
    """Check the request against the layer, and return the job, which may run on any thread."""
    axes = checked_axes(layer, recipe.axes)
    volume = Layout(tuple(full_resolution(layer).shape), axes).length("Z") > 1
    spacing = check_spacing(recipe.spacing, volume=volume) or _spacing(layer, axes, recipe)
    judged = "S" in axes and (recipe.judge_colours or recipe.axes is None)
    recipe = replace(recipe, axes=axes, spacing=spacing, judge_colours=judged)
    for axis, index in (plane or {}).items():
        check_number("An axis of plane", axis, 0, layer.ndim - 1, whole=True)
        check_number(f"plane[{axis}]", index, 0, grid_shape(layer)[axis] - 1, whole=True)
    if mask_labels is not None and np.ndim(mask_labels) != 1:
        raise TypeError(f"mask_labels must be a list of label values, not {mask_labels!r}.")
    if isinstance(mask, str | os.PathLike):
        mask = read_mask_for(layer, axes, Path(mask))
    source = LayerRegion.of(layer, mask, mask_labels, plane, axes)
    # An earlier residual would no longer belong to the layers beside it.
    residual |= find_output(viewer, layer, "residual", source.plane_name(axes)) is not None
    common: dict[str, Any] = {"residual": residual, "workers": workers}
    if ome_zarr is not None:
        common |= {"file": as_image_file(layer, axes, source.region), "path": Path(ome_zarr)}
    record, name = stored_record(layer), f"'{layer.name}'"
    again = content_of(record) or tag_of(layer).get("role") == "restored"
    notes = [second_restoration(name, record)] if again else []

    def job(progress: Progress) -> Delivery:
        restoring = restore_source if ome_zarr is None else restore_source_to_zarr
        delivery = restoring(source, recipe, progress, **common)
        return replace(delivery, warnings=notes + delivery.warnings)

    return job


def _spacing(layer: Image, axes: str, recipe: Recipe) -> tuple[float, float, float] | None:
    """Return the layer's voxel size. A PSF needs it in micrometres, for a plane too."""
    if recipe.psf is None:
        return voxel_size(layer, axes)
    known = micrometres(layer, axes)
    if known is None and is_optical(recipe.psf):
        raise ValueError(
            f"'{layer.name}' does not state its pixel size in a unit of length, which the optics "
            "need. Type it under 'Pixel µm' (spacing= in a script)."
        )
    return known or voxel_size(layer, axes)
