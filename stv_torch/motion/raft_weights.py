"""Trained RAFT models, from torchvision's download or from a checkpoint in either common layout."""

import contextlib
import re
import sys
from os import PathLike

import torch
from torch import Tensor, nn
from torchvision.models import optical_flow

from stv_torch.errors import InputError

# From the RAFT authors' names to torchvision's, applied in order.
_RENAMES = (
    (r"^([fc]net)\.conv1\.", r"\1.convnormrelu.0."),
    (r"^([fc]net)\.norm1\.", r"\1.convnormrelu.1."),
    (r"^([fc]net)\.conv2\.", r"\1.conv."),
    (r"(layer\d\.\d)\.conv(\d)\.", r"\1.convnormrelu\2.0."),
    (r"(layer\d\.\d)\.norm([12])\.", r"\1.convnormrelu\2.1."),
    (r"(layer\d\.\d)\.norm3\.", r"\1.downsample.1."),  # The authors store this layer under both names.
    (r"^fnet\.", "feature_encoder."),
    (r"^cnet\.", "context_encoder."),
    (r"\.encoder\.convc(\d)\.", r".motion_encoder.convcorr\1.0."),
    (r"\.encoder\.convf(\d)\.", r".motion_encoder.convflow\1.0."),
    (r"\.encoder\.conv\.", ".motion_encoder.conv.0."),
    (r"\.gru\.conv([zrq])\.", r".recurrent_block.convgru1.conv\1."),
    (r"\.gru\.conv([zrq])(\d)\.", r".recurrent_block.convgru\2.conv\1."),
    (r"^update_block\.mask\.0\.", "mask_predictor.convrelu.0."),
    (r"^update_block\.mask\.2\.", "mask_predictor.conv."),
)


def load_raft(variant: str | None, weights: str | PathLike[str] | None) -> nn.Module:
    """torchvision's RAFT with trained weights, on the CPU. No variant means the file's, else large."""
    if variant not in (None, "small", "large"):
        raise InputError(f"RAFT {variant!r} is unknown; choose small or large")
    state = _download(variant or "large") if weights is None else _read(weights)
    found = "large" if "mask_predictor.conv.weight" in state else "small"
    with torch.device("meta"):  # No random weights ever exist, and the caller's seed is left alone.
        model = optical_flow.raft_large() if found == "large" else optical_flow.raft_small()
    try:
        model.load_state_dict(state, assign=True)
    except RuntimeError:
        raise InputError(
            f"{weights}: not a RAFT checkpoint; give one in torchvision's layout or the RAFT authors'"
        ) from None
    if variant not in (None, found):
        raise InputError(f"{weights}: holds RAFT {found}, not {variant}; use --flow raft-{found}")
    return model.float().eval().requires_grad_(False)


def _download(variant: str) -> dict[str, Tensor]:
    weights = optical_flow.Raft_Large_Weights if variant == "large" else optical_flow.Raft_Small_Weights
    try:
        with contextlib.redirect_stdout(sys.stderr):  # torch announces a download on stdout.
            return dict(weights.DEFAULT.get_state_dict(progress=True, check_hash=True, weights_only=True))
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"torchvision's download of RAFT {variant} failed ({error}); "
            "give a checkpoint with --flow-weights FILE, or use --flow dis"
        ) from None


def _read(path: str | PathLike[str]) -> dict[str, Tensor]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        for wrapper in ("model", "state_dict"):
            state = state.get(wrapper, state)
        return {_rename(name): tensor for name, tensor in state.items()}
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check --flow-weights") from None
    except Exception:  # torch.load has no one error for a file that is not a checkpoint.
        raise InputError(f"{path}: not a PyTorch file of plain weights; give a RAFT checkpoint") from None


def _rename(name: str) -> str:
    name = name.removeprefix("module.")
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    return name
