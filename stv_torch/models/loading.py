"""The networks of a process, each loaded once for a device, and what stands in where one cannot be had."""

import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor

from stv_torch.core.devices import fastest_dtype
from stv_torch.errors import InputWarning
from stv_torch.models import int8
from stv_torch.models.catalogue import DINO, MODELS, RESNET, SAM_SETTINGS, SAM_TINY, Model
from stv_torch.models.dino import Dino, Tokenizer
from stv_torch.models.filter_bank import FilterBank
from stv_torch.models.int8_dino import Int8Dino
from stv_torch.models.int8_resnet import Int8ResNetStages
from stv_torch.models.resnet import ResNetStages
from stv_torch.models.sam import Sam
from stv_torch.models.sam.chosen import read_chosen
from stv_torch.models.sam.library import library_model
from stv_torch.models.store import MissingModel, read_weights

Network = TypeVar("Network")

# From (B, 3, H, W) images with sides of 16 k + 1 to their (B, D, h, w) maps at strides 2, 4, 8 and 16.
Backbone = Callable[[Tensor], list[Tensor]]

_PATIENCE = 7.0  # Seconds that a run waits for the hub to answer, before it goes on without the models.

_lock = threading.Lock()
_networks: dict[tuple, Any] = {}
_missing: set[Model] = set()  # These are not asked for again, so a process waits and warns once.


def load_backbone(device: torch.device) -> Backbone:
    """What gives the classifier its features: ResNet-18, or without its weights, fixed filters."""
    build = Int8ResNetStages if int8.is_worthwhile(device) else ResNetStages
    return _load(RESNET, build, device) or FilterBank(fastest_dtype(device))


def load_dino(device: torch.device) -> Tokenizer | None:
    """DINOv2, or None without its weights."""
    build: Callable[..., Tokenizer] = Int8Dino if int8.is_worthwhile(device) else Dino
    return _load(DINO, build, device)


def load_sam(device: torch.device, name: str | os.PathLike | None = None) -> Sam | None:
    """Return SAM 2.1 tiny, or the model with that hub name or in that folder.

    Without the weights of a built-in model, warn once and return None. Any other model that cannot be had
    raises InputError.
    """

    def build(settings: dict, weights: dict[str, Tensor]) -> Sam:
        on_device = {key: tensor.to(device, torch.float32, copy=True) for key, tensor in weights.items()}
        return Sam(library_model(settings, on_device))

    name = SAM_TINY.repository if name is None else os.fspath(name)
    for model, settings in SAM_SETTINGS.items():
        if name == model.repository:
            return _load(model, lambda weights, *_, settings=settings: build(settings, weights), device)
    with _lock:
        if (name, device) not in _networks:
            _networks[name, device] = build(*read_chosen(name))
        return _networks[name, device]


def require_models() -> None:
    """Fetch and check all models, however long that takes, or raise MissingModel.

    Runs that start afterwards use them, even if earlier ones had to do without.
    """
    for model in MODELS:
        read_weights(model)
    with _lock:
        _missing.clear()


def _load(
    model: Model,
    build: Callable[[dict[str, Tensor], torch.device, torch.dtype], Network],
    device: torch.device,
) -> Network | None:
    dtype = fastest_dtype(device)
    key = (model, device, dtype, int8.is_worthwhile(device))
    with _lock:
        if key not in _networks and model not in _missing:
            try:
                weights = safetensors.torch.load(read_weights(model, patience=_PATIENCE))
            except MissingModel as error:
                _missing.update(MODELS, SAM_SETTINGS)
                message = f"{error}. Going on without the pretrained models, which is less accurate"
                warnings.warn(message, InputWarning, stacklevel=2)
            else:
                # The file's tensors lie at any address, and a matrix product's rounding depends on that.
                aligned = {name: tensor.clone() for name, tensor in weights.items()}
                _networks[key] = build(aligned, device, dtype)
        return _networks.get(key)
