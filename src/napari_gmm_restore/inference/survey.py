"""What all tiles share: each channel's noise, and a fit for each group of planes that agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..axes import Layout, Plane
from ..measurement.noise.estimation import estimate_model
from ..measurement.noise.model import STRIPE_TRAITS, NoiseModel, pooled
from ..measurement.reader import Block, Reader
from ..tiles import Tile
from ..work import Work
from .channel_noise import ChannelNoise
from .cleaning import Cleaning
from .excerpt import Excerpt
from .gaps.guide import warn_of_non_finite
from .noise_search import ALL_EXAMINED, block_signature
from .plane_survey import PlaneSurvey, fit_planes
from .settings import Settings

__all__ = ["PlaneSurvey", "Survey", "noise_of"]

# A frame whose log variance is this far from all of the excerpt's gets a fit of its own.
_ODD_FRAME = 0.4


@dataclass(frozen=True, eq=False)
class Survey:
    layout: Layout
    settings: Settings
    noise: NoiseModel
    planes: dict[Plane, PlaneSurvey]
    # For long series that were only probed: the range of each channel's signatures.
    usual: dict[int, Floats]

    @classmethod
    def fit(
        cls, reader: Reader, excerpts: Sequence[Excerpt], settings: Settings, work: Work
    ) -> tuple[Survey, float]:
        """Also return the share of ``work`` that is left for the tiles."""
        layout, total, left = reader.layout, len(list(reader.layout.planes())), 0.0
        noises = [
            _as_asked(ChannelNoise.of(reader, *pair, settings.noise, work.share(0)), settings)
            for pair in enumerate(excerpts)
        ]
        planes: dict[Plane, PlaneSurvey] = {}
        usual = {}
        for channel, (noise, excerpt) in enumerate(zip(noises, excerpts, strict=True)):
            groups = noise.groups(channel)
            for models, members in groups.items():
                own = Excerpt.among(reader, members, settings.reach) if len(groups) > 1 else None
                share = len(members) / total
                survey, rest = fit_planes(
                    layout, len(members), own or excerpt, noise, models, settings, work.share(share)
                )
                planes |= dict.fromkeys(members, survey)
                left += rest * share
            probed = total // len(excerpts) > ALL_EXAMINED and layout.space[0] == 1
            if probed and settings.noise is None and len(groups) == 1:
                usual[channel] = np.array([_level(b, noise.models)[0] for b in excerpt.blocks])
        return cls(layout, settings, _pooled(noises), planes, usual), left

    def at(self, tile: Tile, block: Block, work: Work) -> PlaneSurvey:
        """Return what serves a tile's plane."""
        survey, usual = self.planes[tile.plane], self.usual.get(self.layout.channel(tile.plane))
        if usual is None or not np.isfinite(usual).any():
            return survey
        level, error = _level(block, survey.scale.noise)
        if (
            not np.nanmin(np.abs(level - np.append(usual, np.inf)), initial=np.inf)
            > _ODD_FRAME + 3 * error
        ):
            return survey
        clean = survey.noise.cleaning.apply(tile, block)[0]
        corners = [(tile.outer[1].start, tile.outer[2].start)] * clean.values.shape[1]
        frame = self.layout.space[1], self.layout.space[2]
        models = tuple(
            estimate_model(list(values), list(known), corners=corners, frame=frame)
            for values, known in zip(clean.values, clean.known, strict=True)
        )
        excerpt = Excerpt([tile], [block])
        return fit_planes(self.layout, 1, excerpt, survey.noise, models, self.settings, work)[0]


def noise_of(reader: Reader, excerpts: Sequence[Excerpt]) -> NoiseModel:
    """Estimate the noise alone."""
    if any(block.non_finite for excerpt in excerpts for block in excerpt.blocks):
        warn_of_non_finite()
    return _pooled([ChannelNoise.of(reader, *pair, None, Work()) for pair in enumerate(excerpts)])


def _pooled(noises: Sequence[ChannelNoise]) -> NoiseModel:
    return pooled([model for noise in noises for model in noise.models])


def _level(block: Block, models: tuple[NoiseModel, ...]) -> tuple[float, float]:
    values, errors = block_signature(block, models)[:, :3].mean(axis=1)
    return float(values), float(errors)


def _as_asked(noise: ChannelNoise, settings: Settings) -> ChannelNoise:
    """Clean what the settings ask for. Stripes that are removed need no suggesting."""
    if not settings.strength:
        return replace(noise, cleaning=Cleaning())
    if not settings.stripes or settings.keep_known:
        return noise
    models = tuple(
        replace(model, traits=tuple(t for t in model.traits if t not in STRIPE_TRAITS))
        for model in noise.models
    )
    return replace(noise, models=models, cleaning=replace(noise.cleaning, stripes=True))
