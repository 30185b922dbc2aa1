"""The edits of a table of objects. The API, the commands and the page all turn their input into these."""

import enum
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt


class Stroke(NamedTuple):
    """A line of the brush or of the eraser."""

    points: np.ndarray  # (M, 2) as (x, y)
    radius: int
    adds: bool


class Drop(enum.Enum):
    """A request to forget a mark or a whole object."""

    MARK = enum.auto()  # the object's mark on the edit's frame
    OBJECT = enum.auto()


class Edit(NamedTuple):
    """A change to one object. An object joins the table with the first that is not a `Drop`."""

    object_id: Hashable
    says: Mark | Prompt | Stroke | Drop | str  # A string is its name, and "" leaves it without one.
    frame: int = 0  # It plays no part for a name, or for `Drop.OBJECT`.

    @property
    def corrects(self) -> bool:
        """Whether it changes the mask that the object has there, and does not replace that."""
        return isinstance(self.says, Stroke) or (isinstance(self.says, Prompt) and self.says.box is None)

    @property
    def only_subtracts(self) -> bool:
        """Whether it is a correction that means nothing without a mask to take from."""
        if isinstance(self.says, Prompt):
            return self.corrects and not any(self.says.labels)
        return isinstance(self.says, Stroke) and not self.says.adds
