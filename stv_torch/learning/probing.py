"""Finding out, by trying it, what sizes a network takes and what feature maps it gives."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from stv_torch.core.grids import Size, from_host, resize, size_of
from stv_torch.errors import InputError

_SIDE = 224  # A multiple of the usual strides and patch sizes.
_COARSEST = 32  # Maps of a larger stride say too little about place.


class MapLayout(NamedTuple):
    """One of a model's outputs."""

    number: int  # among them all
    form: str  # "NCHW", "NHWC", or "NLC" for tokens, of which the patches' come last
    stride: float
    channels: int
    spread: float

    def of(self, outputs: list[Tensor], shown: Size) -> Tensor:
        """(1, D, h, w)."""
        found = outputs[self.number]
        if self.form == "NLC":
            height, width = (int(side // self.stride) for side in shown)
            found = found[:, -height * width :].unflatten(1, (height, width))
        return found if self.form == "NCHW" else found.permute(0, 3, 1, 2)


class Layout(NamedTuple):
    """A model takes one fixed size, or else sides of `unit` k + `extra`, on which its maps are centred.

    Padded convolutions need an `extra` of 1, and put a point on each corner. Patches need 0.
    """

    maps: list[MapLayout]  # the last of each stride
    unit: int
    extra: int
    fixed_size: Size | None

    def maps_of(self, model: nn.Module, images: Tensor) -> list[Tensor]:
        """Each (1, D, h, w)."""
        outputs = _outputs(model, images)
        return [own.of(outputs, size_of(images)) for own in self.maps]


def probe(model: nn.Module, name: str, device: torch.device) -> Layout:
    """The layout of a model that is on `device`."""
    patch = _patch_side(model)
    side, failure = patch * round(_SIDE / patch), None
    free = side, 2 * side
    for size in (free, *_stated_sizes(model)):
        try:
            outputs = _outputs(model, _picture(size, device))
            break
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            failure = failure or error
    else:
        raise InputError(
            f"backbone {name}: fails on a (1, 3, {side}, {2 * side}) image ({first_line(failure)}); "
            "give a module that takes a batch of RGB images"
        ) from failure
    found = (_map_layout(number, outputs, size, patch) for number in range(len(outputs)))
    maps = list({own.stride: own for own in found if own is not None}.values())
    if not maps:
        raise InputError(
            f"backbone {name}: gives no feature map of a stride up to {_COARSEST}, but "
            f"{[tuple(output.shape) for output in outputs]}; take its head off, so that it gives (B, C, h, w)"
        )
    if not all(0 < own.spread < math.inf for own in maps):
        raise InputError(f"backbone {name}: gives constant or non-finite features; check its weights")
    if size != free:
        return Layout(maps, 1, 0, size)
    # A model may be coarser inside than in what it gives.
    unit = math.lcm(*(round(own.stride) for own in maps), _COARSEST if _COARSEST % patch == 0 else patch)
    layout = Layout(maps, unit, 0, None)
    with contextlib.suppress(Exception):
        odd = layout.maps_of(model, _picture((side + 1, side + 1), device))
        if all(new.shape[2] > own.of(outputs, size).shape[2] for new, own in zip(odd, maps, strict=True)):
            return layout._replace(extra=1)
    return layout


def first_line(error: BaseException | None) -> str:
    """Enough of another library's error for one line of ours."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:160]


def _outputs(model: Any, images: Tensor) -> list[Tensor]:
    """A whole timm model would give class scores, so it is asked for what comes before them."""
    if hasattr(model, "pretrained_cfg") and hasattr(model, "forward_intermediates"):
        return list(_tensors(model.forward_intermediates(images, norm=True, intermediates_only=True)))
    if hasattr(model, "forward_features") and (hasattr(model, "head") or hasattr(model, "get_classifier")):
        return list(_tensors(model.forward_features(images)))
    return list(_tensors(model(images)))


def _tensors(output: object) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, Mapping | list | tuple):
        for part in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors(part)


def _map_layout(number: int, outputs: list[Tensor], shown: Size, patch: int) -> MapLayout | None:
    shape, (height, width) = outputs[number].shape, shown
    if not outputs[number].is_floating_point():
        return None
    if len(shape) == 4:
        sides = {"NCHW": shape[2:], "NHWC": shape[1:3]}
        form = min(sides, key=lambda form: abs(math.log(sides[form][1] / sides[form][0] * height / width)))
        rows, columns = sides[form]
        # The difference of the sides leaves out whatever rim unpadded convolutions lose.
        stride = (width - height) / (columns - rows) if columns > rows and width > height else width / columns
    elif len(shape) == 3:
        fitting = (
            stride
            for stride in (patch, 2 * patch, 4 * patch, 8 * patch, 8, 14, 16, 32)
            if 0 <= shape[1] - (height // stride) * (width // stride) <= 16  # Class and register tokens.
        )
        form, stride = "NLC", next(fitting, math.inf)
    else:
        return None
    if stride > _COARSEST:
        return None
    layout = MapLayout(number, form, stride, 0, 0)
    maps = layout.of(outputs, shown).float()
    return layout._replace(channels=maps.shape[1], spread=float(maps.var((0, 2, 3)).mean().sqrt()))


def _patch_side(model: nn.Module) -> int:
    """The stride of its first convolution, which in a ViT cuts the patches."""
    return next((layer.stride[0] for layer in model.modules() if isinstance(layer, nn.Conv2d)), 1)


def _stated_sizes(model: nn.Module) -> list[Size]:
    """Those that a model of one fixed size may take, the likeliest first."""
    stated = [getattr(part, key, None) for part in model.modules() for key in ("img_size", "image_size")]
    stated += [getattr(model, "pretrained_cfg", {}).get("input_size"), _SIDE]
    sizes = ((size, size) if isinstance(size, int) else size for size in stated)
    return list(dict.fromkeys((size[-2], size[-1]) for size in sizes if isinstance(size, tuple | list)))


def _picture(size: Size, device: torch.device) -> Tensor:
    """Smooth noise, on the scale of a normalised photograph."""
    return resize(from_host(np.random.default_rng(0).normal(0, 1.5, (1, 3, 16, 16)), device), size)
