"""A closer look at whatever is taken for a lost object, which tells that object from a stranger."""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import Size
from stv_torch.core.patches import Estimate
from stv_torch.memory.crops import box_around, token_grid
from stv_torch.memory.encoding import Encoder
from stv_torch.memory.matching import LEAST_COSINE, LabelledFrame

_TOKENS = 150
_WINDOW = 7  # Tokens across, over which the cosines are averaged, so that a blob is judged nearly as a whole.


def recognised(
    encoder: Encoder, sightings: list[LabelledFrame], number: int, estimate: Estimate, place: int, frame: Size
) -> Tensor:
    """(h, w) in [0, 1] on the estimate's patch: where its object at `place` looks as in the `sightings`.

    The vote cannot tell: it gives a stranger the label of whatever it is least unlike.
    """
    device = estimate.probabilities.device
    grid = token_grid(box_around(estimate.masks[place], estimate.patch), frame, _TOKENS)
    shares = torch.cat([sighting.labels[:, place + 1] for sighting in sightings])
    cosines = encoder.tokens(number, grid) @ torch.cat([sighting.tokens for sighting in sightings]).T
    best = cosines.mul_(shares > shares.max() / 2).amax(1).view(grid.size)
    claimed = estimate.objects_at(grid.places(frame, device), frame)[place]
    margins = (claimed * (best - LEAST_COSINE))[None]
    is_alike = F.avg_pool2d(margins, _WINDOW, 1, _WINDOW // 2) > 0
    return grid.read(is_alike.float(), estimate.patch.places(frame, device), frame)[0]
