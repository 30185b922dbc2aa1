"""Labels for trajectories and super-trajectories, and reverse tracking (Eq. 10-12).

Class 0 is the background and 1 to N are the objects. -1 is unlabelled.
"""

from torch import Tensor

from stv_torch.core.grids import is_inside, nearest_pixel, size_of, xy
from stv_torch.core.ragged import group_size
from stv_torch.motion.super_trajectories import SuperTrajectories
from stv_torch.motion.trajectories import Trajectories


def label_trajectories(trajectories: Trajectories, mask: Tensor, frame: int = 0) -> Tensor:
    """(P,) the class under each trajectory in the (H, W) `mask` of `frame`; -1 if it is not there."""
    there = trajectories.on_frame(frame)
    height, width = size_of(mask)
    size = trajectories.size
    points = (trajectories.points[there] + 0.5) * xy(width / size[1], height / size[0], mask.device) - 0.5
    labels = trajectories.index.new_full((len(trajectories),), -1)
    labels[trajectories.index[there]] = mask.flatten()[nearest_pixel(points, (height, width))].long()
    return labels


def latecomers(trajectories: Trajectories, *, reverse: bool = False) -> Tensor:
    """(P,) which trajectories came from outside the frame (Eq. 11); with `reverse`, as time runs back."""
    if reverse:
        source = trajectories.position(trajectories.end) + trajectories.velocity
    else:
        source = trajectories.position(trajectories.start) - trajectories.velocity
    return ~is_inside(source, trajectories.size)


def super_trajectory_probabilities(groups: SuperTrajectories, labels: Tensor, classes: int) -> Tensor:
    """(S, classes) each class's share of the labelled members (Eq. 10, 12); all 0 where none is labelled."""
    pairs = groups.labels * (classes + 1) + labels + 1
    votes = group_size(pairs, len(groups) * (classes + 1)).view(-1, classes + 1)[:, 1:].float()
    return votes / votes.sum(1, keepdim=True).clamp_min(1)
