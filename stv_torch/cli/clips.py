"""The commands that work on one clip."""

import contextlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from stv_torch.cli import options
from stv_torch.cli.batch import detector_of
from stv_torch.cli.failures import telling_what_is_kept
from stv_torch.cli.output import advise, note, profile_table, say
from stv_torch.cli.prompts import given_masks, with_prompts
from stv_torch.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from stv_torch.run.opening import OpenClip

_CODEC_ERROR = 8  # Levels of 255 by which an encoded frame may differ on average.


def segment(
    video: options.Video,
    output: options.Output,
    mask: Annotated[
        Path | None,
        Argument(metavar="[MASK]", help="The objects: an image, .npy, .json or .txt file, or a folder."),
    ] = None,
    box: options.Boxes = None,
    point: options.Points = None,
    preset: options.Preset = None,
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    frames: options.Frames = None,
    frame: options.Frame = None,
    keyframe: options.Keyframes = None,
    export: options.Export = None,
    grow: options.Grow = 0,
    feather: options.Feather = 0,
    saved: options.Saved = None,
    profile: options.Profile = False,
    every: options.Every = None,
    anchors: options.Anchors = None,
    detect: options.Detect = None,
    detector: options.Detector = None,
    objects: options.Objects = None,
    invert: options.Invert = False,
) -> None:
    """Write the masks of every frame. The same command goes on from a run that was stopped."""
    masks = given_masks(mask, frame, keyframe)
    chosen = options.object_ids(objects)
    if not (masks or box or point or detect or detector):
        raise InputError("no object is given; give MASK, --box X0,Y0,X1,Y1, --point X,Y or --detect CLASS")
    from stv_torch.io.exports.locking import sole_writer

    with telling_what_is_kept(output), sole_writer(output):
        from stv_torch.run.jobs import segment_into

        clip = _open(
            video, saved, preset, backbone, flow, flow_weights, device, frames,
            profile=profile, anchors=anchors, every=every,
        )  # fmt: skip
        masks = with_prompts(masks, clip.video.first if frame is None else frame, box or [], point or [])
        loaded_detector = detector_of(detect, detector, clip.device)
        start = time.perf_counter()
        run, confidence, resumed = segment_into(
            output,
            clip,
            masks or None,
            options.formats(export),
            detector=loaded_detector,
            grow=grow,
            feather=feather,
            objects=chosen,
            invert=invert,
            progress=True,
            on_start=lambda: note(clip.summary),
        )
    if resumed:
        note(f"went on from the {resumed} frames that a stopped run had saved")
    found = f"objects {', '.join(map(str, run.objects.ids))}" if run.objects.ids else "no object"
    say(f"{len(clip)} frames, {found}, in {time.perf_counter() - start:.1f} s: {output}")
    advise(confidence, run)
    if profile:
        profile_table(clip.stopwatch.seconds, len(clip))


def demo(output: options.Output = Path("stv-demo")) -> None:
    """Segment a clip composed from photographs, score the result, and keep the clip as clip.mp4."""
    import numpy as np

    from stv_torch.api import segment
    from stv_torch.demo import demo_clip, write_clip
    from stv_torch.evaluation.metrics import region_similarity
    from stv_torch.io.exports.locking import sole_writer

    frames, truth = demo_clip()
    with sole_writer(output):
        write_clip(path := output / "clip.mp4", frames)
        result = segment(path if _holds(path, frames) else frames, truth[0], progress=True)
        note(result.summary)
        result.save(output, ["indexed", "overlay"])
    pairs = list(zip(result.masks.cpu().numpy(), truth, strict=True))[1:-1]
    scores = [
        region_similarity(found == name, true == name) for found, true in pairs for name in result.object_ids
    ]
    say(f"J {np.mean(scores):.3f} on {len(frames)} frames; see {output / 'overlay.mp4'}")


def _holds(path: Path, frames: "np.ndarray") -> bool:
    """Return whether a file is the demo's clip, and not another that was there under its name."""
    from stv_torch.io.video.sources import open_video

    with contextlib.suppress(InputError):
        video = open_video(path)
        is_alike = (len(video), *video.size) == frames.shape[:3]
        return is_alike and abs(video.read(0) - frames[0].astype(float)).mean() < _CODEC_ERROR
    return False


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
    from stv_torch.io.exports.locking import sole_writer

    with telling_what_is_kept(output), sole_writer(output):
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
    from stv_torch.io.exports.locking import sole_writer

    clip = _open(video, saved, preset, backbone, flow, flow_weights, device, frames)
    source = clip.video
    index = len(clip) // 2 if at is None else source.index_of(at)
    inputs = [*source.files, *([mask] if mask else [])]
    with sole_writer(output):
        stages = stage_pictures(clip, mask and {frame: mask}, index)
        pictures = {f"{name}.png": image for name, image in stages}
        destination = Destination(output, list(pictures), list(pictures), inputs, source.path)
        with destination.writing():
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
    anchors: str | None = None,
    every: int | None = None,
) -> "OpenClip":
    """Open a video, or a saved analysis, whose settings no option may contradict."""
    import zipfile

    from stv_torch.core.devices import resolve_device
    from stv_torch.io.video.excerpts import parse_range
    from stv_torch.io.video.sources import open_video
    from stv_torch.run.analyses.saving import load_analysis
    from stv_torch.run.opening import OpenClip, Options

    if saved is None and video.suffix != ".stv" and not (video.is_file() and zipfile.is_zipfile(video)):
        settings = Options.of(
            preset or "accurate",
            flow,
            flow_weights,
            device,
            backbone=backbone,
            anchors=anchors,
            every=every,
            exact_times=profile,
        )
        return OpenClip(video, settings, keep=keep, frames=parse_range(frames))
    source = None if saved is None else open_video(video)
    clip = load_analysis(saved or video, source, resolve_device(device), backbone)
    if preset not in (None, clip.preset.name) or flow not in ("auto", clip.flow_name):
        raise InputError(f"{saved or video}: was made with {clip.summary}; leave out --preset and --flow")
    if anchors is not None or every is not None:
        raise InputError(f"{saved or video}: --anchors and --every need the video itself, not its analysis")
    return clip.excerpt(parse_range(frames))
