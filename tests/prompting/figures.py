"""A body and its head on a textured ground, and a short way to prompt them."""

from functools import partial

import numpy as np

from stv_torch.models.loading import load_sam
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark, Painter
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable
from stv_torch.prompting.drawing import Backdrop, Drawer
from stv_torch.run.opening import OpenClip, Options
from tests.scenes import texture

SIZE = 120, 176
ROWS, COLUMNS = np.indices(SIZE)
RED = 210, 60, 50
BLUE = 40, 70, 220
GREEN = 70, 110, 90


def disc(x, y, radius):
    return np.hypot(COLUMNS - x, ROWS - y) <= radius


BODY = disc(60, 60, 28)
HEAD = disc(98, 60, 16) & ~BODY
BOX = 32, 32, 114, 88
ANIMAL = [(BODY, RED), (HEAD, BLUE)]


def painted(parts):
    """A picture of (mask, colour) parts."""
    picture = texture(*SIZE, GREEN, 0)
    for seed, (part, colour) in enumerate(parts, 1):
        picture[part] = texture(*SIZE, colour, seed)[part]
    return picture


def box_of(mask):
    rows, columns = np.nonzero(mask)
    return Prompt(box=(columns.min(), rows.min(), columns.max(), rows.max()))


class Canvas:
    """One picture and the marks on it. `model` is "sam", None for no weights, or a loader."""

    def __init__(self, picture, model="sam", prompter=None, tracked=None):
        footage = OpenClip(picture[None], Options.of("paper", flow="dis", device="cpu")).footage
        self.drawer = Drawer(
            footage, prompter, partial(load_sam, footage.device) if model == "sam" else model
        )
        self.backdrop = Backdrop(tracked or {}, {})
        self.table = ObjectTable()

    def give(self, said):
        """Apply {id: mask, prompt or stroke} as one step. Returns the marked objects' ids, as they show."""
        said = {key: Mark(Bitmap.of(it)) if isinstance(it, np.ndarray) else it for key, it in said.items()}
        edits = [Edit(key, says) for key, says in said.items()]
        self.table, _ = self.table.apply(edits, partial(self.drawer.draw, backdrop=self.backdrop))
        return Painter(self.drawer.footage.size).paint(self.table.marks[0], {key: key for key in range(256)})

    def afresh(self, said):
        self.table = ObjectTable()
        return self.give(said)
