"""The random walk over re-occurring regions (Eq. 13-14)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.ragged import weighted_rows


def transition_weights(distances: Tensor) -> Tensor:
    """Rows (R, 1 + K) of the transition matrix (Eq. 13): to the region itself, then to its neighbours."""
    weights = F.pad((-distances).exp(), (1, 0), value=1.0)
    return weights / weights.sum(1, keepdim=True)


def random_walk(
    probabilities: Tensor,
    neighbours: Tensor,
    distances: Tensor,
    *,
    held: Tensor | None = None,
    held_probabilities: Tensor | None = None,
    iterations: int = 10,
) -> Tensor:
    """Average (R, C) `probabilities` over each region's neighbours, again and again (Eq. 14).

    It is differentiable in all its values.

    Args:
        probabilities: where the walk starts.
        neighbours: (R, K) indices. With `distances` they are the sparse matrix, K entries a row.
        distances: (R, K) between the descriptors; infinite for a missing neighbour.
        held: (R,) the share of each region, 0 to 1, that is labelled and stays as it is.
        held_probabilities: (R, C) of that share. By default, `probabilities`.
        iterations: steps of the walk.
    """
    own = torch.arange(len(neighbours), device=neighbours.device)[:, None]
    columns = torch.cat([own, neighbours], 1)
    weights = transition_weights(distances).to(probabilities.dtype)
    anchor = probabilities if held_probabilities is None else held_probabilities
    for _ in range(iterations):
        probabilities = weighted_rows(probabilities, columns, weights)
        if held is not None:
            probabilities = probabilities.lerp(anchor, held[:, None].to(anchor.dtype))
    return probabilities


def settle(
    own: Tensor,
    table: Tensor,
    neighbours: Tensor,
    distances: Tensor,
    held: Tensor,
    held_probabilities: Tensor,
    iterations: int,
) -> None:
    """The walk on one frame's regions, in place, while those of earlier frames stay as they are.

    `own` is a view of their (R, C) rows in the `table` that `neighbours` index. A region has no edge to
    itself, which would only slow the walk. The other arguments are `random_walk`'s. Not differentiable.
    """
    weights = (-distances).softmax(1)
    for _ in range(iterations):
        own.copy_(weighted_rows(table, neighbours, weights).lerp_(held_probabilities, held[:, None]))
