"""Going through a clip with a detector, or with a detector's file, to find its objects."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from stv_torch.detection.detections import Detection, Detector, read_detections
from stv_torch.detection.finder import Finder
from stv_torch.errors import InputError
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.video.frames import Video
from stv_torch.io.warning import warn
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable
from stv_torch.presets import Preset
from stv_torch.prompting.edits import Masks, read_edits
from stv_torch.run.duplicates import mend_duplicates
from stv_torch.run.editing.editor import Editor


def check_detector(masks: object, detector: object) -> None:
    """Raise InputError unless `detector` is a function, or there is none and `masks` give the objects."""
    if detector is None and masks is None:
        raise InputError("no object is given; give masks, a Prompt or a detector")
    if detector is not None and not callable(detector):
        raise InputError(
            f"detector must be a function from a frame to boxes or masks, got {type(detector).__name__}"
        )


class PacedDetector:
    """A detector that runs on the first frame and on anchors, or at a fixed spacing where there are none."""

    def __init__(self, detector: Detector, preset: Preset) -> None:
        self._detector = detector
        self._preset = preset
        self._last_call: int | None = None

    def is_due(self, frame: int, table: ObjectTable, is_anchor: bool) -> bool:
        """Return whether to call the detector on a frame that has been tracked from `table`."""
        spacing = self._preset.spacing
        expects_anchors = bool(table.marks) and self._preset.needs_models
        longest_gap = spacing.wide if expects_anchors else spacing.close
        return self._last_call is None or is_anchor or frame - self._last_call >= longest_gap

    def detect(self, video: Video, frame: int) -> list[Detection]:
        """Call the detector on a copy of a frame, which it may draw on."""
        self._last_call = frame
        return read_detections(self._detector(video.read(frame).copy()), video.size)


class Search:
    """One pass through a clip, which adds each new object that is detected to an editor's table."""

    def __init__(
        self, detector: Detector | None, listed: Mapping[int, Sequence[Detection]], given: Collection[int]
    ) -> None:
        """`listed` holds a file's detections by frame, and `given` the ids of the caller's own objects."""
        self.detector = detector
        self._listed = listed
        self._given = given
        self.first = 0  # A resumed search has called the detector on the frames before this one.

    def steps(self, editor: Editor, preset: Preset) -> Iterator[int]:
        """Yield each frame once it is searched. The editor follows new objects back when it is next asked."""
        finder = Finder()
        paced = None if self.detector is None else PacedDetector(self.detector, preset)
        video = editor.footage.video
        outlines = []  # A file's own masks are kept. They wait, since each edit would make its object stale.
        for frame in editor.scope:
            listed = self._listed.get(frame, ())
            detections = list(listed)
            may_detect = paced is not None and frame >= self.first
            is_anchor = (may_detect or bool(listed)) and _track_to(editor, frame)
            if (
                paced
                and may_detect
                and (frame == editor.scope[-1] or paced.is_due(frame, editor.table, is_anchor))
            ):
                detections += paced.detect(video, frame)
            if detections:
                ids = np.array([0, *editor.table.ids])[editor.labels(frame, editor.table.classes)]
                for key, own in finder.admit(editor, frame, ids, detections).items():
                    if own.mask and own in listed and not editor.table.mark(key, frame):
                        outlines.append(Edit(key, Mark(own.mask), frame))
            yield frame
        editor.apply(outlines)
        mend_duplicates(editor, [key for key in editor.table.ids if key not in self._given])
        if not editor.table.ids:
            warn(
                f"{video.path or 'the video'}: the detector found no object, so nothing is labelled or hidden"
            )


def _track_to(editor: Editor, frame: int) -> bool:
    """Track the known objects up to a frame. Return whether it is an anchor."""
    if not editor.table.marks:
        return False
    for _ in editor.steps_to(frame):
        pass
    return editor.tracked[frame].estimate.is_anchor


def read_prompts(
    masks: Masks | None, video: Video, detector: Detector | None = None
) -> tuple[ObjectTable, list[Edit], Search | None]:
    """Check what a caller has given. Return the objects, their edits, and the search for more if one is due.

    The shapes of a detector's file of many frames go to the search, and are no edits.
    """
    check_detector(masks, detector)
    if masks is None:
        return ObjectTable(), [], Search(detector, {}, ())
    reader = MaskReader.of(video)
    reader.legend.detected = detected = set[int]()
    table, edits = read_edits(masks, video, reader)
    listed: dict[int, list[Detection]] = {}
    for key, says, frame in edits:
        shape = says.box if isinstance(says, Prompt) else says.mask if isinstance(says, Mark) else None
        if key in detected and shape:
            detection = Detection.of(shape, table.names[key], table.class_numbers.get(key))
            listed.setdefault(frame, []).append(detection)
    table, _ = table.apply(Edit(key, Drop.OBJECT) for key in detected)
    edits = [edit for edit in edits if edit.object_id not in detected]
    return table, edits, Search(detector, listed, table.ids) if detector is not None or listed else None
