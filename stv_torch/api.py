"""The functions that most callers need."""

from collections.abc import Iterable, Sized
from itertools import chain, islice
from os import PathLike
from pathlib import Path

import torch

from stv_torch.clip.flow_choice import FlowArgument
from stv_torch.core.devices import resolve_device
from stv_torch.detection.detections import Detector
from stv_torch.io.video.sources import VideoSource, open_video
from stv_torch.models.foreign_backbone import BackboneArgument
from stv_torch.presets import AnchorsArgument, Preset
from stv_torch.prompting.drawing import Prompter
from stv_torch.prompting.edits import Masks
from stv_torch.run.analyses.saving import load_analysis
from stv_torch.run.analysis import Analysis
from stv_torch.run.live import LiveStream, frames_named, needs_whole_video
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.results import Result, Stream


def segment(
    video: VideoSource,
    masks: Masks | None = None,
    *,
    detector: Detector | None = None,
    frames: range | None = None,
    preset: str | Preset = "accurate",
    anchors: AnchorsArgument = None,
    every: int | None = None,
    backbone: BackboneArgument = None,
    prompter: Prompter | None = None,
    flow: FlowArgument = "auto",
    flow_weights: str | PathLike[str] | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Result:
    """Follow the objects that `masks` points out, and return their masks on every frame of `video`.

    Args:
        video: a file, a folder of images, (T, H, W, 3) or (T, 3, H, W) pixels, or a sequence of frames.
        masks: a file, folder, array, tensor or image, of the frames that it names or else of the first;
            or {frame: mask}. In place of a mask, {id: mask} says nothing of the other objects.
            A `Prompt` goes wherever a mask does.
        detector: a function from an (H, W, 3) uint8 RGB frame to its objects: supervision's `Detections`, an
            Ultralytics result, torchvision's dict, (N, 4) boxes or (N, H, W) masks. It is called on anchor
            frames, and each new object is followed both ways. `masks` may then be left out.
        frames: work on these alone, such as range(200, 350). They keep the whole video's numbers.
        preset: "accurate", "best", "fast" or "paper".
        anchors: the network that runs on a few frames: a SAM 2 model's name on the hub, its folder, or a
            function `start()` that returns a fresh `step(frame, given)` of your own network. `frame` is an
            (H, W, 3) uint8 RGB array, `given` is {id: bool mask} or empty, and `step` returns {id: mask or
            logits}.
        every: how many frames apart that network runs. By default the spacing adapts.
        backbone: in place of the built-in one, a timm model's name, whose pretrained weights timm
            fetches; or a module that gives feature maps, which is copied. Not with "paper".
        prompter: in place of ours, a function from an (H, W, 3) uint8 frame and a `Prompt` to a mask.
        flow: "auto", "dis", "raft-small" or "raft-large"; a function from two (B, 3, H, W) batches in
            [0, 1] to the (B, 2, H, W) flow between them; or (forward, backward), each (T - 1, 2, H, W).
        flow_weights: a RAFT checkpoint, in torchvision's layout or the RAFT authors'.
        device: where to work and to return tensors. By default CUDA if there is one.
        progress: show a bar on stderr.

    Returns:
        A `Result`, with the (T, H, W) `masks` and the (T, N) `confidence`.

    Raises:
        InputError: for a mistake in the arguments or the files, before any long work.

    Example:
        >>> result = stv.segment("clip.mp4", stv.Prompt(box=(35, 92, 182, 225)))
        >>> result.save("out", ["indexed", "overlay"])
    """
    options = Options.of(preset, flow, flow_weights, device, backbone=backbone, anchors=anchors, every=every)
    clip = OpenClip(video, options, frames=frames)
    return Result(Stream(*clip.start(masks, progress, prompter, detector)))


def stream(
    video: VideoSource,
    masks: Masks | None = None,
    *,
    detector: Detector | None = None,
    frames: range | None = None,
    preset: str | Preset = "accurate",
    anchors: AnchorsArgument = None,
    every: int | None = None,
    backbone: BackboneArgument = None,
    prompter: Prompter | None = None,
    flow: FlowArgument = "auto",
    flow_weights: str | PathLike[str] | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Stream:
    """Do what `segment` does one frame at a time, in memory that does not grow with the video.

    An iterator of frames is taken as the results are asked for, and may be endless. Its masks are then
    followed forward only, but for the frames before the first. On any other video, a `detector` goes
    through all frames before this returns, so that every result lists the same objects.

    Args:
        video: what `segment` takes, or an iterator of frames. The other arguments are those of `segment`.

    Returns:
        A `Stream`, which yields a `FrameResult` for each frame in order.

    Example:
        >>> for frame in stv.stream("clip.mp4", "mask.png"):
        ...     print(frame.index, frame.mask.shape, frame.confidence)
    """
    options = Options.of(preset, flow, flow_weights, device, backbone=backbone, anchors=anchors, every=every)
    if isinstance(video, Iterable) and not isinstance(video, Sized) and frames is None:
        rest = iter(video)
        first = list(islice(rest, 1))
        video = chain(first, rest)
        is_pixels = bool(first) and not isinstance(first[0], str | PathLike)
        if is_pixels and not needs_whole_video(options) and min(frames_named(masks), default=0) >= 0:
            return LiveStream(video, masks, options, prompter, progress, detector)
    return Stream(*OpenClip(video, options, frames=frames).start(masks, progress, prompter, detector))


def analyze(
    video: VideoSource,
    *,
    frames: range | None = None,
    preset: str | Preset = "accurate",
    backbone: BackboneArgument = None,
    flow: FlowArgument = "auto",
    flow_weights: str | PathLike[str] | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Analysis:
    """Work out and keep all that does not depend on a mask, so that several runs can share it.

    Args:
        video: a file, a folder of images, or frames. The other arguments are those of `segment`.

    Returns:
        An `Analysis`, which can segment, refine and be saved.

    Example:
        >>> analysis = stv.analyze("clip.mp4", preset="paper")
        >>> first, second = analysis.segment("cat.png"), analysis.segment("cup.png")
    """
    clip = OpenClip(
        video, Options.of(preset, flow, flow_weights, device, backbone=backbone), keep=True, frames=frames
    )
    return Analysis(clip.analyse(progress))


def load(
    path: str | PathLike[str],
    video: VideoSource | None = None,
    *,
    backbone: BackboneArgument = None,
    device: str | torch.device | None = None,
) -> Analysis:
    """Open an analysis that `Analysis.save` or `stv analyze` has written.

    Args:
        path: the saved file.
        video: the video, if it has moved since.
        backbone: any backbone, since nothing in the file depends on it. By default it is the one named then.
        device: where to work. By default CUDA if there is one.

    Returns:
        The `Analysis`.

    Example:
        >>> result = stv.load("clip.stv").segment("mask.png")
    """
    source = None if video is None else open_video(video)
    return Analysis(load_analysis(Path(path), source, resolve_device(device), backbone))
