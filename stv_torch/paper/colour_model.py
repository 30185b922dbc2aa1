"""The paper's first estimate: labelled super-trajectories, and colour mixtures for all other pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import nearest_pixel
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.core.ragged import group_sum
from stv_torch.paper.labels import super_trajectory_probabilities
from stv_torch.paper.mixtures import fit_mixtures
from stv_torch.paper.seeding import seed_labels
from stv_torch.paper.windows import Windows

_LEVELS = 32  # Mixtures are fitted to, and evaluated on, a cube of this many levels of each colour.


@dataclass(frozen=True, kw_only=True)
class ColourMixtures:
    """Appearance as in the paper (Eq. 10-12)."""

    components: int = 4
    reverse_tracking: bool = True  # whether latecomers are background (Eq. 11)

    def follower(
        self, windows: Windows, keyframes: Mapping[int, Keyframe], earlier: object = None
    ) -> "MixtureFollower":
        """A follower for one pass through the video."""
        return MixtureFollower(self, windows)


class MixtureFollower:
    """Labels each span's trajectories from its seed. The colours of earlier spans are remembered."""

    def __init__(self, settings: ColourMixtures, windows: Windows) -> None:
        self.settings = settings
        self.windows = windows
        self._histograms: Tensor | float = 0.0

    def follow(self, seed: Estimate, span: range) -> Iterator[Estimate]:
        """The estimates of the frames after the seed's."""
        footage = self.windows.footage
        classes = len(seed.probabilities)
        window, frames = self.windows.within(span)
        groups = self.windows.super_trajectories(window)
        trajectories = groups.trajectories
        pictures = footage.working_frames(span)
        with footage.stopwatch("labels"):
            mask = seed.on(footage.grid).probabilities.max(0).indices
            labels, late = seed_labels(self.windows, seed, span)
            if self.settings.reverse_tracking:
                labels = labels.masked_fill(late, 0)
            shares = super_trajectory_probabilities(groups, labels, classes)[groups.labels]
            shares = torch.where(labels[:, None] >= 0, F.one_hot(labels.clamp_min(0), classes), shares)
            points = [trajectories.on_frame(frame) for frame in frames]
            pixels = [nearest_pixel(trajectories.points[there], footage.working_size) for there in points]
        with footage.stopwatch("appearance"):
            bins = [colour_bins(picture) for picture in pictures]
            histograms = group_sum(F.one_hot(mask.flatten(), classes).float(), bins[0], _LEVELS**3)
            for frame_bins, frame_pixels, there in zip(bins, pixels, points, strict=True):
                histograms += group_sum(
                    shares[trajectories.index[there]], frame_bins[frame_pixels], _LEVELS**3
                )
            self._histograms = histograms + self._histograms
            table = colour_posteriors(self._histograms, self.settings.components)
        for frame_bins, frame_pixels, there in zip(bins[1:], pixels[1:], points[1:], strict=True):
            with footage.stopwatch("appearance"):
                votes = group_sum(shares[trajectories.index[there]], frame_pixels, len(frame_bins))
                probabilities = (table.index_select(0, frame_bins) + votes) / (1 + votes.sum(1, keepdim=True))
            yield Estimate(probabilities.T.unflatten(1, footage.working_size), footage.grid)


def colour_bins(picture: Tensor) -> Tensor:
    """(H W,) the cell of the colour cube of each pixel of a (3, H, W) uint8 picture."""
    red, green, blue = (picture // (256 // _LEVELS)).long()
    return ((red * _LEVELS + green) * _LEVELS + blue).flatten()


def colour_posteriors(histograms: Tensor, components: int) -> Tensor:
    """(levels^3, C) each class's probability given a colour, from its weighted counts of colours."""
    levels = (torch.arange(_LEVELS, device=histograms.device) + 0.5) / _LEVELS
    colours = torch.cartesian_prod(levels, levels, levels)
    seen = histograms.sum(1) > 0
    totals = histograms.sum(0)
    mixtures = fit_mixtures(colours[seen], histograms[seen].T, components=components)
    # The paper gives no prior. Equal ones spill the object, and the classes' sizes erode it: take the root.
    scores = mixtures.log_likelihood(colours) + 0.5 * totals.clamp_min(1e-6).log()[:, None]
    return scores.masked_fill(totals[:, None] == 0, -torch.inf).softmax(0).T.contiguous()
