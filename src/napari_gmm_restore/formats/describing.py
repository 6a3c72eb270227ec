"""From the axes and sizes that a reader found to images, by rules that all formats share."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Ints, Shape
from ..support.boxes import as_boxes, boxes_at, boxes_of_blocks
from ..support.parameters import positive
from .image import ImageFile, plain_letters
from .on_disk import DiskArray
from .units import UM, convert, unit_name

# The step and the unit, as spelt in the file, of each axis letter that has them.
Steps: TypeAlias = dict[str, tuple[Any, Any]]
POSITION = "position"
SPARSEST = 10_000  # no mosaic is that empty, and no data shrinks that much
_SCREEN_PIXELS = (25400 / 72, 25400 / 96)  # micrometres
_FINEST_PRINT = 10.0  # micrometres; 2400 dpi is a little coarser
_TIMING_TOLERANCE = 0.1
PROCESSED = (
    "It states {}, so it is no raw frame: the noise is altered, and the optics do not give its "
    "blur. The result and its variance are less reliable."
)
LOSSY = (
    "JPEG compression has already altered its noise, so the result and its variance are less "
    "reliable. Use the uncompressed original if there is one."
)


def build_images(
    data: DiskArray,
    axes: Sequence[str],
    steps: Steps,
    *,
    squeeze: bool = True,
    position_names: Sequence[str] = (),
    stages: Sequence[Steps] = (),
    unrecorded: Any = (),
    **details: Any,
) -> list[ImageFile]:
    """Return an image for each position.

    Each of ``axes`` is one of our letters, `POSITION`, or a word such as "wavelength".
    ``stages`` has the coordinates of each position, and ``unrecorded`` boxes in all of ``data``.
    """
    axes, steps, lengths = list(axes), dict(steps), data.stored_shape
    if "X" in axes and "Y" not in axes:  # an XZ section, or a line scanned over time
        others = [i for i, a in enumerate(axes) if a not in (*"XCS", POSITION) and lengths[i] > 1]
        if not others:
            raise ValueError("it is a single line, not an image")
        steps["Y"] = steps.get("Z", (None, None)) if axes[others[-1]] == "Z" else (None, None)
        caution = f"It has no Y axis, so its {axes[others[-1]]} axis is taken as Y."
        details["cautions"] = (*details.get("cautions", ()), caution)
        axes[others[-1]] = "Y"
    hidden = [
        axis
        for axis, name in enumerate(axes)
        if name == POSITION or (squeeze and lengths[axis] == 1 and name not in ("Y", "X"))
    ]
    shown = [name for axis, name in enumerate(axes) if axis not in hidden]
    letters = plain_letters("".join(name if len(name) == 1 else "Q" for name in shown))
    sizes = [_size(*steps.get(letter, (None, None)), letter) for letter in letters]
    details |= {
        "scale": tuple(step for step, _ in sizes),
        "units": tuple(unit for _, unit in sizes),
        "meanings": tuple(name if len(name) > 1 else "" for name in shown),
    }
    name, images = details.pop("name", ""), []
    for count, index in enumerate(places := list(np.ndindex(*(lengths[a] for a in hidden)))):
        own = position_names[count] if len(position_names) == len(places) else ""
        own = own or (f"{name} position {count}".strip() if len(places) > 1 else name)
        held = dict(zip(hidden, index, strict=True))
        details["unrecorded"] = boxes_at(as_boxes(unrecorded, len(lengths)), held)
        details["stage"] = _stated_stage(stages[count] if len(stages) == len(places) else {})
        images.append(ImageFile(data.pick(held), letters, name=own, **details))
    return images


def stage_at(xyz: Iterable[Any], unit: str | None) -> Steps:
    return {letter: (value, unit) for letter, value in zip("XYZ", xyz, strict=False)}


def _stated_stage(stated: Steps) -> dict[str, tuple[float, str | None]]:
    """Keep the coordinates that are numbers. Writers that know none store 0 for all."""
    stage = {}
    for letter, (value, spelling) in stated.items():
        with suppress(TypeError, ValueError):
            if math.isfinite(number := float(value)):
                stage[letter] = (number, unit_name(spelling, letter))
    return stage if any(number for number, _ in stage.values()) else {}


def _size(step: Any, spelling: Any, letter: str) -> tuple[float, str | None]:
    """Leave out an unknown step with its unit, and a screen's 72 or 96 dpi under any name."""
    size = positive(step) or (positive(-step) if isinstance(step, int | float) else None)
    unit = None if size is None else unit_name(spelling, letter)
    if size is None or (unit and letter in "YX" and _is_screen(convert(size, unit, UM))):
        return 1.0, None
    return size, unit


def _is_screen(micrometres: float) -> bool:
    return any(math.isclose(micrometres, pixel, rel_tol=5e-4) for pixel in _SCREEN_PIXELS)


def specimen_steps(micrometres: Sequence[float]) -> Steps:
    """Accept a (y, x) size from tags meant for printing only if it is finer than any print."""
    fine = all(0 < size < _FINEST_PRINT for size in micrometres)
    return {a: (size, UM) for a, size in zip("YX", micrometres, strict=True)} if fine else {}


def in_micrometres(metres: Any) -> tuple[float | None, str]:
    size = positive(metres)
    return (size * 1e6 if size and size > 1e-13 else None), UM  # some write 1e-19 for "none"


def even_step(times: Sequence[float], frames: Sequence[int] | None = None) -> float | None:
    """Return the interval between the frames, unless it varies too much to have one value."""
    if len(times) < 2:
        return None
    counts = np.diff(range(len(times)) if frames is None else frames)
    mean = (times[-1] - times[0]) / counts.sum()
    even = np.allclose(np.diff(times) / counts, mean, rtol=_TIMING_TOLERANCE, atol=0)
    return positive(mean) if even else None


def absent_planes(present: int, expected: int) -> tuple[str, ...]:
    """Return the caution for an acquisition that was stopped early, or skipped planes."""
    message = f"{expected - present} of its {expected} planes were never recorded, and stay blank."
    return (message,) if present < expected else ()


def other_planes(present: Iterable[Shape], stack: Shape, plane: Shape) -> Ints:
    """Return the boxes of a stack's planes, but for those at these indices."""
    absent = np.ones(stack + (1,) * len(plane), bool)
    for index in present:
        absent[index] = False
    return boxes_of_blocks(absent, (1,) * len(stack) + plane, stack + plane)


def letters_of(axes: Sequence[Any] | None, shape: Shape) -> str:
    """Return our letters for an array's named dimensions, or for none."""

    def letter(axis: Any) -> str:
        name, kind = (axis.get("name"), axis.get("type")) if isinstance(axis, dict) else (axis, "")
        name = {"time": "t", "channel": "c"}.get(str(kind or name), str(name).lower())
        return name.upper() if name in tuple("tczyx") else "Z" if kind == "space" else "Q"

    letters = "".join(map(letter, axes)) if axes and len(axes) == len(shape) else "Q" * len(shape)
    if len(shape) >= 2 and not {"Y", "X"} <= set(letters):
        letters = "YXS" if letters == "QQQ" and shape[-1] in (3, 4) else letters[:-2] + "YX"
    return plain_letters(letters)


def found_in(place: str) -> dict[str, str]:
    return dict.fromkeys(("axes", "sizes", "channels", "optics"), place)
