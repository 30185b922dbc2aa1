"""Folders of OpenEXR and DPX frames, as effects and grading work hands them on.

FFmpeg decodes the pixels. Their meaning, which it does not pass on, is read from the headers here. Light is
shown as a compositor's viewer shows it by default: in sRGB, with whatever is above white cut off.
"""

import functools
import struct
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import av
import numpy as np

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.images import array_to_rgb, oriented
from stv_torch.io.limits import check_size
from stv_torch.io.video.colours import to_deep_rgb
from stv_torch.io.video.frames import DEFAULT_FRAME_RATE, FrameFiles
from stv_torch.io.video.tags import Tags
from stv_torch.io.video.timecodes import Timecode

_SRGB = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, 0.3127, 0.3290)  # The x and y of red, green, blue and white.
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
# Kodak's Cineon curve: 10-bit codes of black and of white, and the codes to a tenfold of light.
_LOG_BLACK = 95
_LOG_WHITE = 685
_LOG_DECADE = 300
_LOG_TRANSFERS = (1, 3, 13)  # DPX's printing density, logarithmic and ADX.
_DPX_ORIENTATIONS = (1, 2, 4, 3, 5, 6, 8, 7)  # EXIF's number for each of DPX's.
_DPX_HEADER_BYTES = 2048
_MOST_ATTRIBUTE_BYTES = 2**24
_PICTURE_LAYERS = ("combined", "beauty", "rgba", "rgb")  # What renderers call the finished picture.


class _Header(NamedTuple):
    """What a plate says of itself."""

    codec: str
    size: Size  # upright
    is_deep: bool = True
    is_log: bool = False
    layer: str = ""  # of an OpenEXR file that has no plain R, G and B
    chromaticities: tuple[float, ...] = _SRGB
    orientation: int = 1  # as in EXIF
    pixel_aspect: float = 1
    rate: float = 0  # frames a second, if stated
    timecode: int | None = None  # packed as in SMPTE 12M


class PlateVideo(FrameFiles):
    """One OpenEXR or DPX file for each frame. Alpha is left aside: in a plate it is seldom the picture's."""

    def __init__(self, files: Sequence[Path], folder: Path | None = None, used: range | None = None) -> None:
        """Only the frames that will be `used` are checked."""
        super().__init__(files, folder)
        used = used or range(len(files))
        headers = [_read_header(files[index]) for index in used]
        self._check_sizes([header.size for header in headers], [files[index] for index in used])
        header = headers[0]
        rate = _exact_rate(header.rate)
        timecode = _unpacked_timecode(header.timecode, rate)
        self.times = [index / rate for index in range(len(files) + 1)]
        self.pixel_aspect = Fraction(header.pixel_aspect).limit_denominator(1000)
        self.tags = Tags(is_deep=header.is_deep, timecode=timecode and timecode.after(-used.start / rate))
        self._decode(used.start)

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(self._decode_deep(index), self.files[index])

    def _decode_deep(self, index: int) -> np.ndarray:
        path = self.files[index]
        header = _read_header(path)
        decoder = av.CodecContext.create(header.codec, "r")
        decoder.thread_count = 1
        decoder.options = {"layer": header.layer} if header.layer else {}
        try:
            frame = decoder.decode(av.Packet(path.read_bytes()))[0]  # type: ignore[attr-defined]
        except (av.FFmpegError, IndexError) as error:
            raise InputError(
                f"{path}: is damaged, or of a kind that cannot be decoded ({error}); "
                "write it again as RGB, in OpenEXR with ZIP or PIZ compression"
            ) from None
        if header.codec == "exr":
            return _shown(_to_srgb_primaries(_light_of(frame), header.chromaticities))
        codes = to_deep_rgb(frame)
        return oriented(_log_table()[codes] if header.is_log else codes, header.orientation)


def _light_of(frame: Any) -> np.ndarray:
    """(H, W, 3) float32 from planes of halves or floats. PyAV itself converts few of those."""
    channels = []
    for component in frame.format.components[: 3 if frame.format.is_rgb else 1]:
        kind = "u" if "f" not in frame.format.name else "f"
        plane = np.frombuffer(frame.planes[component.plane], f"<{kind}{component.bits // 8}")
        sharers = sum(other.plane == component.plane for other in frame.format.components)
        place = component.index if sharers > 1 else 0
        values = plane.reshape(frame.height, -1)[:, place::sharers][:, : frame.width]
        channels.append(values / 65535 if kind == "u" else values)
    light = np.nan_to_num(np.dstack(channels).astype(np.float32), posinf=1, neginf=0)
    return np.broadcast_to(light, (*light.shape[:2], 3))


def _to_srgb_primaries(light: np.ndarray, chromaticities: tuple[float, ...]) -> np.ndarray:
    """(H, W, 3) light in other primaries, such as those of ACES. Its white becomes sRGB's white."""
    if np.allclose(chromaticities, _SRGB, atol=1e-3):
        return light
    matrix = np.linalg.solve(_to_cones(_SRGB), _to_cones(chromaticities))
    return light @ matrix.T.astype(np.float32)


def _to_cones(chromaticities: tuple[float, ...]) -> np.ndarray:
    """The (3, 3) matrix from RGB to Bradford's cone responses, scaled so that white gives ones."""
    x, y = np.reshape(chromaticities, (4, 2)).T
    cones = _BRADFORD @ np.stack([x, y, 1 - x - y])
    primaries = cones[:, :3] / cones[:, 3:]
    return primaries * np.linalg.solve(primaries, np.ones(3))


def _shown(light: np.ndarray) -> np.ndarray:
    """Linear light, with white at 1, as uint16 on the curve of sRGB."""
    light = light.clip(0, 1)
    values = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.rint(values * 65535).astype(np.uint16)


@functools.cache
def _log_table() -> np.ndarray:
    """What is shown for each 16-bit value of a log plate."""
    black = 10 ** ((_LOG_BLACK - _LOG_WHITE) / _LOG_DECADE)
    light = 10 ** ((np.linspace(0, 1023, 65536) - _LOG_WHITE) / _LOG_DECADE)
    return _shown((light - black) / (1 - black))


def _read_header(path: Path) -> _Header:
    try:
        with path.open("rb") as file:
            magic = file.read(4)
            if magic not in (b"v/1\x01", b"SDPX", b"XPDS"):
                raise InputError(f"{path}: is no OpenEXR or DPX file; keep frames of one format in a folder")
            read = _exr_header if magic == b"v/1\x01" else _dpx_header
            header = read(file, path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except (LookupError, ValueError, struct.error):
        raise InputError(f"{path}: is truncated or damaged; write the file again") from None
    check_size(*header.size, path)
    return header if 0.1 < header.pixel_aspect < 10 else header._replace(pixel_aspect=1)


def _dpx_header(file: BinaryIO, path: Path) -> _Header:
    """By the offsets of SMPTE 268M. A field that is not stated has all its bits set."""
    file.seek(0)
    content = file.read(_DPX_HEADER_BYTES)
    order = ">" if content.startswith(b"SDPX") else "<"

    def field(kind: str, offset: int) -> tuple:
        return struct.unpack_from(order + kind, content, offset)

    start = field("I", 4)[0]
    if path.stat().st_size < field("I", 16)[0] < 2**32 - 1:
        raise ValueError("shorter than stated")
    turn = field("H", 768)[0]
    orientation = _DPX_ORIENTATIONS[turn] if turn < len(_DPX_ORIENTATIONS) else 1
    width, height = field("2I", 772)
    across, down = field("2I", 1628)
    header = _Header(
        "dpx",
        (width, height) if orientation >= 5 else (height, width),
        is_deep=content[803] > 8,
        is_log=content[801] in _LOG_TRANSFERS,
        orientation=orientation,
        pixel_aspect=across / down if down else 1,
    )
    if start < _DPX_HEADER_BYTES:  # It has no film and television headers.
        return header
    rates = [rate for rate in field("f", 1724) + field("f", 1940) if rate > 0]
    return header._replace(rate=rates[0] if rates else 0, timecode=field("I", 1920)[0])


def _exr_header(file: BinaryIO, path: Path) -> _Header:
    """After the version come attributes, each a name, a type, a length and a value."""
    is_single_part = not int.from_bytes(file.read(4), "little") & 0x1000
    attributes = {}
    while name := _word(file):
        _word(file)
        (length,) = struct.unpack("<I", file.read(4))
        attributes[name] = file.read(min(length, _MOST_ATTRIBUTE_BYTES))
    if is_single_part and "tiles" not in attributes:
        _check_last_block(file, path)

    def values(kind: str, name: str, default: tuple) -> tuple:
        return struct.unpack_from("<" + kind, attributes[name]) if name in attributes else default

    left, top, right, bottom = struct.unpack("<4i", attributes["displayWindow"])
    frames, seconds = values("iI", "framesPerSecond", (0, 1))
    chromaticities = values("8f", "chromaticities", _SRGB)
    _to_cones(chromaticities)  # It raises a ValueError for primaries that span no colours.
    return _Header(
        "exr",
        (bottom - top + 1, right - left + 1),
        layer=_picture_layer(attributes["channels"], path),
        chromaticities=chromaticities,
        pixel_aspect=values("f", "pixelAspectRatio", (1,))[0],
        rate=frames / seconds if seconds else 0,
        timecode=values("I", "timeCode", (None,))[0],
    )


def _word(file: BinaryIO) -> str:
    """Text up to a zero byte."""
    letters = bytearray()
    while (letter := file.read(1)) != b"\0":
        if not letter or len(letters) > 255:
            raise ValueError("a name does not end")
        letters += letter
    return letters.decode(errors="replace")


def _check_last_block(file: BinaryIO, path: Path) -> None:
    """FFmpeg would fill the missing rows of a file that is cut off with black, and not say so."""
    here = file.tell()
    offsets = [struct.unpack("<Q", file.read(8))[0]]
    end = offsets[0]
    while (here := here + 8) < end:  # The table of the blocks' offsets ends where the first block begins.
        offsets += struct.unpack("<Q", file.read(8))
        end = min(end, offsets[-1])
    file.seek(min(max(offsets), path.stat().st_size))
    _, length = struct.unpack("<iI", file.read(8))
    if not end or file.tell() + length > path.stat().st_size:
        raise ValueError("cut off")


def _picture_layer(channels: bytes, path: Path) -> str:
    """The layer that has the picture, from a list in which each channel's name has 16 bytes after it."""
    names = []
    while channels[0]:
        name, _, rest = channels.partition(b"\0")
        names.append(name.decode(errors="replace"))
        channels = rest[16:]
    layers = [name[:-2] for name in names if name.upper() in ("R", "Y") or name.upper().endswith(".R")]
    pictures = [layer for layer in layers if layer.rpartition(".")[2].lower() in _PICTURE_LAYERS]
    if "" in layers:
        return ""
    if not pictures and len(layers) != 1:
        raise InputError(
            f"{path}: its channels {', '.join(names[:8])} do not show which is the picture; write R, G and B"
        )
    return (pictures or layers)[0]


def _exact_rate(stated: float) -> Fraction:
    """Frames a second. 23.976 stands for 24000/1001."""
    if not 1 <= stated <= 1000:
        return Fraction(DEFAULT_FRAME_RATE)
    ntsc = Fraction(round(stated) * 1000, 1001)
    return ntsc if abs(stated - ntsc) < 0.005 < abs(stated - round(stated)) else Fraction(f"{stated:.3f}")


def _unpacked_timecode(packed: int | None, rate: Fraction) -> Timecode | None:
    """Hours, minutes, seconds and frames are a byte each, in decimal digits, with flags in spare bits."""
    if packed is None or packed == 2**32 - 1:
        return None
    digits = f"{packed & 0x3F7F7F3F:08x}"
    mark = ";" if packed & 0x40 else ":"
    return Timecode.parse(f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{mark}{digits[6:]}", rate)
