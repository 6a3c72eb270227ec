import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import napari_gmm_restore as gr

IMAGE = np.random.default_rng(0).normal(50, 5, (20, 24))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros((0, 5)), "empty"),
        (np.zeros(9), "1-D"),
        (IMAGE.astype(complex), "complex"),
        (IMAGE > 50, "boolean"),
        (IMAGE.astype(str), "text"),
        ("cells.tif", "text"),
        (None, "real numbers"),
        ([[1, 2], [3]], "rectangular"),
        (np.full((9, 9), np.nan), "Every pixel of the image is NaN"),
    ],
)
@pytest.mark.parametrize("function", [gr.restore, gr.estimate_noise, lambda x: gr.zoom(x, 2)])
def test_unusable_arrays_are_refused_by_cause(function, image, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        function(image)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("noise", bad) for bad in (-1, np.nan, np.inf, [1, 2], np.ones(3), "5", True)],
        ("noise", gr.NoiseModel(channels=[gr.NoiseModel(1)] * 2)),
        *[("method", bad) for bad in ("bm3d", gr.Linc, None)],
        *[("axes", bad) for bad in ("ZYX", "YY", "QX", 3)],
        *[("mask", bad) for bad in (np.zeros((24, 20)), np.zeros(24), np.ones((20, 24)))],
        ("mask", IMAGE.astype(str)),
        *[("spacing", bad) for bad in ((1,), (0, 1), (0, 1, 1), "111")],
        ("quality", "great"),
        ("variance", "true"),
        ("keep_known", "no"),
        ("seed", -1),
        ("workers", 0),
        ("progress", True),
    ],
)
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        gr.restore(IMAGE, **{name: value})


def test_a_plane_takes_two_sizes_and_a_volume_does_not():
    how = {"quality": "fast", "psf": gr.Psf.widefield(na=0.8, wavelength=520, refractive_index=1)}
    two = gr.restore(IMAGE, **gr.Recipe(spacing=(0.2, 0.3), **how).options())
    np.testing.assert_array_equal(two.image, gr.restore(IMAGE, spacing=(9, 0.2, 0.3), **how).image)
    with pytest.raises(ValueError, match=r"spacing of a volume must be \(z, y, x\)"):
        gr.restore(np.stack([IMAGE] * 3), axes="ZYX", spacing=(0.2, 0.2))


@pytest.mark.parametrize("function", [gr.restore, gr.estimate_noise])
def test_too_many_channels_are_refused_before_any_is_read(function):
    unread = da.zeros((4097, 8, 8), chunks=-1).map_blocks(pytest.fail, meta=np.empty((0, 0, 0)))
    with pytest.raises(ValueError, match="4097 channels, and at most 4096"):
        function(unread, axes="CYX")


@pytest.mark.parametrize(("unit", "dtype"), [(1e20, "f4"), (1e-30, "f4"), (1e47, "f8")])
def test_results_follow_the_unit_of_the_values(noisy_planes, unit, dtype):
    plain, labels = noisy_planes(dtype=float), np.pad(np.ones((6, 6), int), ((13, 13), (15, 15)))
    scaled, how = (unit * plain).astype(dtype), {"quality": "fast", "stripes": True}
    expected, result = gr.restore(plain, **how), gr.restore(scaled, **how)
    np.testing.assert_allclose(result.image / unit, expected.image, atol=0.01)
    np.testing.assert_allclose(result.variance / unit**2, expected.variance, rtol=0.01)
    own, usual = (gr.measure_objects(each, labels, background="ring") for each in (scaled, plain))
    assert own["net_error"] / unit == pytest.approx(usual["net_error"], rel=0.01)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_values_whose_variance_no_number_holds_are_refused_by_name(noisy_planes, unit):
    with pytest.raises(ValueError, match=r"values are about [19]e[-+](198|199|201|202)"):
        gr.restore(unit * noisy_planes(dtype=float))


def test_a_fully_masked_plane_is_named():
    mask = np.zeros((3, 20, 24))
    mask[1] = 1
    with pytest.raises(ValueError, match="plane T=1"):
        gr.restore(np.stack([IMAGE] * 3), mask)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (gr.Linc, "patch_size", 17),
        (gr.Linc, "patch_size", 2.5),
        (gr.Linc, "window", 129),
        (gr.Crf, "group_size", 257),
        (gr.Gmm, "components", 501),
        (gr.PgLr, "iterations", 0),
        (lambda factor: gr.zoom(IMAGE, factor), "factor", 9),
        (lambda factor: gr.zoom(IMAGE, factor), "factor", 1.5),
    ],
)
def test_limits_are_refused_by_name(make, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        make(**{name: value})


def test_a_job_beyond_memory_is_refused_with_the_remedy():
    huge = np.broadcast_to(np.uint8(1), (100_000, 4000, 4000))
    with pytest.raises(ValueError, match="OME-Zarr"):
        gr.restore(huge)
    with pytest.raises(ValueError, match="smaller part"):
        gr.zoom(huge, 2)


def test_the_command_can_refuse_before_scipy_has_loaded():
    code = (
        "import sys, napari_gmm_restore.cli.restoring_commands;"
        "print({'scipy.fft', 'scipy.ndimage', 'scipy.special'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_importing_loads_neither_numba_nor_qt():
    code = (
        "import sys, napari_gmm_restore as gr;"
        "heavy = lambda: {'numba', 'qtpy', 'napari', 'dask'} & set(sys.modules);"
        "print(sorted(heavy())); gr.restore; print(sorted(heavy()))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.split() == ["[]", "['numba']"]
