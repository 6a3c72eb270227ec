"""The checked options of one call."""

from dataclasses import dataclass

from ..measurement.noise.model import NoiseModel
from ..priors.protocol import Method


@dataclass(frozen=True)
class Settings:
    """``noise`` has a model for each channel and sample. ``effort`` counts qualities from 0."""

    method: Method
    noise: tuple[NoiseModel, ...] | None = None
    keep_known: bool = False
    calibrated: bool = True
    effort: int = 1
    z_step: float = 1.0
    seed: int = 0
    strength: float = 1.0
    stripes: bool | None = None
    hot_pixels: bool = True
    share_frames: bool = False
    judge_colours: bool = False
