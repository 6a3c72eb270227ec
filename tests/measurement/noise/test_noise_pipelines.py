"""Noise after inversion, gamma, colour tables and resampling; stripes, texture and warnings."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, transform

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.enlargement import find_enlargement
from napari_gmm_restore.measurement.noise.model import NoiseWarning
from napari_gmm_restore.measurement.noise.spectrum import coarse_power
from napari_gmm_restore.measurement.noise.stripes import stripe_offsets

Y, X = np.mgrid[:128, :128]
SCENE = 42 + 40 * np.sin(Y / 17) * np.cos(X / 13)
COUNTS = np.random.default_rng(0).poisson(SCENE).astype(float)
SMALL = np.s_[:48, 20:68]


def fast(image, mask=None, **options):
    return gr.restore(image, mask, quality="fast", **options)


def test_inverted_contrast_is_restored_as_its_negative():
    plain, inverted = fast(COUNTS), fast(255 - COUNTS)
    assert "falls with intensity" in str(inverted.noise)
    np.testing.assert_allclose(inverted.noise.variance([245, 185]), [10, 70], rtol=0.12)
    assert np.std(255 - inverted.image - plain.image) < 0.1


@pytest.mark.parametrize(
    ("change", "slope"), [(np.square, lambda i: 2 * i), (np.log, lambda i: 1 / i)]
)
def test_a_curved_law_is_followed_without_bias(change, slope):
    light = 5 * SCENE
    image = change(np.random.default_rng(1).poisson(light) + 1.0)
    result, levels = fast(image), np.array([60.0, 200, 350])
    expected = slope(levels) ** 2 * levels
    np.testing.assert_allclose(result.noise.variance(change(levels)), expected, rtol=0.25)
    for part in (light < 80, light > 340):
        assert np.mean((result.image - image)[part]) == pytest.approx(
            0, abs=0.1 * np.std((image - change(light + 1))[part])
        )


def test_counts_stretched_to_eight_bits_keep_their_gain():
    stretched = (np.random.default_rng(0).poisson(SCENE / 30) * 21.25).round().astype("u1")
    assert gr.estimate_noise(stretched).gain == pytest.approx(21.25, rel=0.1)


def test_a_bright_sample_without_flat_areas_still_shows_its_gain():
    rng = np.random.default_rng(0)
    fibres = ndimage.gaussian_filter(rng.normal(size=X.shape), 2) ** 2
    light = np.where(X < 64, 0, 150 * fibres / fibres.mean())
    image = 400 + 3 * rng.poisson(light / 3) + rng.normal(0, 15, X.shape)
    assert gr.estimate_noise(image).variance(600) == pytest.approx(825, rel=0.2)


@pytest.mark.parametrize("table", ["tint", "hot"])
def test_a_colour_table_is_restored_as_one_channel(table):
    def coloured(grey):
        if table == "tint":
            return 2 * grey[..., None] * [0.2, 1, 0.6]
        return np.clip(7 * grey[..., None] - [0, 255, 510], 0, 255)

    export = coloured(COUNTS).round().astype("u1")
    export[120:124, 80:120] = 255, 0, 255
    result = fast(export)
    assert result.noise.traits == ("colour table",)
    wanted, clean = coloured(fast(COUNTS).image)[:116], coloured(SCENE)[:116]
    assert np.std(result.image[:116] - clean) < 1.25 * np.std(wanted - clean)
    np.testing.assert_array_equal(result.image[120:124, 80:120], export[120:124, 80:120])
    assert gr.estimate_noise(export) == result.noise


def test_a_lazy_masked_colour_table_agrees_with_numpy():
    export = np.dstack([COUNTS[SMALL][..., None] * [0.5, 2, 1], np.full((48, 48), 7)])
    mask = np.zeros((48, 48), bool)
    mask[10:13, 10:13], export[10:13, 10:13, :3] = True, (255, 0, 0)
    eager, lazy = fast(export, mask), fast(da.from_array(export, 20), mask)
    np.testing.assert_allclose(lazy.image.compute(), eager.image)
    np.testing.assert_allclose(lazy.variance.compute(), eager.variance)
    assert eager.image[11, 11] / [0.5, 2, 1, 7] == pytest.approx([*[SCENE[11, 31]] * 3, 1], abs=4)


def test_real_colour_is_no_table():
    image = np.random.default_rng(0).poisson(SCENE[..., None] * [0.2, 1, 0.6])
    assert [channel.traits for channel in gr.estimate_noise(image).channels] == [()] * 3


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize(
    "enlarge",
    [
        lambda a: a.repeat(2, 0)[1:],
        lambda a: ndimage.zoom(a, (1.5, 1), order=0),
        lambda a: ndimage.zoom(a, (3, 1), order=1),
        lambda a: ndimage.zoom(a, (2, 1), order=3),
        lambda a: transform.resize(a, (200, 128), order=1, mode="edge"),
        lambda a: transform.resize(a, (512, 128), order=1)[40:300],
    ],
)
def test_the_samples_behind_an_enlargement_are_recovered(enlarge, rounded):
    lines = enlarge(COUNTS).round() if rounded else enlarge(COUNTS)
    found = find_enlargement(lines)
    samples = found.down @ lines
    start = np.argmin(np.abs(COUNTS - samples[8]).sum(axis=1))
    assert np.abs(samples[8:40] - COUNTS[start : start + 32]).mean() < (0.5 if rounded else 1e-3)
    assert np.abs(found.up @ samples - lines)[12:-12].max() < 1.5


def test_a_smooth_or_correlated_image_is_not_enlarged():
    for image in (SCENE, SCENE.round(), ndimage.gaussian_filter(COUNTS, 1)):
        assert find_enlargement(image) is None


def test_an_enlarged_image_is_restored_as_it_was_measured():
    def enlarge(image):
        return ndimage.zoom(image.astype(float), 2, order=1)

    image = enlarge(COUNTS[SMALL])
    result, lazy = fast(image), fast(da.from_array(image, 40))
    assert result.noise.traits == ("enlarged",)
    assert np.std(result.image - enlarge(fast(COUNTS[SMALL]).image)) < 0.05
    np.testing.assert_allclose(lazy.image.compute(), result.image, atol=1e-3)
    assert lazy.labels.compute().shape == result.variance.shape == image.shape
    np.testing.assert_array_equal(fast(image, noise=result.noise).image, result.image)
    with pytest.warns(NoiseWarning, match="estimated afresh"):
        fast(COUNTS[SMALL], noise=result.noise)


def test_a_turned_image_keeps_the_power_of_its_coarse_noise():
    image = np.random.default_rng(0).normal(SCENE, 5)
    found = gr.estimate_noise(ndimage.rotate(image, 4, reshape=False, order=1)[8:-8, 8:-8])
    assert found.sigma**2 * coarse_power(found) == pytest.approx(25, rel=0.35)


def test_stripes_are_named_then_removed_and_accounted_for():
    rng = np.random.default_rng(1)
    striped = COUNTS + rng.normal(0, 3, (128, 1)) + rng.normal(0, 3, 128)
    assert gr.estimate_noise(COUNTS).traits == ()
    assert "each row has an offset" in str(gr.estimate_noise(striped))
    result = fast(striped, stripes=True)
    assert result.noise.traits == ()
    assert np.std(result.image - SCENE) < 2
    assert np.mean(np.abs(result.image - SCENE) <= 1.96 * np.sqrt(result.variance)) > 0.85


@pytest.mark.parametrize(("length", "width"), [(50, 0), (128, 0), (128, 1.2)])
def test_a_filament_along_a_row_is_no_stripe(length, width):
    rng = np.random.default_rng(2)
    filament = ndimage.gaussian_filter1d(1.0 * (Y == 60) * (length > X), width or 0.1, axis=0)
    rows = rng.normal(0, 1.5, (128, 1))
    image = 20 + 12 * filament / filament.max() + rows + rng.normal(0, 3, X.shape)
    offsets, _ = stripe_offsets(image, np.ones(X.shape, bool))
    assert abs(offsets - rows)[60].max() < 2.5
    assert np.std(offsets - rows) < 0.6


def test_an_image_without_stripes_is_left_alone():
    assert not np.any(stripe_offsets(COUNTS, np.ones(X.shape, bool)))


def test_fine_texture_is_left_in_and_the_remedy_is_named():
    clean = data.gravel()[:128, :128].astype(float)
    noisy = np.random.default_rng(0).normal(clean, 3)
    with pytest.warns(NoiseWarning, match="repeated frames"):
        result = fast(noisy)
    assert np.std(result.image - clean) < 3.05


def test_a_wrong_model_warns_and_a_right_one_does_not():
    noisy = np.random.default_rng(0).normal(SCENE[SMALL], 4)
    with pytest.warns(NoiseWarning, match=r"The image varies less.*\(channel 1\)"):
        fast([noisy, noisy / 4], noise=4, axes="CYX")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fast(noisy, noise=4).noise.sigma == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"planes": [1.0]}, r"planes\[0\] should be an instance of NoiseModel"),
        ({"planes": [gr.NoiseModel(1)], "gain": 1}, "no gain"),
        ({"planes": [gr.NoiseModel(planes=[gr.NoiseModel(1)])]}, "planes cannot be nested"),
        ({"curve": [(0, 1)]}, "two or more intensities"),
        ({"curve": [(1, 1), (0, 2)]}, "that rise"),
        ({"curve": [(0, 1), (1, -2)]}, r"curve\[1\]\[1\] should be greater"),
        ({"curve": [(0, 1), (1, 2)], "gain": 1}, "a gain or a curve"),
        ({"traits": "texture"}, "traits should be a tuple"),
        ({"traits": ["grain"]}, r"traits\[0\] should be"),
    ],
)
def test_a_wrongly_typed_model_is_refused_by_name(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gr.NoiseModel(**options)


def test_a_model_of_version_1_opens_whole():
    text = """{"format": "napari-gmm-restore recipe", "version": 1, "noise": {"channels": [
        {"read_noise": 2.0, "gain": 3.0, "offset": 100.0, "correlation_y": [],
         "correlation_x": [0.3], "mean_intensity": 150.0, "uncertainty": 0.075}]}}"""
    (model,) = gr.Recipe.from_json(text).noise.channels
    assert model == gr.NoiseModel(
        2, gain=3, offset=100, correlation_x=[0.3], mean_intensity=150, uncertainty=0.075
    )


@pytest.mark.parametrize("start", [0, 1, 3])
def test_an_enlargement_is_found_in_a_crop_that_starts_between_samples(start):
    samples = np.random.default_rng(0).normal(size=(60, 20))
    lines = ndimage.zoom(samples, (4, 1), order=1, grid_mode=True, mode="nearest")[8 + start : 205]
    found = find_enlargement(lines)
    np.testing.assert_allclose((found.up @ (found.down @ lines))[32:-32], lines[32:-32], atol=1e-3)
    assert found.down.shape[0] == pytest.approx(len(lines) / 4, abs=2)


@pytest.mark.parametrize("shape", [(128, 1), (1, 128)])
@pytest.mark.parametrize("noise", [None, gr.NoiseModel(1, gain=1)])
def test_offsets_go_by_default_and_the_model_says_so(shape, noise):
    striped = COUNTS + np.random.default_rng(1).normal(0, 4, shape)
    result, asked = (fast(striped, noise=noise, stripes=each) for each in (None, True))
    assert np.std(result.image - SCENE) < 1.03 * np.std(asked.image - SCENE)
    assert result.noise.traits == ("offsets removed",) and result.cautions == ()
    np.testing.assert_array_equal(fast(striped, noise=result.noise).image, result.image)


def test_a_lone_column_loses_its_offset_by_default():
    result, kept = (fast(COUNTS + 20 * (X == 50), stripes=each) for each in (None, False))
    left, all_of_it = (np.mean((each.image - SCENE)[:, 50]) for each in (result, kept))
    assert abs(left) < 1 and all_of_it > 10 and result.replaced == 0


@pytest.mark.parametrize("striped", [False, True])
@pytest.mark.parametrize("kind", ["grating", "bars", "fringes", "lattice"])
def test_periodic_specimens_stay_by_default_and_raise_no_caution(kind, striped):
    waves = {
        "grating": np.sin(X / 1.3),
        "bars": ndimage.gaussian_filter(np.sign(np.sin(Y / 2.2)), 0.8),
        "fringes": np.sin(X / 2 + Y / 3),
        "lattice": np.sin(X / 1.5) + np.sin(Y / 1.5),
    }[kind]
    rng = np.random.default_rng(1)
    result = fast(SCENE + 8 * waves + rng.normal(0, 5, X.shape) + striped * rng.normal(0, 3, 128))
    kept = np.sum((result.image - SCENE) * waves) / np.sum(8 * waves**2)
    assert kept == pytest.approx(1, abs=0.1) and result.cautions == ()
