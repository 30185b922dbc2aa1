"""The ids, names and colours of one video's objects, across all of its masks."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stv_torch.io.palette import davis_palette

NO_LABEL = -1  # The id of an unlabelled pixel while a mask is read.


class Identity(NamedTuple):
    """What a file says about which object a shape belongs to."""

    key: Hashable  # an id, 0, NO_LABEL, or whatever else tells the object apart
    name: str = ""
    wish: int | None = None  # the preferred id, which is taken if it is still free

    @classmethod
    def called(cls, name: str) -> "Identity":
        """Return the identity of the only object with this name."""
        return cls((name, None), name)


class Legend:
    """Gives each key or colour the lowest id that is free, and the same one every time."""

    def __init__(self) -> None:
        self.palette = davis_palette()
        self.used = {0}
        self.names: dict[int, str] = {}
        self.class_numbers: dict[int, int] = {}  # by id, as label files count their classes
        # The provisional ids of a detector's file. A caller that matches those itself starts this as a set.
        self.detected: set[int] | None = None
        self.colours: dict[tuple[int, ...], int] = {}
        self._ids: dict[Hashable, int] = {}
        self._stated: set[int] = set()

    def reserve(self, identities: Iterable[Identity]) -> None:
        """Keep the ids that files state from being given to other objects."""
        for key, name, _ in identities:
            if isinstance(key, int) and key > 0:
                self._stated.add(key)
                if name:
                    self.names.setdefault(key, name)
                    self._ids.setdefault((name, key), key)

    def ids_of(self, identities: Sequence[Identity]) -> list[int]:
        """Return the id of each identity on one frame. Identities with different keys get different ids."""
        self.reserve(identities)
        here = {key if isinstance(key, int) else self._ids.get(key) for key, *_ in identities}
        ids = []
        for key, name, wish in identities:
            if not isinstance(key, int) and key not in self._ids:
                namesakes = [number for number, known in self.names.items() if known == name]
                if key == (name, None) and len(namesakes) == 1 and namesakes[0] not in here:
                    wish = namesakes[0]
                elif wish in self._stated or wish in self._ids.values():
                    wish = None
                self._ids[key] = wish or self._free()
            ids.append(number := key if isinstance(key, int) else self._ids[key])
            here.add(number)
            if number > 0:
                self.used.add(number)
                if name:
                    self.names.setdefault(number, name)
        return ids

    def known_colour(self, colour: np.ndarray, tolerance: int) -> int | None:
        """Return the id of the nearest known RGB colour within `tolerance`, or None."""
        gaps = ((np.abs(colour.astype(int) - known).max(), number) for known, number in self.colours.items())
        gap, number = min(gaps, default=(256, 0))
        return number if gap <= tolerance else None

    def id_of_colour(self, colour: np.ndarray, tolerance: int) -> int:
        """Return the id of a known RGB colour within `tolerance`, or else give the colour a new id."""
        if (number := self.known_colour(colour, tolerance)) is None:
            number = self.colours[tuple(colour.tolist())] = self._free()
            self.palette[number % 256] = colour
            self.used.add(number)
        return number

    def _free(self) -> int:
        taken = self.used | self._stated | set(self.colours.values())
        return min(set(range(len(taken) + 1)) - taken)


def whole_number(value: object) -> int | None:
    """Return 3 for 3, 3.0, "3" and "3.0", and None for anything that is not a whole number."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else None
