import numpy as np
import pytest
from scipy import ndimage

from napari_gmm_restore.inference.movies import choosing, spans, traces
from napari_gmm_restore.inference.movies.places import EDGE, LocalPca, SignalBands
from napari_gmm_restore.inference.movies.registration import Motion
from napari_gmm_restore.kernels.footprints import add_footprints
from napari_gmm_restore.measurement.noise.model import NoiseModel
from napari_gmm_restore.support.axes import Layout
from napari_gmm_restore.support.work import SERIAL


def test_footprints_add_up_as_in_numpy():
    rng = np.random.default_rng(0)
    footprints, taper = rng.normal(size=(5, 4, 6)).astype("f4"), rng.random((4, 6), "f4")
    unsure, heights, errors, changes = rng.random((4, 5), "f4")
    corners, (maps, expected) = rng.integers(0, 5, (5, 2)), np.zeros((2, 3, 9, 11), "f4")
    add_footprints(footprints, unsure, corners, taper, heights, errors, changes, maps)
    for n, (footprint, (y, x)) in enumerate(zip(footprints, corners, strict=True)):
        variance = errors[n] * footprint**2 + heights[n] ** 2 * unsure[n]
        parts = [heights[n] * footprint, variance, changes[n] * footprint]
        expected[:, y : y + 4, x : x + 6] += taper * parts
    np.testing.assert_allclose(maps, expected, atol=1e-5)


def test_traces_are_denoised_as_by_haar_wavelets_at_every_shift():
    rng = np.random.default_rng(0)
    trace = rng.normal(size=128) + 6 * (np.arange(128) > 50)
    wide = np.pad(trace, 64, "symmetric")
    # One row for each scale and place: the mean of a half of its frames, less that of the other.
    halves = [np.pad(np.repeat([1, -1], n), (0, 256 - 2 * n)) / (2 * n) for n in 2 ** np.arange(6)]
    filters = [np.array([np.roll(row, shift) for shift in range(256)]) for row in halves]

    def weighed(gains):
        pairs = zip(filters, gains, strict=True)
        return wide - sum(f.T @ ((1 - gain) * (f @ wide)) for f, gain in pairs)

    noises = [np.sum(row**2) for row in halves]
    levels = list(zip(filters, noises, strict=True))
    pilot = weighed([(f @ wide) ** 2 > traces.THRESHOLD**2 * noise for f, noise in levels])
    expected = weighed([(f @ pilot) ** 2 / ((f @ pilot) ** 2 + noise) for f, noise in levels])
    np.testing.assert_allclose(traces.denoised(trace)[0], expected[64:-64], atol=1e-5)


def test_an_onset_stays_in_its_frame_and_the_error_is_known():
    clean = np.where(np.arange(200) >= 80, 8 * np.exp((80 - np.arange(200)) / 10), 0)
    found, errors = traces.denoised(np.random.default_rng(0).normal(clean, 1, (200, 200)))
    assert found[:, 79].mean() < 0.6 and found[:, 80].mean() > 7
    assert 0.7 < np.mean((found - clean) ** 2) / errors.mean() < 1.5


def test_a_gap_in_a_trace_is_bridged_and_the_rest_stays():
    trace, seen = np.linspace(0, 9, 90)[None], np.ones((1, 90))
    seen[0, 40], seen[0, 60:63] = 0, 0.5
    np.testing.assert_allclose(traces.bridged(trace * seen, seen), trace, atol=0.05)


def two_cells(rng, frames=150):
    rows, columns = np.indices((16, 16))
    shapes = [np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 12) for y, x in ((4, 5), (11, 9))]
    heights = ndimage.gaussian_filter1d(rng.normal(0, 6, (frames, 2)), 3, axis=0)
    return np.tensordot(heights - heights.mean(axis=0), shapes, 1)


@pytest.mark.parametrize("frames", [60, 300])  # fewer than coefficients, and more
def test_a_place_keeps_the_singular_vectors_above_the_noise(frames):
    rng = np.random.default_rng(0)
    movie = rng.normal(two_cells(rng, frames)).astype("f4")
    search = SignalBands.fit(movie, np.ones(movie.shape, bool), NoiseModel(1))
    window = search.coefficients(movie).T
    vectors, values, _ = np.linalg.svd(search.in_space[:, None] * window @ search.in_time)
    expected = np.linalg.qr(search.in_space[:, None] * vectors[:, :2])[0]
    found = search.directions(window)
    assert np.count_nonzero(values > EDGE * search.edge) == 2
    np.testing.assert_allclose(found.T @ found, expected @ expected.T, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_places_find_cells_and_nothing_in_noise(seed):
    rng = np.random.default_rng(seed)
    clean = np.pad(two_cells(rng), [(0, 0), (0, 0), (0, 32)])
    movie, known = rng.normal(clean).astype("f4"), np.ones(clean.shape, bool)
    places = LocalPca.learn(movie, known, SignalBands.fit(movie, known, NoiseModel(1)), 5, SERIAL)
    found = np.array([places.frame(index)[0] for index in range(len(movie))])
    assert np.std((found - clean)[..., :16]) < 0.1 and np.std(found[..., 32:]) < 0.02


def texture(side):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side, side)), 1.5)
    return field / field.std()


def test_jumps_and_fractions_of_a_pixel_are_found():
    rng, scene = np.random.default_rng(1), texture(80)
    moves = rng.uniform(-4, 4, (48, 2))
    frames = [rng.normal(ndimage.shift(scene, m)[8:-8, 8:-8], 0.5).astype("f4") for m in moves]
    assert np.std(Motion.find(frames, SERIAL).shifts - moves, axis=0).max() < 0.08


@pytest.mark.parametrize("copies", [False, True])
def test_no_motion_is_made_up_of_noise(copies):
    frames = np.random.default_rng(0).normal(size=(48, 48, 48)).astype("f4")
    shifts = Motion.find([frames[0]] * 48 if copies else list(frames), SERIAL).shifts
    assert np.ptp(shifts, axis=0).max() < 0.5


def test_parts_of_a_frame_are_followed_apart():
    scene, (rows, columns) = texture(144), np.indices((32, 128)) + 8.0
    sways = 0.5 * np.sin(np.arange(48) / 4)
    places = ([rows - sway * (columns - 72) / 48, columns] for sway in sways)
    frames = [ndimage.map_coordinates(scene, at).astype("f4") for at in places]
    motion = Motion.find(list(frames), SERIAL)
    registered = np.array([motion.registered(*pair)[0] for pair in enumerate(frames)])
    before, after = (np.std(each, axis=0)[3:-3].mean() for each in (frames, registered))
    assert after < 0.45 * before


def test_a_fraction_of_a_pixel_leaves_the_noise_about_as_it_was():
    motion = Motion((64, 64), np.zeros((1, 2), int), np.full((1, 2, 2, 2), 0.4, "f4"))
    noise = np.random.default_rng(0).normal(size=(64, 64)).astype("f4")
    before, after = (
        ndimage.gaussian_filter(each, 0.8)[8:-8, 8:-8].std()
        for each in (noise, motion.registered(0, noise)[0])
    )
    assert after == pytest.approx(before, rel=0.03)


@pytest.mark.parametrize("frames", [48, 305, 306, 1000, 3001])
def test_stretches_cover_each_frame_once_and_fade_into_each_other(frames):
    layout = Layout((2, frames, 512, 512), "CTYX")
    each = [spans.spans_of((1, frame), layout) for frame in range(frames)]
    np.testing.assert_allclose([sum(own.values()) for own in each], 1)
    for span in {span for own in each for span in own}:
        assert [frame for frame, own in enumerate(each) if span in own] == list(span.frames)
        assert abs(np.diff([own.get(span, 0) for own in each])).max() < 0.05
        assert span.plane(span.place((1, span.frames[5]))) == (1, span.frames[5])
        assert len(span.frames) < 335


def test_chance_does_not_call_in_the_nearest_frames_where_the_model_is_all_but_exact():
    theirs, noise = np.random.default_rng(0).normal(size=(2, 3, 1, 128, 128))
    theirs *= 0.1
    terms = theirs * noise, theirs**2, theirs**2, np.full(noise.shape, 1e-5)
    probes = [choosing.Probe(*(each[n] for each in terms)) for n in range(3)]
    assert not choosing.share_of_nearest(probes).any()


def test_the_nearest_frames_get_the_places_where_they_are_right():
    rng = np.random.default_rng(0)
    left, right = rng.normal(0, 0.5, (2, 3, 1, 64, 192))
    ours, theirs = np.where(np.arange(192) < 96, [left, 0.1 * left], [0.1 * right, right])
    theirs[..., :96] = 0.1 * right[..., :96]
    noise, square = rng.normal(size=ours.shape), (theirs - ours) ** 2
    terms = (noise - ours) * (theirs - ours), square, square, ours**2
    probes = [choosing.Probe(*(each[n] for each in terms)) for n in range(3)]
    shares = choosing.share_of_nearest(probes)
    assert shares[..., :64].min() > 0.9 and shares[..., 128:].max() < 0.1
