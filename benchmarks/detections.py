"""Measure the detector in the loop: ids under misses, late objects, and how much of a person is hidden."""

import statistics
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import typer

import stv_torch as stv
from benchmarks.common import Case, cases
from stv_torch.detection.detections import Detector
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.video.sources import open_video

DROPPED = 0.2  # The share of the boxes that the detector misses.
LATE = 12  # The detector does not see each clip's last object before this frame.
FOUND = 0.5  # A mask with this J shows an object.
FILL_TOLERANCE = 12  # Levels by which compression may move a filled pixel.

app = typer.Typer()


def true_boxes(case: Case) -> Detector:
    """Return a detector that gives the true boxes, with some missing, in any order and all of one class."""
    video = open_video(case.video)
    frames = {hash(video.read(frame).tobytes()): frame for frame in range(len(video))}
    keys = np.unique(case.truth)[1:]

    def detect(pixels: np.ndarray) -> list[list[int]]:
        frame = frames[hash(pixels.tobytes())]
        random = np.random.default_rng([frame, *case.name.encode()])
        boxes = []
        for key in random.permutation(keys):
            rows, columns = np.nonzero(case.truth[frame] == key)
            if random.random() >= DROPPED and len(rows) and (key != keys[-1] or frame >= LATE):
                boxes.append([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1])
        return boxes

    return detect


@app.command()
def misses(root: Path, split: str, preset: str = "accurate", every_clip: int = 1) -> None:
    """Print for each object how often its id changes, and the J of its best id over the whole clip."""
    switches, extra, late, js = 0, 0, [], []
    for case in list(cases(root, split))[::every_clip]:
        result = stv.segment(case.video, detector=true_boxes(case), preset=preset)
        masks = result.masks.cpu().numpy()
        keys = np.unique(case.truth)[1:]
        used = set()
        for key in keys:
            pairs = [(found, true == key) for found, true in zip(masks, case.truth, strict=True)]
            scores = np.array(
                [
                    [region_similarity(found == own, true) for own in result.object_ids]
                    for found, true in pairs
                    if true.any()
                ]
            )
            shown = [row.argmax() for row in scores if row.max() >= FOUND]
            changes = sum(first != second for first, second in pairwise(shown))
            best = scores.mean(0).argmax()
            used.add(best)
            switches += changes
            js.append(scores[:, best].mean())
            late += [js[-1] >= FOUND] * int(key == keys[-1])
            print(
                f"{case.name} object {key}: id {result.object_ids[best]}, J {js[-1]:.3f}, {changes} switches",
                flush=True,
            )
        extra += len(result.object_ids) - len(used)
    print(f"{len(js)} objects: J {statistics.mean(js):.3f}, {switches} id switches, {extra} extra objects")
    print(f"late objects found: {sum(late)} of {len(late)}")


@app.command()
def hidden(root: Path, output: Path, people: list[int]) -> None:
    """Print the share of the `people` of schoolgirls that the result in `output` hides."""
    (case,) = cases(root, "schoolgirls")
    result = stv.open_result(output)
    with tempfile.TemporaryDirectory() as folder:
        # It hides the same pixels as blur, in a way that can be told from the video.
        result.save(folder, "fill")
        video = open_video(Path(folder, "fill.mp4"))
        pixels = np.stack([video.read(frame) for frame in range(len(video))]).astype(int)
    truth = np.isin(case.truth, people)
    is_filled = np.abs(pixels - np.median(pixels[truth], 0)).max(3) <= FILL_TOLERANCE
    print(
        f"objects: {result.object_ids}; in their masks: {(result.masks.cpu().numpy() > 0)[truth].mean():.4f}"
    )
    print(
        f"hidden: {is_filled[truth].mean():.4f} of the people, and {is_filled[~truth].mean():.4f} of the rest"
    )


if __name__ == "__main__":
    app()
