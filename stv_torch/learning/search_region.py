"""How far each point is from where an object may be, also while the object is hidden."""

import torch
from torch import Tensor

from stv_torch.core.devices import batch_size, with_host_fallback
from stv_torch.core.grids import sample
from stv_torch.core.patches import Patch

FAR = 1e3
HIDDEN = 0.4  # An object with less than this share of its usual area is searched for.
_AREA_RATE, _HIDDEN_AREA_RATE = 0.1, 0.02  # How fast the usual area follows; slowly through an occlusion.
_GROWTH = 0.3  # How far the search spreads in a frame, in square roots of that area.


def _running_max(values: Tensor) -> Tensor:
    return values.cummax(-1).values


def distance_to(masks: Tensor) -> Tensor:
    """(N, h, w) Euclidean distance in pixels to the nearest true pixel of each mask; FAR if it has none."""
    rows, columns = (torch.arange(side, dtype=torch.float32, device=masks.device) for side in masks.shape[1:])
    left = with_host_fallback(_running_max, torch.where(masks, columns, -FAR))
    right = -with_host_fallback(_running_max, torch.where(masks, -columns, -2 * FAR).flip(2)).flip(2)
    squares, gaps = torch.minimum(columns - left, right - columns).square_(), (rows[:, None] - rows).square()
    batches = squares.split(batch_size(4 * len(rows) ** 2 * len(columns), masks.device))
    return (
        torch.cat([(batch[:, None] + gaps[..., None]).amin(2) for batch in batches]).sqrt_().clamp_max_(FAR)
    )


class SearchRegions:
    """Each object's usual area, and its search region, which widens while the object is mostly hidden."""

    def __init__(self, objects: int, device: torch.device) -> None:
        self.usual_area = torch.zeros(objects, device=device)  # in pixels of the frame
        self.visible = torch.ones(objects, device=device)  # the last area, as a share of the usual one
        self._last: tuple[Tensor, Patch] | None = None

    @property
    def known(self) -> Tensor:
        """(N,) which objects have been seen."""
        return self.usual_area > 0

    def observe(self, area: Tensor) -> None:
        """Take in the (N,) areas of the newest frame."""
        self.usual_area = torch.where(self.known, self.usual_area, area)
        self.visible = area / self.usual_area.clamp_min(1e-6)
        rate = torch.where(self.visible < HIDDEN, _HIDDEN_AREA_RATE, _AREA_RATE)
        self.usual_area = self.usual_area.lerp(area, rate)

    def distances(self, expected: Tensor, patch: Patch, origins: Tensor) -> Tensor:
        """(N, h, w) in steps of `patch`, from where the objects are `expected` or may have gone unseen.

        `origins` is (h, w, 2): where each point of the patch was in the previous frame.
        """
        distances = distance_to(expected)
        if self._last is not None:
            last, last_patch = self._last
            carried = sample(last, last_patch.locate(origins)) * (last_patch.step_x / patch.step_x)
            growth = _GROWTH * self.usual_area.sqrt() / patch.step_x
            widened = torch.minimum(distances, (carried - growth[:, None, None]).clamp_min(0))
            hidden = (self.visible < HIDDEN) | ~expected.flatten(1).any(1)
            distances = torch.where((hidden & self.known)[:, None, None], widened, distances)
        self._last = distances, patch
        return distances
