"""The mean of aligned frames where they agree, with whatever is the frame's own put back."""

from typing import NamedTuple

import numpy as np
import scipy

from ...kernels.binning import PLANE, doubled, halved
from ...kernels.cells import CELL, cell_products, weighted_sum, whole_cells
from ...kernels.smoothing import blur, ramp
from ...support.arrays import Floats
from .series import Series, per_pixel

# Fitted: a band of the frame's own is put back from this multiple of the
# noise.
_SIGNIFICANT = 1.2
# Fitted. The prior keeps as detail any noise that it is not told of.
_MARGIN = 1.1
_PATCH = 7  # Choice: the side of a patch, over which priors average the noise.
# Choices. A brightening follows the picture's detail between these blurs. It is sought in windows
# of these sigmas, in cells, and counts from this many times its variance on.
_PICTURE_BLUR, _SURROUNDINGS, _EVENT_WIDTHS, _SURE = 0.5, 8.0, (8.0, 3.0), 9.0
# Fitted: the weight of each of `_variance_terms`.
_VARIANCE_WEIGHTS = np.array([2.2, 0.033], np.float32)
# Choices: the blur of a motion's error in pixels, and the share of noise under which it hides.
_SLOPE_REACH, _UNNOTICED = 5.0, 0.03
# Fitted: the energy over the noise's from which a frame's weight falls,
# and how fast, for differences in detail and in the whole scene.
_DETAIL, _SCENE = (1.15, 1.5), (1.08, 3.0)
# Choice: between these shares of new structure lies a cut. Any object may move.
_NEW_SCENE = (0.25, 0.35)
# Choices, in pixels of half the resolution: a patch's width, and enough to show 8 % more noise.
_WINDOW, _SCENE_WINDOW = 2.0, 6.0


def agreement(series: Series, reference: Floats) -> Floats:
    """Return how well each aligned frame matches ``reference``, from 0 to 1, region by region."""
    difference = (series.values - reference) * series.known
    seen, frames = halved(series.known.astype(np.float32), PLANE), halved(series.values, PLANE)
    # Noise is judged by both frames' light, so that a lone photon is no surprise.
    noise = series.ratios[:, :, None, None, None] * series.variance(blur(frames, _WINDOW))
    noise += series.variance(blur(own := halved(reference[None], PLANE), _WINDOW))
    if series.field is not None:
        noise *= blur(halved((series.field + series.field[series.own]) / 2, PLANE), _WINDOW)
    related = _same_scene(series, own, frames, seen, noise)
    noise *= blur(seen, _WINDOW) + 1e-3

    def surprise(width: float) -> Floats:
        energy = blur(halved(blur(difference, width) ** 2, PLANE), _WINDOW)
        return np.asarray((energy / noise).mean(axis=1, keepdims=True) / series.passed(width))

    # In faint, widespread differences, one strong one counts for little.
    scene = blur(np.minimum(surprise(1.0), 2), _SCENE_WINDOW)
    excess = np.maximum(surprise(0.7) - _DETAIL[0], 0) * _DETAIL[1]
    excess += np.maximum(scene - _SCENE[0], 0) * _SCENE[1]
    match = related / (1 + np.minimum(excess, 1e9) ** 2)
    return doubled(match, (len(difference), 1, *reference.shape[1:]))


def _same_scene(series: Series, own: Floats, frames: Floats, seen: Floats, noise: Floats) -> Floats:
    """Return 0 for frames beyond a cut, where even a blank region agrees only by chance."""

    def band(maps: Floats) -> Floats:
        return blur(maps, 1.0) - blur(maps, 4.0)

    def energy(squares: Floats) -> Floats:
        ratio = (blur(squares, 4.0) / noise).mean(axis=1, keepdims=True)
        return np.asarray(np.maximum(ratio / series.passed(2.1, 8.0) - 1, 0))

    ours, theirs = band(own), band(frames)
    structure, change = energy(ours**2 + theirs**2), energy((ours - theirs) ** 2 * seen)
    say, axes = np.clip(structure / 2 - 0.5, 0, 1) * seen.mean(axis=1, keepdims=True), (1, 2, 3, 4)
    new = (say * np.minimum(change / (structure + 1e-6), 1)).sum(axes, keepdims=True)
    share = new / (say.sum(axes, keepdims=True) + 50)
    return 1 - ramp(share, _NEW_SCENE)


class MergedFrames(NamedTuple):
    """``field`` is the noise left, and ``extra_variance`` is from frames that differ unseen."""

    values: Floats
    field: Floats
    extra_variance: Floats


def merge(series: Series, reference: Floats, weights: Floats, flows: Floats) -> MergedFrames:
    """Average aligned frames. ``weights`` do not yet count the noise of each."""
    noise = series.factors
    weights = weights / noise
    weights /= weights.sum(axis=0) + 1e-30
    difference = series.values - reference

    def total(*factors: Floats) -> Floats:
        return np.asarray(np.einsum(",".join(["k..."] * len(factors)) + "->...", *factors))

    mean, field = total(weights, difference), total(weights, weights, noise)
    # A steady change, such as bleaching, shifts the mean wherever the frames lie to one side.
    lags = series.lags[:, None, None, None, None]
    centre = total(weights, lags)
    slope = weights * (lags - centre)
    trend = slope * (-centre / (total(slope, lags - centre) + 0.01))
    rest = -(weights + trend)
    rest[series.own] += 1
    rest *= series.known[series.own]
    variance = series.variance(blur(reference + mean, 2.0))
    put_back = np.zeros_like(mean)
    for part in (trend, rest):
        own_noise = total(part, part, noise)
        level = blur(variance * own_noise, 2.0)
        change = total(part, difference)
        # Noise that the picture has in common with the change would seem to follow it.
        picture = reference + mean - change * total(part, weights, noise) / (own_noise + 1e-9)
        lit, unsure = _brightening(series, change, picture, level)
        kept, added = _significant(series, change - lit, level)
        kept, added = kept + lit, added + unsure
        shared = weights[series.own] < 1
        mean, put_back = mean + kept * shared, put_back + added * shared
    gradients = series.gradients(reference + mean, variance * field) * (1 - weights[series.own])
    terms = _variance_terms(put_back, gradients, variance, flows)
    extra_variance = np.tensordot(_VARIANCE_WEIGHTS, terms, 1)
    alone = noise[series.own] * np.ones_like(field)
    # Priors average the field over a group of patches, and would miss a thin strip of more noise.
    padded = scipy.ndimage.maximum_filter(_MARGIN * field / alone, (1, 1, _PATCH, _PATCH)) * alone
    return MergedFrames(
        reference + mean, np.minimum(padded, np.maximum(alone, field)), extra_variance
    )


def _variance_terms(put_back: Floats, gradients: Floats, noise: Floats, flows: Floats) -> Floats:
    """Return the errors that the prior cannot know of, each up to a factor.

    One is the noise in what was put back. The other is detail that moves, and so is neither
    aligned perfectly nor quite the same; past a small share of the noise, that would be noticed.
    """
    bends = CELL * (flows - flows.mean(axis=(2, 3, 4), keepdims=True))
    wander = np.square(bends).sum(axis=1, keepdims=True).mean(axis=0)
    moving = blur(gradients, _SLOPE_REACH) * per_pixel(wander, CELL, noise.shape[2:])
    return np.array([put_back, noise * moving / (moving + _UNNOTICED * noise)])


def _brightening(
    series: Series, change: Floats, picture: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Return the part of a change that surely follows the picture, and the noise in that part.

    When a thin structure brightens, no pixel and no band shows it, but all of them together do.
    """
    picture = blur(picture, _PICTURE_BLUR)
    detail = picture - blur(picture, _SURROUNDINGS)
    weighted = whole_cells(detail / (noise + np.float32(1e-9)))
    evidence, energy = (cell_products(weighted, whole_cells(each)) for each in (change, detail))
    gain, error = np.zeros((2, *energy.shape), np.float32)
    for width in _EVENT_WIDTHS:
        near = blur(energy, width) + np.float32(1e-9)
        rest = blur(evidence - gain * energy, width) / near
        # The variance of that gain. The window's square is a narrower window.
        spread = blur(energy, width / 2**0.5) / (4 * np.pi * (CELL * width * near) ** 2)
        spread *= max(series.power(1.0), 1)
        sure = np.clip(rest**2 / (spread + 1e-30) / _SURE - 1, 0, 1)
        sure = np.minimum(2 * blur(sure, width / 2), 1)
        gain, error = gain + sure * rest, error + sure * spread
    box, layers = tuple(map(slice, change.shape)), whole_cells(detail)[None]
    return weighted_sum(gain[None], layers)[box], weighted_sum(error[None], layers**2)[box]


def _significant(series: Series, signal: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Wiener-filter ``signal`` band by band. Also return the variance of the noise that passes."""
    kept, passed, finer = np.zeros_like(signal), np.zeros_like(signal), signal
    for width, wider in ((0.0, 1.0), (1.0, 2.0), (2.0, 4.0), (4.0, None)):
        coarser = np.zeros_like(signal) if wider is None else blur(signal, wider)
        band, finer, expected = finer - coarser, coarser, series.passed(width, wider) * noise
        energy = blur(band**2, max(2 * (wider or 1.5 * width), 3))
        gain = np.clip(1 - _SIGNIFICANT * expected / (energy + 1e-12), 0, 1)
        kept += gain * band
        passed += gain * expected
    return kept, passed
