"""How far each frame's masks can be trusted, and which frames are most worth correcting."""

from collections.abc import Collection

import torch
from torch import Tensor

from stv_torch.core.patches import Estimate

_REACH = 0.25  # Of the video: over this many frames, what a mask teaches fades to 1 / e.
_MOST_CANDIDATES = 400


def confidence(estimate: Estimate) -> Tensor:
    """(N,) in [0, 1]: the expected J of each object's mask, were the probabilities right."""
    objects = estimate.probabilities[1:]
    chosen = (
        estimate.probabilities.max(0).indices
        == torch.arange(1, len(objects) + 1, device=objects.device)[:, None, None]
    )
    shared = (objects * chosen).sum((1, 2))
    return (shared + 1) / (chosen.sum((1, 2)) + objects.sum((1, 2)) - shared + 1)


def frames_to_correct(scores: Tensor, given: Collection[int], count: int) -> list[int]:
    """Up to `count` frames where a mask would help most, best first, from (T, N) confidence.

    A mask mends the doubt of the frames around it, as far as it is nearer to them than the given ones.
    """
    frames = torch.arange(len(scores), device="cpu")
    doubt, candidates = 1 - scores.mean(1).cpu(), frames[:: len(frames) // _MOST_CANDIDATES + 1]
    chosen = list(given)
    while len(chosen) < len(given) + count and len(
        candidates := candidates[~torch.isin(candidates, frames[chosen])]
    ):
        old, new = (frames[chosen, None] - frames).abs().amin(0), (candidates[:, None] - frames).abs()
        mended = torch.exp(-(new / (_REACH * len(frames))).clamp_max(30)) * old / (old + new)
        best = int((mended * doubt).sum(1).argmax())
        chosen.append(int(candidates[best]))
        doubt = doubt * (1 - mended[best])
    return chosen[len(given) :]
