"""FFmpeg's own programs, which make sources and judge exports independently of PyAV."""

import json
import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest

needs_ffmpeg = pytest.mark.skipif(
    not shutil.which("ffprobe") and not os.environ.get("CI"), reason="needs ffmpeg and ffprobe"
)


def ffmpeg(*arguments, pixels=None):
    """What it prints. Text is split into arguments. `pixels` (T, H, W, 3) are its first input."""
    words = [word for one in arguments for word in (shlex.split(one) if isinstance(one, str) else [str(one)])]
    if pixels is not None:
        layout = "rgb48le" if pixels.dtype == np.uint16 else "rgb24"
        size = f"{pixels.shape[2]}x{pixels.shape[1]}"
        words = ["-f", "rawvideo", "-pix_fmt", layout, "-s", size, "-i", "-", *words]
    content = b"" if pixels is None else pixels.tobytes()
    return subprocess.run(
        ["ffmpeg", "-v", "error", *words], input=content, stdout=subprocess.PIPE, check=True
    ).stdout


def probe(path):
    """A file's streams by their kind, and its first video frame."""
    command = ["ffprobe", "-v", "error", "-of", "json", "-show_streams", "-show_frames", str(path)]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    streams = {kind: [s for s in found["streams"] if s["codec_type"] == kind] for kind in ("video", "audio")}
    return streams, next(frame for frame in found["frames"] if frame["media_type"] == "video")
