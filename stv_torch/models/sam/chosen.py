"""Loading a SAM 2 model that the user chose by its folder or its name on the hub. It has no pinned hash."""

import contextlib
import json
import os
import re
from pathlib import Path

import safetensors.torch
import torch

from stv_torch.errors import InputError, first_line
from stv_torch.models import hub
from stv_torch.models.catalogue import SAM_TINY
from stv_torch.models.sam.library import library_model
from stv_torch.models.sam.network import Sam
from stv_torch.models.store import FOLDER_VARIABLE, chosen_folder

_FILES = ("config.json", hub.WEIGHTS_FILE)
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_CURE = (
    "give a name such as facebook/sam2.1-hiera-small, or a folder that Sam2VideoModel.save_pretrained wrote"
)


def full_name(name: str | os.PathLike | None) -> str:
    """Return a name on the hub as it is, a folder as its absolute path, and for None the default's name."""
    if name is None:
        return SAM_TINY.repository
    is_on_hub = isinstance(name, str) and _HUB_NAME.fullmatch(name) and not Path(name).exists()
    return str(name if is_on_hub else Path(name).expanduser().resolve())


def load_chosen(name: str, device: torch.device) -> Sam:
    """Return the model with that `full_name`, or raise InputError."""
    config, weights = _hub_files(name) if _HUB_NAME.fullmatch(name) else _folder_files(Path(name))
    try:
        settings = json.loads(config.read_bytes())
        if (kind := settings.get("model_type")) != "sam2_video":
            raise ValueError(f"its model_type is {kind!r}, not 'sam2_video'")
        # Without the copy, the tensors would change with the file.
        tensors = {key: tensor.clone() for key, tensor in safetensors.torch.load_file(weights).items()}
        model = library_model(settings, tensors, device)
        # Every published SAM 2 is so. With others, our own forward passes would be wrong in silence.
        levels = list(model.config.vision_config.fpn_top_down_levels)
        if model.config.memory_attention_num_attention_heads != 1 or levels != [2, 3]:
            raise ValueError("its memory attention or feature pyramid is not that of the published models")
        return Sam(model)
    except (ImportError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name}: is not a SAM 2 video model ({first_line(error)}); {_CURE}") from error


def _folder_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder; {_CURE}")
    for file in _FILES:
        if not (folder / file).is_file():
            raise InputError(f"{folder}: has no {file}; {_CURE}")
    return [folder / file for file in _FILES]


def _hub_files(name: str) -> list[Path]:
    """Return the model's files in the hub's cache. A request is made only if they are not there."""
    with contextlib.suppress(hub.HubError):
        return [hub.fetch(name, file, local_files_only=True) for file in _FILES]
    try:
        if chosen_folder() is not None:
            raise hub.HubError(f"{FOLDER_VARIABLE} is set, so the hub is not asked")
        anonymous = hub.check_reachable(name, None, hub.PATIENCE)
        return [hub.fetch(name, file, anonymous=anonymous) for file in _FILES]
    except hub.HubError as error:
        raise InputError(f"{name}: is not a folder, and cannot be fetched ({error}); {_CURE}") from error
