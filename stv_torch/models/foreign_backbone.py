"""Someone else's network as the backbone, with its maps brought onto our four levels."""

import copy
import hashlib
import math
import threading
from typing import TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from stv_torch.core.devices import fastest_dtype
from stv_torch.core.grids import Size, as_colours, from_host, look_up, resize, size_of
from stv_torch.core.patches import Patch
from stv_torch.errors import InputError, first_line
from stv_torch.models.building import IMAGENET
from stv_torch.models.loading import load_backbone
from stv_torch.models.probing import USUAL_SIDE, MapLayout, probe
from stv_torch.models.timm_names import pretrained_model

BackboneArgument: TypeAlias = "str | nn.Module | None"

_MOST_CHANNELS = (32, 64, 128, 256)  # On each level. The classifier's time and memory grow with them.


class ForeignBackbone:
    """A replacement for `ResNetStages`: a frozen float32 copy of a timm model or of the caller's module.

    The built-in backbone supplies each level for which the model has no map.
    """

    def __init__(self, source: str | nn.Module, device: torch.device) -> None:
        if not isinstance(source, str | nn.Module):
            raise InputError(
                f"backbone must be a timm model's name or a torch.nn.Module, got {type(source).__name__}"
            )
        self.is_named = isinstance(source, str)
        self.name = source if isinstance(source, str) else type(source).__name__
        model = pretrained_model(source) if isinstance(source, str) else _copied(source)
        self._model = model.to(device, torch.float32).eval().requires_grad_(False)
        self._device = device
        self._lock = threading.Lock()  # A model may keep state during a call.
        settings = getattr(model, "pretrained_cfg", None) or getattr(model, "default_cfg", None) or {}
        self._mean, self._spread = (
            np.reshape(settings.get(key, usual), (-1, 1, 1)) for key, usual in IMAGENET.items()
        )
        with torch.random.fork_rng(devices=[]):
            self._layout = probe(model, self.name, device)
        self._levels = [min(max(round(math.log2(own.stride)) - 1, 0), 3) for own in self._layout.maps]
        self._projections = [
            _projection(own, _MOST_CHANNELS[level] // self._levels.count(level), device)
            for own, level in zip(self._layout.maps, self._levels, strict=True)
        ]

    def __reduce__(self) -> tuple:
        return type(self), (self.name if self.is_named else self._model, self._device)

    def __repr__(self) -> str:
        """Name the model and a hash of its weights, for a benchmark's record of its settings."""
        digest = hashlib.sha256()
        for weight in self._model.parameters():
            digest.update(weight.cpu().numpy().tobytes())
        return f"<{self.name} {digest.hexdigest()[:16]}>"

    def __call__(self, images: Tensor) -> list[Tensor]:
        """Map (B, 3, H, W) images with sides of 16 k + 1 to corner-aligned maps at strides 2 to 16."""
        device = images.device
        size = size_of(images)
        shown, covered = self._fitted(images)
        with self._lock:
            if device != self._device:
                self._model = self._model.to(device)
                self._device = device
                self._projections = [matrix.to(device) for matrix in self._projections]
            maps = self._maps_of(shown)
            projections = self._projections
        missing = [level for level in range(4) if level not in self._levels]
        built_in = load_backbone(device)(images) if missing else []
        parts = [[built_in[level]] if level in missing else [] for level in range(4)]
        for found, own, level, matrix in zip(maps, self._layout.maps, self._levels, projections, strict=True):
            narrow = (found.float().permute(0, 2, 3, 1) @ matrix).permute(0, 3, 1, 2)
            grid = Patch.covering(size, size).every(2 << level)
            # The map is centred on what the model was shown, and may span a little more or less than that.
            span = np.array(size_of(found)) * own.stride / size_of(shown)
            places = grid.places(covered, device) / from_host(span[::-1, None, None], device)
            parts[level].append(
                look_up(narrow, places.expand(len(narrow), -1, -1, -1)).to(fastest_dtype(device))
            )
        return [torch.cat(part, 1).contiguous(memory_format=torch.channels_last) for part in parts]

    def _maps_of(self, shown: Tensor) -> list[Tensor]:
        try:
            return self._layout.maps_of(self._model, shown)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, AssertionError, IndexError) as error:
            raise InputError(
                f"backbone {self.name}: fails on a {tuple(shown.shape)} image ({first_line(error)}); "
                "give a module that takes any size, or one whose img_size states the size that it takes"
            ) from error

    def _fitted(self, images: Tensor) -> tuple[Tensor, Size]:
        """Return the model's input, and the size of the images' top left part that it covers."""
        mean, spread = (from_host(values, images.device) for values in (self._mean, self._spread))
        shown = (as_colours(images) - mean) / spread
        layout = self._layout
        size = size_of(images)
        if layout.fixed_size is not None:
            return resize(shown, layout.fixed_size).contiguous(), size
        # Where the model wants whole cells, cutting our one odd line is cheaper than padding it to a cell.
        # Some models, such as Swin, fail on a picture that is smaller than their windows.
        cells = (math.ceil(max(side - 1, USUAL_SIDE) / layout.unit) for side in size)
        height, width = (count * layout.unit + layout.extra for count in cells)
        padded = F.pad(shown, (0, max(0, width - size[1]), 0, max(0, height - size[0])), mode="replicate")
        return padded[..., :height, :width].contiguous(), (height, width)


def _projection(layout: MapLayout, most: int, device: torch.device) -> Tensor:
    """Return a matrix that gives a map a spread of 1, and if need be projects it to `most` channels."""
    if layout.channels <= most:
        return from_host(np.eye(layout.channels) / layout.spread, device)
    matrix = np.random.default_rng(0).standard_normal((layout.channels, most))
    return from_host(np.linalg.qr(matrix)[0] / layout.spread, device)


def _copied(module: nn.Module) -> nn.Module:
    while isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        module = module.module
    module = getattr(module, "_orig_mod", module)  # Compiled, it would compile again for every crop's size.
    name = type(module).__name__
    if any(weight.is_meta for weight in module.parameters()):
        raise InputError(f"backbone {name}: is on the meta device and has no weights; load them first")
    # Results of an earlier call that are kept as attributes, as weight_norm does, cannot be deep-copied.
    kept = (value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor))
    try:
        return copy.deepcopy(module, {id(value): value.detach() for value in kept if not value.is_leaf})
    except Exception as error:
        raise InputError(
            f"backbone {name}: cannot be copied ({first_line(error)}); give a module that copy.deepcopy takes"
        ) from error
