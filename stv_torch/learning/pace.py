"""How often the costly work is done: looking wide, learning, pasting and matching."""

import numpy as np

_CALM_DISSENT = 0.17  # 1 - J between a mask and the last one, moved by the flow.
_CALM_CONTACT = 0.02  # The share of an object's outline that touches others.
_CALM_CHANGE = 0.2  # Of its usual area.
_CALM_FRAMES = 2  # In a row, before the pace slackens.
_SLACK = 2  # Times the usual intervals.


class Pace:
    """Slackens while every mask goes where the flow takes it, keeps its size, and touches no other."""

    def __init__(self) -> None:
        self._calm_frames = 0

    def observe(self, dissent: np.ndarray, contact: np.ndarray, visible: np.ndarray) -> None:
        """Take in a frame's (N,) signs of trouble. `visible` is each area as a share of the usual one."""
        is_calm = (dissent < _CALM_DISSENT) & (contact < _CALM_CONTACT) & (abs(visible - 1) < _CALM_CHANGE)
        self._calm_frames = self._calm_frames + 1 if is_calm.all() else 0

    def interval(self, usual: int) -> int:
        """The frames from one piece of work to the next, of which there are `usual` when all is not calm."""
        return usual * (_SLACK if self._calm_frames >= _CALM_FRAMES else 1)
