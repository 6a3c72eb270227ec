"""The audit: first on solutions that are made by hand, then through `restore`."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.formats.records import summary_entries, summary_in
from napari_gmm_restore.inference.audit import audit
from napari_gmm_restore.inference.report import Fault, Report, findings_in
from napari_gmm_restore.measurement.noise.model import NoiseWarning
from napari_gmm_restore.measurement.noise.residuals import Peaks, fine_pattern
from napari_gmm_restore.measurement.observed import Measurement, Solution
from napari_gmm_restore.support import tiles
from napari_gmm_restore.support.axes import Layout

Y, X = np.indices((128, 128))
SCENE = 110 + 50 * np.sin(Y / 9) * np.cos(X / 7) + 40.0 * (np.hypot(Y - 50, X - 80) < 25)
BOX = (abs(Y - 40) < 24) & (abs(X - 40) < 24)
INSIDE, FAR = (abs(Y - 40) < 12) & (abs(X - 40) < 12), (Y > 100) | (X > 100)
WHITE = np.ones((32, 17))


def normal(sigma, seed=0, shape=SCENE.shape):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def block(plane):
    return np.broadcast_to(plane, SCENE.shape).astype("f4")[None, None]


def audited(values, *images, model=None, strength=1, **first):
    """Audit estimates that each state a variance of 4. Return planes."""
    noise = (model or gr.NoiseModel(10),)
    measurement = Measurement(block(values), block(1) > 0, noise)
    solutions = [Solution(block(image), block(4)) for image in images]
    solutions[0] = solutions[0]._replace(**first)
    alone = (lambda: solutions[1]) if solutions[1:] else None
    solution, faults = audit(measurement, solutions[0], strength, alone=alone)
    return solution.image[0, 0], solution.variance[0, 0], faults[0]


def coverage(result, clean):
    return np.mean(abs(result.image - clean) <= 1.96 * np.sqrt(result.variance))


def test_peaks_equal_the_obvious_sum_over_windows():
    plane = (normal(1) + 3 * BOX * np.sin(Y + 2 * X))[:40, :40].astype("f4")[:, 20:]
    wide, total = np.pad(plane, [(16, 24), (16, 28)]), np.zeros((80, 64))
    window = np.outer(*[np.sin(np.pi * (np.arange(32) + 0.5) / 32)] * 2)
    for top, left in np.ndindex(4, 3):
        at = np.s_[16 * top : 16 * top + 32, 16 * left : 16 * left + 32]
        spectrum = np.fft.rfft2(wide[at] * window)
        power = abs(spectrum) ** 2
        share = np.clip((power / np.exp(np.log(power).mean() + np.euler_gamma) - 16) / 8, 0, 1)
        share = ndimage.maximum_filter(share, 3, mode=("wrap", "nearest"))
        total[at] += window * np.fft.irfft2(spectrum * share)
    assert total.std() > 0.5
    np.testing.assert_allclose(Peaks.of(plane, WHITE).plane(), total[16:56, 16:36], atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_noise_has_no_peaks_and_no_pattern(seed):
    noise = (normal(1, seed) * (1 + X / 20)).astype("f4")
    assert np.mean(Peaks.of(noise, WHITE).plane() ** 2) < 0.002 * noise.var()
    passed = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2)) < 0.25 + 0.05 * seed
    assert not np.any(fine_pattern(np.fft.ifft2(np.fft.fft2(noise) * passed).real.astype("f4")))


def test_the_truth_passes_unchanged():
    counts = np.random.default_rng(0).poisson(light := SCENE / 300)
    smooth = ndimage.gaussian_filter(normal(1), 1)
    lags = tuple(np.exp(-(np.arange(1, 6) ** 2) / 4))
    padded = np.where(X < 60, 0, SCENE)
    for values, clean, model in (
        (SCENE + normal(10), SCENE, None),
        (padded + normal(10) * (X >= 60), padded, None),
        (200 * counts, 200 * light, gr.NoiseModel(gain=200, mean_intensity=80)),
        (SCENE + 35 * smooth, SCENE, gr.NoiseModel(10, correlation_x=lags, correlation_y=lags)),
    ):
        image, variance, faults = audited(values, clean, model=model)
        assert not faults.any()
        assert np.mean((image - clean) ** 2) < 0.003 * np.var(values - clean)
        assert np.median(variance) == 4


def test_a_removed_wave_goes_back_where_it_was():
    wave = 25 * BOX * np.sin(1.1 * Y + 0.4 * X)
    image, variance, faults = audited(SCENE + wave + normal(10), SCENE)
    assert np.std((image - SCENE - wave)[INSIDE]) < 3
    assert variance[INSIDE].min() > 20 and np.median(variance[FAR]) == 4
    assert (faults[INSIDE] == Fault.PATTERN).all() and not faults[FAR].any()


def test_a_surplus_raises_the_variance_by_its_size_unless_it_was_asked_for():
    values = SCENE + normal(10) + normal(12, 1) * (X < 64)
    image, variance, faults = audited(values, SCENE)
    assert variance[:, :40].mean() == pytest.approx(4 + 144, rel=0.1)
    assert (faults[:, :40] == Fault.SURPLUS).all() and not faults[:, 100:].any()
    assert np.std(image - SCENE) < 1
    assert not audited(values, SCENE, strength=2)[2].any()


def test_a_failing_region_takes_the_safer_estimate_and_in_the_end_the_input():
    detail = 100 * BOX * ndimage.gaussian_filter(normal(1, 1), 0.9)
    values = SCENE + detail + normal(10)
    image, _, faults = audited(values, SCENE, SCENE + detail + 0.5)
    np.testing.assert_allclose(image[INSIDE], (SCENE + detail + 0.5)[INSIDE], atol=1)
    assert np.median(abs(image - SCENE)[FAR]) < 1e-4
    assert (faults[INSIDE] == Fault.UNSHARED).all() and not faults[FAR].any()

    # Rough enough to leave no peaks, but finer detail shows that it is no noise.
    detail = 130 * BOX * np.repeat(np.repeat(normal(0.3, 1, (64, 64)), 2, 0), 2, 1)
    values = SCENE + detail + normal(10)
    image, variance, faults = audited(values, SCENE, SCENE)
    np.testing.assert_allclose(image[INSIDE], values[INSIDE], atol=1e-3)
    assert variance[INSIDE].min() >= 100 and (faults[INSIDE] == Fault.UNTOUCHED).all()


@pytest.mark.parametrize(("misfit", "fault"), [(False, 0), (True, Fault.MISFIT)])
def test_a_deconvolution_stays_as_it_is_and_its_solver_says_where_the_psf_fails(misfit, fault):
    values = SCENE + 25 * np.sin(1.1 * Y + 0.4 * X) + normal(10)
    flags = np.full(block(SCENE).shape, misfit)
    image, _, faults = audited(values, SCENE + 50, SCENE, shown=block(SCENE), misfit=flags)
    np.testing.assert_allclose(image, SCENE + 50, atol=1e-3)
    assert (faults == fault).all()


def test_a_report_says_what_and_where():
    layout, found = Layout((2, 9, 100, 200), "CTYX"), []
    core = np.s_[0:1, 50:100, 0:200]
    faults = np.zeros((1, 1, 50, 200), np.uint16)
    faults[..., 10:40, 20:80] = Fault.SURPLUS
    for frame in (2, 3, 4, 7, 8):
        found += findings_in(faults, tiles.Tile((1, frame), core, core), layout)
    (caution,), boxes, *_ = Report(layout, found).summary()
    assert "in 2% of the image (channel 1; frames 2-4, 7-8; rows 60-89; columns 20-79)" in caution
    assert boxes[0] == [[1, 2], [2, 3], [60, 90], [20, 80]]
    (caution,), boxes, *_ = Report(layout, found).within(np.s_[1:2, 3:4]).summary()
    assert "in 9% of the image (rows 60-89; columns 20-79)" in caution and len(boxes) == 1
    assert Report(Layout((2, 9, 200, 400), "CTYX"), found).summary().boxes[0][2] == [120, 180]


@pytest.mark.parametrize("method", ["auto", "linc"])
@pytest.mark.parametrize("cell", [[[0.6, 1], [1, 0.45]], [[1, 0.6, 0.8]], [[1], [0.7]]])
def test_interleaved_pixels_keep_their_own_brightness(cell, method):
    filters = np.tile(cell, (128, 128))[:128, :128]
    noisy = np.random.default_rng(0).poisson(clean := SCENE * filters)
    result = gr.restore(noisy, method=method, quality="fast")
    assert np.std(result.image - clean) < 0.55 * np.std(noisy - clean)
    assert result.noise.sigma == pytest.approx(np.std(noisy - clean), rel=0.1)
    darkest = filters == filters.min()
    assert result.image[darkest].mean() == pytest.approx(clean[darkest].mean(), rel=0.01)
    assert coverage(result, clean) > 0.88


def test_lines_that_are_shifted_in_turn_do_not_pass_for_noise():
    grainy = 150 + 250 * ndimage.gaussian_filter(normal(1, 1), 1.8)
    clean = np.where(Y % 2, grainy, np.roll(grainy, 3, 1))
    result = gr.restore(clean + normal(10), quality="fast")
    assert result.noise.sigma == pytest.approx(10, rel=0.12)
    assert np.std(result.image - clean) < 8


@pytest.mark.parametrize(
    ("typed", "words"),
    [(20, "varies less than"), (5, "far more grain"), (10, None), (None, None)],
)
def test_a_wrong_sigma_is_told_and_the_variance_still_holds(typed, words):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        result = gr.restore(SCENE + normal(10), noise=typed, quality="fast")
    assert [str(each.message) for each in told] == list(result.cautions)
    assert [words in caution for caution in result.cautions] == [True] * bool(words)
    assert coverage(result, SCENE) > 0.9


def test_stripes_that_stay_are_told_and_covered():
    noisy = SCENE + normal(10) + normal(10, 1, 128)
    kept, removed = (gr.restore(noisy, stripes=each, quality="fast") for each in (False, True))
    assert (
        "leave the stripes option at its default" in kept.cautions[0]
        and coverage(kept, SCENE) > 0.9
    )
    assert removed.cautions == ()


@pytest.fixture
def series(monkeypatch):
    """Three frames of four tiles. The second has far less noise than will be typed."""
    monkeypatch.setattr(tiles, "_PLANE_CORE", (1, 72, 72))
    return SCENE + normal(1, shape=(3, 128, 128)) * np.array([10, 4, 10])[:, None, None]


def test_a_lazy_job_reports_the_same_once_it_is_finished(series):
    eager = gr.restore(series, noise=10, quality="fast")
    assert "33% of the image (frame 1)" in eager.cautions[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lazy = gr.restore(da.from_array(series, 50), noise=10, quality="fast")
        lazy.image[:2].compute()
    with pytest.warns(NoiseWarning) as told:
        variance = lazy.variance.compute()
    assert [str(each.message) for each in told] == list(eager.cautions) == list(lazy.cautions)
    np.testing.assert_array_equal(variance, eager.variance)


def test_reading_the_cautions_of_a_lazy_job_computes_it(series):
    lazy = gr.restore(da.from_array(series), noise=10, quality="fast")
    assert "(frame 1)" in lazy.cautions[0]


@pytest.mark.parametrize(("uncertainty", "fault"), [(0, Fault.SURPLUS), (0.03, Fault.LOSS)])
def test_only_a_typed_noise_makes_a_caution_of_a_surplus_that_the_variance_holds(
    uncertainty, fault
):
    values = SCENE + normal(10) + normal(12, 1) * (X < 64)
    _, variance, faults = audited(values, SCENE, model=gr.NoiseModel(10, uncertainty=uncertainty))
    assert variance[:, :40].mean() == pytest.approx(4 + 144, rel=0.1)
    assert (faults[:, :40] == fault).all()
    core = tiles.whole((1, *SCENE.shape))
    layout = Layout(SCENE.shape, "YX")
    summary = Report(layout, [*findings_in(faults, tiles.Tile((), core, core), layout)]).summary()
    assert (len(summary.cautions), len(summary.mended)) == ((0, 1) if uncertainty else (1, 0))
    assert bool(summary.boxes) == bool(summary.cautions)
    assert summary_in(summary_entries(summary)).mended == summary.mended
