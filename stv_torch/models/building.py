"""What the pretrained networks share: timm's modules, built without side effects, and their input."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from stv_torch.core.grids import from_host

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


def import_timm() -> ModuleType:
    """timm takes seconds to import, and adds warning filters, which are the caller's."""
    with warnings.catch_warnings():
        import timm
    return timm


class _SchedulesOnHost(TorchFunctionMode):
    """Older timm reads its drop rates from a `linspace`, which has no values on the meta device."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        place = {"device": "cpu"} if function is torch.linspace else {}
        return function(*arguments, **{**(options or {}), **place})


def timm_model(name: str, weights: dict[str, Tensor], **options: Any) -> Any:
    """A frozen timm model that holds `weights`. No random numbers are drawn for weights of its own."""
    timm = import_timm()
    with torch.device("meta"), _SchedulesOnHost():
        model = timm.create_model(name, **options)
    model.load_state_dict(weights, assign=True)
    return model.eval().requires_grad_(False)


def normalised(images: Tensor, dtype: torch.dtype) -> Tensor:
    """(B, 3, H, W) images, uint8 or in [0, 1], on ImageNet's scale, with the channels last in memory."""
    white = 255 if images.dtype == torch.uint8 else 1
    mean = np.array(IMAGENET["mean"])
    spread = np.array(IMAGENET["std"])
    line = np.stack([-mean / spread, 1 / (white * spread)])
    shift, scale = from_host(line[..., None, None], images.device)
    return shift.addcmul(images, scale).to(dtype, memory_format=torch.channels_last)
