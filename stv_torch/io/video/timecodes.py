"""SMPTE timecode, by which an editor lines a clip up with its source."""

import re
from fractions import Fraction
from typing import NamedTuple

_MINUTES_A_DAY = 24 * 60
_MOST_RATE = 255  # A QuickTime timecode track keeps the frames of a second in one byte.


def can_count(rate: Fraction) -> bool:
    """Return whether timecode can label the frames of a video at this rate."""
    return rate >= 1 and round(rate) <= _MOST_RATE


class Timecode(NamedTuple):
    """The label of one frame.

    Drop-frame timecode keeps up with the clock at 29.97 and 59.94 frames a second: it leaves out the
    first two or four labels of every minute but each tenth. It is written with a semicolon.

    >>> str(Timecode.parse("00:00:59;29", Fraction(30000, 1001)).after(Fraction(1001, 30000)))
    '00:01:00;02'
    """

    number: int  # of frames since 00:00:00:00
    rate: Fraction  # in frames a second
    drops_frames: bool = False

    @classmethod
    def parse(cls, text: str, rate: Fraction) -> "Timecode | None":
        """Parse a text such as "01:02:03:04". Return None if it is no timecode, or none fits the rate."""
        parts = re.fullmatch(r"(\d\d):(\d\d):(\d\d)([:;.,])(\d{1,3})", text.strip())
        if parts is None or not can_count(rate):
            return None
        zero = cls(0, rate, drops_frames=parts[4] != ":" and round(rate) % 30 == 0)
        minutes = 60 * int(parts[1]) + int(parts[2])
        labels = (60 * minutes + int(parts[3])) * round(rate) + int(parts[5])
        return zero._replace(number=labels - zero._dropped_in(minutes))

    def after(self, seconds: Fraction) -> "Timecode":
        """Return the timecode of the frame that is shown `seconds` later."""
        return self._replace(number=self.number + round(seconds * self.rate))

    def __str__(self) -> str:
        per_second = round(self.rate)
        count = self.number % self._frames_in(_MINUTES_A_DAY)
        minutes = 10 * (count // self._frames_in(10))
        while self._frames_in(minutes + 1) <= count:
            minutes += 1
        seconds, frames = divmod(count + self._dropped_in(minutes) - 60 * minutes * per_second, per_second)
        mark = ";" if self.drops_frames else ":"
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}{mark}{frames:02d}"

    def _dropped_in(self, minutes: int) -> int:
        """Count the labels that drop-frame timecode leaves out up to the start of this minute."""
        return round(self.rate) // 15 * (minutes - minutes // 10) if self.drops_frames else 0

    def _frames_in(self, minutes: int) -> int:
        """Count the frames before this minute begins."""
        return 60 * minutes * round(self.rate) - self._dropped_in(max(0, minutes - 1))
