"""One self-contained HTML page of a benchmark: scores, J over time, and the worst frames."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from stv_torch.evaluation.datasets import Clip, read_ids
from stv_torch.evaluation.pages import figure, page
from stv_torch.evaluation.scoring import COLUMNS, ClipScores, rows
from stv_torch.io.atomic import write_text
from stv_torch.io.images import image_to_rgb, list_images, open_image, upright
from stv_torch.io.palette import tinted

_WORST_FRAMES = 2
_PICTURED_CLIPS = 40
_CURVES = ("#1f77b4", "#d62728", "#2ca02c", "#9467bd", "#ff7f0e", "#17becf", "#8c564b")
_VERDICTS = np.resize(np.array([[0, 0, 0], [255, 30, 30], [30, 90, 255], [40, 255, 40]], np.uint8), (256, 3))


def write_report(
    path: Path, title: str, clips: Sequence[Clip], scores: Sequence[ClipScores], results: Path
) -> None:
    """Write the page. Clips come worst first."""
    head = "".join(f"<th>{name}</th>" for name in ("sequence", *COLUMNS))
    body = "".join(
        f"<tr><td>{escape(row.name)}</td>{''.join(f'<td>{x:.3f}</td>' for x in (*row.j, *row.f))}</tr>"
        for row in rows(scores)
    )
    failures = "".join(
        f'<p class="failed">{escape(f"{s.name} failed: {s.failure}")}</p>' for s in scores if s.failure
    )
    scored = [pair for pair in zip(clips, scores, strict=True) if pair[1].objects]
    scored.sort(key=lambda pair: rows([pair[1]])[-1].j.mean)
    sections = "".join(
        f"<section><h3>{escape(clip.name)}</h3><div>{_curves(clip, score)}"
        f"{_worst_frames(clip, score, results) if rank < _PICTURED_CLIPS else ''}</div></section>"
        for rank, (clip, score) in enumerate(scored)
    )
    content = (
        f'{failures}<table class="totalled"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
        "<h2>Sequences, worst first</h2><p>Green is right, red is wrongly taken, and blue is missed.</p>"
    )
    write_text(path, page(title, content + sections))


def _curves(clip: Clip, scores: ClipScores) -> str:
    numbers = {stem: number for number, stem in enumerate(clip.stems)}
    parts = [
        f'<path d="M28 {y}H350" stroke="#ddd"/><text x="2" y="{y + 4}">{value}</text>'
        for value, y in (("1.0", 10), ("0.5", 95), ("0.0", 180))
    ]
    for place, (name, track) in enumerate(scores.objects.items()):
        points = " ".join(
            f"{28 + 322 * numbers[stem] / len(numbers):.1f},{180 - 170 * j:.1f}"
            for stem, j in zip(track.stems, track.j, strict=True)
        )
        style = f'fill="none" stroke-width="1.5" stroke="{_CURVES[place % len(_CURVES)]}"'
        parts.append(f'<polyline points="{points}" {style}><title>object {name}</title></polyline>')
    caption = f"J of each object over {len(numbers)} frames"
    drawing = f'<svg viewBox="0 0 352 198">{"".join(parts)}</svg>'
    return f"<figure>{drawing}<figcaption>{caption}</figcaption></figure>"


def _worst_frames(clip: Clip, scores: ClipScores, results: Path) -> str:
    by_frame: dict[str, list[float]] = {}
    for track in scores.objects.values():
        for stem, j in zip(track.stems, track.j, strict=True):
            by_frame.setdefault(stem, []).append(j)
    files = {path.stem: path for path in list_images(clip.frames)}
    figures = []
    for stem in sorted(by_frame, key=lambda stem: float(np.mean(by_frame[stem])))[:_WORST_FRAMES]:
        found = read_ids(results / clip.name / f"{stem}.png", False).ids
        truth = clip.truth(stem).ids
        verdicts = np.where(found > 0, np.where(found == truth, 3, 1), 2 * (truth > 0))
        with open_image(files[stem]) as image:
            pixels = tinted(image_to_rgb(upright(image), files[stem]), verdicts, _VERDICTS)
        figures.append(figure(pixels, f"frame {stem}, J {np.mean(by_frame[stem]):.3f}"))
    return "".join(figures)
