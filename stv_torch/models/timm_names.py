"""A timm model by its name, with its pretrained weights."""

import contextlib
import sys
import warnings
from typing import Any

import torch
from torch import nn

from stv_torch.errors import InputError, first_line
from stv_torch.models.building import import_timm
from stv_torch.models.store import FOLDER_VARIABLE, chosen_folder

# The first of these that a model's class takes is used: a ViT for any size, or the maps of all stages.
_CHOICES: tuple[dict[str, Any], ...] = ({"dynamic_img_size": True}, {"features_only": True})


def pretrained_model(name: str) -> nn.Module:
    """Return the model that timm makes of `name`, which may be one of its older names."""
    timm = import_timm()
    says_where = ":" in name  # As "hf-hub:" and "local-dir:" do.
    current = name if says_where else _current_name(timm, name)
    source = _source(timm, current)
    with torch.random.fork_rng(devices=[]), contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            options = next((choice for choice in _CHOICES if _takes(timm, current, choice)), {})
            return timm.create_model(current, pretrained=True, **options, **source)
        except Exception as error:
            raise InputError(
                f"backbone {name!r}: its pretrained weights could not be loaded ({first_line(error)}); "
                "go online once so that timm can cache them, or give a module that has its weights"
            ) from error


def _current_name(timm: Any, name: str) -> str:
    """Return the current name of a model that has pretrained weights, with their tag."""
    if not timm.is_model(name):
        raise InputError(
            f"backbone {name!r} is not a timm model; timm.list_models(pretrained=True) has the names"
        )
    architecture, _, tag = name.partition(".")
    current = timm.models.get_deprecated_models().get(architecture) or architecture
    if tag:
        current = f"{current.partition('.')[0]}.{tag}"
    if not any(current in (known, known.partition(".")[0]) for known in timm.list_pretrained()):
        raise InputError(
            f"backbone {name!r} has no pretrained weights in timm; choose another, or give a module"
        )
    return current


def _source(timm: Any, name: str) -> dict[str, Any]:
    """Return the options that make timm read the user's folder of models, if there is one."""
    folder = chosen_folder()
    if folder is None or name.startswith("local-dir:"):
        return {}
    if ":" in name:
        raise InputError(f"backbone {name!r} is on the hub, but {FOLDER_VARIABLE} is set; give a module")
    settings = timm.get_pretrained_cfg(name)
    path = folder / f"{settings.architecture}.{settings.tag}.safetensors"
    if not path.is_file():
        raise InputError(f"{path}: is missing; copy the model.safetensors of backbone {name!r} there")
    return {"pretrained_cfg_overlay": {"file": str(path)}}


def _takes(timm: Any, name: str, options: dict[str, Any]) -> bool:
    try:
        timm.create_model(name, **options)
    except (TypeError, RuntimeError, AssertionError, AttributeError):
        return False
    return True
