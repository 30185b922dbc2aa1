"""What the program prints. Results go to stdout and all else to stderr. Names stay plain text."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

    from stv_torch.run.frames import Run


def _plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def say(text: str) -> None:
    """Print one line of results."""
    print(_plain(text), flush=True)


def note(text: str) -> None:
    """Print one line of progress or warning."""
    print(_plain(text), file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Print aligned columns. They are never cut to the terminal's width, so that programs can read them."""
    lines = [
        list(header),
        *([cell if isinstance(cell, str) else f"{cell:.3f}" for cell in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        say(
            "  ".join(
                [
                    name.ljust(widths[0]),
                    *(cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)),
                ]
            )
        )


def advise(scores: "Tensor", run: "Run") -> None:
    """Say where objects are probably lost, and where a correction would help most."""
    from stv_torch.run.confidence import lost_spans

    ids = run.objects.ids
    numbers = run.video.numbers
    for name, lost in zip(ids, lost_spans(scores), strict=True):
        if spans := [numbers[span.start : span.stop] for span in lost]:
            shown = [f"{span[0]} to {span[-1]}" if len(span) > 1 else str(span[0]) for span in spans[:5]]
            more = f" and {sum(map(len, spans[5:]))} more" if spans[5:] else ""
            note(f"warning: object {name} is probably lost or hidden on frames {', '.join(shown)}{more}")
    if worst := run.frames_to_correct(scores, 3):
        advice = []
        for frame in worst:
            score = scores[numbers.index(frame), ids.index(frame.object_id)]
            advice.append(f"frame {frame} (object {frame.object_id}, confidence {score:.2f})")
        say(f"most worth correcting: {', '.join(advice)}")


def profile_table(seconds: Mapping[str, float], frames: float) -> None:
    """Print the milliseconds a frame by stage, slowest first. Decoding and flow overlap the rest."""
    stages = sorted(seconds.items(), key=lambda item: -item[1])
    table(("stage", "ms a frame"), ((stage, f"{1000 * spent / frames:.1f}") for stage, spent in stages))
