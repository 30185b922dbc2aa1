"""A run's options, resolved, and the clip that is opened with them. Every way in goes through these."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from typing_extensions import Self

from stv_torch.clip.flow_choice import FlowArgument, flow_source, resolve_flow
from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes, resolve_device
from stv_torch.core.progress import tracked
from stv_torch.core.stopwatch import Stopwatch
from stv_torch.detection.detections import Detector
from stv_torch.io.video.excerpts import FrameRange
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import VideoSource, open_video
from stv_torch.models.foreign_backbone import BackboneArgument
from stv_torch.motion.flow import Flow
from stv_torch.paper.windows import Windows
from stv_torch.presets import AnchorsArgument, Preset, resolve_preset, with_anchors
from stv_torch.prompting.drawing import Prompter
from stv_torch.prompting.edits import Masks, split_corrections
from stv_torch.run.detecting import Search, read_prompts
from stv_torch.run.editing.editor import Editor
from stv_torch.run.frames import FrameResult, Run
from stv_torch.run.results import Tracking


@dataclass(frozen=True)
class Options:
    """What `segment`, `stream`, `analyze`, the predictor and the commands share."""

    preset: Preset
    flow: FlowArgument  # no longer a name
    device: torch.device
    exact_times: bool = False  # whether the stopwatch waits for a GPU
    anchors: AnchorsArgument = None  # as the caller gave them
    every: int | None = None
    flow_weights: str | None = None  # as an absolute path

    @classmethod
    def of(
        cls,
        preset: str | Preset = "accurate",
        flow: FlowArgument = "auto",
        flow_weights: str | PathLike[str] | None = None,
        device: str | torch.device | None = None,
        *,
        backbone: BackboneArgument = None,
        anchors: AnchorsArgument = None,
        every: int | None = None,
        exact_times: bool = False,
    ) -> Self:
        """From the caller's arguments, checked."""
        settings = resolve_preset(preset)
        chosen = resolve_device(device)
        with own_modes(chosen):
            settings = with_anchors(settings.with_backbone(backbone, chosen), anchors, every, chosen)
            estimator = resolve_flow(flow, flow_weights, settings.dis)
            weights = None if flow_weights is None else str(Path(flow_weights).resolve())
            return cls(settings, estimator, chosen, exact_times, anchors, every, weights)

    @property
    def record(self) -> dict[str, Any]:
        """The options as JSON can hold them. A function or module of the caller's is "custom"."""
        backbone = self.preset.backbone
        anchors = self.anchors and "custom"
        if isinstance(self.anchors, str | PathLike):
            anchors = str(Path(self.anchors).resolve() if Path(self.anchors).is_dir() else self.anchors)
        return {
            "preset": self.preset.name,
            "flow": getattr(self.flow, "name", "custom"),
            "backbone": backbone and (backbone.name if backbone.is_named else "custom"),
            "anchors": anchors,
            "every": self.every and int(self.every),
            "flow_weights": self.flow_weights,
        }


class OpenClip:
    """A video and its options. All else is made on demand; with `keep`, only once."""

    def __init__(
        self, video: VideoSource, options: Options, *, keep: bool = False, frames: FrameRange | None = None
    ) -> None:
        self.video = open_video(video, frames=frames)
        self.options = options
        self.preset = options.preset
        self.device = options.device
        self.flow_name, source = flow_source(_flow_within(options.flow, self.video), len(self.video))
        self.stopwatch = Stopwatch(self.device if options.exact_times else None)
        self.footage = Footage(self.video, source, self.device, self.stopwatch, keep=keep)
        self.windows = Windows(self.footage, self.preset.grouping, keep=keep)

    def __len__(self) -> int:
        return len(self.video)

    @property
    def summary(self) -> str:
        """The preset, flow, device and working resolution."""
        height, width = self.footage.working_size
        backbone = f", backbone {self.preset.backbone.name}" if self.preset.backbone else ""
        settings = f"preset {self.preset.name}{backbone}, flow {self.flow_name}, device {self.device}"
        return f"{settings}, working at {width}x{height}"

    @property
    def record(self) -> dict[str, Any]:
        """The options as a saved result holds them. A saved analysis knows its flow's name."""
        return self.options.record | {"flow": "custom" if self.flow_name == "precomputed" else self.flow_name}

    def excerpt(self, frames: FrameRange | None) -> Self:
        """A range of its frames, which takes its flow from this clip."""
        part = copy.copy(self)
        part.video = open_video(self.video, frames=frames)
        if part.video is self.video:
            return self
        offset = part.video.first - self.video.first

        def flow(_: Footage, indices: range) -> Flow:
            return self.footage.flow(range(offset + indices.start, offset + indices.stop))

        part.footage = Footage(part.video, flow, self.device, self.stopwatch, keep=False)
        part.windows = Windows(part.footage, self.preset.grouping, keep=False)
        return part

    def editor(self, prompter: Prompter | None = None) -> Editor:
        """An empty table of objects on this clip, ready for edits."""
        return Editor(self.windows, self.preset, self.summary, prompter, self.record)

    def start(
        self,
        masks: Masks | None,
        progress: bool = False,
        prompter: Prompter | None = None,
        detector: Detector | None = None,
        search_steps: Callable[[Search, Editor, Preset], Iterator[int]] = Search.steps,
    ) -> tuple[Run, Tracking]:
        """Check the masks and prompts. The frames are worked out as they are asked for.

        `search_steps` runs a detector's search. A caller may wrap that, to save what is found on the way.
        """
        editor = self.editor(prompter)
        editor.table, edits, search = read_prompts(masks, self.video, detector)
        at_once, corrections = split_corrections(edits)
        editor.apply(at_once)
        if search is not None:  # The result lists its objects from the start, so this cannot wait.
            with self.footage.reading():
                for _ in tracked(search_steps(search, editor, self.preset), len(self), "detecting", progress):
                    pass
        run = editor.run()

        def frames() -> Iterator[FrameResult]:
            with self.footage.reading(lag=len(self.windows.frames(0)) if self.preset.walk else 0):
                for index, later in corrections.items():
                    self.footage.keep_flow()
                    editor.track(index)
                    editor.apply(later)
                corrected = editor.run()
                run.keyframes.update(corrected.keyframes)
                estimates = tracked(editor.estimates_once(), len(self), "segmenting", progress)
                for index, packed in enumerate(estimates):
                    with self.stopwatch("boundaries"):
                        picture = None if packed.outlines else self.footage.frame(index)
                        result = corrected.frame_result(index, packed, picture)
                    yield result

        return run, Tracking(frames(), editor)

    def analyse(self, progress: bool = False) -> Self:
        """Do now all that the preset will ask for, given a mask of the first frame."""
        footage = self.footage
        windows = self.windows
        walk = self.preset.walk
        spans = {span[-1]: span for span in windows.spans(0, len(self) - 1)}
        with own_modes(self.device), footage.reading():
            for index in tracked(footage.ahead(range(1, len(self))), len(self) - 1, "analysing", progress):
                footage.flow_between(index - 1, index)
                if index in spans and not self.preset.needs_models:
                    windows.super_trajectories(windows.number_of(index))
                if index in spans and walk is not None:
                    windows.neighbours(spans[index], walk.neighbours)
        return self


def _flow_within(flow: FlowArgument, video: Video) -> FlowArgument:
    """Precomputed flow may be of the whole video, or of the chosen range alone."""
    if not isinstance(flow, tuple | list) or len(flow) != 2 or video.whole is video:
        return flow
    if any(getattr(field, "shape", (0,))[:1] != (len(video.whole) - 1,) for field in flow):
        return flow
    pairs = slice(video.first, video.numbers[-1])
    return flow[0][pairs], flow[1][pairs]
