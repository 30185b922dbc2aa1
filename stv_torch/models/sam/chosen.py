"""Reading a SAM 2 model that the user chose by its folder or its name on the hub. It has no pinned hash."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from stv_torch.errors import InputError, first_line

_FILES = ("config.json", "model.safetensors")


def read_chosen(name: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return the settings and the weights of the model in a folder or on the hub, or raise InputError."""
    from huggingface_hub import hf_hub_download

    folder = Path(name).expanduser()
    try:
        config, weights = (
            folder / file if folder.is_dir() else hf_hub_download(name, file) for file in _FILES
        )
        return json.loads(Path(config).read_bytes()), safetensors.torch.load_file(weights)
    except Exception as error:
        raise InputError(
            f"{name}: is not a folder or a hub name of a SAM 2 model ({first_line(error)})"
        ) from error
