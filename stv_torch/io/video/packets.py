"""A video file's frames and their times, found without decoding any."""

from typing import Any, NamedTuple

import numpy as np

# In these containers and codecs, a packet is one frame and states its time.
_CONTAINERS = {"mov", "matroska", "mpegts", "mxf", "avi"}
_CODECS = {
    "h264",
    "hevc",
    "vp9",
    "av1",
    "libdav1d",
    "mpeg4",
    "mpeg2video",
    "prores",
    "mjpeg",
    "dnxhd",
    "ffv1",
}
_PLACEHOLDER_BYTES = 20  # In an AVI file, so small a packet may stand for a frame that was left out.


class Shown(NamedTuple):
    """The packet of a frame that a player shows. Times are in the stream's time base."""

    stamp: int
    is_key: bool
    duration: int | None


def shown_packets(container: Any, stream: Any) -> list[Shown]:
    """List the packets in the order of display. Return an empty list if only decoding can tell."""
    kind = container.format.name.split(",")[0]
    if kind not in _CONTAINERS or stream.codec_context.name not in _CODECS:
        return []
    if kind == "mov" and hasattr(stream, "index_entries"):  # Older versions of PyAV hide the index.
        if shown := _from_index(container, stream):
            return shown
        container.seek(-(2**62), stream=stream)
    return _from_packets(container, stream, _PLACEHOLDER_BYTES if kind == "avi" else 0)


def _from_packets(container: Any, stream: Any, least_bytes: int = 0) -> list[Shown]:
    """List the shown packets from the container's position to its end."""
    shown = []
    for packet in container.demux(stream):
        if packet.size and (packet.pts is None or packet.is_corrupt or packet.size < least_bytes):
            return []
        if packet.size and not packet.is_discard:  # A trimmed file holds frames that it hides.
            shown.append(Shown(packet.pts, packet.is_keyframe, packet.duration))
    return sorted(shown, key=lambda packet: packet.stamp)


def _from_index(container: Any, stream: Any) -> list[Shown]:
    """List the packets from an MP4's index, without reading the file. The frame rate must be steady.

    The index has the times of decoding, not of display. If those are evenly spaced, so are these, as
    the packets at the file's end must confirm.
    """
    entries = [(entry.timestamp, entry.is_keyframe, entry.is_discard) for entry in stream.index_entries]
    if len(entries) < 2 or stream.start_time is None:
        return []
    times, are_keys, are_hidden = np.array(entries).T
    steps = np.unique(np.diff(times)).tolist()
    if len(steps) != 1 or are_hidden.any():
        return []
    stamps = [stream.start_time + index * steps[0] for index in range(len(entries))]
    container.seek(stamps[-1], stream=stream)
    ending = _from_packets(container, stream)
    if not ending or [packet.stamp for packet in ending] != stamps[-len(ending) :]:
        return []
    durations = [steps[0]] * (len(stamps) - 1) + [ending[-1].duration]
    return list(map(Shown, stamps, map(bool, are_keys), durations))
