"""The colour tags and the timecode of a source, which exports carry over."""

from typing import NamedTuple

from stv_torch.io.video.timecodes import Timecode

# Primaries, curves and matrices go by their numbers in ITU-T H.273, which are FFmpeg's and PNG's too.
BT709 = 1
BT2020 = 9
PQ = 16
HLG = 18
# The luma's shares of red and of blue, for each matrix that is a plain weighted sum.
LUMA_WEIGHTS = {
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),  # FCC
    5: (0.299, 0.114),  # BT.601 for PAL
    6: (0.299, 0.114),  # BT.601 for NTSC
    7: (0.212, 0.087),  # SMPTE 240M
    BT2020: (0.2627, 0.0593),
}


class Tags(NamedTuple):
    """The colour space, depth and timecode of a video. Colours that a source does not state are BT.709's."""

    primaries: int = BT709
    curve: int = BT709
    is_deep: bool = False  # whether the source has more than 8 bits
    timecode: Timecode | None = None  # of the first frame
    icc_profile: bytes | None = None  # of the first frame; the pixels are not converted by it

    @property
    def is_hdr(self) -> bool:
        """Whether the transfer curve is one for high dynamic range."""
        return self.curve in (PQ, HLG)


def rgb_profile(profile: bytes | None) -> bytes | None:
    """Return an ICC profile if it describes RGB. A grey or CMYK profile does not fit the decoded frames."""
    return profile if profile and profile[16:20] == b"RGB " else None
