"""RAFT (Teed and Deng, 2020) over a run of frames, with each frame encoded once."""

from os import PathLike
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import batch_size, fastest_dtype
from stv_torch.core.grids import as_colours, pixel_grid, size_of, xy
from stv_torch.motion.flow import Flow
from stv_torch.motion.raft_gru import Gru

_LEAST_SIDE = 128  # The coarsest level of the correlation pyramid needs 2 x 2 cells.
_MOST_SAMPLED = 65_535  # The largest batch that cuDNN's `grid_sample` accepts.


class Raft:
    """torchvision's RAFT. Call it on (T, 3, H, W) frames of any size.

    Args:
        variant: "small" or "large". None takes the one in `weights`, or else large.
        weights: a checkpoint in torchvision's layout or the RAFT authors'. None downloads torchvision's.
        steps: recurrent updates of each flow field.
        dtype: the number type of the convolutions. None is the device's fastest.
    """

    def __init__(
        self,
        variant: str | None = None,
        weights: str | PathLike[str] | None = None,
        *,
        steps: int = 12,
        dtype: torch.dtype | None = None,
    ) -> None:
        from stv_torch.motion.raft_weights import load_raft  # torchvision takes seconds to import.

        self.model: Any = load_raft(variant, weights)
        self.name = "raft-small" if self.model.mask_predictor is None else "raft-large"
        self.steps = steps
        self.dtype = dtype

    @torch.no_grad()
    def __call__(self, frames: Tensor) -> Flow:
        device = frames.device
        height, width = size_of(frames)
        if len(frames) < 2:
            return Flow(*torch.zeros(2, 0, 2, height, width, device=device))
        dtype = self.dtype or fastest_dtype(device)
        self.model.to(device, memory_format=torch.channels_last)
        bottom, right = (max(_LEAST_SIDE - side, -side % 8) for side in (height, width))
        cells = (height + bottom) * (width + right) // 64
        batch = batch_size(12 * cells**2 + 40_000 * cells, device)
        fields = []
        last = None
        reduced = None if dtype == torch.float32 else dtype  # MPS warns of float32 even with autocast off.
        with torch.autocast(device.type, reduced, enabled=reduced is not None):
            for chunk in (frames[:1], *frames[1:].split(batch)):
                images = F.pad(as_colours(chunk) * 2 - 1, (0, right, 0, bottom), mode="replicate")
                images = images.contiguous(memory_format=torch.channels_last)
                codes = self.model.feature_encoder(images), self.model.context_encoder(images)
                if last is not None:
                    features, context = (torch.cat(pair) for pair in zip(last, codes, strict=True))
                    fields.append(self._both_ways(features, context)[..., :height, :width])
                last = [code[-1:] for code in codes]
        return Flow(*torch.cat(fields, 1))

    def _both_ways(self, features: Tensor, context: Tensor) -> Tensor:
        """Flow (2, B, 2, H, W), forward then backward, between B + 1 encoded frames."""
        from torchvision.models.optical_flow.raft import upsample_flow

        update = self.model.update_block
        pyramid = _correlation_pyramid(features, self.model.corr_block.num_levels)
        context = torch.cat([context[:-1], context[1:]])
        hidden = context[:, : update.hidden_state_size].tanh()
        context = context[:, update.hidden_state_size :].relu()
        units = [Gru(unit, context) for unit in update.recurrent_block.children()]
        grid = pixel_grid(size_of(features), features.device).permute(2, 0, 1)
        flow = torch.zeros_like(grid).expand(len(hidden), -1, -1, -1)
        for _ in range(self.steps):
            correlation = _look_up(pyramid, grid + flow, self.model.corr_block.radius)
            motion = update.motion_encoder(
                flow.to(hidden.dtype, memory_format=torch.channels_last), correlation.to(hidden.dtype)
            )
            for unit in units:
                hidden = unit(hidden, motion)
            flow = flow + update.flow_head(hidden)
        predictor = self.model.mask_predictor
        mask = None if predictor is None else predictor(hidden).float().contiguous()
        return upsample_flow(flow, mask).unflatten(0, (2, -1))


def _correlation_pyramid(features: Tensor, levels: int) -> list[Tensor]:
    """Each cell's correlation with the next frame, then with the previous one, at halving resolutions.

    Unlike torchvision's, it is not left on the module. Pooling the features rather than the volume
    gives the same values for less work.
    """
    source = torch.cat([features[:-1], features[1:]]).flatten(2).mT / features.shape[1] ** 0.5
    target = torch.cat([features[1:], features[:-1]])
    pyramid = []
    for _ in range(levels):
        pyramid.append((source @ target.flatten(2)).float().reshape(-1, 1, *size_of(target)))
        target = F.avg_pool2d(target, 2)
    return pyramid


def _look_up(pyramid: list[Tensor], positions: Tensor, radius: int) -> Tensor:
    """The correlations around (B, 2, h, w) positions, with channels in torchvision's order."""
    side = 2 * radius + 1
    offsets = pixel_grid((side, side), positions.device).transpose(0, 1) - radius
    centres = positions.permute(0, 2, 3, 1).reshape(-1, 2)
    patches = []
    for level, volume in enumerate(pyramid):
        scale = xy(2 / (volume.shape[3] - 1), 2 / (volume.shape[2] - 1), positions.device)
        # With the window's points in one long row, the sum is vectorised.
        grid = (centres * (scale / 2**level)).repeat(1, side**2).add_((offsets * scale - 1).flatten())
        batches = volume.split(_MOST_SAMPLED), grid.view(len(centres), 1, -1, 2).split(_MOST_SAMPLED)
        parts = [F.grid_sample(*batch, align_corners=True) for batch in zip(*batches, strict=True)]
        patch = torch.cat(parts) if len(parts) > 1 else parts[0]
        patches.append(patch.view(len(positions), *size_of(positions), -1))
    return torch.cat(patches, -1).permute(0, 3, 1, 2)
