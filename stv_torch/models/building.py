"""What the pretrained networks share: building them without side effects, pickling, and their input."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, SupportsIndex

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from stv_torch.core.grids import from_host
from stv_torch.models.importing import keeping_warning_filters

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


class Reloadable:
    """A network that is pickled as the call that loaded it, so that its weights do not travel."""

    loaded_by: tuple[Callable, tuple] | None = None  # A function and its arguments.

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return self.loaded_by or super().__reduce_ex__(protocol)


def import_timm() -> ModuleType:
    """Import timm, which takes seconds."""
    with keeping_warning_filters():
        import timm
    return timm


class _SchedulesOnHost(TorchFunctionMode):
    """Older timm reads its drop rates from a `linspace`, which has no values on the meta device."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        place = {"device": "cpu"} if function is torch.linspace else {}
        return function(*arguments, **{**(options or {}), **place})


def timm_model(name: str, weights: dict[str, Tensor], **options: Any) -> Any:
    """Return a frozen timm model that holds `weights`. No random numbers are drawn for weights of its own."""
    timm = import_timm()
    with torch.device("meta"), _SchedulesOnHost():
        model = timm.create_model(name, **options)
    model.load_state_dict(weights, assign=True)
    return model.eval().requires_grad_(False)


def normalised(images: Tensor, dtype: torch.dtype) -> Tensor:
    """Put (B, 3, H, W) images, uint8 or in [0, 1], on ImageNet's scale, with the channels last in memory."""
    white = 255 if images.dtype == torch.uint8 else 1
    mean = np.array(IMAGENET["mean"])
    spread = np.array(IMAGENET["std"])
    line = np.stack([-mean / spread, 1 / (white * spread)])
    shift, scale = from_host(line[..., None, None], images.device)
    return shift.addcmul(images, scale).to(dtype, memory_format=torch.channels_last)
