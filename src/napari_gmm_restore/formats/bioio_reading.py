"""Any other format, through the bioio plugins that the user has installed."""

import logging
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from bioio import BioImage

from .describing import Steps, build_images, found_in
from .image import ImageFile
from .ome_reading import ome_details, parse_ome
from .on_disk import DiskArray, FileStamp, RegionReader, upside_down
from .units import SECOND, UM

_MADE_UP = r"^(Channel|Image)(:\d+)+$"
logging.getLogger("bioio").addHandler(logging.NullHandler())  # its refusal is raised as well


def read(path: Path) -> Iterator[ImageFile]:
    stamp = FileStamp.of(path)
    file: Any = BioImage(stamp.path)
    plugin = type(file.reader).__module__.partition(".")[0].replace("_", "-")
    described = _ome_images(file)
    for number, scene in enumerate(file.scenes):
        file.set_scene(number)
        lazy, interval = file.dask_data, file.time_interval
        opener = partial(_open_scene, stamp.path, number)
        data = DiskArray(stamp, opener, lazy.shape, lazy.dtype.newbyteorder("="), lazy.chunksize)
        # The sizes that plugins give have no unit, so only their OME metadata counts.
        steps, stated = described[number] if number < len(described) else ({}, {})
        if plugin == "bioio-dv":  # it has none, and gives what is stored
            steps = {a: (getattr(file.physical_pixel_sizes, a), UM) for a in "ZYX"}
            data = upside_down(data, file.dims.order.index("Y"))
        if steps.get("X", (1,))[0] == 1:  # some give 1 for a size that they do not know
            steps = {}
        steps["T"] = (interval and interval.total_seconds(), SECOND)
        name, *names = (re.sub(_MADE_UP, "", str(each)) for each in (scene, *file.channel_names))
        details = {"name": name, "channel_names": names, "stages": stated.get("stages", ())}
        yield from build_images(data, file.dims.order, steps, sources=found_in(plugin), **details)


def _ome_images(file: Any) -> list[tuple[Steps, dict[str, Any]]]:
    try:
        root = parse_ome(file.ome_metadata.to_xml())
    except Exception:  # many plugins have none, and each fails in its own way
        return []
    return [ome_details(root, image) for image in root.findall("{*}Image")]


def _open_scene(path: Path, number: int) -> AbstractContextManager[RegionReader]:
    file = BioImage(path)
    file.set_scene(number)
    return nullcontext(lambda region: file.dask_data[region].compute(scheduler="synchronous"))
