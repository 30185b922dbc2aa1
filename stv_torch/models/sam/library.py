"""Building the SAM 2 model of `transformers` around given weights, without side effects."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor


def library_model(settings: dict[str, Any], weights: dict[str, Tensor]) -> Any:
    """Return a frozen `Sam2VideoModel` that holds `weights`. No random numbers are drawn.

    `settings` is the content of a config.json. What it leaves out is as in SAM 2.1 tiny.
    """
    with warnings.catch_warnings():  # The import adds warning filters, which are the caller's.
        from transformers.models.sam2_video.modeling_sam2_video import Sam2VideoConfig, Sam2VideoModel

    config = Sam2VideoConfig(**copy.deepcopy(settings), attn_implementation="sdpa")
    with torch.device("meta"):
        model = Sam2VideoModel(config)
    model.load_state_dict(weights, assign=True)
    return model.eval().requires_grad_(False)
