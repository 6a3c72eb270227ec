"""What the three or four samples of a pixel are: colours, separate stains, or alpha."""

from collections.abc import Sequence

import numpy as np

from ..kernels.smoothing import blur
from ..support.arrays import AnyArray, Flags, Floats
from ..support.conventions import ENOUGH
from .noise.defects import turns
from .pixels import local_mean

# Choice: the fine detail of a picture's colours correlates by more. Stains of one cell seldom do.
_ALIKE = 0.75
# Choice: detail counts up to this quantile of its size, so that white lettering cannot decide.
_COUNTED = 0.98
_JUDGED_SIDE = 512  # Choice: it bounds what is read.
# Choices: noise has a lone peak for every few steps between pixels, and outlines have far fewer.
_PEAKS_A_STEP, _FEW_PEAKS = 0.06, 8


def is_one_picture(blocks: Sequence[Floats], known: Sequence[Flags]) -> bool:
    """Tell whether all colours of some (3, Y, X) windows show the same detail."""
    details = [
        _detail(*pair) for pair in zip(blocks, known, strict=True) if min(pair[0].shape[1:]) > 1
    ]
    if not details or not (detail := np.concatenate(details, axis=-1)).size:
        return False
    top = np.quantile(np.abs(detail[..., :: 1 + detail.shape[-1] // ENOUGH]), _COUNTED, axis=(0, 2))
    first, second = np.clip(detail, -top[:, None], top[:, None])
    # The halves share no pixel, so the noise drops out of their products.
    products = first @ second.T
    shared, own = (products + products.T) / 2, np.diag(products)
    return bool((own > 0).all() and (shared > _ALIKE * np.sqrt(np.outer(own, own))).all())


def _detail(block: Floats, known: Flags) -> Floats:
    """Return the fine detail in two interleaved halves of a window, as (2, colours, pixels)."""
    rows, columns = (n // 2 for n in block.shape[1:])
    even = np.s_[:, : 2 * rows, : 2 * columns]
    whole = known[even].reshape(-1, rows, 2, columns, 2).all(axis=(0, 2, 4))
    if not whole.any():
        return np.empty((2, len(block), 0))
    values = block[even].reshape(-1, rows, 2, columns, 2)
    halves: Floats = np.array([values[:, :, 0, :, i] + values[:, :, 1, :, 1 - i] for i in (0, 1)])
    halves = (halves - np.median(halves[..., whole], axis=(0, 2))[:, None, None]) * whole
    unit = float(np.abs(halves).max()) or 1.0  # the blur works in float32
    halves = halves / unit
    detail = blur((halves - local_mean(halves, np.broadcast_to(whole, halves.shape))) * whole, 0.7)
    return np.asarray(unit * detail[..., whole].astype(float))


def with_alpha_judged(image: AnyArray, axes: str) -> str:
    """Return the axes, with C in place of an S whose fourth sample has noise, unlike any alpha."""
    if "S" not in axes or "C" in axes or image.shape[axes.index("S")] != 4:
        return axes
    index: list[int | slice] = [length // 2 for length in image.shape]
    index[axes.index("S")] = 3
    for axis in map(axes.index, "YX"):
        length = image.shape[axis]
        index[axis] = slice(max(length - _JUDGED_SIDE, 0) // 2, (length + _JUDGED_SIDE) // 2)
    fourth = np.asarray(image[tuple(index)], float)
    with np.errstate(invalid="ignore"):
        across, _, bends = turns(fourth)
    peaks = np.count_nonzero(bends == 4)
    has_noise = peaks >= max(_PEAKS_A_STEP * np.count_nonzero(np.abs(across) > 0), _FEW_PEAKS)
    return axes.replace("S", "C") if has_noise and len(np.unique(fourth)) > 2 else axes
