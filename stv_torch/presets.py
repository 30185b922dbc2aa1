"""Presets: the parts that the one pipeline is given."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.errors import InputError
from stv_torch.learning.follower import LearnedAppearance
from stv_torch.learning.priors.model import Priors
from stv_torch.memory.semantic import MemorySettings
from stv_torch.models.foreign_backbone import BackboneArgument, ForeignBackbone
from stv_torch.motion.flow import Dis
from stv_torch.paper.colour_model import ColourMixtures
from stv_torch.paper.recurrence import Walk
from stv_torch.paper.windows import Grouping, Windows


class Follower(Protocol):
    """Carries estimates through a video in one direction, a leg at a time."""

    def follow(self, seed: Estimate, leg: range) -> Iterator[Estimate]:
        """Given the estimate of a leg's first frame, those of its others."""


class Appearance(Protocol):
    """A model of what the objects look like."""

    @property
    def needs_trajectories(self) -> bool:
        """Whether its followers ask for super-trajectories."""

    def follower(
        self, windows: Windows, keyframes: Mapping[int, Keyframe], earlier: Follower | None = None
    ) -> Follower:
        """A follower for one pass through the video.

        It reads `keyframes` as it reaches them, so the caller may add one before a leg that begins there.
        It goes on from what an `earlier` follower of the same classes has learned, and leaves that one as
        it is. Keyframes that are the same objects as that one's are not learned again.
        """


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The parts of the pipeline."""

    name: str
    dis: Dis
    grouping: Grouping
    appearance: Appearance
    walk: Walk | None = None

    @property
    def backbone(self) -> ForeignBackbone | None:
        """The caller's network for the classifier's image features; None for the built-in ResNet-18."""
        return self.appearance.backbone if isinstance(self.appearance, LearnedAppearance) else None

    @property
    def needs_models(self) -> bool:
        """Whether it is less accurate without the pretrained models."""
        return isinstance(self.appearance, LearnedAppearance)

    def with_backbone(self, backbone: BackboneArgument, device: torch.device) -> "Preset":
        """The same parts with that backbone, loaded and checked. None changes nothing."""
        if backbone is None:
            return self
        if not isinstance(self.appearance, LearnedAppearance):
            raise InputError(f"preset {self.name!r} uses no backbone; leave it out, or use preset 'accurate'")
        return replace(self, appearance=replace(self.appearance, backbone=ForeignBackbone(backbone, device)))


_SPARSE = Grouping(spacing=4, cells=600)
PRESETS = {
    preset.name: preset
    for preset in (
        Preset(
            name="accurate",
            dis=Dis(),
            grouping=_SPARSE,
            appearance=LearnedAppearance(),
        ),
        Preset(
            name="best",
            dis=Dis(),
            grouping=_SPARSE,
            appearance=LearnedAppearance(
                pixels=720 * 1280,
                hidden=(192, 96),
                first_steps=300,
                steps=16,
                batch=2048,
                paste_every=1,
                paste_side=321,
                memory=MemorySettings(tokens=900, every=1, components=96),
            ),
        ),
        Preset(
            name="fast",
            dis=Dis(finest_scale=1, refinement_steps=1),
            grouping=_SPARSE,
            appearance=LearnedAppearance(
                pixels=240 * 432,
                hidden=(64, 32),
                copies=2,
                first_steps=100,
                steps=3,
                wide_every=6,
                paste_every=6,
                batch=944,
                paste_side=145,
                smoothing_radius=2,
                priors=Priors(calm=0.5),
                # Carried over so many frames, tokens as features would blur the edges.
                memory=MemorySettings(tokens=300, every=8, components=0),
            ),
        ),
        Preset(
            name="paper",
            dis=Dis(refinement_steps=0),
            grouping=Grouping(spacing=2),
            appearance=ColourMixtures(),
            walk=Walk(),
        ),
    )
}


def resolve_preset(preset: str | Preset) -> Preset:
    """The preset of that name."""
    if isinstance(preset, Preset):
        return preset
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"preset {preset!r} is unknown; choose one of {', '.join(PRESETS)}")
    return PRESETS[preset]
