"""Check the constants of long movies on simulations: python -m scripts.check_movies

It prints what the error bars cover, and what the neighbours of each constant gain, in five minutes.
"""

from multiprocessing import Pool

import numpy as np

import napari_gmm_restore as gr
from benchmarks.long_movies import firing, recorded, trace_scores
from napari_gmm_restore.inference.movies import places, traces

SEEDS = range(100, 108)  # none is the benchmark's
# Each constant, with the factor that leads to its neighbours.
CONSTANTS = [(places, "EDGE", 1.05), (places, "SHRINKAGE", 1.3), (traces, "THRESHOLD", 1.12)]


def scores(seed: int) -> tuple[float, float, float]:
    """Return the error in dB, the coverage, and the error of the heights, for a random movie."""
    ranges = np.log([(0.7, 1.5, 0.8, 0.6), (30, 8, 30, 2)])
    movie = firing(seed, *np.exp(np.random.default_rng(seed).uniform(*ranges)), frames=256)
    result = gr.restore(recorded(movie.clean, seed), axes="TYX", share_frames=True, workers=1)
    squares = (result.image - movie.clean) ** 2
    covered = 100 * np.mean(squares <= 1.96**2 * result.variance)
    return 10 * np.log10(squares.mean()), covered, trace_scores(result.image, movie)[1]


def each_case() -> np.ndarray:
    with Pool(2) as pool:  # forked now, so that it sees the constants as they are
        return np.transpose(pool.map(scores, SEEDS, 1))


if __name__ == "__main__":
    errors, covered, heights = each_case()
    print("Coverage:", np.sort(covered).round(), "\nHeights:", np.sort(heights).round())
    for module, name, factor in CONSTANTS:
        usual = getattr(module, name)
        for value in (usual * factor, usual / factor):
            setattr(module, name, value)
            others, _, heights = each_case()
            gained = np.mean(errors - others)
            print(f"{name} = {value:.3g}: {gained:+.2f} dB, heights {heights.mean():+.1f} %")
        setattr(module, name, usual)
