"""Where a model's weights come from: the folder in STV_MODELS, or else the hub and its cache.

Bytes are used only after they have matched the pinned hash, wherever they come from.
"""

import hashlib
import os
from pathlib import Path

from stv_torch.errors import InputError
from stv_torch.io.atomic import atomic_file
from stv_torch.models import hub
from stv_torch.models.catalogue import Model

FOLDER_VARIABLE = "STV_MODELS"
_CURE = "run `stv models` while online, or `stv models --to FOLDER` elsewhere and set STV_MODELS=FOLDER"


class MissingModel(InputError):
    """A model's weights cannot be had. The message names the cause and the cure."""


def chosen_folder() -> Path | None:
    """The folder that the user keeps the models in, if there is one."""
    name = os.environ.get(FOLDER_VARIABLE)
    return Path(name).expanduser() if name else None


def read_weights(model: Model, *, patience: float | None = None) -> bytes:
    """The model's safetensors file. Raises MissingModel if the hub takes `patience` seconds to answer."""
    folder = chosen_folder()
    if folder is None:
        return read_from_hub(model, patience=patience)
    path = folder / model.file_name
    content = intact_content(model, path)
    if content is None:
        fault = "is damaged or is another model" if path.exists() else "is missing"
        raise MissingModel(f"{path}: {fault}; fill {FOLDER_VARIABLE} with `stv models --to {folder}`")
    return content


def read_from_hub(model: Model, *, patience: float | None = None) -> bytes:
    """The model's file from the hub's cache. Only if that has no intact one is a request made."""
    content = intact_content(model, hub.cached_file(model))
    if content is not None:
        return content
    try:
        hub.check_reachable(model, patience)
        with hub.download_lock(model):
            return _download(model)
    except hub.HubError as error:
        raise MissingModel(f"{model.repository} is not on this machine ({error}); {_CURE}") from error


def copy_to_folder(model: Model, folder: Path) -> None:
    """Put the model's file into a folder of models, unless it is there and intact."""
    path = folder / model.file_name
    if intact_content(model, path) is None:
        content = read_from_hub(model)
        with atomic_file(path) as file:
            file.write(content)


def intact_content(model: Model, path: Path | None) -> bytes | None:
    """A file's bytes, if they are the model's."""
    try:
        if path is None or path.stat().st_size != model.size:
            return None
        content = path.read_bytes()
    except OSError:
        return None
    return content if hashlib.sha256(content).hexdigest() == model.sha256 else None


def _download(model: Model) -> bytes:
    cached = hub.cached_file(model)  # Another process may have fetched it while we waited for the lock.
    content = intact_content(model, cached)
    if content is None:
        content = intact_content(model, hub.download(model, replace=cached is not None))
    if content is None:
        raise hub.HubError("the download does not match its pinned hash")
    return content
