"""One job gives the same pixels and the same record, by whichever way it is asked for."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.records import plain
from napari_gmm_restore.runs.store import load, order_like

pytestmark = [pytest.mark.usefixtures("plugins"), pytest.mark.filterwarnings("ignore::UserWarning")]
PLANE = (32, 36)
HOLE = np.pad(np.ones((3, 20), np.uint8), ((10, 19), (8, 8)))
OPTICS = [gr.Psf.widefield(0.9, light, 1.0) for light in (500, 600)]
# The file's axes and their lengths before the plane, the mask, and the options.
JOBS = {
    "plane": ("YX", (), None, {}),
    "hole": ("YX", (), HOLE, {"quality": "balanced", "strength": 0.7, "seed": 3}),
    "fill only": ("YX", (), HOLE, {"keep_known": True, "hot_pixels": True}),
    "typed noise": ("YX", (), None, {"noise": 9.0, "method": gr.Linc(iterations=2)}),
    "colours": ("YXS", (), None, {}),
    "channels": ("CYX", (3,), HOLE, {"stripes": False}),
    "volume": ("ZYX", (4,), None, {"variance": "posterior"}),
    "hyperstack": ("ZCYX", (3, 2), None, {}),
    "shared frames": ("TYX", (4,), HOLE, {"share_frames": True}),
    "a PSF for each": ("CYX", (2,), None, {"psf": OPTICS}),
}
# Only a job that can be resumed has fingerprints, only the viewer has a display, and only the
# command reads its mask from a file.
OF_ONE_WAY = ("settings", "input", "display", "mask_source", "mask_inverted")


def stored(path, axes):
    """Return an output's arrays and record, with the axes in the input's order."""
    run = load(path)
    run = run.transposed(order_like(run.axes, axes))
    arrays = {name: np.asarray(part.data) for name, part in run.parts.items() if name != "mask"}
    return arrays, {key: value for key, value in run.record.items() if key not in OF_ONE_WAY}


@pytest.mark.parametrize("name", JOBS)
def test_every_way_gives_the_same_pixels_and_record(
    name, viewer, panel, press, choose, command, clean, tmp_path
):
    axes, lengths, mask, options = JOBS[name]
    options = {"quality": "fast", **options}
    scene = clean[: PLANE[0], : PLANE[1], None] if "S" in axes else clean[: PLANE[0], : PLANE[1]]
    shape = (*lengths, *PLANE, *([3] if "S" in axes else []))
    data = np.random.default_rng(0).poisson(scene / 2, shape).astype(np.uint8)
    data[(..., 20, 7, *([1] if "S" in axes else []))] = 250
    metadata = {"axes": axes, "unit": "um", "spacing": 0.3}
    tifffile.imwrite(
        path := tmp_path / "a.tif", data, imagej=True, resolution=(8, 8), metadata=metadata
    )
    tifffile.imwrite("mask.tif", HOLE)
    gr.Recipe(**options).save("recipe.json")

    flags = ["--variance", "--clusters", *([] if mask is None else ["--mask", "mask.tif"])]
    command("run", path, "-o", "command.ome.tif", "--recipe", "recipe.json", *flags)
    layers = gr.restore_layer(viewer, gr.open_layers(viewer, path)[0], mask, **options)
    layers[0].save("script.ome.tif")
    for way in ("open", "drop"):
        viewer.layers.clear()
        choose(path)
        press(panel, panel.open) if way == "open" else viewer.open(path)
        if mask is not None:
            panel.new_mask.native.click()
            panel.mask.value.data[:] = mask
        panel.set_recipe(gr.Recipe(**options))
        press(panel)
        choose(tmp_path / f"{way}.ome.tif")
        press(panel, panel.save_results)
        assert read_image(f"{way}.ome.tif").letters == axes

    spacing = (0.3 if "Z" in axes else 0.125, 0.125, 0.125)
    result = gr.restore(data, mask, axes=axes, judge_colours=True, spacing=spacing, **options)
    expected = {"image": result.image, "variance": result.variance, "clusters": result.labels}
    record = stored(tmp_path / "command.ome.tif", axes)[1]
    found = {"noise": result.noise, "cautions": result.cautions, "replaced": result.replaced}
    assert result.replaced and plain(found).items() <= record.items()
    for way in ("command", "script", "open", "drop"):
        arrays, own = stored(tmp_path / f"{way}.ome.tif", axes)
        own["replaced_at"].sort()
        assert own == record and len(arrays) == (1 if way == "script" else 3)
        for part, values in arrays.items():
            assert_array_equal(values, expected[part])


def test_a_recipe_from_a_layer_suits_its_file_whose_axes_lie_otherwise(viewer, command, tmp_path):
    data = np.random.default_rng(0).poisson(50, (3, 2, *PLANE)).astype(np.uint16)
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    restored = gr.restore_layer(viewer, gr.open_layers(viewer, "a.tif")[0], quality="fast")[0]
    restored.save("first.ome.tif")
    assert read_image("first.ome.tif").record["recipe"]["axes"] == "CZYX"
    assert (
        "in place of" not in command("run", "a.tif", "-o", "b.tif", "--recipe", "first.ome.tif").err
    )
    assert_array_equal(read_image("b.tif").data, restored.data.swapaxes(0, 1))
