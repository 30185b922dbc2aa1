"""The user's own network as the anchor model."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.anchors.anchor import Anchor, Brief
from stv_torch.anchors.overlaps import settled
from stv_torch.core.devices import own_modes
from stv_torch.core.patches import Patch
from stv_torch.core.scores import UNSEEN
from stv_torch.errors import InputError

# From an (H, W, 3) uint8 RGB frame and the {id: bool mask} given on it, to {id: mask or logits}.
Step: TypeAlias = Callable[[np.ndarray, dict[Any, np.ndarray]], Mapping[Any, Any]]

_QUALITY = 0.93  # A network of the user's does not rate itself, and is taken to be about as good as SAM 2.
_MASK_LOGIT = 20.0  # What a mask's 0 and 1 stand for.


@dataclass(frozen=True)
class OwnNetwork:
    """A function that starts the user's network afresh. Calling this starts one pass."""

    start: Callable[[], Step]

    def __call__(self, brief: Brief) -> "OwnPass":
        try:
            step = self.start()
        except Exception as error:
            raise InputError(f"anchors: start() raised {error!r}; it must take no arguments") from error
        if not callable(step):
            raise InputError(f"anchors: start() must return step(frame, given), got {type(step).__name__}")
        return OwnPass(step, brief)


class OwnPass:
    """Shows the network whole frames: first those with given masks, and then each anchor's."""

    runs_in_any_thread = False  # The caller's autocast and CUDA stream belong to the caller's thread.

    def __init__(self, step: Step, brief: Brief) -> None:
        self._step = step
        self._brief = brief
        footage = brief.footage
        for anchor in dict.fromkeys([*brief.given, brief.start]):
            with own_modes(footage.device):
                masks = anchor.estimate.on(Patch.covering(footage.size, footage.size)).masks
            if given := {key: mask for key, mask in zip(brief.ids, masks, strict=True) if mask.any()}:
                self._ask(anchor.frame, given)

    def look(self, frame: int, expected: np.ndarray) -> Anchor:
        """Run the network on a frame. An object that it leaves out of its answer is absent."""
        footage = self._brief.footage
        answer = self._ask(frame, {})
        with own_modes(footage.device):
            absent = torch.zeros(footage.size, dtype=torch.bool, device=footage.device)
            maps = [self._logits(answer.get(key, absent), key, frame) for key in self._brief.ids]
            best, objects = settled(torch.stack(maps)).max(0)
            labels = ((objects + 1) * (best > 0)).to(torch.uint8).cpu().numpy()
            shows = np.bincount(labels.ravel(), minlength=len(maps) + 1)[1:] > 0
            return Anchor.of_labels(footage, frame, labels, np.where(shows, _QUALITY, UNSEEN))

    def _ask(self, frame: int, given: dict[Any, np.ndarray]) -> dict[Any, Any]:
        footage = self._brief.footage
        pixels = footage.host_pixels(frame)
        try:
            with footage.stopwatch("anchors"), torch.no_grad():
                answer = self._step(pixels, given)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise InputError(f"{self._name(frame)} raised {error!r}") from error
        if not isinstance(answer, Mapping):
            kind = type(answer).__name__
            raise InputError(f"{self._name(frame)} must return {{id: mask or logits}}, got {kind}")
        answer = {int(key) if hasattr(key, "__index__") else key: value for key, value in answer.items()}
        if unknown := [key for key in answer if key not in self._brief.all_ids]:
            known = list(self._brief.all_ids)
            raise InputError(
                f"{self._name(frame)} returned the id {unknown[0]!r}, but the objects are {known}"
            )
        return answer

    def _logits(self, value: Any, key: Hashable, frame: int) -> Tensor:
        """Return (H, W) logits. Values with none below 0 are a mask or probabilities."""
        footage = self._brief.footage
        wanted = (
            f"{self._name(frame)} must return an array or tensor of shape {footage.size} for object {key!r}"
        )
        if not isinstance(value, np.ndarray | Tensor):
            raise InputError(f"{wanted}, got {type(value).__name__}")
        if tuple(value.shape[-2:]) != footage.size or set(value.shape[:-2]) - {1}:
            raise InputError(f"{wanted}, got shape {tuple(value.shape)}")
        tensor = (
            torch.from_numpy(value.astype(np.float32)) if isinstance(value, np.ndarray) else value.detach()
        )
        values = tensor.reshape(footage.size).to(footage.device, torch.float32)
        least, most = torch.stack(values.aminmax()).tolist()
        if np.isnan(least):
            raise InputError(f"{wanted}, got one that holds NaN")
        if least < 0:
            return values.clamp(-_MASK_LOGIT, _MASK_LOGIT)
        return (values / max(1, min(most, 255)) * 2 - 1) * _MASK_LOGIT

    def _name(self, frame: int) -> str:
        return f"anchors: the network's step on frame {self._brief.footage.video.first + frame}"
