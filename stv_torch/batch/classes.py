"""One list of classes for all clips of a data set."""

from collections.abc import Iterable
from itertools import count

from stv_torch.detection.detections import unnamed_class
from stv_torch.io.warning import warn
from stv_torch.objects.table import ObjectTable

NO_CLASS = "object"  # Ids mean nothing from one clip to the next, so unnamed objects share one class.
_HIGHEST_NUMBER = 9999  # YOLO lists every class up to the highest. A larger number is a database's key.


def class_name(objects: ObjectTable, object_id: int) -> str:
    """Return the class of an object: its name, or else what stands in for one."""
    return (
        objects.given_names.get(object_id) or unnamed_class(objects.class_numbers.get(object_id)) or NO_CLASS
    )


def number_classes(used: Iterable[str], stated: Iterable[tuple[int, str]], first: int) -> dict[str, int]:
    """Number the classes, in rising order.

    Args:
        used: the classes of all objects.
        stated: the (number, name) pairs of detectors and label files. Where two disagree, the earlier counts.
        first: the lowest number for a class that has none.
    """
    needed = set(used)
    pairs = [(number, name) for number, name in stated if name and 0 <= number <= _HIGHEST_NUMBER]
    pairs.sort(key=lambda pair: pair[1] not in needed)
    numbers: dict[str, int] = {}
    for number, name in pairs:
        if name not in numbers and number not in numbers.values():
            numbers[name] = number
    free = count(max(numbers.values(), default=first - 1) + 1)
    numbers |= {name: next(free) for name in sorted(needed - numbers.keys())}
    if moved := sorted({name for number, name in pairs if name in needed and numbers[name] != number}):
        listed = ", ".join(f"{name!r} is {numbers[name]}" for name in moved)
        warn(f"the clips' labels number their classes differently, so in the data set {listed}")
    return dict(sorted(numbers.items(), key=lambda item: item[1]))
