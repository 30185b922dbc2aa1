"""The masks that boxes and clicks ask for, on one frame."""

import hashlib
from collections.abc import Sequence

import numpy as np

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes
from stv_torch.core.recent import Recent
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.boxes.contest import overlapping_groups, solve_together
from stv_torch.prompting.boxes.foreground import Foreground, box_graph, surroundings
from stv_torch.prompting.clicks.click import Click
from stv_torch.prompting.clicks.part import BACKGROUND, BEYOND_BOX, FIRST_OTHER, OBJECT, part_under
from stv_torch.prompting.clicks.whole import clicked_object_box, frame_graph
from stv_torch.prompting.cues.motion import motion_cues
from stv_torch.prompting.cues.tokens import Tokens, window_tokens
from stv_torch.prompting.cues.windows import Window
from stv_torch.prompting.graphs.graph import Graph

_KEPT_WINDOWS = 16  # With their tokens and graph, at about 6 MB each.
_KEPT_ANSWERS = 1024  # At a bit a pixel. There are at most 255 objects.


class FrameSegmenter:
    """Answers prompts on frame `index`. An answer depends on the call's arguments alone.

    Motion, tokens and the answers to boxes are kept. So a further click runs no DINOv2, and a further box
    costs only the boxes around it.
    """

    def __init__(self, footage: Footage, index: int) -> None:
        self._size = footage.size
        self._device = footage.device
        with own_modes(self._device):
            self._frame = footage.frame(index)
            self._motion = motion_cues(footage, index)
        self._tokens: Recent[Tokens | None] = Recent(_KEPT_WINDOWS)
        self._graphs: Recent[Graph] = Recent(_KEPT_WINDOWS)
        self._answers: Recent[list[Bitmap]] = Recent(_KEPT_ANSWERS)

    def boxes(self, prompts: Sequence[Prompt], others: np.ndarray) -> list[np.ndarray]:
        """An (H, W) bool mask for the box of each prompt. No two overlap; order and clicks play no part.

        `others` is (H, W) uint8: a number for each object that is there without a box, and 0 elsewhere.
        """
        boxes = [box for box in map(self._box_of, prompts) if box is not None]
        masks: dict[int, Bitmap] = {}
        with own_modes(self._device):
            for group in overlapping_groups(boxes):
                answers = self._solve([boxes[number] for number in group], boxes, others)
                masks.update(zip(group, answers, strict=True))
        return [masks[number].array(self._size) for number in range(len(prompts))]

    def click(self, mask: np.ndarray, prompt: Prompt, others: np.ndarray, *, building: bool) -> np.ndarray:
        """An (H, W) bool mask after the last click of `prompt`. It already follows the box and other clicks.

        `building` says that the clicks began from nothing, with no box and no mask.
        """
        clicks = [Click(*click) for click in prompt.clicks(self._size)]
        click = clicks[-1]
        box = self._box_of(prompt)
        mask = mask.copy()
        with own_modes(self._device):
            if click.adds and box is None and not mask.any():
                mask = self._whole_object(clicks, others)
            if mask[click.pixel] != click.adds:
                tokens = self._tokens_for(box)
                classes = _classes(mask, box, others)
                building = building and all(each.adds for each in clicks)
                mask ^= part_under(self._frame, self._motion, tokens, classes, clicks, building=building)
        for each in clicks:
            mask[each.pixel] = each.adds
        return mask

    def _solve(self, group: list[Window], boxes: list[Window], others: np.ndarray) -> list[Bitmap]:
        """The masks of a `group` of the frame's `boxes`."""
        neighbours = []
        taken = hashlib.sha256()
        for box in group:
            window = surroundings(box, self._size)
            neighbours.append(
                tuple(sorted(other for other in boxes if other != box and other.overlaps(window)))
            )
            taken.update(np.packbits(others[window.slices] > 0).tobytes())

        def solve(_: object) -> list[Bitmap]:
            pairs = zip(group, neighbours, strict=True)
            foregrounds = [Foreground(box, self._graph_for(box), near, others) for box, near in pairs]
            return solve_together(foregrounds, self._size)

        return self._answers.get((*group, *neighbours, taken.digest()), solve)

    def _whole_object(self, clicks: list[Click], others: np.ndarray) -> np.ndarray:
        """The object under the last click. It is empty if that is another's, or a click says otherwise."""
        nothing = np.zeros(self._size, bool)
        if others[clicks[-1].pixel]:
            return nothing
        box = clicked_object_box(self._graph_for(None), clicks[-1], others)
        mask = self._solve([box], [], others)[0].array(self._size) & (others == 0)
        return nothing if any(mask[click.pixel] for click in clicks if not click.adds) else mask

    def _box_of(self, prompt: Prompt) -> Window | None:
        slices = prompt.window(self._size)
        return None if slices is None else Window.of(*slices)

    def _tokens_for(self, box: Window | None) -> Tokens | None:
        """Those of a box's surroundings, which are finer than the whole frame's."""
        window = Window.whole(self._size) if box is None else surroundings(box, self._size)
        return self._tokens.get(window, lambda _: window_tokens(self._frame, window))

    def _graph_for(self, box: Window | None) -> Graph:
        def build(_: object) -> Graph:
            tokens = self._tokens_for(box)
            if box is None:
                return frame_graph(self._frame, self._motion, tokens)
            return box_graph(self._frame, self._motion, tokens, box)

        return self._graphs.get(box, build)


def _classes(mask: np.ndarray, box: Window | None, others: np.ndarray) -> np.ndarray:
    """(H, W) uint16, as `part_under` takes them."""
    classes = np.where(others, others.astype(np.uint16) + (FIRST_OTHER - 1), BACKGROUND)
    if box is not None:
        within = classes[box.slices].copy()
        classes[:] = BEYOND_BOX
        classes[box.slices] = within
    classes[mask] = OBJECT
    return classes
