"""Saved analyses. docs/formats.md describes the file; every later release must open every version."""

import copy
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import own_modes
from stv_torch.core.version import VERSION
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.archive import Archive, read_archive, write_archive
from stv_torch.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES, PLATE_SUFFIXES, list_files
from stv_torch.io.limits import check_size
from stv_torch.io.video.frames import FrameFiles, MemoryVideo, Video
from stv_torch.io.video.sources import open_video
from stv_torch.io.video.stacks import StackVideo
from stv_torch.io.video.tags import Tags
from stv_torch.models.foreign_backbone import BackboneArgument
from stv_torch.motion.super_trajectories import SuperTrajectories
from stv_torch.motion.trajectories import Trajectories
from stv_torch.paper.windows import Regions
from stv_torch.presets import PRESETS
from stv_torch.run.opening import OpenClip, Options

_FORMAT = "stv_torch analysis"
_VERSION = 2  # It adds a range of frames. A whole video is still written as version 1, for earlier releases.


def save_analysis(clip: OpenClip, path: Path) -> None:
    """Write the flow, the super-trajectories, any regions, and the frames if they have no files."""
    windows = clip.windows
    preset = clip.preset
    video = clip.video.whole
    is_range = video is not clip.video
    check_destination(path, video)
    if preset.name not in PRESETS:
        raise InputError(
            f"{path}: preset {preset.name!r} could not be loaded again; use one of {', '.join(PRESETS)}"
        )
    places = [video.path] if video.path else list(video.files)
    header = {
        "format": _FORMAT,
        "version": _VERSION if is_range else 1,
        "written_by": VERSION,
        "settings": {
            "preset": preset.name,
            "backbone": preset.backbone and preset.backbone.name,
            "backbone_is_named": bool(preset.backbone and preset.backbone.is_named),
            "flow": clip.flow_name,
            "working_size": clip.footage.working_size,
            "spacing": preset.grouping.spacing,
            "cells": preset.grouping.cells,
            "regions": preset.walk is not None,
        },
        "video": {
            **({"range": [clip.video.first, clip.video.numbers.stop]} if is_range else {}),
            "fingerprint": clip.video.fingerprint,
            "size": video.size,
            "names": video.names,
            "levels": video.levels,
            "times": [[time.numerator, time.denominator] for time in video.times],
            "paths": [str(place) for place in places],
            "relative_paths": [_relative(place, path.absolute().parent) for place in places],
        },
        "windows": [[frames.start, frames.stop] for frames in map(windows.frames, range(len(windows)))],
    }
    with own_modes(clip.device):
        write_archive(path, header, _arrays(clip, with_frames=not places))


def check_destination(path: Path, video: Video) -> None:
    """Raise InputError if writing `path` would replace a folder or an input."""
    if path.is_dir() or (
        path.exists() and any(file.exists() and path.samefile(file) for file in video.files)
    ):
        raise InputError(
            f"{path}: is a folder or part of the video; give another file name, such as clip.stv"
        )


def load_analysis(
    path: Path, video: Video | None, device: torch.device, backbone: BackboneArgument = None
) -> OpenClip:
    """Read a file of any version so far. If a `video` is given, it must be the one that was analysed."""
    with read_archive(path) as archive, own_modes(device):
        header = archive.header
        if header["format"] != _FORMAT or not header["version"] >= 1:
            raise ValueError("its header is not ours")
        if header["version"] > _VERSION:
            raise InputError(
                f"{path}: has format version {header['version']}, newer than this release; upgrade stv_torch"
            )
        settings = header["settings"]
        source = open_video(_source(archive, path, video), frames=_range_of(header["video"]))
        flow = torch.empty(2, len(source) - 1, 2, *settings["working_size"], dtype=torch.half, device="cpu")
        for pair in range(len(source) - 1):
            flow[:, pair] = torch.from_numpy(archive.array(f"flow/{pair}", np.float16, (2, *flow.shape[2:])))
        preset = PRESETS[settings["preset"]]
        preset = preset.with_backbone(_backbone(path, settings) if backbone is None else backbone, device)
        grouping = replace(preset.grouping, spacing=int(settings["spacing"]), cells=int(settings["cells"]))
        options = Options(replace(preset, grouping=grouping), (flow[0], flow[1]), device)
        clip = OpenClip(source, options, keep=True)
        clip.flow_name = str(settings["flow"])
        windows = clip.windows
        frames = [windows.frames(window) for window in range(len(windows))]
        if (
            header["windows"] != [[f.start, f.stop] for f in frames]
            or flow.shape[3:] != windows.footage.working_size
        ):
            raise ValueError("its windows do not fit its video")
        for window, seen in enumerate(frames):
            shape = len(seen), flow.shape[3], flow.shape[4]
            regions = _regions(archive, window, shape, device) if settings["regions"] else None
            windows.restore(window, _groups(archive, window, shape, device), regions)
        return clip


def _backbone(path: Path, settings: dict[str, Any]) -> str | None:
    """The name that the analysis was made with. A file may name one of timm's own models, but no address."""
    if (name := settings.get("backbone")) is None:
        return None
    if settings["backbone_is_named"] and ":" not in name:
        return str(name)
    message = (
        f"{path}: does not hold its backbone {name!r}, so the built-in one is used; give the backbone again"
    )
    warnings.warn(message, InputWarning, stacklevel=4)
    return None


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path, folder)).as_posix() if path.drive == folder.drive else str(path)


def _arrays(clip: OpenClip, with_frames: bool) -> Iterator[tuple[str, np.ndarray]]:
    footage = clip.footage
    windows = clip.windows
    for index in range(len(footage)):
        if with_frames:
            yield f"frames/{index}", footage.video.read(index)
        if index:
            pair = footage.flow_between(index - 1, index), footage.flow_between(index, index - 1)
            yield f"flow/{index - 1}", torch.stack(pair).half().cpu().numpy()
    for window in range(len(windows)):
        groups = windows.super_trajectories(window)
        tensors = {
            "points": groups.trajectories.points,
            "frame": groups.trajectories.frame.short(),
            "trajectory": groups.trajectories.index.int(),
            "super_trajectory": groups.labels.int(),
        }
        if clip.preset.walk is not None:
            tensors["superpixels"], tensors["descriptors"] = windows.regions(window)
        for name, tensor in tensors.items():
            yield f"windows/{window}/{name}", tensor.cpu().numpy()


def _indices(archive: Archive, name: str, dtype: type, shape: tuple[Any, ...], count: int | None) -> Tensor:
    """An array of indices below `count`; by default, below its own length."""
    array = archive.array(name, dtype, shape)
    if array.size and not 0 <= array.min() <= array.max() < (len(array) if count is None else count):
        raise ValueError(f"{name} is out of range")
    return torch.from_numpy(array)


def _groups(
    archive: Archive, window: int, shape: tuple[int, int, int], device: torch.device
) -> SuperTrajectories:
    prefix = f"windows/{window}/"
    points = torch.from_numpy(archive.array(prefix + "points", np.float32, (None, 2)))
    labels = _indices(archive, prefix + "super_trajectory", np.int32, (None,), None)
    trajectories = Trajectories(
        points=points.to(device),
        frame=_indices(archive, prefix + "frame", np.int16, (len(points),), shape[0]).to(device).long(),
        index=_indices(archive, prefix + "trajectory", np.int32, (len(points),), len(labels))
        .to(device)
        .long(),
        count=len(labels),
        frame_count=shape[0],
        size=shape[1:],
    )
    count = int(labels.max()) + 1 if len(labels) else 0
    return SuperTrajectories(trajectories=trajectories, labels=labels.to(device).long(), count=count)


def _regions(archive: Archive, window: int, shape: tuple[int, int, int], device: torch.device) -> Regions:
    descriptors = archive.array(f"windows/{window}/descriptors", np.float16, (shape[0], None, None))
    labels = _indices(archive, f"windows/{window}/superpixels", np.int16, shape, descriptors.shape[1])
    return Regions(labels.to(device), torch.from_numpy(descriptors).to(device))


def _range_of(record: dict[str, Any]) -> range:
    """The numbers of the analysed frames."""
    return range(*record.get("range", [len(record["names"])]))


def _source(archive: Archive, path: Path, given: Video | None) -> Video:
    """The analysed video: the given one, the frames in the file, or the files that it names."""
    record = archive.header["video"]
    check_size(*record["size"], path)  # type: ignore[call-arg]
    if (levels := record.get("levels")) is not None:
        low, high = np.array(levels, float)
        if low.shape not in ((1,), (3,)) or not (np.isfinite(high - low) & (low < high)).all():
            raise ValueError("its levels are no range")
    if given is not None:
        return _checked(given, record, path)
    if record["paths"]:
        return _Elsewhere(record, path)
    shape = (*record["size"], 3)
    numbers = _range_of(record)
    frames: list[Any] = [None] * len(record["names"])
    for index, number in enumerate(numbers):
        frames[number] = archive.array(f"frames/{index}", np.uint8, shape)
    return MemoryVideo(frames, numbers)


def _as_analysed(video: Video, record: dict[str, Any]) -> Video:
    """Read `video` as it was read then. Earlier releases took more pages and files for frames."""
    if len(video) != len(record["names"]) and video.path is not None:
        if isinstance(video, StackVideo) and "levels" not in record:
            video = StackVideo(video.path, flat=True)
        elif isinstance(video, FrameFiles) and video.path and len(video) < len(record["names"]):
            stems = set(record["names"])
            kind = PLATE_SUFFIXES if video.files[0].suffix.lower() in PLATE_SUFFIXES else IMAGE_SUFFIXES
            files = [file for file in list_files(video.path, kind) if file.stem in stems]
            video = open_video(files) if files else video
    levels = record.get("levels")
    if video.levels != levels and (record["paths"] or levels is None):
        video = copy.copy(video)
        video.levels = levels
    return video


def _checked(video: Video, record: dict[str, Any], path: Path) -> Video:
    video = _as_analysed(video, record)
    numbers = _range_of(record)
    # An iterator was taken no further than the range, so its whole length is not known.
    has_frames = len(video) >= numbers.stop if "range" in record else len(video) == numbers.stop
    part = open_video(video, frames=numbers) if has_frames else video
    fingerprint = part.fingerprint if record["paths"] else part.pixel_fingerprint()
    if not has_frames or fingerprint != record["fingerprint"] or [*video.size] != record["size"]:
        raise InputError(
            f"{path}: is the analysis of another video than {video.path or 'this one'}; analyse it anew"
        )
    return video


class _Elsewhere(Video):
    """A video that is looked for when a frame is first needed, so that an analysis opens without it."""

    def __init__(self, record: dict[str, Any], analysis: Path) -> None:
        self._record = record
        self._analysis = analysis
        self.size = int(record["size"][0]), int(record["size"][1])
        self.names = list(map(str, record["names"]))
        if any(name.startswith(".") or Path(name).name != name for name in self.names):
            raise ValueError("a frame's name is a path")
        self.fingerprint = record["fingerprint"]
        self.times = [Fraction(*time) for time in record["times"]]
        self.levels = record.get("levels")
        places = [analysis.absolute().parent / place for place in record["relative_paths"]]
        self._places = places if places[0].exists() else [Path(place) for place in record["paths"]]
        self.path = self._places[0] if len(self._places) == 1 else None
        is_folder = self.path is not None and self.path.is_dir()
        stems = {name: index for index, name in enumerate(self.names)}
        self.files = self._places
        if is_folder:
            frames = [file for file in list_files(self._places[0], FRAME_SUFFIXES) if file.stem in stems]
            self.files = sorted(frames, key=lambda file: stems[file.stem])

    def _decode(self, index: int) -> np.ndarray:
        return self._video.read(index)

    def read_deep(self, index: int) -> np.ndarray:
        return self._video.read_deep(index)

    def read_rgba(self, index: int) -> np.ndarray | None:
        return self._video.read_rgba(index)

    @cached_property
    def tags(self) -> Tags:
        return self._video.tags

    @cached_property
    def pixel_aspect(self) -> Fraction:
        return self._video.pixel_aspect

    def _stop_decoding(self) -> None:
        if "_video" in vars(self):
            self._video.release()

    @cached_property
    def _video(self) -> Video:
        if not self._places[0].exists():
            raise InputError(
                f"{self._analysis}: its video is no longer at {self._places[0]}; give the video too"
            )
        is_list = len(self._places) == len(self) and self._places[0].is_file()
        frames = _range_of(self._record) if "range" in self._record else None
        video = open_video(self._places if is_list else self._places[0], frames=frames)
        return _checked(video.whole, self._record, self._analysis)
