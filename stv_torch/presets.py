"""Presets: the parts that the one pipeline is given."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch

from stv_torch.anchors.anchor import AnchorSource
from stv_torch.anchors.own_network import OwnNetwork, Step
from stv_torch.anchors.sam import SamAnchors
from stv_torch.anchors.schedule import Spacing
from stv_torch.anchors.windows import Sides
from stv_torch.carrier.carrier import CarrierSettings
from stv_torch.errors import InputError
from stv_torch.models.catalogue import SAM_SMALL
from stv_torch.models.foreign_backbone import BackboneArgument, ForeignBackbone
from stv_torch.models.loading import load_sam
from stv_torch.models.sam import Sam
from stv_torch.motion.flow import Dis
from stv_torch.paper.colour_model import ColourMixtures
from stv_torch.paper.recurrence import Walk
from stv_torch.paper.windows import Grouping

# A SAM 2 model's name on the hub or its folder, or a function that starts the user's own network.
AnchorsArgument: TypeAlias = str | os.PathLike[str] | Callable[[], Step] | None


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The parts of the pipeline.

    With `ColourMixtures` as its `appearance` it is the paper's method. With `CarrierSettings` it is an anchor
    model on a few frames and the carrier between them.
    """

    name: str
    dis: Dis
    grouping: Grouping
    appearance: CarrierSettings | ColourMixtures
    walk: Walk | None = None
    anchors: AnchorSource | None = None  # Without an anchor model, the carrier runs alone.
    spacing: Spacing = Spacing()  # noqa: RUF009 (It is frozen.)

    @property
    def backbone(self) -> ForeignBackbone | None:
        """The caller's network for the classifier's image features; None for the built-in ResNet-18."""
        return self.appearance.backbone if isinstance(self.appearance, CarrierSettings) else None

    @property
    def needs_models(self) -> bool:
        """Whether the preset is a learned one, which is less accurate without the pretrained models."""
        return isinstance(self.appearance, CarrierSettings)

    def with_backbone(self, backbone: BackboneArgument, device: torch.device) -> "Preset":
        """Return the same parts with that backbone, loaded and checked. None changes nothing."""
        if backbone is None:
            return self
        if not isinstance(self.appearance, CarrierSettings):
            raise InputError(f"preset {self.name!r} uses no backbone; leave it out, or use preset 'accurate'")
        return replace(self, appearance=replace(self.appearance, backbone=ForeignBackbone(backbone, device)))


_SPARSE = Grouping(spacing=4, cells=600)
PRESETS = {
    preset.name: preset
    for preset in (
        Preset(
            name="accurate", dis=Dis(), grouping=_SPARSE, appearance=CarrierSettings(), anchors=SamAnchors()
        ),
        Preset(
            name="best",
            dis=Dis(),
            grouping=_SPARSE,
            appearance=CarrierSettings(object_side=260, pixels=410_000, steps=12),
            anchors=SamAnchors(model=SAM_SMALL.repository, sides=Sides(768, 1024, 1024), recent=3),
            spacing=Spacing(close=2, usual=2, wide=3),
        ),
        Preset(
            name="fast",
            dis=Dis(finest_scale=1, refinement_steps=1),
            grouping=_SPARSE,
            appearance=CarrierSettings(
                object_side=128, pixels=100_000, hidden=(64, 32), batch=1024, smoothing_radius=2
            ),
            anchors=SamAnchors(sides=Sides(320, 384, 576)),
            spacing=Spacing(close=7, usual=10, wide=12),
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
    """Return the preset of that name."""
    if isinstance(preset, Preset):
        return preset
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"preset {preset!r} is unknown; choose one of {', '.join(PRESETS)}")
    return PRESETS[preset]


def with_anchors(preset: Preset, anchors: AnchorsArgument, every: Any, device: torch.device) -> Preset:
    """Return a preset with the caller's anchor model and spacing, both checked. None changes nothing."""
    if not preset.needs_models and (anchors is not None or every is not None):
        raise InputError(
            f"preset {preset.name!r} has no anchors; leave out anchors and every, or use 'accurate'"
        )
    if every is not None:
        if isinstance(every, bool) or not hasattr(every, "__index__") or every < 1:
            raise InputError(f"every must be a whole number of frames, 1 or more, got {every!r}")
        preset = replace(preset, spacing=Spacing.fixed(int(every)))
    if isinstance(anchors, str | os.PathLike):
        load_sam(device, anchors)
        settings = preset.anchors if isinstance(preset.anchors, SamAnchors) else SamAnchors()
        return replace(preset, anchors=replace(settings, model=os.fspath(anchors)))
    if anchors is not None and not callable(anchors):
        kind = type(anchors).__name__
        raise InputError(
            f"anchors must be a model's name, a folder, or a function that starts one, got {kind}"
        )
    return preset if anchors is None else replace(preset, anchors=OwnNetwork(anchors))


@dataclass(frozen=True)
class PromptModel:
    """Calling this loads the network that answers a preset's boxes and clicks. `paper` has none."""

    preset: Preset
    device: torch.device

    def __call__(self) -> Sam | None:
        anchors = self.preset.anchors
        if not self.preset.needs_models:
            return None
        return load_sam(self.device, anchors.model if isinstance(anchors, SamAnchors) else None)
