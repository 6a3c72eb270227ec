"""ScanImage's recordings, whose pages follow one another as channel, repeat, slice and volume."""

import numpy as np
import pytest
import tifffile
from vendor_writers import assert_pixels, pixels

from napari_gmm_restore.formats.reading import list_images

STACK = {"enable": "true", "actualNumSlices": 3, "framesPerSlice": 1, "actualStackZStepSize": -4}
FAST = STACK | {"hFastZ.enable": "true", "hRoiManager.scanVolumeRate": 5}
PAGES = pixels(24, 6, 8, dtype=np.int16)


def recording(path, settings, pages=PAGES, first=1, **options):
    settings = {"hChannels.channelSave": 1, "hRoiManager.scanFrameRate": 20} | settings
    software = "\n".join(
        f"SI.{name if '.' in name else f'hStackManager.{name}'} = {value}"
        for name, value in settings.items()
    )
    with tifffile.TiffWriter(path, bigtiff=True) as writer:
        for number, page in enumerate(pages, first):
            text = f"frameNumbers = {number}\nacquisitionNumbers = 1"
            writer.write(page, software=software, description=text, metadata=None, **options)
    return list_images(path)[0]


CASES = {
    "stopped": ({"enable": "false", "framesPerSlice": 1000, "numSlices": 9}, "TYX", PAGES),
    "endless": ({"framesPerSlice": "Inf"}, "TYX", PAGES),
    "two channels": ({"hChannels.channelSave": "[1;3]"}, "TCYX", PAGES.reshape(12, 2, 6, 8)),
    "volumes": (FAST, "TZYX", PAGES.reshape(8, 3, 6, 8)),
    "flyback": (
        FAST | {"numFramesPerVolumeWithFlyback": 4, "hChannels.channelSave": "[1 2]"},
        "TZCYX",
        PAGES.reshape(3, 4, 2, 6, 8)[:, :3],
    ),
    "averaged": (
        STACK | {"actualNumSlices": 24, "framesPerSlice": 10, "hScan2D.logAverageFactor": 10},
        "ZYX",
        PAGES,
    ),
    "frames at each slice": (STACK | {"framesPerSlice": 8}, "ZTYX", PAGES.reshape(3, 8, 6, 8)),
    "repeated stacks": (STACK | {"framesPerSlice": 2}, "TZQYX", PAGES.reshape(4, 3, 2, 6, 8)),
    "a stopped stack": (STACK | {"actualNumSlices": 50}, "ZYX", PAGES),
}


@pytest.mark.parametrize("case", CASES)
def test_the_pages_are_sorted_as_they_were_taken(tmp_path, case):
    settings, letters, expected = CASES[case]
    image = recording(tmp_path / "a.tif", settings)
    assert (image.letters, image.cautions) == (letters, ())
    assert_pixels(image, expected)


def test_steps_in_time_and_depth(tmp_path):
    volumes = recording(tmp_path / "a.tif", FAST)
    assert (volumes.calibration("T"), volumes.voxel) == ((0.2, "second"), {"Z": 4})
    older = {"numSlices": 24, "framesPerSlice": 1, "stackZStepSize": 2.5}
    assert recording(tmp_path / "a.tif", older).voxel == {"Z": 2.5}
    assert recording(tmp_path / "a.tif", STACK | {"stackZStepSize": 9}).voxel == {"Z": 4}
    assert recording(tmp_path / "a.tif", {"hScan2D.logAverageFactor": 4}).scale[0] == 0.2
    assert recording(tmp_path / "a.tif", STACK).calibration("T") == (1, None)


@pytest.mark.parametrize(
    "odd",
    [{"pages": PAGES[:23]}, {"first": 26}, {"compression": "zlib"}],
    ids=["cut", "late", "zlib"],
)
def test_pages_that_may_be_no_whole_volumes_stay_unnamed(tmp_path, odd):
    image = recording(tmp_path / "a.tif", FAST, **odd)
    assert image.letters == "QYX" and "unnamed" in image.cautions[0]
    np.testing.assert_array_equal(image.data, odd.get("pages", PAGES))


def test_a_truncated_recording_is_refused(tmp_path):
    recording(path := tmp_path / "a.tif", FAST)
    whole = path.read_bytes()
    for size in (len(whole) - 9, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            list_images(path)
