"""Video files, through PyAV: one frame for each that decodes, upright, in any order.

Decoders and converters that outlive a call use no threads. A forked process, such as a DataLoader's
worker, would wait for those threads for ever as it frees or uses them.
"""

import bisect
import contextlib
import copy
import os
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from typing_extensions import Self

from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.images import array_to_deep_rgb, array_to_rgb, shows_transparency
from stv_torch.io.levels import Levels, levels_for, range_of
from stv_torch.io.limits import MOST_PIXELS, check_size
from stv_torch.io.video.colours import (
    check_colours,
    colour_tags,
    may_have_alpha,
    to_alpha,
    to_deep_rgb,
    to_rgb,
)
from stv_torch.io.video.containers import is_cut_off
from stv_torch.io.video.detached import DetachedFile, version_of
from stv_torch.io.video.frames import DEFAULT_FRAME_RATE, Video, numbered
from stv_torch.io.video.packets import shown_packets
from stv_torch.io.video.tags import rgb_profile
from stv_torch.io.video.timecodes import Timecode
from stv_torch.io.warning import warn

_BACKWARD_BYTES = 256 * 2**20
_BACKWARD_FRAMES = 32
# Formats that draw text as a picture, or that open other files.
_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
_TRIED_FRAMES = 4


class FileVideo(Video):
    """A video file. Opening it decodes it once, since headers misstate counts and hide damage.

    With `quick`, its packets are counted instead, where they can be. Damage is then an error when it is met.
    """

    _backward_frames = _BACKWARD_FRAMES
    _counted = False
    _deep_reader: "FileVideo | None" = None
    _colours: tuple[str, int]  # of a counted file: the pixel format and colour space that were checked last

    def __init__(self, path: Path, *, quick: bool = False) -> None:
        self.path = path.absolute()
        self.files = [path.absolute()]
        self._stamps: list[int | None] = []
        self._keys = [0]
        self._version = version_of(path)
        self._decoder: Iterator[tuple[int, Any]] = iter(())
        self._next = -1
        self._process = os.getpid()
        self._decoded: dict[int, Any] = {}
        fault = None
        try:
            self._counted = quick and self._count(path)
            if not self._counted:
                self._scan(path)
        except (av.FFmpegError, OSError) as error:
            fault = error.strerror
        count = len(self._stamps)
        if is_cut_off(self.path) or (fault and count):
            raise InputError(
                f"{path}: is cut off or damaged, and {count} frames could be read; copy it again"
            )
        if not count:
            raise InputError(
                f"{path}: is not a video ({fault or 'no frames'}); give a video or a folder of frames"
            )
        self.names = numbered(count)
        if self._is_interlaced:
            warn(
                f"{path}: is interlaced, but a mask covers both fields and exports are marked progressive; "
                "for clean edges, deinterlace it first, as with ffmpeg -vf bwdif"
            )
        if self._hides_alpha:  # FFmpeg's own VP8 and VP9 decoders leave it out.
            warn(f"{path}: its transparency is not read; to keep it, convert to ProRes 4444 or PNG frames")
        self.tags = self._colour_tags._replace(
            timecode=Timecode.parse(self._timecode, self.rate) if self._timecode else None
        )

    def is_sound(self, numbers: range) -> bool:
        """Return whether these frames decode as their packets promised. A scanned file always does."""
        if not self._counted:
            return True
        start = self._key_before(numbers.start)
        with contextlib.suppress(av.FFmpegError, OSError):
            for position, frame in self._frames_from(start):
                if not self._is_as_counted(position, frame):
                    break
                if position == numbers[-1]:
                    return True
        return False

    def for_browsing(self) -> Self:
        reader = copy.copy(self)
        reader._backward_frames = 0
        return reader

    def start_for(self, index: int) -> int:
        key = self._key_before(index)
        return index if index in self._decoded else self._next if key <= self._next <= index else key

    def _decode(self, index: int) -> np.ndarray:
        return _picture(self._frame(index), self.size, self.levels)

    def _decode_deep(self, index: int) -> np.ndarray:
        return _picture(self._frame_for_export(index), self.size, self.levels, deep=True)

    def _decode_rgba(self, index: int) -> np.ndarray | None:
        if not self._may_have_alpha:
            return None
        frame = self._frame_for_export(index)
        alpha = to_alpha(frame)
        if not shows_transparency(alpha):
            return None
        return _upright(np.dstack([to_deep_rgb(frame), alpha]), frame, self.size)

    def _frame_for_export(self, index: int) -> Any:
        """Decode a frame with a second decoder, since exports lag behind the tracking."""
        if self._deep_reader is None:
            self._deep_reader = self.for_browsing()
        return self._deep_reader._frame(index)

    def _key_before(self, index: int) -> int:
        return self._keys[bisect.bisect_right(self._keys, index) - 1]

    def _frames_from(self, key: int) -> Iterator[tuple[int, Any]]:
        earlier = self._key_before(max(0, key - 1))
        return _frames(self.files[0], self._version, self._stamps, key, earlier)

    def _frame(self, index: int) -> Any:
        if index in self._decoded:
            return self._decoded[index]
        # Going back means decoding from a key frame, so keep a run of frames for the next steps back.
        frame_bytes = (8 if self.tags.is_deep else 3) * self.size[0] * self.size[1]
        run = min(self._backward_frames, _BACKWARD_BYTES // frame_bytes)
        first = max(0, index - run) if index < self._next else index
        key = self._key_before(first)
        if not key <= self._next <= first or self._process != os.getpid():
            self._decoder = self._frames_from(key)
            self._process = os.getpid()
        self._decoded = {}
        self._next = -1
        try:
            for position, frame in self._decoder:
                if self._counted and not self._is_as_counted(position, frame):
                    break
                if position >= first:
                    self._decoded[position] = frame
                if position == index:
                    self._next = index + 1
                    return frame
        except (av.FFmpegError, OSError):
            pass
        if self._counted and self.files[0].is_file() and version_of(self.files[0]) == self._version:
            raise InputError(
                f"{self.path}: is damaged, or lacks a frame, at or shortly before frame {index}; "
                "copy it again, or encode it anew with ffmpeg"
            )
        raise InputError(
            f"{self.path}: frame {index} can no longer be read; leave the file alone during a run"
        )

    def _stop_decoding(self) -> None:
        self._decoder = iter(())
        self._next = -1
        self._decoded = {}
        self._deep_reader = None

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "_decoder": iter(()),
            "_next": -1,
            "_decoded": {},
            "_deep_reader": None,
        }

    def _is_as_counted(self, position: int, frame: Any) -> bool:
        if frame.is_corrupt or frame.pts != self._stamps[position]:
            return False
        if (colours := (frame.format.name, frame.colorspace)) != self._colours:
            check_colours(frame, self._transfer, self.files[0])
            self._colours = colours
        if _upright_size(frame) != self.size:
            warn(f"{self.path}: changes its size, so frames are resized to the first one's")
        return True

    def _count(self, path: Path) -> bool:
        """Learn the frames and their times from the packets. Return False if only `_scan` can tell."""
        with open_container(self.files[0]) as container:
            stream = video_stream(container, path)
            shown = shown_packets(container, stream)
            stamps: list[Any] = [packet.stamp for packet in shown]
            first = [frame for _, frame in islice(_frames(path, self._version, stamps, 0, 0), _TRIED_FRAMES)]
            is_regular = len(set(stamps)) == len(stamps) > _TRIED_FRAMES
            if not is_regular or [frame.pts for frame in first] != stamps[:_TRIED_FRAMES]:
                return False
            if _counts(first[0]) is not None:  # Its range is that of all frames.
                return False
            self._transfer = stream.codec_context.color_trc
            self._colours = first[0].format.name, first[0].colorspace
            check_colours(first[0], self._transfer, path)
            self._stamps = stamps
            self._keys += [index for index, packet in enumerate(shown) if packet.is_key]
            self._note_tags(container, stream, first[0])
            self._set_size([_upright_size(first[0])], path)
            self._set_times(stream, shown[-1].duration)
            self._set_aspect(stream, _orientation(first[0])[0])
        return True

    def _scan(self, path: Path) -> None:
        with open_container(self.files[0]) as container:
            stream = video_stream(container, path)
            sizes: list[tuple[int, int]] = []
            durations: dict[int | None, int | None] = {}
            checked = None
            damaged = []
            ranges = []
            turned = False
            for packet in container.demux(stream):
                durations[packet.pts] = packet.duration
                frames = _decoded(packet)
                if frames is None or packet.is_corrupt or any(frame.is_corrupt for frame in frames):
                    damaged.append(len(sizes))
                for frame in frames or ():
                    if (colours := (frame.format.name, frame.colorspace)) != checked:
                        check_colours(frame, stream.codec_context.color_trc, path)
                        checked = colours
                    if not sizes:
                        self._note_tags(container, stream, frame)
                    if frame.key_frame:
                        self._keys.append(len(sizes))
                    if (counts := _counts(frame)) is not None:
                        ranges.append(range_of(counts[::2, ::2]))
                    turned = _orientation(frame)[0]
                    sizes.append(_upright_size(frame))
                    self._stamps.append(frame.pts)
            if sizes:
                _warn_of_damage(damaged, len(sizes), container.format.name, path)
                self._set_size(sizes, path)
                self._set_times(stream, durations.get(self._stamps[-1]))
                self._set_aspect(stream, turned)
                self.levels = levels_for(ranges, np.dtype(np.uint16)) if ranges else None

    def _note_tags(self, container: Any, stream: Any, frame: Any) -> None:
        self._stated_rate = stream.guessed_rate
        self._is_interlaced = bool(frame.interlaced_frame)
        self._may_have_alpha = may_have_alpha(frame)
        profile = frame.side_data.get("ICC_PROFILE")
        self._colour_tags = colour_tags(frame, stream.codec_context)._replace(
            icc_profile=None if profile is None else rgb_profile(bytes(profile))
        )
        self._hides_alpha = any(key.lower() == "alpha_mode" for key in stream.metadata)
        places = [stream, container, *container.streams]
        stated = (
            text for place in places for key, text in place.metadata.items() if key.lower() == "timecode"
        )
        self._timecode = next(stated, "")

    def _set_size(self, sizes: list[tuple[int, int]], path: Path) -> None:
        self.size = height, width = sizes[0]
        for size in set(sizes):
            check_size(*size, path)
        if changed := next((index for index, size in enumerate(sizes) if size != self.size), 0):
            warn(
                f"{path}: changes its size to {sizes[changed][1]}x{sizes[changed][0]} at frame {changed}, "
                f"so frames are resized to the first one's {width}x{height}"
            )

    def _set_aspect(self, stream: Any, turned: bool) -> None:
        aspect = Fraction(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1)
        self.pixel_aspect = 1 / aspect if turned else aspect

    def _set_times(self, stream: Any, last_duration: int | None) -> None:
        step = 1 / Fraction(stream.guessed_rate or DEFAULT_FRAME_RATE)
        stamps = [stamp for stamp in self._stamps if stamp is not None]
        if len(stamps) == len(self._stamps) and all(a < b for a, b in pairwise(stamps)):
            times = [(stamp - stamps[0]) * stream.time_base for stamp in stamps]
            self.times = [*times, times[-1] + (last_duration * stream.time_base if last_duration else step)]
        else:  # Without ordered stamps there is no seeking either.
            self.times = [index * step for index in range(len(self._stamps) + 1)]
            self._keys = [0]


def _decoded(packet: Any) -> list[Any] | None:
    """Decode a packet's frames. Return None if it is too damaged, as a player would skip it."""
    try:
        return list(packet.decode())
    except av.InvalidDataError:
        return None


def _warn_of_damage(damaged: list[int], count: int, container: str, path: Path) -> None:
    """Warn of damaged frames. Damage at the very end is a truncation, and raises OSError."""
    if not damaged:
        return
    is_whole = container == "mpegts" and any(path.stat().st_size % packet == 0 for packet in (188, 192))
    if is_cut_off(path) or (damaged[-1] >= count - 1 and not is_whole):
        raise OSError(0, "corrupt data")
    warn(
        f"{path}: is damaged near frame {min(damaged[0], count - 1)}, so its {count} frames are read as a "
        "player shows them; check the masks there"
    )


def open_container(file: Path | DetachedFile) -> Any:
    """Open a container that may open no other file or address."""
    options = {"protocol_whitelist": "file", "max_pixels": str(MOST_PIXELS)}
    return av.open(
        f"file:{file}" if isinstance(file, Path) else file, options=options, metadata_errors="ignore"
    )


def video_stream(container: Any, name: object) -> Any:
    """Return the largest video stream that is not cover art."""
    if container.format.name in _NOT_VIDEO:
        raise InputError(f"{name}: is not a video but text; give a video or a folder of frames")
    streams = [stream for stream in container.streams.video if stream.codec_context and not _is_cover(stream)]
    if not streams:
        raise InputError(
            f"{name}: has no video stream that can be decoded; give a video or a folder of frames"
        )
    stream = max(streams, key=lambda stream: stream.width * stream.height)
    check_size(max(1, stream.height), max(1, stream.width), name)
    return stream


def _is_cover(stream: Any) -> bool:
    if hasattr(stream, "disposition"):
        return bool(stream.disposition & av.stream.Disposition.attached_pic)
    # PyAV before 14.1 hides that flag. A cover has no rate, and FFmpeg guesses that of its 90 kHz clock.
    return not stream.average_rate and stream.base_rate == 90_000


def _frames(
    path: Path, version: tuple[int, int], stamps: list[int | None], key: int, earlier: int
) -> Iterator[tuple[int, Any]]:
    """Yield each frame and its index, from the key frame `key` on.

    Seeking may land past `key`, as in a transport stream. Then the `earlier` key frame is tried, and at
    last the video's start.
    """
    for sought in dict.fromkeys((key, earlier, 0)):
        start = key if sought else 0
        with open_container(DetachedFile(path, version)) as container:
            stream = video_stream(container, path)
            stream.codec_context.thread_count = 1
            if start:
                container.seek(stamps[sought], stream=stream)
            position = start
            for frame in (frame for packet in container.demux(stream) for frame in _decoded(packet) or ()):
                if start and position == start and frame.pts != stamps[start]:
                    if frame.pts is None or frame.pts > stamps[start]:
                        break
                    continue
                yield position, frame
                position += 1
            if position > start:
                return


def _orientation(frame: Any) -> tuple[bool, bool, bool]:
    """Return whether the display matrix transposes the frame, reverses its rows, and its columns."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, False, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return (True, b < 0, c < 0) if abs(b) > abs(a) else (False, d < 0, a < 0)


def _upright_size(frame: Any) -> tuple[int, int]:
    return (frame.width, frame.height) if _orientation(frame)[0] else (frame.height, frame.width)


def _counts(frame: Any) -> np.ndarray | None:
    """Return a frame of 16-bit grey, as scientific cameras record it, as (H, W) uint16; else None."""
    if (order := {"gray16le": "<u2", "gray16be": ">u2"}.get(frame.format.name)) is None:
        return None
    return np.frombuffer(frame.planes[0], order).reshape(frame.height, -1)[:, : frame.width]


def _picture(frame: Any, size: tuple[int, int], levels: Levels | None, *, deep: bool = False) -> np.ndarray:
    """Return a frame as upright (H, W, 3) uint8, or uint16 if `deep`."""
    counts = None if levels is None else _counts(frame)
    if counts is None:
        pixels = to_deep_rgb(frame) if deep else to_rgb(frame)
    else:
        pixels = array_to_deep_rgb(counts, levels) if deep else array_to_rgb(counts, "the frame", levels)
    return _upright(pixels, frame, size)


def _upright(pixels: np.ndarray, frame: Any, size: tuple[int, int]) -> np.ndarray:
    """Turn the (H, W, C) pixels of `frame` as its display matrix says, and bring them to `size`."""
    transpose, rows, columns = _orientation(frame)
    pixels = pixels.transpose(1, 0, 2) if transpose else pixels
    pixels = np.array(pixels[:: -1 if rows else 1, :: -1 if columns else 1], order="C")
    return pixels if pixels.shape[:2] == size else cv2.resize(pixels, size[::-1])
