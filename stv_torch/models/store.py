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
    """Return the folder that the user keeps the models in, if there is one."""
    name = os.environ.get(FOLDER_VARIABLE)
    return Path(name).expanduser() if name else None


def read_weights(model: Model, *, patience: float | None = None) -> bytes:
    """Return the model's safetensors file, or raise MissingModel.

    The hub has `patience` seconds to answer. With 0 it is not asked, and with None there is no limit.
    """
    folder = chosen_folder()
    if folder is None:
        return _read_from_hub(model, patience)
    path = folder / model.file_name
    content = _intact_content(model, path)
    if content is None:
        fault = "is damaged or is another model" if path.exists() else "is missing"
        raise MissingModel(f"{path}: {fault}; fill {FOLDER_VARIABLE} with `stv models --to {folder}`")
    return content


def copy_to_folder(model: Model, folder: Path) -> None:
    """Put the model's file into a folder of models, unless it is there and intact."""
    path = folder / model.file_name
    if _intact_content(model, path) is None:
        content = _read_from_hub(model, None)
        with atomic_file(path) as file:
            file.write(content)


def _read_from_hub(model: Model, patience: float | None) -> bytes:
    """Return the model's file from the hub's cache. A request is made only if the cache has no intact one."""
    cached = hub.cached_files(model)
    for path in cached:
        if content := _intact_content(model, path):
            return content
    try:
        if patience == 0:
            raise hub.HubError("the hub was not asked")
        anonymous = hub.check_reachable(model.repository, model.revision, patience)
        if content := _intact_content(model, hub.download(model, replace=bool(cached), anonymous=anonymous)):
            return content
        raise hub.HubError("the download does not match its pinned hash")
    except hub.HubError as error:
        raise MissingModel(f"{model.repository} is not on this machine ({error}); {_CURE}") from error


def _intact_content(model: Model, path: Path) -> bytes | None:
    """Return a file's bytes, if they are the model's."""
    try:
        if path.stat().st_size != model.size:
            return None
        content = path.read_bytes()
    except OSError:
        return None
    return content if hashlib.sha256(content).hexdigest() == model.sha256 else None
