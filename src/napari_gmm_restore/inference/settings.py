"""The plain options of a restoration, and all that the engine is told of one."""

from dataclasses import dataclass
from typing import Annotated, Literal

from ..measurement.noise.model import NoiseModel
from ..priors.auto import QUALITIES, Quality
from ..priors.protocol import Method
from ..support.parameters import MAX_STRENGTH, within


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is also an entry of recipes, a flag of the command and a control of the panel.

    Parameters
    ----------
    quality : str
        Better results take longer. Default: balanced.
    keep_known : bool
        Fill the mask only, and leave every other pixel exactly as it is.
    strength : float
        1 removes the noise that was measured. Less keeps more grain and detail, and more smooths
        harder. Default: 1.
    hot_pixels : bool, optional
        Replace hot and dead pixels, cosmic rays and broken lines. Default: whenever denoising.
    stripes : bool, optional
        Also remove ripple and bands, which can look like a grating; or remove nothing. Default:
        the offsets of rows and columns, which are never a specimen.
    share_frames : bool
        Let the frames along T help one another, following movement. That removes more noise, but
        their errors are no longer independent.
    judge_colours : bool
        Restore colours together only if they show the same detail.
    variance : str
        Calibrated predicts the squared error. Posterior is the model's own, and much too small for
        error bars.
    seed : int
        The same seed gives the same result. Default: 0.
    """

    quality: Quality = "balanced"
    keep_known: bool = False
    strength: Annotated[float, within(0, MAX_STRENGTH)] = 1.0
    hot_pixels: bool | None = None
    stripes: bool | None = None
    share_frames: bool = False
    judge_colours: bool = False
    variance: Literal["calibrated", "posterior"] = "calibrated"
    seed: Annotated[int, within(0)] = 0

    @property
    def _only_fills(self) -> bool:
        return self.keep_known or self.strength == 0


@dataclass(frozen=True)
class Settings(Options):
    """``noise`` has a model for each channel and sample. ``z_step`` is in pixels."""

    method: Method
    noise: tuple[NoiseModel, ...] | None = None
    z_step: float = 1.0

    @property
    def effort(self) -> int:
        """The quality, counted from 0."""
        return QUALITIES.index(self.quality)

    @property
    def calibrated(self) -> bool:
        return self.variance == "calibrated"

    @property
    def replaces_outliers(self) -> bool:
        return not self.keep_known if self.hot_pixels is None else self.hot_pixels
