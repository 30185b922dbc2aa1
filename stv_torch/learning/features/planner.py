"""Where to look on each frame: widely on some, and only around the objects on the others."""

from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import Helper
from stv_torch.core.patches import Patch
from stv_torch.learning.features.pyramid import ImageFeatures
from stv_torch.learning.features.view import View


class ViewPlanner:
    """Chooses the views of one pass, of about `pixels`, and has the backbone `encode` them.

    Narrow views are cheap, and wide ones teach the classifier the background that is yet to come near.
    `region` is the part of the frame that must be seen, and `areas` are the objects' (N,) usual ones.
    """

    def __init__(self, footage: Footage, encode: Callable[[Tensor], ImageFeatures], pixels: int) -> None:
        self._footage = footage
        self._encode = encode
        self._pixels = pixels
        self._begun: dict[int, tuple[View, Future[ImageFeatures]]] = {}

    def wide(self, region: Patch, areas: np.ndarray) -> View:
        """The region with room around it."""
        return View.around(region, areas, self._footage.size, self._pixels)

    def begin(self, index: int, region: Patch, areas: np.ndarray, helper: Helper) -> None:
        """Start on a wide view a frame early. It is a long piece of work, and has room to spare."""
        view = self.wide(region, areas)
        self._begun[index] = view, helper.submit(self._look, view, index)

    def view(self, index: int, region: Patch, areas: np.ndarray, *, is_wide: bool) -> View:
        """The view of a frame: the one that was begun, if that still holds the region."""
        size = self._footage.size
        if index in self._begun and self._begun[index][0].shows(region, size):
            return self._begun[index][0]
        wide = self.wide(region, areas)
        return wide if is_wide else wide.narrowed(region, size)

    def image_features(self, index: int, view: View, helper: Helper) -> Future[ImageFeatures]:
        """Those of a frame in that view."""
        begun = self._begun.pop(index, None)
        return begun[1] if begun and begun[0] is view else helper.submit(self._look, view, index)

    def _look(self, view: View, index: int) -> ImageFeatures:
        return self._encode(view.look(self._footage, index))
