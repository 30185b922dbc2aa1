"""Assigning masks to the frames that they name."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from stv_torch.errors import InputError
from stv_torch.io.masks.frame_names import FrameNames, is_of_ultralytics, number_in, stem_of
from stv_torch.io.masks.sheets import Sheet
from stv_torch.io.masks.stills import better_frames, choose_frame, is_unrelated, shows, still_of
from stv_torch.io.video.frames import Video
from stv_torch.io.warning import warn


class Named(NamedTuple):
    """A mask that has not been read yet, and the name that it gives its frame."""

    image: str
    source: Any
    from_zero: bool = False  # whether a number in `image` is known to count from 0

    @property
    def optional(self) -> bool:
        """Whether the mask may belong to a frame that nobody has annotated."""
        return isinstance(self.source, Sheet) and self.source.optional


class Placer:
    """Assigns masks to the frames of one video. Names and messages use the whole video's frame numbers."""

    def __init__(self, video: Video) -> None:
        self.video = video.whole
        self.excerpt = video
        self.numbers = video.numbers
        # Outside a range, a folder's frames have not been checked, and an iterator's are gone.
        self._readable = range(len(self.video)) if video.path and video.path.is_file() else video.numbers
        self.names = FrameNames(video.whole)
        self._doubts: list[str] = []

    def doubt(self, message: str) -> None:
        """Keep a warning until `warn` is called."""
        self._doubts.append(message)

    def warn(self) -> None:
        """Issue the kept warnings. Call this once the masks have proved readable."""
        for message in self._doubts:
            warn(message)

    def place(self, masks: Sequence[Named], frame: int | None, origin: object) -> dict[int, Any]:
        """Return the masks' sources by frame index. If `frame` is given, return only the one for it."""
        number = None if frame is None else self.numbers[frame]
        return self.within_range(self._by_number(masks, number, origin), origin)

    def within_range(self, sources: dict[int, Any], origin: object) -> dict[int, Any]:
        """Key `sources` by frame index rather than number, and leave out those outside the range."""
        outside = sorted(number for number in sources if number not in self.numbers)
        span = f"the chosen range, {self.numbers[0]} to {self.numbers[-1]}"
        if outside and len(outside) == len(sources):
            which = f"frames {outside[0]} to {outside[-1]}" if outside[1:] else f"frame {outside[0]}"
            raise InputError(
                f"{origin}: is of {which}, and of none in {span}; widen the range, or {_how('N')}"
            )
        if outside:
            self.doubt(f"{origin}: {len(outside)} of its masks lie outside {span}, and are left out")
        return {at - self.numbers.start: source for at, source in sources.items() if at in self.numbers}

    def _by_number(self, masks: Sequence[Named], frame: int | None, origin: object) -> dict[int, Any]:
        masks = self._of_this_video(masks)
        placing = self.names.place([mask.image for mask in masks], from_zero=all(m.from_zero for m in masks))
        frames = placing.frames
        counted = placing.counted
        if counted and (shift := self._shift_by_picture(masks, frames)) is not None:
            frames = _shifted(frames, shift)
            counted = False
        is_overruled = frame is not None and len(masks) == 1
        if not is_overruled and (moved := self._moved_by_picture(masks, frames, origin)):
            frames = moved
            counted = False
            if frame is None:
                return {at: mask.source for at, mask in zip(frames, masks, strict=True) if at is not None}
        if placing.from_one and (self.names.are_own if len(masks) > 1 else frame is None):
            self.doubt(f"{origin}: its numbers are taken to count from 1, as they go past the last frame")
        used = [index for index, mask in enumerate(masks) if not mask.optional] or [0]
        if placing.guessed and len(masks) == 1:
            if frame is None and frames[0] not in (None, self.numbers.start):
                self.doubt(
                    f"{origin}: its name may mean frame {frames[0]}, but it is used on the first; "
                    f"to move it, {_how(frames[0])}"
                )
            return {self.numbers.start if frame is None else frame: masks[0].source}
        if placing.guessed:
            self.doubt(
                f"{origin}: its files, such as {masks[0].image!r}, are taken to be of this video, "
                "and to count its frames as Ultralytics does"
            )
        if frame is not None and len(masks) > 1 and (frame in frames or (counted and frame + 1 in frames)):
            return {frame: self._pick(masks, frames, frame, counted, origin)}
        if len(used) == 1:
            mask = masks[used[0]]
            named = frames[used[0]]
            return {self._alone(mask, named, frame, counted, origin): mask.source}
        if frame is not None or all(frames[index] is None for index in used):
            wanted = self.numbers.start if frame is None else frame
            raise InputError(
                f"{origin}: has masks of {len(used)} images, such as {masks[used[0]].image!r}, and none is "
                f"named like frame {wanted}, {self.video.names[wanted]}; name them as the frames"
            )
        if counted:
            frames = self._guess_count(frames, origin)
        placed: dict[int, Named] = {}
        for index in used:
            if (at := frames[index]) is not None and placed.setdefault(at, masks[index]) is not masks[index]:
                raise _twice(origin, placed[at], masks[index], at)
        if lost := [masks[index].image for index in used if frames[index] is None]:
            self.doubt(
                f"{origin}: {len(lost)} of its images, such as {lost[0]!r}, are no frames, and are left out"
            )
        return {at: mask.source for at, mask in placed.items()}

    def _of_this_video(self, masks: Sequence[Named]) -> Sequence[Named]:
        """Keep the images with this video's name in their path, if a file covers several videos."""
        if self.video.path is None or len({number_in(m.image) for m in masks}) == len(masks):
            return masks
        own = re.compile(rf"(^|[/\\]){re.escape(self.video.path.stem)}[-_./\\]", re.IGNORECASE)
        return [mask for mask in masks if own.search(mask.image)] or masks

    def _pick(
        self, masks: Sequence[Named], frames: list[int | None], frame: int, counted: bool, origin: object
    ) -> Any:
        first, *others = (
            m for m, at in zip(masks, frames, strict=True) if at == frame + (frame not in frames)
        )
        if others:
            raise _twice(origin, first, others[0], frame)
        if counted and frame + 1 in frames:
            self.doubt(
                f"{origin}: {first.image!r} is used for frame {frame}, but the file does not show whether it "
                "counts from 0 or from 1; give the folder of the frames that were annotated to be sure"
            )
        return first.source

    def _guess_count(self, frames: list[int | None], origin: object) -> list[int | None]:
        start = int(1 in frames)  # Whoever annotates several frames begins with the first.
        self.doubt(
            f"{origin}: its frames are taken to count from {start}, but may count from {1 - start}; "
            "give the folder of the frames that were annotated to be sure"
        )
        return _shifted(frames, start)

    def _alone(self, mask: Named, named: int | None, frame: int | None, counted: bool, origin: object) -> int:
        """Choose the frame of a single mask whose name refers to the frame `named`."""
        says = (
            f"{origin}: is of {mask.image!r}, which"
            if isinstance(mask.source, Sheet)
            else f"{origin}: its name"
        )
        first = self.numbers.start
        if named is None:
            if frame is None and (number_in(mask.image) not in (None, 0) or is_of_ultralytics(mask.image)):
                self.doubt(f"{says} is no frame of the video, so it is used on the first; else {_how('N')}")
            elif frame is None and (
                hint := re.fullmatch(r"mask[-_ ]([2-9]|[1-9][0-9])", stem_of(mask.image))
            ):
                self.doubt(
                    f"{origin}: is used on the first frame; if it is of frame {hint[1]}, {_how(hint[1])}"
                )
            return first if frame is None else frame
        if frame is not None:
            if frame not in (named, named - counted):
                self.doubt(f"{says} means frame {named}, but it is used on frame {frame}, as given")
            return frame
        # An array may begin anywhere in its clip, and 1 is the first frame to many tools.
        is_anywhere = not self.video.files and not _is_ours(mask) and len(self.numbers) == len(self.video)
        if named != first and (is_anywhere or (counted and named == first + 1)):
            self.doubt(
                f"{says} may mean frame {named}, but it is used on the first; to move it, {_how(named)}"
            )
            return first
        if counted and named != first:
            self.doubt(f"{says} is taken to mean frame {named}; if it counts from 1, {_how(named - 1)}")
        return named

    def _shift_by_picture(self, masks: Sequence[Named], frames: list[int | None]) -> int | None:
        """Return 0 or 1, where the numbers begin, if an annotated picture is at hand and shows it."""
        for mask, frame in list(zip(masks, frames, strict=True))[:3]:
            if frame not in self._readable[1:] or (still := still_of(mask.source, self.video)) is None:
                continue
            assert frame is not None
            if (shown := choose_frame(still, (frame - 1, frame), self.video)) is not None:
                return frame - shown
        return None

    def _moved_by_picture(
        self, masks: Sequence[Named], frames: list[int | None], origin: object
    ) -> list[int | None] | None:
        """Return the frames that the annotated pictures show, if those are not the `frames` that they name.

        That happens when every n-th frame is saved for labelling, and the files are numbered anew.
        """
        named = {
            index: at
            for index, at in enumerate(frames)
            if at is not None and at in self._readable and not masks[index].optional
        }
        if not named or any(map(_is_ours, masks)):
            return None
        last = max(named, key=named.__getitem__)
        still = still_of(masks[last].source, self.video)
        if still is None or shows(still, named[last], self.video, self._readable):
            return None
        stills = {i: own for i in named if (own := still_of(masks[i].source, self.video)) is not None}
        found = better_frames(list(stills.values()), [named[i] for i in stills], self.video, self._readable)
        if found is None:
            if is_unrelated(still, named[last], self.video):
                self.doubt(
                    f"{origin}: the picture of {masks[last].image!r} does not look like frame {named[last]}; "
                    "check that the labels are of this video"
                )
            return None
        moved = dict(zip(stills, found, strict=True))
        example = max(moved, key=lambda index: abs(moved[index] - named[index]))
        image = masks[example].image
        fact = f"{origin}: the picture of {image!r} shows frame {moved[example]}, not {named[example]}"
        if len(stills) < len(named):
            raise InputError(f"{fact}, and others are missing; name the files by the frames that they show")
        self.doubt(f"{fact}, so each label goes to the frame that its picture shows")
        return [moved.get(index) for index in range(len(masks))]


def _is_ours(mask: Named) -> bool:
    return isinstance(mask.source, Sheet) and mask.source.listed_ids is not None


def _shifted(frames: list[int | None], shift: int) -> list[int | None]:
    return [None if frame is None else frame - shift for frame in frames]


def _how(frame: object) -> str:
    return f"give --frame {frame} or {{{frame}: mask}}"


def _twice(origin: object, first: Named, second: Named, frame: int) -> InputError:
    return InputError(f"{origin}: {first.image!r} and {second.image!r} are both of frame {frame}; keep one")
