"""Matching the image names that labelling tools write to the frames of a video."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import NamedTuple
from urllib.parse import unquote

from stv_torch.io.images import FRAME_SUFFIXES
from stv_torch.io.video.frames import Video

_SUFFIX = "|".join(suffix[1:] for suffix in sorted({*FRAME_SUFFIXES, ".json", ".npy", ".npz", ".txt"}))
_ENDINGS = re.compile(rf"(_({_SUFFIX}))?\.rf\.[0-9a-z]+.*$|(\.({_SUFFIX}))+(\?.*)?$")  # First Roboflow's.
_UPLOAD = re.compile(r"^[0-9a-f]{8}(-|__)")  # Label Studio's.
_WORDS = r"(?:cp_)?(?:masks?|labels?|seg|segmentation|annotations?|gt|matte|alpha|fix|fixed|json)"
_DECORATION = re.compile(rf"^{_WORDS}[-_. ]*|[-_. ]*{_WORDS}$")
_OF_AN_OBJECT = re.compile(r"(^|[^a-z])(obj|object|id|instance|class|track|layer|v|version)[-_. ]*$")
_OF_A_FRAME = re.compile(r"(^|[^a-z])(frame|f|t)[-_. ]*$")
_CVAT = re.compile(r"frame_[0-9]{6}")
_ULTRALYTICS = re.compile(r"(.+)_(0|[1-9][0-9]{0,8})\.txt")  # The video's stem, and the frame from 1.


class Placing(NamedTuple):
    """The frames that a list of image names refers to."""

    frames: list[int | None]  # None where a name means no frame of the video
    counted: bool = False  # only a number says so, which may count from 0, as here, or from 1
    from_one: bool = False  # the numbers were seen to count from 1
    guessed: bool = False  # the names are Ultralytics', but of a video that is called otherwise


def stem_of(name: str) -> str:
    """Return an image's name without its folders, its suffix and what tools append to it."""
    return _ENDINGS.sub("", _folded(PureWindowsPath(unquote(name)).name))


def number_in(name: str) -> int | None:
    """Return the frame number in `name`, or None. `cat2.png` and `object_002.png` have none."""
    stem = _UPLOAD.sub("", stem_of(name))
    bare = _DECORATION.sub("", stem)
    if not (parts := re.fullmatch(r"(.*?)([0-9]{1,9})", bare, re.DOTALL)) or _OF_AN_OBJECT.search(parts[1]):
        return None
    is_padded = len(parts[2]) >= 3 and parts[2][0] == "0"
    is_alone = not parts[1] and (stem.startswith(bare) or len(bare) >= 3)
    return int(parts[2]) if is_padded or is_alone or _OF_A_FRAME.search(parts[1]) else None


def is_of_ultralytics(name: str) -> bool:
    """Return whether `name` is like clip_7.txt, Ultralytics' name for the seventh frame of clip.mp4."""
    return _ULTRALYTICS.fullmatch(_folded(name)) is not None


class FrameNames:
    """Finds the frames of one video by name."""

    def __init__(self, video: Video) -> None:
        self._count = len(video)
        self._title = video.path and _folded(video.path.name if video.has_frame_files else video.path.stem)
        self.are_own = video.has_frame_files  # whether the frames have names of their own
        names = video.names if self.are_own else []
        self._stems = {_folded(name): index for index, name in enumerate(names)}
        digits = [re.findall("[0-9]+", name) for name in names]
        numbers = [int(runs[-1]) if runs else None for runs in digits]
        uses = Counter(numbers)
        self._numbers = {n: index for index, n in enumerate(numbers) if n is not None and uses[n] == 1}

    def named(self, name: str) -> int | None:
        """Return the index of the frame whose file has this name, or None."""
        stem = stem_of(name)
        plain = _UPLOAD.sub("", stem)
        spellings = [_folded(PureWindowsPath(name).stem), stem, plain]
        if not re.fullmatch("[0-9]{1,2}", bare := _DECORATION.sub("", plain)):  # mask1.png is not of 1.png.
            spellings.append(bare)
        if ".rf." in name:  # Roboflow also turns dots and spaces into hyphens.
            spellings += [known for known in self._stems if re.sub("[. ]", "-", known) == stem]
        return next((self._stems[spelling] for spelling in spellings if spelling in self._stems), None)

    def place(self, names: Sequence[str], *, from_zero: bool = False) -> Placing:
        """Find the frames of the images of one label file or folder, which all count in the same way."""
        frames = [self.named(name) for name in names]
        numbers = [number_in(name) for name in names]
        known = [number for number in numbers if number is not None]
        if set(frames) == {None} and (placing := self._as_ultralytics(names, from_zero, bool(known))):
            return placing
        if None not in frames or not known:
            return Placing(frames)
        ends_past_last = min(known) > 0 and max(known) == self._count and not from_zero
        if ends_past_last and self._count not in self._numbers and self._numbers.get(0, 0) == 0:
            return Placing([None if n is None else n - 1 for n in numbers], from_one=True)
        if any(frame is not None for frame in frames):
            return Placing(frames)
        from_zero |= min(known) == 0 or all(_CVAT.fullmatch(stem_of(name)) for name in names)
        by_place = [n if n is not None and n < self._count else None for n in numbers]
        by_number = [None if n is None else self._numbers.get(n) for n in numbers]
        if not from_zero and by_number != by_place and by_number.count(None) <= by_place.count(None):
            return Placing(by_number)
        return Placing(by_place, counted=not from_zero)

    def _as_ultralytics(self, names: Sequence[str], from_zero: bool, are_numbered: bool) -> Placing | None:
        """Place names like clip_7.txt. Return None if the names are of another kind.

        Names that `are_numbered` like frames are Ultralytics' only if they begin with this video's name.
        """
        matches = [_ULTRALYTICS.fullmatch(_folded(name)) for name in names]
        titles = {match[1] for match in matches if match}
        is_own = self._title in titles
        if not is_own and (are_numbered or len(titles) != 1):
            return None
        title = self._title if is_own else titles.pop()
        numbers = [int(match[2]) if match and match[1] == title else None for match in matches]
        start = 0 if from_zero or 0 in numbers else 1
        frames = [None if n is None or n - start >= self._count else n - start for n in numbers]
        return Placing(frames, guessed=not is_own)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
