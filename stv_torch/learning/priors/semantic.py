"""The memory's opinion as a prior.

Its labels are a token wide and its trajectories may slip, so it speaks firmly only where no token nearby says
otherwise. That leaves the boundary, and thin parts, to the classifier.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import enlarge, from_host
from stv_torch.learning.features.pyramid import on_level
from stv_torch.learning.priors.frame_prior import FramePrior
from stv_torch.memory.readout import FLOOR, Readout

# In logits:
_LABEL_WEIGHT = 2.0  # for the log of an object's label, between objects that the part tells apart
_CANDIDATE_WEIGHT = 4.0  # for the log of how far it is a candidate at all
_VETO = 5.0  # against all objects, where no token nearby is one's
_PLAUSIBLE = 0.2  # A class needs this label nearby to escape the veto, and to be learned.
_BLOB_WINDOW = 9  # Points of level 0 across a square, of which a blob fills more than half.


def with_memory(prior: FramePrior, readout: Readout) -> FramePrior:
    """The prior with the memory's opinion, which is on level 2 of the view."""
    labels, nearby, candidates, likeness, coverage = readout.part(*on_level(prior.box, 2))
    weights = from_host(readout.trust[:, None, None], labels.device) * coverage
    any_object = nearby[1:].sum(0).clamp_max_(1)

    odds = (any_object + FLOOR).div_(nearby[0] + FLOOR).log_()
    veto = (1 - any_object / _PLAUSIBLE).clamp_min_(0)
    opinion = weights * odds.sub_(veto, alpha=_VETO)
    support = torch.maximum(nearby[1:], candidates * any_object).sub_(weights)
    maps = [(nearby[0] - coverage)[None], support, opinion]
    count = len(weights)
    if count > 1:
        logs = (torch.stack([labels[1:], candidates]) + FLOOR).log_()
        logs -= logs.amax(1, keepdim=True)
        by_label = logs[0].mul_(_LABEL_WEIGHT * (1 - likeness))
        maps.append(weights * by_label.add_(logs[1], alpha=_CANDIDATE_WEIGHT))
        maps.append(likeness)

    fine = enlarge(torch.cat(maps), prior.patch.size)
    support, opinion, identity = fine.tensor_split([count + 1, 2 * count + 1])
    # With its weight taken off, a class that the memory has no opinion of always passes.
    prior = prior._replace(opinion=opinion, plausible=support >= _PLAUSIBLE - 1)
    if count == 1:
        return prior
    between = identity[:count] if prior.identity is None else identity[:count] + prior.identity
    return prior._replace(identity=between, likeness=identity[count])


def sparing_thin_parts(prior: FramePrior, logits: Tensor) -> FramePrior:
    """The prior once the classifier's (C, h, w) logits are known: the memory speaks only against blobs.

    A rope or a spoke covers too little of any token to be seen, so the memory's veto of it means nothing.
    """
    if prior.opinion is None or prior.plausible is None:
        return prior
    is_object = (logits[1:] + prior.logits).amax(0, keepdim=True) > logits[:1]
    density = F.avg_pool2d(is_object.float(), _BLOB_WINDOW, 4, _BLOB_WINDOW // 2, count_include_pad=False)
    blobs = enlarge(F.max_pool2d(density.round_(), 3, 1, 1), prior.patch.size)
    presence = torch.maximum(prior.opinion, prior.opinion * blobs).add_(prior.presence)
    return prior._replace(presence=presence, plausible=prior.plausible | (is_object & (blobs < 0.5)))
