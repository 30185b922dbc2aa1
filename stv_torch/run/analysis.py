"""A video, ready for any number of masks."""

from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path

import torch
from typing_extensions import Self

from stv_torch.clip.flow_choice import FlowArgument, FlowChoice, flow_source, resolve_flow
from stv_torch.clip.footage import Footage
from stv_torch.clip.windows import Windows
from stv_torch.core.devices import own_modes, resolve_device
from stv_torch.core.progress import tracked
from stv_torch.core.stopwatch import Stopwatch
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import VideoSource, open_video
from stv_torch.motion.super_trajectories import SuperTrajectories
from stv_torch.motion.trajectories import Trajectories
from stv_torch.presets import Preset, resolve_preset
from stv_torch.run.pipeline import Propagation
from stv_torch.run.predictions import Predictions
from stv_torch.run.prompts import Masks, read_prompts
from stv_torch.run.results import FrameResult, Result, Run, Stream


class Analysis:
    """All that does not depend on a mask. It comes from `stv.analyze` or `stv.load`."""

    def __init__(
        self,
        video: Video,
        preset: Preset,
        flow: FlowChoice,
        device: torch.device,
        *,
        keep: bool,
        exact_times: bool = False,
    ) -> None:
        self._preset, self._flow_name = preset, flow.name
        stopwatch = Stopwatch(device if exact_times else None)
        self._footage = Footage(video, flow.source, device, stopwatch, keep=keep)
        self._windows = Windows(self._footage, preset.grouping, keep=keep)

    @classmethod
    def _open(
        cls,
        video: VideoSource,
        preset: str | Preset,
        flow: FlowArgument,
        flow_weights: str | PathLike[str] | None,
        device: str | torch.device | None,
        *,
        keep: bool,
        exact_times: bool = False,
    ) -> Self:
        """Check the arguments. No work is done yet."""
        settings, chosen = resolve_preset(preset), resolve_device(device)
        frames = open_video(video)
        with own_modes(chosen):
            source = flow_source(resolve_flow(flow, flow_weights, settings.dis), len(frames))
        return cls(frames, settings, source, chosen, keep=keep, exact_times=exact_times)

    def __len__(self) -> int:
        return len(self._footage)

    def __repr__(self) -> str:
        return f"<Analysis of {len(self)} frames; {self.summary}>"

    @property
    def summary(self) -> str:
        """The preset, flow, device and working resolution."""
        height, width = self._footage.working_size
        preset, device = self._preset.name, self._footage.device
        return f"preset {preset}, flow {self._flow_name}, device {device}, working at {width}x{height}"

    @property
    def trajectories(self) -> Trajectories:
        """In pixels of the frames. In a long video, none goes on from one window into the next."""
        return self.super_trajectories.trajectories

    @cached_property
    def super_trajectories(self) -> SuperTrajectories:
        """The groups of `trajectories`."""
        with own_modes(self._footage.device):
            return self._windows.joined()

    def segment(self, masks: Masks, *, progress: bool = False) -> Result:
        """The objects of `masks` on every frame; see `stv.segment`."""
        return Result(self.stream(masks, progress=progress))

    def stream(self, masks: Masks, *, progress: bool = False) -> Stream:
        """Like `segment`, one frame at a time."""
        footage = self._footage
        with own_modes(footage.device):
            objects, keyframes = read_prompts(masks, footage.video, footage.device)
            propagation = Propagation(self._windows, self._preset, keyframes)
        run = Run(footage.video, objects, keyframes, footage.device, self.summary)

        def frames() -> Iterator[FrameResult]:
            with footage.reading(lag=len(self._windows.frames(0)) if self._preset.walk else 0):
                for index in tracked(range(len(self)), len(self), "segmenting", progress):
                    packed = propagation.take(index)
                    with footage.stopwatch("boundaries"):
                        result = run.frame_result(index, packed, footage.frame(index))
                    yield result

        return Stream(run, frames())

    def refine(self, probabilities: Predictions, *, progress: bool = False) -> Result:
        """Another model's output, made consistent over time as far as it disagrees with itself.

        Args:
            probabilities: (T, H, W) of one object, or (T, N, H, W) of objects 1 to N, in [0, 1]. Or masks:
                (T, H, W) ids, a folder of images, or one mask for each frame as `segment` takes it.
            progress: show a bar on stderr.
        """
        from stv_torch.run.refining import refine

        return Result(refine(self._windows, probabilities, self.summary, progress))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file that `stv.load` reads."""
        from stv_torch.run.saving import save_analysis

        save_analysis(self, Path(path))

    def _complete(self, progress: bool) -> Self:
        """Do now all that the preset will ask for, given a mask of the first frame."""
        footage, windows, walk = self._footage, self._windows, self._preset.walk
        legs = {leg[-1]: leg for leg in windows.legs(0, len(self) - 1)}
        with own_modes(footage.device):
            for index in tracked(footage.ahead(range(1, len(self))), len(self) - 1, "analysing", progress):
                footage.flow_between(index - 1, index)
                if index in legs and (walk is not None or self._preset.appearance.needs_trajectories):
                    windows.super_trajectories(windows.number_of(index))
                if index in legs and walk is not None:
                    windows.neighbours(legs[index], walk.neighbours)
        return self
