"""Mattes against the true alpha of composed clips, and their cost.

The clips are made of scikit-image's photographs, so they are not real data.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
import typer
from skimage import data

import stv_torch as stv
from stv_torch.matting import pull_matte

FRAMES = 10
MARKED = (0, 5)  # The frames whose true mask is given.
HAIRS = {"hair": 700, "wisps": 200}
# The edge, the photographs of the object and of the background, and the object's step in pixels at 480p.
CLIPS = {
    "defocused cat": ("defocus", "chelsea", "rocket", (3, 1)),
    "defocused cup": ("defocus", "coffee", "hubble_deep_field", (0.3, 0)),
    "fast tissue": ("motion", "immunohistochemistry", "coffee", (14, 3)),
    "fast cup": ("motion", "coffee", "rocket", (10, -2)),
    "hairy cat": ("hair", "chelsea", "rocket", (3, 1)),
    "hairy tissue": ("hair", "immunohistochemistry", "astronaut", (0.3, 0)),
    "wispy cup": ("wisps", "coffee", "hubble_deep_field", (2, -1)),
}
OTHER_CLIPS = {  # Not used for tuning.
    "defocused face": ("defocus", "astronaut", "immunohistochemistry", (4, -1)),
    "fast cat": ("motion", "chelsea", "hubble_deep_field", (12, 2)),
    "hairy cup": ("hair", "coffee", "immunohistochemistry", (2, 1)),
    "hairy retina": ("hair", "retina", "rocket", (5, 0)),
    "wispy tissue": ("wisps", "immunohistochemistry", "rocket", (1, 1)),
}

app = typer.Typer(add_completion=False)


class Clip(NamedTuple):
    """(T, H, W, 3) uint8 frames, and the (T, H, W) alpha and (T, H, W, 3) colours of their object."""

    frames: np.ndarray
    alpha: np.ndarray
    colours: np.ndarray


def photograph(name: str, width: int, height: int) -> np.ndarray:
    return cv2.resize(getattr(data, name)(), (width, height), interpolation=cv2.INTER_CUBIC).astype(
        np.float32
    )


def silhouette(edge: str, side: int, scale: float, seed: int) -> np.ndarray:
    """(side, side) alpha of a blob, drawn four times as large so that hairs cover parts of pixels."""
    random = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    waves = sum(random.uniform(0.04, 0.1) * np.sin(k * angles + random.uniform(0, 6)) for k in (2, 3, 5))
    outline = 2 * side + (1.2 * side * (1 + waves))[:, None] * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    canvas = cv2.fillPoly(np.zeros((4 * side, 4 * side), np.uint8), [outline.astype(np.int32)], 255)
    for place in random.integers(len(angles), size=HAIRS.get(edge, 0)):
        headings = angles[place] + random.normal(0, 0.35) + random.normal(0, 0.12) * np.arange(6)
        steps = np.column_stack([np.cos(headings), np.sin(headings)]) * random.uniform(3, 14) * 4 * scale / 6
        hair = outline[place] + np.cumsum([-steps[0], *steps, steps[-1]], 0)
        cv2.polylines(canvas, [hair.astype(np.int32)], False, 255, round(2 * scale))
    return cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA) / np.float32(255)


def compose(
    edge: str, front: str, back: str, step: tuple[float, float], height: int = 480, zoom: float = 1
) -> Clip:
    """An object crosses a panning background, with a camera's noise."""
    scale = height / 480
    width = 2 * round(height * 8 / 9)
    side = round(360 * scale * zoom)
    alpha = silhouette(edge, side, scale, seed=len(front + back))
    layer = np.dstack([photograph(front, side, side) * alpha[..., None], alpha])
    if edge == "defocus":
        layer = cv2.GaussianBlur(layer, (0, 0), 2.5 * scale)
    backdrop = photograph(back, width + 2 * FRAMES, height)
    noise = np.random.default_rng(0)
    frames = []
    alphas = []
    colours = []
    for t in range(FRAMES):
        moments = t + (np.linspace(-0.5, 0.5, 15) if edge == "motion" else np.zeros(1))
        places = (np.array([360, 240]) - 180 * zoom + moments[:, None] * step) * scale
        shots = (cv2.warpAffine(layer, np.column_stack([np.eye(2), at]), (width, height)) for at in places)
        placed = sum(shots) / len(places)
        frame = placed[..., :3] + (1 - placed[..., 3:]) * backdrop[:, 2 * t : 2 * t + width]
        frames.append((frame + noise.normal(0, 1.5, frame.shape)).round().clip(0, 255).astype(np.uint8))
        alphas.append(placed[..., 3])
        colours.append((placed[..., :3] / np.maximum(placed[..., 3:], 1e-4)).clip(0, 255).astype(np.uint8))
    return Clip(np.stack(frames), np.stack(alphas), np.stack(colours))


def tracked(name: str, clip: Clip, cache: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The (T, H, W) masks of `accurate`, and the object's probability, which is the export `alpha`."""
    file = cache and cache / f"{name} {clip.alpha.shape[1]}.npz"
    if file and file.exists():
        with np.load(file) as saved:
            return saved["masks"], saved["probability"]
    result = stv.segment(clip.frames, {t: clip.alpha[t] > 0.5 for t in MARKED}, device="cpu")
    masks = result.masks.numpy() > 0
    probability = result.probabilities()[:, 1].numpy()
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(file, masks=masks, probability=probability)
    return masks, probability


def ours(frame: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    matte = pull_matte(torch.from_numpy(frame).permute(2, 0, 1), torch.from_numpy(mask))
    return matte.alpha.numpy(), 255 * matte.foreground().permute(1, 2, 0).numpy()


def closed_form(frame: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """pymatting, on a trimap that leaves a sixtieth of the frame's height open on each side of the edge."""
    from pymatting import estimate_alpha_cf, estimate_foreground_ml

    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * (len(mask) // 60) + 1,) * 2)
    trimap = (cv2.erode(mask.view(np.uint8), disc) + cv2.dilate(mask.view(np.uint8), disc)) / 2
    alpha = estimate_alpha_cf(frame / 255, trimap)
    return alpha, 255 * estimate_foreground_ml(frame / 255, alpha)


def errors(alpha: np.ndarray, colours: np.ndarray, clip: Clip) -> np.ndarray:
    """A frame's absolute error in pixels, that of its change to the next, and its edge's colour error."""
    error = alpha - clip.alpha
    is_edge = (clip.alpha > 0.1) & (clip.alpha < 0.9) & (alpha > 0.1)
    spill = np.abs(colours[is_edge] - clip.colours[is_edge].astype(float)).mean()
    return np.array(
        [np.abs(error).sum((1, 2)).mean(), np.abs(np.diff(error, axis=0)).sum((1, 2)).mean(), spill]
    )


@app.command()
def accuracy(height: int = 480, cache: Path | None = None, others: bool = False, peer: bool = True) -> None:
    """The errors of each method. `--cache` keeps the masks, and `--others` takes the clips not tuned on."""
    methods = {"matte": ours} | ({"pymatting": closed_form} if peer else {})
    table: dict[str, list[np.ndarray]] = {}
    print(f"{'':16}{'':12}{'error':>8}{'change':>8}{'colour':>8}")
    for name, recipe in (OTHER_CLIPS if others else CLIPS).items():
        clip = compose(*recipe, height)
        masks, probability = tracked(name, clip, cache)
        found = {"probability": errors(probability, clip.frames, clip)}
        for method, pull in methods.items():
            alphas, colours = zip(*map(pull, clip.frames, masks), strict=True)
            found[method] = errors(np.stack(alphas), np.stack(colours), clip)
        for method, row in found.items():
            table.setdefault(method, []).append(row)
            print(f"{name:16}{method:12}{row[0]:8.0f}{row[1]:8.0f}{row[2]:8.1f}", flush=True)
    for method, rows in table.items():
        mean = np.mean(rows, 0)
        shares = mean / np.mean(table["probability"], 0)
        print(f"{'mean':16}{method:12}{mean[0]:8.0f}{mean[1]:8.0f}{mean[2]:8.1f}   shares {shares.round(2)}")


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


@app.command()
def cost(zoom: float = 1) -> None:
    """CPU seconds for a 1080p frame: a matte with its colours, against `accurate` after its first frames.

    The object is half as high as the frame, times `--zoom`.
    """
    clip = compose(*CLIPS["hairy cat"], 1080, zoom)
    back_and_forth = np.concatenate([clip.frames, clip.frames[-2::-1], clip.frames[1:]])
    stream: Iterator[stv.FrameResult] = stv.stream(back_and_forth, clip.alpha[0] > 0.5, device="cpu")
    results = [next(stream) for _ in range(3)]
    later = len(back_and_forth) - len(results)
    tracking = cpu_seconds(lambda: results.extend(stream)) / later
    masks = [result.mask.numpy() > 0 for result in results]
    matting = cpu_seconds(lambda: [ours(*pair)[0].max() for pair in zip(back_and_forth, masks, strict=True)])
    matting /= len(masks)
    closed_form(clip.frames[0][::8, ::8], masks[0][::8, ::8].copy())  # Numba compiles it.
    peer = cpu_seconds(lambda: closed_form(clip.frames[1], masks[1]))
    print(
        f"accurate {tracking:.3f} s, matte {matting:.3f} s ({matting / tracking:.2f}), pymatting {peer:.1f} s"
    )


if __name__ == "__main__":
    app()
