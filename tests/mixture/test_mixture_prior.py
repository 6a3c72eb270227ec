"""Learning, saving and loading priors."""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.mixture.prior import (
    MAX_PRIOR_BYTES,
    default_prior,
    prior_from_bytes,
    prior_to_bytes,
)

STORED = Path(__file__).with_name("prior_version_1.npz")


def stripes(seed=0):
    return np.tile(np.random.default_rng(seed).uniform(0, 255, 40), (40, 1))


def learn(images, **options):
    return gr.learn_prior(images, **{"patch_size": 3, "components": 2, "workers": 1} | options)


def edited(**changes):
    with np.load(STORED) as stored:
        members = {name: a for name, a in (dict(stored) | changes).items() if a is not None}
    content = io.BytesIO()
    np.savez(content, **members)
    return content.getvalue()


def test_a_stored_version_1_prior_loads():
    prior = gr.Prior.load(STORED)
    assert (prior.patch_size, prior.components) == (2, 2)
    assert prior.weights.tolist() == [0.25, 0.75]
    np.testing.assert_array_equal(prior.covariances, [np.eye(4), 8 * np.eye(4) - 2])


def test_round_trip_never_overwrites_unasked(tmp_path):
    first, second, path = gr.Prior.load(STORED), default_prior(), tmp_path / "a [é].npz"
    first.save(path)
    with pytest.raises(FileExistsError):
        second.save(path)
    assert gr.Prior.load(path) == first != second
    second.save(path, overwrite=True)
    assert gr.Prior.load(path) == second
    assert hash(gr.PgLr(prior=pickle.loads(pickle.dumps(second)))) == hash(gr.PgLr(prior=second))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"version": None}, "version"),
        ({"version": [1, 1]}, "not a usable prior"),
        ({"weights": np.array([0.5, {}], object)}, "must hold numbers"),
        ({"weights": [0.5, 0.6]}, "add up to 1"),
        ({"weights": [1.5, -0.5]}, "positive"),
        ({"weights": [1.0]}, "wrong shape"),
        ({"weights": np.full(501, 1 / 501), "triangles": np.ones((501, 10))}, "1 to 500"),
        ({"triangles": np.ones((2, 6))}, "patch size"),
        ({"triangles": np.full((2, 10), np.nan)}, "finite"),
        ({"triangles": np.full((2, 10), 1e300)}, "finite"),
        ({"triangles": -np.ones((2, 10))}, "positive semi-definite"),
    ],
)
def test_invalid_contents_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        prior_from_bytes(edited(**changes))


def test_damaged_files_are_refused_or_read_right():
    prior = gr.Prior.load(STORED)
    content = prior_to_bytes(prior)
    for at in range(0, len(content), 3):
        with pytest.raises(ValueError, match="prior"):
            prior_from_bytes(content[:at])
        try:
            assert prior_from_bytes(content[:at] + b"\xf7" + content[at + 1 :]) == prior
        except ValueError as error:
            assert "prior" in str(error)


def test_oversized_priors_are_refused_before_allocating(tmp_path):
    content = io.BytesIO(edited(triangles=None))
    with zipfile.ZipFile(content, "a") as archive, archive.open("triangles.npy", "w") as member:
        header = {"descr": "<f4", "fortran_order": False, "shape": (2, 10**12)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="over the limit"):
        prior_from_bytes(content.getvalue())
    with (tmp_path / "large.npz").open("wb") as file:
        file.truncate(MAX_PRIOR_BYTES + 1)
    with pytest.raises(ValueError, match="too large"):
        gr.Prior.load(tmp_path / "large.npz")


def test_learning_separates_two_textures():
    prior = learn([stripes(), stripes(1).T])
    np.testing.assert_allclose(prior.weights, 0.5, atol=0.02)
    blocks = prior.covariances.reshape(2, 3, 3, 3, 3)
    down, across = (np.ptp(blocks, axis=axis).max(axis=(1, 2, 3)) for axis in (1, 2))
    assert sorted(down < 0.02 * across) == sorted(across < 0.02 * down) == [False, True]


def test_learning_ignores_units_workers_and_colour():
    image = np.random.default_rng(0).normal(size=(40, 40)).cumsum(axis=0)
    prior = learn(image, components=1)
    for same in (1e-6 * image + 3, np.dstack([image] * 3), [image[None]]):
        np.testing.assert_allclose(
            learn(same, components=1).covariances, prior.covariances, atol=0.1
        )
    assert learn(image, workers=2) == learn(image)


def test_learning_skips_non_finite_pixels_and_can_be_cancelled():
    image, fractions = stripes(), []
    image[5, 5], image[20] = np.inf, np.nan
    assert np.isfinite(learn(image, progress=fractions.append).covariances).all()
    assert fractions == sorted(fractions) and fractions[-1] == 1
    with pytest.raises(ZeroDivisionError):
        learn(image, progress=lambda done: 1 / (done < 0.5))


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([], {}, "empty"),
        ("cells.tif", {}, "list of arrays"),
        ([np.ones((9, 9), complex)], {}, "real numbers"),
        ([stripes(), np.ones((2, 9))], {}, r"images\[1\].*no 3 x 3 patch"),
        ([np.ones((30, 30))], {}, "not constant"),
        ([stripes()], {"components": 400}, "lower components"),
        ([stripes()], {"components": 501}, "components"),
        ([stripes()], {"patch_size": 17}, "patch_size"),
        ([stripes()], {"workers": 0}, "workers"),
    ],
)
def test_bad_learning_input_names_its_cause(images, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        learn(images, **options)
