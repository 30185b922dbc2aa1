"""Whether appearance can tell the objects apart, as the given frames show."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# The cosine of two objects' mean features: about 0.35 for a person and a bicycle, 0.75 for two people.
_UNLIKE, _ALIKE = 0.35, 0.65


def mean_features(features: Tensor, labels: Tensor, classes: int) -> np.ndarray:
    """(N, D) each object's mean of the standardised (h, w, D) level 3, by labels on level 0; 0 if absent."""
    values = features.flatten(0, 1).float()
    spread, mean = torch.std_mean(values, 0, correction=0)
    masks = labels == torch.arange(1, classes, device=labels.device)[:, None, None]
    shares = F.avg_pool2d(masks.float(), 9, 8, 4).flatten(1)
    return (
        (shares @ ((values - mean) / (spread + 1e-3)) / shares.sum(1, keepdim=True).clamp_min(1e-6))
        .cpu()
        .numpy()
    )


def likeness(features: np.ndarray) -> float:
    """From 0 if no two of the objects with these (N, D) features look alike, to 1 if some do."""
    units = features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-6)
    closest = np.triu(units @ units.T, 1).max()
    return float(np.clip((closest - _UNLIKE) / (_ALIKE - _UNLIKE), 0, 1))
