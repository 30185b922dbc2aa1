"""The part of the flow that is the camera's: a robust quadratic fit to the background's."""

import numpy as np

_RIDGE = 1e-2


def camera_flow(
    flows: np.ndarray, background: np.ndarray, *, stride: int = 2, rounds: int = 3, noise: float = 1.0
) -> np.ndarray:
    """(B, 2, h, w) a fit to each of the (B, 2, h, w) flows, by reweighted least squares.

    Args:
        flows: in any unit.
        background: (h, w) in [0, 1], how surely each point is background.
        stride: between the points that are fitted.
        rounds: of reweighting. It takes more of them the more of the objects is marked as background.
        noise: the error, in the flows' unit, at which a point's weight is halved.
    """
    height, width = background.shape
    y, x = np.mgrid[:height, :width].astype(np.float32) * (2 / max(height, width)) - 0.7
    basis = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y])
    terms = basis[:, ::stride, ::stride].reshape(len(basis), -1)
    targets = flows[..., ::stride, ::stride].reshape(len(flows), 2, -1)
    prior = background[::stride, ::stride].reshape(1, 1, -1)
    weights = prior
    for _ in range(rounds):
        weighted = terms * weights
        normal = weighted @ terms.T + _RIDGE * np.eye(len(terms))
        fit = np.linalg.solve(normal, weighted @ targets.swapaxes(1, 2)).swapaxes(1, 2).astype(np.float32)
        weights = prior / (1 + np.square(targets - fit @ terms).sum(1, keepdims=True) / noise**2)
    return (fit @ basis.reshape(len(basis), -1)).reshape(flows.shape)
