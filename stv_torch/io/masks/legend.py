"""The ids and colours of one video's objects, across all of its masks."""

from collections.abc import Hashable

import numpy as np

from stv_torch.io.palette import davis_palette

NO_LABEL = -1  # The id of an unlabelled pixel while a mask is read.


class Legend:
    """Gives each name or colour the lowest id that is free, and the same one every time."""

    def __init__(self) -> None:
        self.palette, self.used = davis_palette(), {0}
        self._named: dict[Hashable, int] = {}
        self._colours: list[tuple[int, ...]] = []

    def id_of(self, name: Hashable) -> int:
        """An integer is its own id."""
        if isinstance(name, int):
            return name
        if name not in self._named:
            self._named[name] = min(set(range(len(self.used) + 1)) - self.used)
            self.used.add(self._named[name])
        return self._named[name]

    def id_of_colour(self, colour: np.ndarray, tolerance: int) -> int:
        """That of an earlier RGB colour within `tolerance`, or a new one, which takes this colour."""
        twin = next((known for known in self._colours if np.abs(colour - known).max() <= tolerance), None)
        if twin is None:
            self._colours.append(twin := tuple(colour.tolist()))
            self.palette[self.id_of(twin) % 256] = colour
        return self.id_of(twin)
