"""What the panel says after a run."""

from ..api.psf_option import describe_fit
from ..api.recipe import Recipe
from ..api.registry import filled_by
from ..api.result import Result
from ..batch.masking import describe_replaced
from ..measurement.noise.model import NoiseModel
from ..support.arrays import Array
from .paint import Paint
from .source import LayerRegion

_MOST_CHANNELS = 4


def summary(recipe: Recipe, result: Result, seconds: float, filled: bool) -> str:
    """Say what was done, with which method and noise model, and how long it took."""
    method = recipe.method
    name = method if isinstance(method, str) else type(method).__name__.lower()
    fill = f"by {filled_by(method, recipe.quality)}"
    if recipe.keep_known or recipe.strength == 0:
        done = f"Filled {fill}" if filled else "Ran"
        done += f" in {seconds:.1f} s; other pixels are unchanged."
    else:
        done = "Denoised" if recipe.psf is None else "Deconvolved"
        done += f" with {name} ({recipe.quality}) in {seconds:.1f} s."
        done += f" Filled {fill}." * filled
    said = done, describe_replaced(result.replaced), describe_fit(recipe.psf, result.psf)
    done = " ".join(filter(None, said))
    return f"{done}\n{'Estimated' if recipe.noise is None else 'Given'}: {_briefly(result.noise)}"


def _briefly(noise: NoiseModel) -> str:
    if len(noise.channels) <= _MOST_CHANNELS:
        return str(noise)
    sigmas = [channel.sigma for channel in noise.channels]
    return f"a noise model for each channel, of sigma {min(sigmas):.3g} to {max(sigmas):.3g}"


def mask_notes(source: LayerRegion, mask: Array | None = None) -> list[str]:
    """Point out a mask on another grid, and refuse one whose paint all misses the image."""
    paint, grid = source.missing, tuple(source.data.shape[: len(source.region)])
    if not isinstance(paint, Paint) or paint.is_aligned(grid):
        return []
    shapes = f"its shape is {tuple(paint.data.shape)}, the image's {grid}"
    if source.is_whole and mask is not None and not mask.any() and not paint.is_blank():
        raise ValueError(
            f"None of the mask's paint lies on '{source.name}': the mask is on another grid "
            f"({shapes}). Press 'New mask' for one that fits, or match its scale and position."
        )
    return [f"The mask is on another grid ({shapes}), so it was applied where it is shown."]
