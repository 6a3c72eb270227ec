"""Restoring a layer from a script."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from ..api.checks import check_progress
from ..api.recipe import Recipe
from ..runs.settings import Request
from ..support.parameters import check_number
from ..support.progress import Progress
from ..support.storage import AnyPath
from .layers.grids import grid_shape, same_grid
from .layers.showing import has_residual, show_run
from .layers.source import AnyMask, Source, plan_run


def restore_layer(
    viewer: ViewerModel,
    layer: Image | Sequence[Image],
    mask: AnyMask = None,
    *,
    mask_labels: Sequence[int] | None = None,
    plane: dict[int, int] | None = None,
    residual: bool = False,
    ome_zarr: AnyPath | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> tuple[Any, Any, Any]:
    """Restore an image layer as the panel's Run button does, and wait for the result.

    Parameters
    ----------
    viewer : napari.Viewer or ViewerModel
        A ``ViewerModel`` needs no window.
    layer : napari.layers.Image, or a list of them
        A multiscale layer is restored at full resolution. A list is the channels of one image,
        which are restored in one run, and gives three lists.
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
    layers: list[Image] = list(layer) if isinstance(layer, list | tuple) else [layer]
    if not layers or not all(isinstance(one, Image) for one in layers):
        raise TypeError(f"layer must be a napari Image layer, not {type(layer).__name__}.")
    if not all(same_grid(layers[0], one) and not one.rgb for one in layers[1:]):
        raise ValueError("A list of layers must be the channels of one image, on one grid.")
    known = Recipe().options()
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"{unknown[0]!r} is not an option. Choose from {', '.join(known)}.")
    for axis, index in (plane or {}).items():
        check_number("An axis of plane", axis, 0, layers[0].ndim - 1, whole=True)
        check_number(f"plane[{axis}]", index, 0, grid_shape(layers[0])[axis] - 1, whole=True)
    if mask_labels is not None and np.ndim(mask_labels) != 1:
        raise TypeError(f"mask_labels must be a list of label values, not {mask_labels!r}.")
    recipe = Recipe(**options)
    job = plan_run(
        Source.of(layers),
        layers,
        Request(recipe, recipe.axes, workers=workers),
        mask,
        mask_labels=mask_labels,
        plane=plane,
        residual=residual or has_residual(viewer, layers),
        ome_zarr=ome_zarr,
    )
    outcome = job(check_progress(progress))
    shown = list(show_run(viewer, layers, outcome.run, outcome.channel_axis))
    for note in outcome.notes:
        warnings.warn(note, stacklevel=2)
    restored, variance, clusters = (shown[part :: len(shown) // len(layers)] for part in range(3))
    if isinstance(layer, Image):
        return restored[0], variance[0], clusters[0]
    return restored, variance, clusters
