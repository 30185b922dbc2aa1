"""An output folder, opened again as a result. No network runs."""

import contextlib
import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch

from stv_torch.core.devices import own_modes, resolve_device
from stv_torch.core.grids import bounded_size
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, Patch
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.images import checked_size, list_files
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import VideoSource, open_video
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.run.analyses.predictions import read_predictions
from stv_torch.run.editing.tracked import Tracked
from stv_torch.run.frames import FrameResult, Run
from stv_torch.run.results import Origin, Result, Stream
from stv_torch.run.saved.reading import SavedResult
from stv_torch.run.saved.record import prompts_digest
from stv_torch.run.saved.recording import recording
from stv_torch.run.saved.shifting import shifted_table

_GRID_POINTS = 2**18  # Of the probabilities that stand in for those of plain masks.
_OTHER_MASKS = ("binary", "masks.json", "labelme")  # The exports with whole masks, beside the indexed PNGs.


def open_result(
    folder: str | PathLike[str],
    video: VideoSource | None = None,
    *,
    device: str | torch.device | None = None,
) -> Result:
    """Open the result that `save`, a command or the page has written into a folder.

    It has the same masks, ids, names, confidence and anchor frames as when it was saved. Nothing is tracked.

    Args:
        folder: the output folder. A folder of masks from an earlier release opens too, given its `video`.
        video: the video that was segmented, if it has moved or was in memory.
        device: where to return tensors. By default CUDA if there is one.

    Returns:
        A `Result`, whose `save` writes further formats.

    Raises:
        InputError: if the result is incomplete, or its video is missing or is another one.

    Example:
        result = stv.open_result("out")
        result.save("out", "coco")
    """
    return Result(open_stream(Path(folder), video, resolve_device(device)))


def open_stream(output: Path, video: VideoSource | None, device: torch.device) -> Stream:
    """Open a result as `open_result` does, to take its frames one at a time."""
    saved = SavedResult.read(output, video)
    return stream_of_masks(output, video, device) if saved is None else stream_of(saved, device)


@contextlib.contextmanager
def locked_result(output: Path, video: VideoSource | None, device: torch.device) -> Iterator[SavedResult]:
    """Lock an output folder against other writers, and read its result.

    The place of a moved video is saved for the next time, and a folder of plain masks gains a saved result.
    """
    with sole_writer(output) if output.is_dir() else contextlib.nullcontext():
        if (saved := SavedResult.read(output, video)) is None:
            stream = stream_of_masks(output, video, device)
            with recording(output, stream._run.video, is_long=False) as recorder:
                for _ in recorder.frames(stream._run, stream, None):
                    pass
            saved = SavedResult.read(output, video)
            assert saved is not None
        elif video is not None:
            saved.record.write(saved.store)
        yield saved


def stream_of(saved: SavedResult, device: torch.device) -> Stream:
    """Return the frames of a saved result. Raise InputError if an edit has left some out of date."""
    output = saved.store.parent
    if stale := saved.stale_frames:
        raise InputError(
            f"{output}: is incomplete, as {len(stale)} of its {len(saved.frames)} frames have not been "
            f"tracked since the last edit, the first being {stale[0]}; run stv fix {output} to track them"
        )
    video = open_video(saved.video, frames=saved.frames)
    table = shifted_table(saved.table, -video.first)
    with own_modes(device):
        cache = KeyframeCache(video.size, device)
        keyframes = {frame: cache.one_of(table, frame) for frame in table.marks if 0 <= frame < len(video)}
    inside = replace(table, marks={frame: table.marks[frame] for frame in keyframes})
    run = Run(video, inside, keyframes, device, saved.record.summary, saved.record.options)

    def frames(tracked: Mapping[int, Tracked]) -> Iterator[FrameResult]:
        for index, number in enumerate(saved.frames):
            yield run.frame_result(index, tracked[number].estimate_for(saved.table, video.size))

    stream = Stream(run, frames(saved.tracked))
    stream._origin = Origin(saved.store.resolve(), prompts_digest(saved.store))
    return stream


def stream_of_masks(output: Path, source: VideoSource | None, device: torch.device) -> Stream:
    """Return the frames of a folder that has exported masks, but no saved result."""
    pictures = list_files(output, {".png"})
    places = [output] if pictures else [output / name for name in _OTHER_MASKS if (output / name).exists()]
    if not places:
        raise InputError(f"{output}: holds no result; give the output folder of an earlier run")
    if source is None:
        raise InputError(f"{output}: does not say where its video is; give it with --video, or as video=")
    video = open_video(source)
    if pictures := pictures or sorted(output.glob("binary/*/*.png")):
        video = _range_named_by(pictures, video, output)
    predicted = read_predictions(places[0], video)
    message = f"{output}: has masks but no saved prompts or confidence, so every confidence is given as 1"
    warnings.warn(message, InputWarning, stacklevel=3)
    run = Run(video, replace(predicted.objects, files=()), {}, device, "read from exported masks")
    patch = Patch.covering(video.size, bounded_size(video.size, _GRID_POINTS))
    count = len(run.objects.ids)

    def frames() -> Iterator[FrameResult]:
        for index in range(len(video)):
            with own_modes(device):
                shares, rows = predicted.read(index).max(0)
                labels = ((rows + 1) * (shares > 0.5)).to(torch.uint8)
                estimate = Estimate.of_labels(labels, count + 1, patch).rated(np.ones(count))
                packed = Packed.of(estimate)._replace(outlines=zlib.compress(labels.numpy().tobytes(), 1))
            yield run.frame_result(index, packed)

    return Stream(run, frames())


def _range_named_by(pictures: list[Path], video: Video, output: Path) -> Video:
    """Return the frames of `video` that the masks are named after. Refuse a video that they do not fit."""
    stems = {path.stem for path in pictures}
    numbers = [number for number, name in enumerate(video.names) if name in stems]
    if not numbers or numbers[-1] - numbers[0] >= len(numbers):
        fault = "are not named after its frames, each in turn"
    elif any(stem.isdigit() for stem in stems.difference(video.names)):
        fault = f"are of more frames than its {len(video)}"
    elif checked_size(next(path for path in pictures if path.stem == video.names[numbers[0]])) != video.size:
        fault = "have another size than its frames"
    else:
        if len(numbers) < len(video):
            message = f"{output}: has masks of frames {numbers[0]} to {numbers[-1]} only, of {len(video)}"
            warnings.warn(message, InputWarning, stacklevel=3)
        return open_video(video, frames=range(numbers[0], numbers[-1] + 1))
    raise InputError(
        f"{output}: is not of {video.path or 'this video'}, since the masks {fault}; "
        "give the video that was segmented"
    )
