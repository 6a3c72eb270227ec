import errno
import itertools
import os
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_images
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.runs.folder import restore_folder
from napari_gmm_restore.runs.run import compute
from napari_gmm_restore.runs.settings import Request
from napari_gmm_restore.runs.store import save
from napari_gmm_restore.support.progress import silent
from napari_gmm_restore.support.storage import claim

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)


def contents(folder="."):
    files = (p for p in Path(folder).rglob("*") if p.is_file() and p.stem != "report")
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in files}


def names(folder):
    """List all but the report, which has tests of its own."""
    return sorted(path.name for path in Path(folder).iterdir() if path.stem != "report")


@pytest.fixture
def frames(command, noisy_planes):
    Path("raw [1]").mkdir()
    for seed, name in enumerate(("a.tif", "b é.TIF", "c.tif")):
        tifffile.imwrite(Path("raw [1]", name), noisy_planes(seed=seed))
    return Path("raw [1]")


def test_a_folder_of_mixed_files(command, frames, noisy_planes):
    (frames / "._a.tif").write_bytes(b"\0\5\26\7")
    (frames / "a.png").write_bytes(imagecodecs.png_encode(noisy_planes()))
    zarr.create_array(frames / "d.zarr", data=noisy_planes())
    tifffile.imwrite(frames / "mask.tif", np.eye(32, 36))
    command("run", frames, "-o", "new/out", "--mask", frames / "mask.tif", *FAST)
    assert names("new/out") == ["a.png.tif", "a.tif", "b é.TIF", "c.tif", "d.ome.zarr"]
    for name in ("a.png.tif", "d.ome.zarr"):
        values = read_image(Path("new/out", name)).data
        np.testing.assert_array_equal(values, tifffile.imread("new/out/a.tif"))


def test_a_truncated_file_is_named_and_the_others_finish(command, frames):
    whole = (frames / "a.tif").read_bytes()
    (frames / "a.tif").write_bytes(whole[:1000])
    message = command("run", frames, "-o", "out", *FAST, status=1).err
    assert "a.tif: it is truncated" in message and "1 of 3 images failed: a.tif" in message
    finished = contents("out")
    assert names("out") == ["b é.TIF", "c.tif"]

    (frames / "a.tif").write_bytes(whole)
    assert command("run", frames, "-o", "out", *FAST).err.count("already done") == 2
    assert finished.items() < contents("out").items()


def test_a_damaged_chunk_does_not_stop_the_batch(command, frames, noisy_planes):
    zarr.create_array(frames / "0.zarr", data=noisy_planes())
    (frames / "0.zarr/c/0/0").write_bytes(b"damaged")
    assert "failed: 0.zarr" in command("run", frames, "-o", "out", *FAST, status=1).err
    assert names("out") == ["a.tif", "b é.TIF", "c.tif"]


@pytest.mark.parametrize("form", ["tiff", "zarr"])
def test_a_batch_does_not_resume_under_other_settings_or_input(command, frames, noisy_planes, form):
    flags = ("-o", "out", "--format", form, *FAST)
    command("run", frames / "b é.TIF", frames / "c.tif", *flags)
    before = contents("out")
    assert "other settings" in command("run", frames, *flags, "--seed", 1, status=1).err
    assert contents("out") == before

    tifffile.imwrite(frames / "c.tif", noisy_planes(seed=9))
    assert "another input" in command("run", frames, *flags, status=1).err
    assert before.items() < contents("out").items()
    assert command("run", frames, *flags, "--overwrite").err.count("already done") == 2


@pytest.mark.parametrize("form", ["tiff", "zarr"])
def test_a_run_into_its_own_folder_resumes(command, noisy_planes, monkeypatch, form):
    Path("png").mkdir()
    for seed, name in enumerate("abc"):
        Path(f"png/{name}.png").write_bytes(imagecodecs.png_encode(noisy_planes(seed=seed)))
    arguments = ("run", "png", "-o", "png", "--variance", "--format", form, *FAST)
    restore, calls = Restorer.restore, itertools.count()

    def interrupted(*given):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return restore(*given)

    monkeypatch.setattr(Restorer, "restore", interrupted)
    command(*arguments, status=130)
    before = contents("png")
    message = command(*arguments).err
    assert message.count("already done") == 1 and "Skipped" not in message
    assert len(names("png")) == 9
    assert all(contents("png")[p] == before[p] for p in before if ".partial" not in str(p))


@pytest.mark.parametrize("flags", [(), ("--variance", "--overwrite")])
def test_a_name_that_is_too_long_fails_alone(command, frames, flags):
    (frames / "a.tif").rename(frames / f"{'a' * 240}.tif")
    message = command("run", frames, "-o", "out", "--format", "zarr", *flags, *FAST, status=1).err
    assert "is too long" in message and "1 of 3 images failed" in message
    assert {name[0] for name in names("out")} == {"b", "c"}
    command("run", frames, "-o", "tiff", *FAST)
    assert len(names("tiff")) == 3


def test_a_layer_can_be_added_to_a_finished_batch(command, frames):
    command("run", frames / "a.tif", "-o", "out", *FAST)
    before = contents("out")
    command("run", frames, "-o", "out", "--variance", *FAST)
    assert before.items() < contents("out").items()
    assert read_image("out/c_variance.tif").record["content"] == "variance"


@pytest.mark.parametrize("existing", ["out.tif", "out_variance.tif"])
def test_nothing_is_overwritten_unasked(command, frames, existing):
    Path(existing).write_text("precious")
    before, arguments = contents(), ("run", frames / "a.tif", "-o", "out.tif", "--variance", *FAST)
    assert "--overwrite" in command(*arguments, status=1).err
    assert contents() == before
    command(*arguments, "--overwrite")
    assert tifffile.imread(existing).shape == (32, 36)
    assert "already exists" in command(*arguments, status=1).err


def test_an_input_is_never_overwritten(command, frames, noisy_planes):
    os.link(frames / "a.tif", "alias.tif")
    zarr.open_group("plate.zarr").create_array("well", data=noisy_planes())
    tifffile.imwrite("x_variance.tif", noisy_planes())
    before = contents()
    for arguments in (
        (frames / "a.tif", "-o", frames / ".." / frames / "a.tif"),
        (frames / "a.tif", "-o", "alias.tif"),
        (frames, "-o", frames),
        (frames / "c.tif", "--mask", "alias.tif", "-o", "alias.tif"),
        ("x_variance.tif", "-o", "x.tif", "--variance"),
        ("plate.zarr/well", "-o", "plate.zarr"),
        ("plate.zarr/well", "-o", "plate.zarr/well/inside.zarr"),
    ):
        assert "would change the input" in command("run", *arguments, "--overwrite", status=1).err
    assert contents() == before


@pytest.mark.parametrize("way", ["absent/../raw", "absent/deeper/../../link", "link/absent/.."])
@pytest.mark.parametrize(
    "arguments",
    [
        "run raw -o {}",
        "zoom raw -o {}",
        "run raw/a.tif -o {}/a.tif",
        "run raw/b.ome.zarr -o {}/b.ome.zarr",
        "run raw/b.ome.zarr -o {}/b.ome.zarr/within.tif",
        "run raw/b.ome.zarr --mask raw/a.tif -o {}/a.tif",
        "measure raw/a.tif --labels raw/c.csv -o {}/c.csv",
        "learn-prior raw -o {}/a.tif",
    ],
)
def test_no_way_through_a_missing_folder_leads_onto_an_input(command, noisy_planes, way, arguments):
    Path("raw").mkdir(), Path("link").symlink_to("raw")
    for name in ("a.tif", "c.csv"):
        tifffile.imwrite(f"raw/{name}", noisy_planes())
    zarr.create_array("raw/b.ome.zarr", data=noisy_planes())
    before = contents(), sorted(Path().rglob("*"))
    message = command(*arguments.format(way).split(), "--overwrite", status=1).err
    assert "would change the input" in message
    assert (contents(), sorted(Path().rglob("*"))) == before


def test_inputs_of_one_name_are_refused(command, frames, noisy_planes):
    tifffile.imwrite("a.tif", noisy_planes())
    assert "Several inputs" in command("run", frames, "a.tif", "-o", "out", status=1).err
    assert not Path("out").exists()


def test_a_full_disk_leaves_the_old_output(command, frames, monkeypatch):
    def fill_disk(writer, *_, **__):
        writer.filehandle.write(bytes(500))
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.tif").write_text("precious")
    before = contents()
    monkeypatch.setattr(tifffile.TiffWriter, "write", fill_disk)
    message = command("run", frames / "a.tif", "-o", "out.tif", "--overwrite", *FAST, status=1).err
    assert "Error: Cannot write out.tif: No space left" in message
    assert contents() == before


def test_a_full_disk_leaves_a_zarr_job_that_resumes(command, frames, monkeypatch):
    def fill_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    arguments = ("run", frames / "a.tif", "-o", "out.zarr", *FAST)
    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", fill_disk)
        assert "Cannot write out.zarr: No space left" in command(*arguments, status=1).err
    assert not Path("out.zarr").exists()
    command(*arguments)
    assert read_image("out.zarr").data[:].min() > 10


def test_nothing_in_a_folder_is_passed_over_in_silence(command, noisy_planes):
    Path("raw/more").mkdir(parents=True)
    Path("raw/notes.txt").touch()
    Image.fromarray(noisy_planes(dtype=np.uint8)).save("raw/a.jpg")
    message = command("run", "raw", "-o", "out", *FAST).err
    assert "more/, notes.txt" in message and "a.jpg: JPEG compression" in message
    assert names("out") == ["a.tif"]


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_overwriting_leaves_no_stale_layer(command, frames, suffix):
    arguments = ("run", frames / "a.tif", "-o", f"out{suffix}", *FAST)
    command(*arguments, "--variance")
    Path(f"out_clusters{suffix}").write_text("not ours")
    Path(f"out{suffix}").rename("moved")
    assert "out_variance" in command(*arguments, "--seed", 1, status=1).err
    assert "removed" in command(*arguments, "--seed", 1, "--overwrite").err
    assert sorted(p.name for p in Path().glob("out*")) == [f"out{suffix}", f"out_clusters{suffix}"]


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files as Unix does")
def test_a_write_that_falls_short_names_the_output(tmp_path):
    import resource

    limits, image = resource.getrlimit(resource.RLIMIT_FSIZE), np.ones((2048, 4096), np.float32)
    small, large = ImageFile(image[:8], "YX"), ImageFile(image, "YX")
    resource.setrlimit(resource.RLIMIT_FSIZE, (image.nbytes // 2, limits[1]))
    try:
        images = {tmp_path / "a.tif": small, tmp_path / "b.tif": large}
        cause = r"Cannot write .*b\.tif: (No space|File too large)"
        with pytest.raises(OSError, match=cause), claim(images) as held:
            write_images(held, images)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not any(tmp_path.iterdir())


def test_a_folder_runs_with_progress_and_resumes_after_a_cancel(frames):
    (frames / "b é.TIF").write_text("broken")
    (frames / "notes.txt").touch()
    request, titles, fractions = Request(gr.Recipe(quality="fast", noise=8), workers=1), [], []

    def cancel(fraction):
        if fraction > 0.7:
            raise ValueError("cancelled")

    with pytest.raises(ValueError, match="cancelled"):
        restore_folder(request, frames, "out", progress=cancel)
    report = restore_folder(
        request, frames, "out", progress=fractions.append, announce=titles.append
    )
    assert (report.already_done, report.restored) == ([Path("out/a.tif")], [Path("out/c.tif")])
    assert "b é.TIF failed" in str(report) and "notes.txt" in str(report)
    assert titles[-1] == "3/3 c.tif" and fractions == sorted(fractions) and fractions[-1] == 1


@pytest.mark.parametrize("name", ["out.ome.tif", "out.ome.zarr"])
def test_a_result_at_hand_is_saved_with_its_description(command, name):
    data = np.arange(144, dtype=np.float32).reshape(2, 8, 9)
    units = (None, "nanometer", "nanometer")
    source = ImageFile(data, "CYX", (1, 4, 4), units=units, channel_names=("a", "b"))
    recipes = [gr.Recipe(quality="fast", noise=2, seed=seed) for seed in (4, 5)]
    first, second = (compute(Request(recipe), source, None, silent) for recipe in recipes)
    paths = save(first, Path(name))
    variance = read_image(paths["variance"])
    np.testing.assert_array_equal(
        variance.data, gr.restore(data, **first.recipe.options()).variance
    )
    assert (variance.scale, variance.units, variance.channel_names) == (
        (1, 4, 4),
        units,
        ("a", "b"),
    )
    assert read_image(paths["clusters"]).record["recipe"]["seed"] == 4
    with pytest.raises(FileExistsError):
        save(second, Path(name))
    save(second, Path(name), overwrite=True)
    assert read_image(name).record["recipe"]["seed"] == 5 and len(names(".")) == 3
