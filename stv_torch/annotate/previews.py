"""Frames as JPEG, and their mattes, from a reader of their own and within a bounded time."""

import threading
import time
from collections import OrderedDict
from typing import NamedTuple

import numpy as np
import torch

from stv_torch.core.devices import own_modes
from stv_torch.core.opencv import cv2
from stv_torch.io.video.frames import Video
from stv_torch.matting import pull_matte

_SIDE = 960
_KEPT_BYTES = 48 * 2**20
_PATIENCE = 0.05  # Seconds, after which the nearest frame at hand is the answer.
_LONGER = 8  # times that, for a frame that is asked for again: the pointer has come to rest.
_STRIDE = 6  # On the way to a frame, every so many are kept.
_STEPS_BACK = 24  # Whoever steps back will do so again, so that many frames are kept.


class Picture(NamedTuple):
    """An answer, which may be of another frame than was asked for."""

    frame: int
    is_sharp: bool  # at full size
    jpeg: bytes


class Previews:
    """A frame may lie hundreds after its key frame. Each request goes a part of that way.

    So no request waits long for an earlier one, and the page asks again until it has the frame it wants.
    """

    def __init__(self, video: Video) -> None:
        self._video = video.for_browsing()
        self._scale = min(1, _SIDE / max(video.size))
        self._kept: OrderedDict[int, bytes] = OrderedDict()
        self._bytes = 0
        self._wanted = 0
        self._keep_from = 0
        self._lock = threading.Lock()

    def towards(self, frame: int, sharp: bool) -> Picture:
        """That frame, small or `sharp`, or else the nearest small one."""
        with self._lock:
            deadline = time.monotonic() + _PATIENCE * (_LONGER if frame == self._wanted else 1)
            if frame != self._wanted:
                self._keep_from = frame - _STEPS_BACK * (0 < self._wanted - frame <= 2)
                self._wanted = frame
            sharp = sharp and self._scale < 1
            while sharp or frame not in self._kept:
                pixels = self._video.read(step := self._next_step(frame))
                self._keep(step, pixels)
                if sharp and step == frame:
                    return Picture(frame, True, _jpeg(pixels, 94))
                if time.monotonic() > deadline:
                    break
            nearest = min(self._kept, key=lambda kept: abs(kept - frame))
            self._kept.move_to_end(nearest)
            return Picture(nearest, self._scale == 1, self._kept[nearest])

    def matte(self, frame: int, mask: np.ndarray, grow: float, feather: float, *, cut_out: bool) -> bytes:
        """A PNG of the matte of an (H, W) bool mask, or of its cut-out, as an export makes them."""
        with self._lock:
            picture = torch.from_numpy(self._video.read(frame)).permute(2, 0, 1)
        with own_modes(picture.device):
            matte = pull_matte(picture, torch.from_numpy(mask), grow=grow, feather=feather)
            planes = matte.alpha[None]
            if cut_out:  # OpenCV takes blue first. Black where nothing shows makes the file small.
                planes = torch.cat([matte.foreground().flip(0) * (planes > 0), planes])
            pixels = (planes * 255).round_().byte().permute(1, 2, 0).contiguous().numpy()
        return cv2.imencode(".png", pixels, [cv2.IMWRITE_PNG_COMPRESSION, 1])[1].tobytes()

    def _next_step(self, frame: int) -> int:
        start = self._video.start_for(frame)
        return max(start, min(start + -start % _STRIDE, self._keep_from))

    def _keep(self, frame: int, pixels: np.ndarray) -> None:
        if frame in self._kept:
            return
        if self._scale < 1:
            height, width = (max(1, round(side * self._scale)) for side in self._video.size)
            pixels = cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)
        self._kept[frame] = _jpeg(pixels, 80 if self._scale < 1 else 94)
        self._bytes += len(self._kept[frame])
        while self._bytes > _KEPT_BYTES:
            self._bytes -= len(self._kept.popitem(last=False)[1])


def _jpeg(pixels: np.ndarray, quality: int) -> bytes:
    reordered = cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", reordered, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()
