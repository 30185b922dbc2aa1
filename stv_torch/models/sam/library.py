"""Building the SAM 2 model of `transformers` around given weights, without side effects."""

import copy
from typing import Any

import torch
from torch import Tensor

from stv_torch.models.importing import import_transformers, keeping_warning_filters

# Some releases of the library save only one of these two, which are equal.
_TIED = "shared_image_embedding.positional_embedding", "prompt_encoder.shared_embedding.positional_embedding"


def library_model(settings: dict[str, Any], weights: dict[str, Tensor], device: torch.device) -> Any:
    """Return a frozen float32 `Sam2VideoModel` that holds `weights`. No random numbers are drawn.

    `settings` is the content of a config.json. What it leaves out is as in SAM 2.1 tiny.
    """
    import_transformers()
    with keeping_warning_filters():  # The import takes seconds, so only a run that needs the model makes it.
        from transformers.models.sam2_video.modeling_sam2_video import Sam2VideoConfig, Sam2VideoModel

    arguments: dict[str, Any] = copy.deepcopy(settings) | {"attn_implementation": "sdpa"}
    with keeping_warning_filters(), torch.device("meta"):
        config = Sam2VideoConfig(**arguments)
        model = Sam2VideoModel(config)
    tied = {name: weights[other] for name, other in (_TIED, _TIED[::-1]) if other in weights}
    on_device = {name: weight.to(device, torch.float32) for name, weight in (tied | weights).items()}
    model.load_state_dict(on_device, assign=True)
    return model.eval().requires_grad_(False)
