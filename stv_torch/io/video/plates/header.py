"""The header fields that OpenEXR and DPX have in common."""

from fractions import Fraction
from typing import NamedTuple

from stv_torch.core.grids import Size
from stv_torch.io.video.frames import DEFAULT_FRAME_RATE
from stv_torch.io.video.timecodes import Timecode


class Header(NamedTuple):
    """A plate's header fields as the file has them. An undefined one may hold any value."""

    size: Size  # upright
    is_deep: bool
    stated_aspect: float
    stated_rate: float
    stated_timecode: str  # such as 01:02:03:04

    @property
    def pixel_aspect(self) -> Fraction:
        """A pixel's width over its height."""
        return Fraction(self.stated_aspect if 0.1 < self.stated_aspect < 10 else 1).limit_denominator(1000)

    @property
    def rate(self) -> Fraction:
        """Frames a second. 23.976 stands for 24000/1001."""
        stated = self.stated_rate
        if not 1 <= stated <= 1000:
            return Fraction(DEFAULT_FRAME_RATE)
        ntsc = Fraction(round(stated) * 1000, 1001)
        return ntsc if abs(stated - ntsc) < 0.005 < abs(stated - round(stated)) else Fraction(f"{stated:.3f}")

    @property
    def timecode(self) -> Timecode | None:
        """The file's timecode at its frame rate, or None."""
        return Timecode.parse(self.stated_timecode, self.rate)
