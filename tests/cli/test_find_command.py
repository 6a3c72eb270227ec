import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from napari_gmm_restore.api.objects import finding
from napari_gmm_restore.cli.measuring_commands import _label_paths
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.runs.measuring import label_files, labels_for
from napari_gmm_restore.support.storage import Inputs

FAST = ("--quality", "fast", "--workers", 1)
CELLS = np.hypot(*(np.indices((48, 72)) % 24 - 12)) < 7
UM = "micrometer"


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(finding, "REPEATS", 3)


def columns(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


def test_a_folder_is_counted_and_its_labels_can_be_measured_again(command):
    Path("raw").mkdir()
    for name, light in {"a": CELLS, "empty": CELLS * 0}.items():
        pixels = np.random.default_rng(0).poisson([light * 0 + 9, 9 + 30 * light]).astype("u2")
        sizes = {"scale": (1, 0.5, 0.5), "units": (None, UM, UM), "channel_names": ("x", "DAPI")}
        write_image(f"raw/{name}.ome.tif", ImageFile(pixels, "CYX", **sizes))
    flags = ("-o", "t.csv", "--channel", "DAPI", "--save-labels", "labels", *FAST)
    assert command("find", "raw", *flags).out.splitlines() == [
        f"{Path('raw', 'a.ome.tif')}: 6 ± 0.0 cells in channel DAPI",
        f"{Path('raw', 'empty.ome.tif')}: 0 ± 0.0 cells in channel DAPI",
    ]
    found = columns("t.csv")
    assert columns("t_counts.csv")["count"] == ["6", "0"] and found["size_unit"] == ["µm²"] * 12
    np.testing.assert_allclose(np.array(found["size"], float), CELLS.sum() / 24, rtol=0.1)
    assert 1 / 8 <= float(found["size_error"][0]) < 2
    assert read_image("labels/a_labels.ome.tif").scale == (0.5, 0.5)

    said = command("measure", "raw", "--labels", "labels", "-o", "again.csv").err
    again = columns("again.csv")
    assert again["mean"] == found["mean"] and "leave out" in said
    assert {*again["error_includes_outline"], *found["error_includes_outline"]} == {"False", "True"}
    assert "already exists" in command("find", "raw", *flags, status=1).err


def test_traces_take_their_seconds_and_channel_names_from_the_file(command):
    light = np.array([[20, 40], [20, 40], [60, 40]])[:, :, None, None] * CELLS + 1e-3
    pixels = np.random.default_rng(0).normal(light, 0.5).astype("f4")
    sizes = {"scale": (250, 1, 1, 1), "units": ("millisecond", None, None, None)}
    write_image("a.ome.tif", ImageFile(pixels, "TCYX", channel_names=("YFP", "CFP"), **sizes))
    tifffile.imwrite("cells.tif", CELLS.astype("u1"))
    flags = ("--labels", "cells.tif", "--baseline", "0-1", "--ratio", "YFP", "1", "--sigma", 0.5)
    command("measure", "a.ome.tif", "-o", "t.csv", *flags)
    table = {name: np.array(columns("t.csv")[name], float) for name in ("time", "change", "ratio")}
    assert table["time"].tolist() == [0, 0, 0.25, 0.25, 0.5, 0.5]
    np.testing.assert_allclose(table["change"], [0, 0, 0, 0, 2, 0], atol=0.02)
    np.testing.assert_allclose(table["ratio"], [0.5] * 4 + [1.5] * 2, atol=0.02)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--baseline", "9-0"), "as in 0-9"),
        (("--channel", "GFP"), "No one channel is named 'GFP'"),
        (("--diameter", "-1"), "diameter"),
        (("--ratio", "0", "1"), "needs two channels"),
    ],
)
def test_bad_flags_leave_no_table(command, noisy_planes, flags, words):
    tifffile.imwrite("a.tif", noisy_planes())
    assert words in command("find", "a.tif", "-o", "t.csv", *flags, status=1).err
    assert not list(Path().glob("*.csv"))


def test_the_labels_of_a_set_of_files_are_named_after_its_file(tmp_path):
    image = SimpleNamespace(source=tmp_path / "a.tif", whole_set=True, number=None, label=str)
    (path,) = _label_paths([image], tmp_path / "labels", Inputs([]), overwrite=False).values()
    path.touch()
    assert labels_for(image.source, label_files(path.parent, among_images=False)) == path
