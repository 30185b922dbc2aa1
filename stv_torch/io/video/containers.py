"""Detecting truncated video files. FFmpeg takes the cut for the end of the video."""

from pathlib import Path
from typing import BinaryIO


def is_cut_off(path: Path) -> bool:
    """Return whether an MP4, MOV, MKV, WebM, AVI or GIF file is shorter than its container says."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(12)
            if head[4:8] in (b"ftyp", b"moov", b"wide", b"mdat"):
                return _boxes_end(file, size) > size
            if head[:4] == b"\x1aE\xdf\xa3":
                return _segment_end(file) > size
            if head[:4] == b"RIFF":  # A file that was streamed has no length.
                return size < int.from_bytes(head[4:8], "little") + 7 < 2**32 - 1
            if head[:4] == b"GIF8":
                file.seek(max(0, size - 64))
                return b"\x00;" not in file.read()
    except OSError:
        pass
    return False


def _boxes_end(file: BinaryIO, size: int) -> int:
    end = 0
    while end + 8 <= size:
        file.seek(end)
        head = file.read(16)
        length = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4], "big")
        # Phones append data of their own, which is no box.
        if length < 8 or (end + length > size and head[4:8] not in (b"mdat", b"moov", b"moof")):
            break
        end += length
    return end


def _segment_end(file: BinaryIO) -> int:
    end = 0
    for _ in ("header", "segment"):
        file.seek(end + 4)
        head = file.read(8)
        width = 9 - head[0].bit_length() if head else 9
        unknown = 2 ** (7 * width) - 1
        length = int.from_bytes(head[:width], "big") & unknown
        if width > 8 or length == unknown:
            return 0
        end += 4 + width + length
    return end
