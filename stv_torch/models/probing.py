"""Finding out, by trying it, what sizes a network takes and what feature maps it gives."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from stv_torch.core.grids import Size, from_host, resize, size_of
from stv_torch.errors import InputError, first_line

USUAL_SIDE = 224  # A multiple of the usual strides and patch sizes.
_COARSEST = 32  # Maps of a larger stride say too little about place.
_MOST_OTHER_TOKENS = 16  # Class and register tokens.
_TRIALS = 3  # Pictures that are changed in places, to see whether the tokens of those places change.
_LEAST_CORRELATION = 0.25  # Between the two. Shuffled tokens have about 0.


class MapLayout(NamedTuple):
    """The shape and scale of one of a model's outputs."""

    number: int  # its index among the outputs
    form: str  # "NCHW", "NHWC", or "NLC" for tokens
    stride: float
    channels: int
    spread: float
    trailing: int = 0  # tokens after those of the patches

    def of(self, outputs: list[Tensor], shown: Size) -> Tensor:
        """Return this output as a (1, D, h, w) map, given the size of the picture that was `shown`."""
        found = outputs[self.number]
        if self.form == "NLC":
            height, width = (int(side // self.stride) for side in shown)
            end = found.shape[1] - self.trailing
            found = found[:, end - height * width : end].unflatten(1, (height, width))
        return found if self.form == "NCHW" else found.permute(0, 3, 1, 2)


class Layout(NamedTuple):
    """The picture sizes that a model takes, and the maps that it gives.

    It takes one fixed size, or else sides of `unit` k + `extra`, on which its maps are centred.
    Padded convolutions need an `extra` of 1, and put a point on each corner. Patches need 0.
    """

    maps: list[MapLayout]  # the last of each stride
    unit: int
    extra: int
    fixed_size: Size | None

    def maps_of(self, model: nn.Module, images: Tensor) -> list[Tensor]:
        """Run the model, and return its (B, D, h, w) maps."""
        outputs = _outputs(model, images)
        return [own.of(outputs, size_of(images)) for own in self.maps]


def probe(model: nn.Module, name: str, device: torch.device) -> Layout:
    """Find the layout of a model that is on `device`."""
    patch = _patch_side(model)
    side = patch * round(USUAL_SIDE / patch)
    failure = None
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
    maps = [_in_order(own, model, name, size, device) if own.form == "NLC" else own for own in maps]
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


def _in_order(tokens: MapLayout, model: nn.Module, name: str, size: Size, device: torch.device) -> MapLayout:
    """Find which tokens belong to the picture's patches, by changing some patches and seeing what changes."""
    random = np.random.default_rng(0)
    grid = int(size[0] // tokens.stride), int(size[1] // tokens.stride)
    picture = _picture(size, device)
    before = _outputs(model, picture)[tokens.number].float()
    repainted = random.random((_TRIALS, *grid)) < 0.25
    changes = []
    for patches in repainted:
        mask = F.interpolate(from_host(patches[None, None], device), size)
        after = _outputs(model, picture * (1 - 2 * mask))[tokens.number].float()
        changes.append((1 - F.cosine_similarity(before, after, dim=2))[0].cpu().numpy())
    ranks = np.argsort(np.argsort(changes))  # A ViT has a few tokens that change wildly wherever they lie.
    count = math.prod(grid)
    correlations = [
        np.corrcoef(ranks[:, start : start + count].ravel(), repainted.ravel())[0, 1]
        for start in range(ranks.shape[1] - count, -1, -1)
    ]
    if max(correlations) < _LEAST_CORRELATION:
        raise InputError(
            f"backbone {name}: its tokens are not in the order of the picture's patches, as where a masked "
            "autoencoder drops and shuffles them; load its weights into a plain ViT"
        )
    return tokens._replace(trailing=int(np.argmax(correlations)))


def _outputs(model: Any, images: Tensor) -> list[Tensor]:
    """Run the model and list its tensors. A timm classifier is asked for its features, not its scores."""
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
    shape = outputs[number].shape
    height, width = shown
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
            if 0 <= shape[1] - (height // stride) * (width // stride) <= _MOST_OTHER_TOKENS
        )
        form = "NLC"
        stride = next(fitting, math.inf)
    else:
        return None
    if stride > _COARSEST:
        return None
    layout = MapLayout(number, form, stride, 0, 0)
    maps = layout.of(outputs, shown).float()
    return layout._replace(channels=maps.shape[1], spread=float(maps.var((0, 2, 3)).mean().sqrt()))


def _patch_side(model: nn.Module) -> int:
    """Return the stride of the model's first convolution, which in a ViT cuts the patches."""
    return next((layer.stride[0] for layer in model.modules() if isinstance(layer, nn.Conv2d)), 1)


def _stated_sizes(model: nn.Module) -> list[Size]:
    """List the input sizes that the model's configuration names, the likeliest first."""
    stated = [getattr(part, key, None) for part in model.modules() for key in ("img_size", "image_size")]
    stated += [getattr(model, "pretrained_cfg", {}).get("input_size"), USUAL_SIDE]
    sizes = ((size, size) if isinstance(size, int) else size for size in stated)
    return list(dict.fromkeys((size[-2], size[-1]) for size in sizes if isinstance(size, tuple | list)))


def _picture(size: Size, device: torch.device) -> Tensor:
    """Return smooth noise, on the scale of a normalised photograph."""
    return resize(from_host(np.random.default_rng(0).normal(0, 1.5, (1, 3, 16, 16)), device), size)
