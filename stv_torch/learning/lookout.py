"""Where to look on each frame: widely on some, and only around the objects on the others."""

from collections.abc import Callable
from concurrent.futures import Future

from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import Helper
from stv_torch.core.patches import Estimate, Patch
from stv_torch.learning.features import Seen
from stv_torch.learning.priors import PriorModel
from stv_torch.learning.view import View


class Lookout:
    """Chooses the views of one pass, of about `pixels`, and has the backbone `see` them."""

    def __init__(
        self, footage: Footage, model: PriorModel, see: Callable[[Tensor], Seen], pixels: int, wide_every: int
    ) -> None:
        self._footage, self._model, self._see = footage, model, see
        self._pixels, self._wide_every = pixels, wide_every
        self._early: dict[int, tuple[View, Future[Seen]]] = {}

    def wide(self, region: Patch) -> View:
        """A `region` with room around it."""
        return View.around(region, self._model.regions.usual_area, self._footage.size, self._pixels)

    def begin(self, index: int, earlier: Estimate, helper: Helper) -> None:
        """Start on a wide view a frame early. It is the longest piece of work, and has room to spare."""
        if not index % self._wide_every:
            view = self.wide(self._model.surroundings(earlier))
            self._early[index] = view, helper.submit(self._look, view, index)

    def view(self, index: int, last: Estimate) -> View:
        """For the frame after `last`: the view that was begun, if it still holds the objects."""
        region, size = self._model.surroundings(last), self._footage.size
        if index in self._early and (view := self._early[index][0]).shows(region, size):
            return view
        return self.wide(region).narrowed(region, size) if index % self._wide_every else self.wide(region)

    def seen(self, index: int, view: View) -> Seen:
        """A frame in that view."""
        early = self._early.pop(index, None)
        return early[1].result() if early and early[0] is view else self._look(view, index)

    def _look(self, view: View, index: int) -> Seen:
        return self._see(view.look(self._footage, index))
