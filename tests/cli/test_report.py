import base64
import csv
import io
import itertools
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from napari_gmm_restore import Recipe
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.runs.folder import restore_folder
from napari_gmm_restore.runs.inspection import Inspection
from napari_gmm_restore.runs.settings import Request

RUN = ("run", "raw", "-o", "out", "--quality", "fast", "--workers", 1)


def write(name, seed, fault=None):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(1.0 * (rng.random((64, 64)) < 0.02), 1.2) * 600 + 4
    light = {"dark": light / 8, "blurred": ndimage.gaussian_filter(light, 3)}.get(fault, light)
    light[36:] *= fault != "shutter"
    image = 100 + 4 * rng.poisson(light) + rng.normal(0, 3, light.shape)
    image = image.clip(0, np.quantile(image, 0.8).round()) if fault == "saturated" else image
    image[40:] *= fault != "stopped"
    Path("raw").mkdir(exist_ok=True)
    tifffile.imwrite(Path("raw", name), image.astype(np.uint16))


def table(path="out/report.csv"):
    with Path(path).open(encoding="utf-8-sig") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


class Page(HTMLParser):
    def __init__(self, path="out/report.html"):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_spoilt_files_come_first_with_their_reason(command):
    reasons = {"saturated": "Saturated", "dark": "Dark", "blurred": "Out of focus"}
    reasons |= {"stopped": "Aborted: 37.5 %", "shutter": "Aborted or half empty"}
    for seed, fault in enumerate([*reasons, *"abcdefghij"]):
        write(f"{fault}.tif", seed, fault)
    Path("raw/z.tif").write_bytes(b"II*\0")
    assert "Look at z.tif (failed)" in command(*RUN, status=1).err
    rows = table()
    assert next(iter(rows)) == "z.tif" and {*[*rows][1:6]} == {f"{fault}.tif" for fault in reasons}
    for fault, words in reasons.items():
        assert rows[f"{fault}.tif"]["reason"].startswith(words)
        assert rows[f"{fault}.tif"]["reason"].count(":") == 1
    assert [row["reason"] for row in rows.values()][6:] == [""] * 10
    assert float(rows["saturated.tif"]["clipped_share"]) == pytest.approx(0.2, abs=0.01)
    assert float(rows["a.tif"]["noise"]) == pytest.approx(np.sqrt(16 * 16 + 9), rel=0.15)
    assert Page().text.index("dark.tif") < Page().text.index("a.tif")


def test_the_page_stands_alone_and_names_stay_text(command, noisy_planes):
    name, mask = "=1+1 <img src=x> &amp; {{7}} µ#.tif", np.zeros((32, 36), np.uint8)
    image = noisy_planes()
    image[20, 20], mask[:8] = 5000, 1
    Path("raw").mkdir()
    tifffile.imwrite(Path("raw", name), image)
    tifffile.imwrite("mask.tif", mask)
    command(*RUN, "--mask", "mask.tif")
    row, page = table()[f"'{name}"], Page()
    assert float(row["filled_share"]) == 0.25
    assert float(row["replaced_share"]) == pytest.approx(1 / image.size, rel=1e-3)
    assert name in page.text and not {"script", "link"} & {tag for tag, _ in page.tags}
    [source] = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    picture = Image.open(
        io.BytesIO(base64.b64decode(source.removeprefix("data:image/jpeg;base64")))
    )
    before, after = np.hsplit(np.array(picture.convert("L"), float), 2)
    assert (
        before.shape == image.shape
        and np.corrcoef(after[8:20].ravel(), image[8:20].ravel())[0, 1] > 0.9
    )
    assert np.diff(after[8:18], 2).std() < np.diff(before[8:18], 2).std() / 2


@pytest.mark.parametrize("form", ["tiff", "zarr"])
def test_a_resumed_run_reports_as_a_whole_one_does(command, monkeypatch, form):
    for seed, name in enumerate("abcd"):
        write(f"{name}.tif", seed, "dark" if name == "a" else None)
    restore, calls = Restorer.restore, itertools.count()

    def interrupted(*given):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return restore(*given)

    monkeypatch.setattr(Restorer, "restore", interrupted)
    command(*RUN, "--format", form, status=130)
    assert "stopped after 2 of 4" in Page().text
    command(*RUN, "--format", form)
    command(*RUN, "--format", form, "-o", "whole")
    for name in ("report.csv", "report.html"):
        assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()
    assert table()["a.tif"]["differs"] == "True"


def test_a_table_of_the_users_is_never_replaced(command):
    write("a.tif", 0)
    command(*RUN)
    edited = Path("out/report.csv").read_bytes() + b"my note"
    Path("out/report.csv").write_bytes(edited)
    for _ in range(2):
        assert "report-2.html" in command(*RUN, "--overwrite").err
    assert Path("out/report.csv").read_bytes() == edited and [*table("out/report-2.csv")] == [
        "a.tif"
    ]


def test_a_file_that_cannot_be_inspected_stops_no_other(tmp_path, monkeypatch):
    def inspect(name, *rest, real=Inspection.of):
        if name == "a.tif":
            raise MemoryError("too large")
        return real(name, *rest)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Inspection, "of", inspect)
    write("a.tif", 0), write("b.tif", 1)
    report = restore_folder(Request(Recipe(quality="fast")), "raw", "out")
    assert report.failed == {"a.tif": "too large"} and len(report.restored) == 1
    assert list(table()) == ["a.tif", "b.tif"]
