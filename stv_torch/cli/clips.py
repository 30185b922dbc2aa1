"""The commands that work on one clip."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stv_torch.cli import options
from stv_torch.cli.output import note, profile_table, say
from stv_torch.cli.prompts import given_masks, with_prompts
from stv_torch.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from stv_torch.run.frames import FrameResult, Run
    from stv_torch.run.opening import OpenClip


def segment(
    video: options.Video,
    output: options.Output,
    mask: Annotated[
        Path | None,
        Argument(metavar="[MASK]", help="The objects: an image, .npy, .json or .txt file, or a folder."),
    ] = None,
    box: Annotated[
        list[str] | None,
        Option(metavar="[ID=]X0,Y0,X1,Y1[@N]", help="A box around an object, on frame N. Repeatable."),
    ] = None,
    point: Annotated[
        list[str] | None,
        Option(metavar="[ID=]X,Y[,0][@N]", help="A click on an object; with ,0 off it. Repeatable."),
    ] = None,
    preset: options.Preset = None,
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frames: options.Frames = None,
    frame: options.Frame = None,
    keyframe: Annotated[
        list[str] | None,
        Option(metavar="N[:ID]=MASK", help="One more mask; with ID, of that object alone. Repeatable."),
    ] = None,
    export: options.Export = None,
    grow: options.Grow = 0,
    feather: options.Feather = 0,
    saved: options.Saved = None,
    profile: options.Profile = False,
) -> None:
    """Write the masks of every frame."""
    import torch

    masks = given_masks(mask, frame, keyframe)
    clip = _open(video, saved, preset, backbone, flow, flow_weights, device, frames, profile=profile)
    masks = with_prompts(masks, clip.video.first if frame is None else frame, box or [], point or [])
    start = time.perf_counter()
    run, stream = clip.start(masks, progress=True)
    scores = []

    def results() -> Iterator["FrameResult"]:
        note(clip.summary)
        for result in stream:
            scores.append(result.confidence)
            yield result

    with clip.stopwatch("writing and the rest"):
        run.save(results(), output, options.formats(export), grow, feather)
    objects = ", ".join(map(str, run.objects.ids))
    say(f"{len(clip)} frames, objects {objects}, in {time.perf_counter() - start:.1f} s: {output}")
    _advise(torch.stack(scores), run)
    if profile:
        profile_table(clip.stopwatch.seconds, len(clip))


def _advise(scores: "Tensor", run: "Run") -> None:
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


def demo(output: options.Output = Path("stv-demo")) -> None:
    """Segment a clip composed from photographs, score the result, and keep the clip as clip.mp4."""
    import numpy as np

    from stv_torch.api import segment
    from stv_torch.demo import demo_clip, write_clip
    from stv_torch.evaluation.metrics import region_similarity

    frames, truth = demo_clip()
    result = segment(frames, truth[0], progress=True)
    note(result.summary)
    result.save(output, ["indexed", "overlay"])
    write_clip(output / "clip.mp4", frames)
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
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frames: options.Frames = None,
) -> None:
    """Save all that does not depend on a mask, for segment to use."""
    from stv_torch.run.analyses.saving import check_destination, save_analysis

    clip = _open(video, None, preset, backbone, flow, flow_weights, device, frames, keep=True)
    check_destination(output, clip.video)
    note(clip.summary)
    save_analysis(clip.analyse(progress=True), output)
    say(f"{len(clip)} frames, {len(clip.windows.joined())} super-trajectories: {output}")


def refine(
    video: options.Video,
    masks: Annotated[
        Path, Argument(metavar="MASKS", help="A folder with a mask for each frame, or a .npy file.")
    ],
    output: options.Output,
    preset: options.Preset = None,
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frames: options.Frames = None,
    export: options.Export = None,
    grow: options.Grow = 0,
    feather: options.Feather = 0,
    saved: options.Saved = None,
) -> None:
    """Make another model's masks consistent over time."""
    from stv_torch.run.analyses import refining

    clip = _open(video, saved, preset, backbone, flow, flow_weights, device, frames)
    stream = refining.refine(clip, masks, progress=True)
    stream.save(output, options.formats(export), grow=grow, feather=feather)
    note(clip.summary)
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
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frames: options.Frames = None,
    frame: options.Frame = None,
    saved: options.Saved = None,
) -> None:
    """Write a picture of each stage."""
    from stv_torch.cli.inspection import stage_pictures
    from stv_torch.io.exports.destination import Destination

    clip = _open(video, saved, preset, backbone, flow, flow_weights, device, frames)
    source = clip.video
    index = len(clip) // 2 if at is None else source.index_of(at)
    pictures = {f"{name}.png": image for name, image in stage_pictures(clip, mask and {frame: mask}, index)}
    inputs = [*source.files, *([mask] if mask else [])]
    destination = Destination(output, list(pictures), list(pictures), inputs, source.path)
    for name, image in pictures.items():
        destination.write_png(name, image)
    destination.commit()
    note(clip.summary)
    say(f"frame {source.numbers[index]}: {', '.join(pictures)} in {output}")


def _open(
    video: Path,
    saved: Path | None,
    preset: str | None,
    backbone: str | None,
    flow: str,
    flow_weights: Path | None,
    device: str | None,
    frames: str | None,
    *,
    keep: bool = False,
    profile: bool = False,
) -> "OpenClip":
    """A new analysis of a video, or a saved one, whose settings no option may contradict."""
    import zipfile

    from stv_torch.core.devices import resolve_device
    from stv_torch.io.video.excerpts import parse_range
    from stv_torch.io.video.sources import open_video
    from stv_torch.run.analyses.saving import load_analysis
    from stv_torch.run.opening import OpenClip, Options

    if saved is None and video.suffix != ".stv" and not (video.is_file() and zipfile.is_zipfile(video)):
        settings = Options.of(
            preset or "accurate", flow, flow_weights, device, backbone=backbone, exact_times=profile
        )
        return OpenClip(video, settings, keep=keep, frames=parse_range(frames))
    source = None if saved is None else open_video(video)
    clip = load_analysis(saved or video, source, resolve_device(device), backbone)
    if preset not in (None, clip.preset.name) or flow not in ("auto", clip.flow_name):
        raise InputError(f"{saved or video}: was made with {clip.summary}; leave out --preset and --flow")
    return clip.excerpt(parse_range(frames))
