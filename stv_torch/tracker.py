"""Frames one at a time, as from a camera."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import torch

from stv_torch.clip.flow_choice import FlowArgument
from stv_torch.core.devices import own_modes
from stv_torch.detection.detections import Detector
from stv_torch.errors import InputError
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.video.live import LiveVideo, StandIn
from stv_torch.models.foreign_backbone import BackboneArgument
from stv_torch.objects.edits import Drop, Edit
from stv_torch.presets import AnchorsArgument, Preset
from stv_torch.prompting.drawing import Prompter
from stv_torch.prompting.edits import OfAFrame, read_edits
from stv_torch.run.detecting import check_detector
from stv_torch.run.frames import FrameResult
from stv_torch.run.live import LiveRun, needs_whole_video
from stv_torch.run.opening import Options


class Tracker:
    """A tracker for live frames, which gives each frame's masks at once, in flat memory.

    The arguments are those of `stv.segment`, but for preset "paper" and precomputed flow. An object that
    the `detector` finds is followed from that frame on.

    Example:
        >>> tracker = stv.Tracker(preset="fast")
        >>> tracker.step(first_frame, {1: stv.Prompt(box=(35, 92, 182, 225))})
        >>> mask = tracker.step(second_frame).mask
    """

    def __init__(
        self,
        *,
        detector: Detector | None = None,
        preset: str | Preset = "accurate",
        anchors: AnchorsArgument = None,
        every: int | None = None,
        backbone: BackboneArgument = None,
        prompter: Prompter | None = None,
        flow: FlowArgument = "auto",
        flow_weights: str | PathLike[str] | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        check_detector({}, detector)
        self._detector = detector
        self._options = Options.of(
            preset, flow, flow_weights, device, backbone=backbone, anchors=anchors, every=every
        )
        if reason := needs_whole_video(self._options):
            raise InputError(f"a Tracker sees one frame at a time, but {reason}")
        self._prompter = prompter
        self._run: LiveRun | None = None

    @property
    def object_ids(self) -> list[int]:
        """The ids of the present objects, in rising order, which is that of a result's confidence."""
        return [] if self._run is None else list(self._run.table.ids)

    @property
    def object_names(self) -> list[str]:
        """The label of each of `object_ids`."""
        return [] if self._run is None else list(map(self._run.table.name_of, self.object_ids))

    def step(self, frame: Any, masks: OfAFrame | None = None) -> FrameResult:
        """Follow the objects to the next frame. Until the first `masks` or detection, there are none.

        Args:
            frame: an RGB array, image or tensor on any device, with channels first or last. It is copied.
            masks: what `stv.segment` takes for one frame: a mask, a `Prompt`, or {id: either}.
                An empty dict or list means nothing new.

        Returns:
            The frame's `FrameResult`.

        Raises:
            InputError: for a bad frame or mask. The step can then be made again.
        """
        if self._run is None or not len(self._run.video):
            self._run = LiveRun(LiveVideo(frame), self._options, self._prompter, self._detector)
            self._reader = MaskReader(self._run.video.size)  # A colour or a name keeps its id.
        run = self._run
        pixels = run.video.checked(frame)
        index = len(run.video)
        edits = []
        if masks is not None and not (isinstance(masks, Mapping | list | tuple) and not masks):
            so_far = StandIn(run.video.size, index + 1, lambda _: pixels)
            objects, said = read_edits({index: masks}, so_far, self._reader, run.table.ids)
            edits = [Edit(object_id, name) for object_id, name in objects.names.items()] + said
            self._reader.files.clear()
        run.video.add(pixels)
        result = run.step(index, edits)
        self._reader.legend.used.update(run.table.ids)  # A name must not take a detected object's id.
        run.forget(index)
        return result

    def remove_object(self, object_id: int) -> None:
        """Stop following an object. Later results do not list it, and its id is free for another.

        Raises:
            InputError: if there is no such object.
        """
        key = int(object_id) if hasattr(object_id, "__index__") else object_id
        if self._run is None or key not in self.object_ids:
            raise InputError(f"there is no object {object_id!r} to remove; the objects are {self.object_ids}")
        with own_modes(self._options.device):
            self._run.apply([Edit(key, Drop.OBJECT)])
        self._reader.legend.names.pop(key, None)
