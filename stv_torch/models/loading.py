"""The networks of a process, each loaded once for a device, and what stands in where one cannot be had."""

import os
import threading
import warnings
from collections.abc import Callable
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from stv_torch.core.devices import fastest_dtype, own_modes
from stv_torch.errors import InputWarning
from stv_torch.models import int8
from stv_torch.models.catalogue import RESNET, SAM_SETTINGS, Model
from stv_torch.models.filter_bank import FilterBank
from stv_torch.models.hub import PATIENCE
from stv_torch.models.int8_resnet import Int8ResNetStages
from stv_torch.models.resnet import ResNetStages
from stv_torch.models.sam import Sam
from stv_torch.models.sam.chosen import full_name, load_chosen
from stv_torch.models.sam.library import library_model
from stv_torch.models.store import MissingModel, read_weights

# From (B, 3, H, W) images with sides of 16 k + 1 to their (B, D, h, w) maps at strides 2, 4, 8 and 16.
Backbone = Callable[[Tensor], list[Tensor]]
SamName = str | os.PathLike | None  # A name on the hub or a folder. None is SAM 2.1 tiny.

_lock = threading.Lock()
_networks: dict[tuple, Any] = {}
# Once a model is missing, the hub is not asked for any other. So a process waits once, and warns once.
_missing: set[Model] = set()


def load_backbone(device: torch.device) -> Backbone:
    """Return what gives the classifier its features: ResNet-18, or without its weights, fixed filters."""

    def build() -> Backbone | None:
        weights = _weights(RESNET)
        network = Int8ResNetStages if int8.is_worthwhile(device) else ResNetStages
        return None if weights is None else network(weights, device, fastest_dtype(device))

    return _once(build, load_backbone, device) or FilterBank(fastest_dtype(device))


def load_sam(device: torch.device, name: SamName = None) -> Sam | None:
    """Return SAM 2.1 tiny, or the SAM 2 model with that name on the hub or in that folder.

    Without the weights of a built-in model, warn once and return None. Any other model that cannot be had
    raises InputError.
    """
    name = full_name(name)
    model = _built_in(name)

    def build() -> Sam | None:
        if model is None:
            return load_chosen(name, device)
        weights = _weights(model)
        return None if weights is None else Sam(library_model(SAM_SETTINGS[model], weights, device))

    return _once(build, load_sam, device, name)


def require_models(sam: SamName = None) -> None:
    """Fetch and check the built-in models that a run with that SAM needs, or raise MissingModel.

    It waits however long that takes. Runs that start afterwards use the models, even if earlier ones had
    to do without.
    """
    for model in (RESNET, _built_in(full_name(sam))):
        if model is not None:
            read_weights(model)
    with _lock:
        _missing.clear()


def models_are_missing() -> bool:
    """Return whether this process has had to go on without a model, and has not fetched it since."""
    return bool(_missing)


def _built_in(name: str) -> Model | None:
    return next((model for model in SAM_SETTINGS if model.repository == name), None)


def _once(build: Callable[[], Any], loader: Callable, device: torch.device, *arguments: str) -> Any:
    """Return the network that `loader` stands for, and `build` it if this process has not yet."""
    key = (loader, device, *arguments, fastest_dtype(device), int8.is_worthwhile(device))
    with _lock, own_modes(device):
        if key not in _networks and (network := build()) is not None:
            network.loaded_by = loader, (device, *arguments)
            _networks[key] = network
        return _networks.get(key)


def _weights(model: Model) -> dict[str, Tensor] | None:
    """Return a built-in model's weights, or None if they cannot be had."""
    if model in _missing:
        return None
    try:
        weights = safetensors.torch.load(read_weights(model, patience=0 if _missing else PATIENCE))
    except MissingModel as error:
        is_first = not _missing
        _missing.add(model)
        if is_first:
            message = (
                f"{error}. Going on without the pretrained models that are missing, which is less accurate"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return None
    # The file's tensors lie at any address, and a matrix product's rounding depends on that.
    return {name: weights.pop(name).clone() for name in list(weights)}
