"""Masks, boxes and points on the command line, as `stv.segment` takes them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stv_torch.errors import InputError

_BOX = "[ID=]X0,Y0,X1,Y1[@FRAME], such as 10,20,200,150"
_POINT = "[ID=]X,Y[,0][@FRAME], such as 50,60; with ,0 it is off the object"


def given_masks(mask: Path | None, frame: int | None, keyframes: list[str] | None) -> dict[int | None, Any]:
    """Return MASK and each --keyframe N=MASK or N:ID=MASK, by frame."""
    masks: dict[int | None, Any] = {} if mask is None else {frame: mask}
    for keyframe in keyframes or []:
        if not (parts := re.fullmatch(r"\s*(-?\d+)\s*(?::\s*(\d+)\s*)?=(.+)", keyframe, re.DOTALL)):
            raise InputError(f"--keyframe {keyframe}: must be N=MASK or N:ID=MASK, such as 40=fix.png")
        number = int(parts[1])
        name = parts[2]
        path = Path(parts[3]).expanduser()
        if number in masks and (
            name is None or isinstance(masks[number], Path) or int(name) in masks[number]
        ):
            raise InputError(
                f"--keyframe {keyframe}: frame {number} has a mask already; "
                "give one for each frame, or one for each of its objects"
            )
        masks[number] = path if name is None else {**masks.get(number, {}), int(name): path}
    return masks


def with_prompts(
    masks: dict[int | None, Any], frame: int, boxes: list[str], points: list[str]
) -> dict[int | None, Any]:
    """Return `masks` with each --box and --point. Those that name no frame are on `frame`."""
    found = defaultdict[tuple[int, int], dict[str, Any]](lambda: {"points": [], "labels": []})
    parsed = [_parsed("--box", text, _BOX, frame) for text in boxes]
    stated = {name for _, name, _ in parsed}
    free = (name for name in range(1, len(boxes) + 1) if name not in stated)
    for text, (at, name, numbers) in zip(boxes, parsed, strict=True):
        if len(numbers) != 4:
            raise InputError(f"--box {text}: must be {_BOX}")
        if name is None and (masks or len({at for at, *_ in parsed}) > 1):
            raise InputError(f"--box {text}: may be a new object or a correction; say which, as in 2={text}")
        own = found[at, next(free) if name is None else name]
        if own.setdefault("box", numbers) is not numbers:
            raise InputError(f"--box {text}: that object has a box on frame {at} already; give one")
    boxed = {name for _, name in found} or {1}
    for text in points:
        at, name, numbers = _parsed("--point", text, _POINT, frame)
        if len(numbers) < 2 or numbers[2:] not in ([], [0], [1]):
            raise InputError(f"--point {text}: must be {_POINT}")
        if name is None and len(boxed) > 1:
            raise InputError(
                f"--point {text}: there are several objects; say which, as in {min(boxed)}={text}"
            )
        own = found[at, min(boxed) if name is None else name]
        own["points"].append(numbers[:2])
        own["labels"].append(numbers[2:] != [0])
    from stv_torch.objects.prompt import Prompt
    from stv_torch.prompting.edits import Layers

    prompts = defaultdict[int, dict[int, Prompt]](dict)
    for (at, name), own in found.items():
        prompts[at][name] = Prompt(**own)
    return masks | {at: Layers(masks[at], own) if at in masks else own for at, own in prompts.items()}


def with_object_ids(flag: str, texts: list[str], ids: Sequence[int], boxes: Sequence[str] = ()) -> list[str]:
    """Put an id before each correction that has none: that of the only box, or of the only object."""
    meant = {int(box.partition("=")[0]) for box in boxes if box.partition("=")[0].strip().isdecimal()}
    meant = meant or set(ids) or {1}
    for text in texts:
        if "=" not in text and len(meant) > 1:
            raise InputError(
                f"{flag} {text}: there are several objects; say which, as in {min(meant)}={text}, "
                f"or add one as {max(*meant, *ids) + 1}={text}"
            )
    return [text if "=" in text else f"{min(meant)}={text}" for text in texts]


def _parsed(flag: str, text: str, form: str, frame: int) -> tuple[int, int | None, list[float]]:
    """Return the frame, the id if there is one, and the numbers."""
    number = r"\s*-?\d+(?:\.\d*)?\s*"
    if not (parts := re.fullmatch(rf"(?:\s*(\d+)\s*=)?({number}(?:,{number})*)(?:@\s*(-?\d+)\s*)?", text)):
        raise InputError(f"{flag} {text}: must be {form}")
    at = frame if parts[3] is None else int(parts[3])
    return at, None if parts[1] is None else int(parts[1]), [float(part) for part in parts[2].split(",")]
