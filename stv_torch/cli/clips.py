"""The commands that work on one clip."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stv_torch.cli import options
from stv_torch.cli.output import note, profile_table, say
from stv_torch.errors import InputError

if TYPE_CHECKING:
    from stv_torch.run.analysis import Analysis
    from stv_torch.run.results import FrameResult


def segment(
    video: options.Video,
    mask: Annotated[
        Path, Argument(metavar="MASK", help="The objects on one frame: an image, .npy or .json file.")
    ],
    output: options.Output,
    preset: options.Preset = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frame: options.Frame = 0,
    keyframe: Annotated[
        list[str] | None,
        Option(metavar="N[:ID]=MASK", help="One more mask; with ID, of that object alone. Repeatable."),
    ] = None,
    export: options.Export = None,
    saved: options.Saved = None,
    profile: options.Profile = False,
) -> None:
    """Write the masks of every frame."""
    masks = options.given_masks(mask, frame, keyframe)
    import torch

    from stv_torch.run.confidence import frames_to_correct
    from stv_torch.run.results import Stream

    analysis = _open(video, saved, preset, flow, flow_weights, device, profile=profile)
    stream, scores, start = analysis.stream(masks, progress=True), [], time.perf_counter()

    def frames() -> Iterator["FrameResult"]:
        note(analysis.summary)
        for result in stream:
            scores.append(result.confidence)
            yield result

    with analysis._footage.stopwatch("writing and the rest"):
        Stream(stream._run, frames()).save(output, options.formats(export))
    objects = ", ".join(map(str, stream.object_ids))
    say(f"{len(stream)} frames, objects {objects}, in {time.perf_counter() - start:.1f} s: {output}")
    if worst := frames_to_correct(torch.stack(scores), stream._run.keyframes, 3):
        say(
            "most worth correcting: "
            + ", ".join(f"frame {t} (confidence {scores[t].mean():.2f})" for t in worst)
        )
    if profile:
        profile_table(analysis._footage.stopwatch.seconds, len(stream))


def demo(output: options.Output = Path("stv-demo")) -> None:
    """Segment a clip composed from photographs, and score the result."""
    import numpy as np

    from stv_torch import api
    from stv_torch.demo import demo_clip
    from stv_torch.evaluation.metrics import region_similarity

    frames, truth = demo_clip()
    result = api.segment(frames, truth[0], progress=True)
    note(result.summary)
    result.save(output, ["indexed", "overlay"])
    pairs = list(zip(result.masks.cpu().numpy(), truth, strict=True))[1:-1]
    scores = [
        region_similarity(found == name, true == name) for found, true in pairs for name in result.object_ids
    ]
    say(f"J {np.mean(scores):.3f} on {len(frames)} frames; see {output / 'overlay.mp4'}")


def analyze(
    video: options.Video,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The file to write, such as clip.stv.")
    ],
    preset: options.Preset = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
) -> None:
    """Save all that does not depend on a mask, for segment to use."""
    from stv_torch.run.saving import check_destination

    analysis = _open(video, None, preset, flow, flow_weights, device, keep=True)
    check_destination(output, analysis._footage.video)
    note(analysis.summary)
    analysis._complete(progress=True).save(output)
    say(f"{len(analysis)} frames, {len(analysis.super_trajectories)} super-trajectories: {output}")


def refine(
    video: options.Video,
    masks: Annotated[
        Path, Argument(metavar="MASKS", help="A folder with a mask for each frame, or a .npy file.")
    ],
    output: options.Output,
    preset: options.Preset = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    export: options.Export = None,
    saved: options.Saved = None,
) -> None:
    """Make another model's masks consistent over time."""
    from stv_torch.run import refining

    analysis = _open(video, saved, preset, flow, flow_weights, device)
    stream = refining.refine(analysis._windows, masks, analysis.summary, progress=True)
    stream.save(output, options.formats(export))
    note(analysis.summary)
    say(f"{len(stream)} frames: {output}")


def inspect(
    video: options.Video,
    output: options.Output,
    mask: Annotated[
        Path | None, Argument(metavar="[MASK]", help="With it, each stage's probabilities too.")
    ] = None,
    at: Annotated[
        int | None, Option(metavar="N", help="The frame to draw. By default the middle one.")
    ] = None,
    preset: options.Preset = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frame: options.Frame = 0,
    saved: options.Saved = None,
) -> None:
    """Write a picture of each stage."""
    from stv_torch.cli.inspection import stage_pictures
    from stv_torch.io.exports.destination import Destination
    from stv_torch.run.prompts import frame_number

    analysis = _open(video, saved, preset, flow, flow_weights, device)
    index, source = (
        frame_number(len(analysis) // 2 if at is None else at, len(analysis)),
        analysis._footage.video,
    )
    pictures = {
        f"{name}.png": image for name, image in stage_pictures(analysis, mask and {frame: mask}, index)
    }
    inputs = [*source.files, *([mask] if mask else [])]
    destination = Destination(output, list(pictures), list(pictures), inputs, source.path)
    for name, image in pictures.items():
        destination.write_png(name, image)
    destination.commit()
    note(analysis.summary)
    say(f"frame {index}: {', '.join(pictures)} in {output}")


def _open(
    video: Path,
    saved: Path | None,
    preset: str | None,
    flow: str,
    flow_weights: Path | None,
    device: str | None,
    *,
    keep: bool = False,
    profile: bool = False,
) -> "Analysis":
    """A new analysis of a video, or a saved one, whose settings no option may contradict."""
    import zipfile

    from stv_torch.api import load
    from stv_torch.run.analysis import Analysis

    if saved is None and video.suffix != ".stv" and not (video.is_file() and zipfile.is_zipfile(video)):
        return Analysis._open(
            video, preset or "accurate", flow, flow_weights, device, keep=keep, exact_times=profile
        )
    analysis = load(saved or video, saved and video, device=device)
    if preset not in (None, analysis._preset.name) or flow not in ("auto", analysis._flow_name):
        raise InputError(f"{saved or video}: was made with {analysis.summary}; leave out --preset and --flow")
    return analysis
