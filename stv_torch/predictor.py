"""The calls of SAM 2's video predictor."""

import difflib
import inspect
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from stv_torch.clip.flow_choice import FlowArgument
from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes, resolve_device
from stv_torch.core.grids import as_colours, resize
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.masks.reader import MaskSource
from stv_torch.io.masks.sources import object_id
from stv_torch.io.video.sources import VideoSource
from stv_torch.models.foreign_backbone import BackboneArgument
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable
from stv_torch.presets import PRESETS, Preset
from stv_torch.prompting.drawing import Prompter
from stv_torch.prompting.edits import check_prompt, read_edit
from stv_torch.run.editing.editor import Editor
from stv_torch.run.frames import FrameResult
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.results import Result, Stream

State = dict[str, Any]
Output = tuple[int, list[Any], Tensor]  # the frame, the object ids, and their logits (N, 1, H, W)

_CERTAIN = 10.0  # The logit of a given mask, as in SAM 2.
_LEAST_LOGIT = 1e-3  # In size, so that a tie still has a sign.
_MEAN = (0.485, 0.456, 0.406)  # By which SAM 2 normalises `state["images"]`.
_SPREAD = (0.229, 0.224, 0.225)
# What SAM 2's builders and constructors take. These configure its network, so here they change nothing.
_SAM_2_KEYWORDS = """
    add_all_frames_to_correct_as_cond add_tpos_enc_to_obj_ptrs apply_postprocessing backbone_stride
    binarize_mask_from_pts_for_mem_enc ckpt_path clear_non_cond_mem_around_input
    clear_non_cond_mem_for_multi_obj compile_image_encoder config_file directly_add_no_mem_embed
    fill_hole_area fixed_no_obj_ptr hydra_overrides_extra image_encoder image_size iou_prediction_use_sigmoid
    max_cond_frames_in_attn max_obj_ptrs_in_encoder memory_attention memory_encoder
    memory_temporal_stride_for_eval mode model_id multimask_max_pt_num multimask_min_pt_num
    multimask_output_for_tracking multimask_output_in_sam no_obj_embed_spatial non_overlap_masks
    non_overlap_masks_for_mem_enc num_maskmem only_obj_ptrs_in_the_past_for_eval pred_obj_scores
    pred_obj_scores_mlp proj_tpos_enc_in_obj_ptrs sam_mask_decoder_extra_args sigmoid_bias_for_mem_enc
    sigmoid_scale_for_mem_enc soft_no_obj_ptr use_high_res_features_in_sam
    use_mask_input_as_output_without_sam use_mlp_for_obj_ptr_proj use_multimask_token_for_obj_ptr
    use_obj_ptrs_in_encoder use_signed_tpos_enc_to_obj_ptrs vos_optimized
"""


class VideoPredictor:
    """A stand-in for SAM 2's `SAM2VideoPredictor`, so that scripts written for it run unchanged.

    Methods that return masks give `(frame_idx, obj_ids, logits)`, as SAM 2's do. The logits are (N, 1, H, W),
    in the order of `obj_ids`. A pixel's logit is above 0 for at most one object.

    Args:
        preset: "accurate", "fast", "paper" or a `Preset`.
        backbone: Your own network for the classifier's features.
        prompter: Your own segmenter for boxes and clicks, a function from a frame and a `Prompt` to a mask.
        flow: The optical flow method, a function, or precomputed flow.
        flow_weights: A file of RAFT weights.
        device: Where to compute. By default it is a GPU if there is one.
        anchors: The model that segments every few frames: a hub name, a folder or your own network.
        every: How many frames apart those anchors are. By default the spacing adapts.
        **ignored: SAM 2's own options, which change nothing here.

    Example::

        predictor = stv.VideoPredictor()
        state = predictor.init_state("clip.mp4")
        predictor.add_new_points_or_box(state, frame_idx=0, obj_id=1, box=(40, 30, 200, 180))
        for frame_idx, obj_ids, logits in predictor.propagate_in_video(state):
            masks = logits[:, 0] > 0
    """

    image_size = 1024  # SAM 2's. Frames are not scaled to it.

    def __init__(
        self,
        *,
        preset: str | Preset = "accurate",
        backbone: BackboneArgument = None,
        prompter: Prompter | None = None,
        flow: FlowArgument = "auto",
        flow_weights: str | PathLike[str] | None = None,
        device: str | torch.device | None = None,
        anchors: Any = None,
        every: int | None = None,
        **ignored: Any,
    ) -> None:
        self._options = Options.of(
            preset, flow, flow_weights, device, backbone=backbone, anchors=anchors, every=every
        )
        self.device = self._options.device
        self._prompter = prompter
        for name in sorted(ignored.keys() - _SAM_2_KEYWORDS.split()):
            close = difflib.get_close_matches(name, inspect.signature(VideoPredictor).parameters, 1)
            advice = f"; did you mean {close[0]!r}?" if close else ""
            message = f"keyword {name!r} is neither ours nor SAM 2's, and is ignored{advice}"
            warnings.warn(message, InputWarning, stacklevel=2)

    @classmethod
    def from_pretrained(cls, model_id: str = "", **options: Any) -> "VideoPredictor":
        """Return `VideoPredictor(**options)`. `model_id` may name a preset. A model goes in `anchors`."""
        if model_id in PRESETS:
            return cls(**{"preset": model_id, **options})
        message = (
            f"{model_id!r} is not loaded, since stv_torch has its own models; write stv.VideoPredictor()"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return cls(**options)

    def to(self, *arguments: Any, **options: Any) -> "VideoPredictor":
        """Use a device for the states that are made from now on. A number type changes nothing."""
        for value in (*arguments[:1], options.get("device")):
            value = f"cuda:{value}" if isinstance(value, int) else value
            if isinstance(value, str | torch.device | Tensor):
                self.device = resolve_device(value.device if isinstance(value, Tensor) else value)
        return self

    def cuda(self, device: int | torch.device | None = None) -> "VideoPredictor":
        """Short for `to("cuda")`."""
        return self.to("cuda" if device is None else device)

    def cpu(self) -> "VideoPredictor":
        """Short for `to("cpu")`."""
        return self.to("cpu")

    def eval(self) -> "VideoPredictor":
        """Return the predictor, which has no training mode."""
        return self

    def init_state(
        self,
        video_path: VideoSource,
        offload_video_to_cpu: bool = False,
        offload_state_to_cpu: bool = False,
        async_loading_frames: bool = False,
        *,
        frames: range | None = None,
    ) -> State:
        """Open a video.

        Frames are always read on demand, so SAM 2's three options for loading them change nothing.

        Args:
            video_path: A video file, a folder of frames or an array.
            frames: The range of frames to work on. Every `frame_idx` is still a number in the whole video.

        Returns:
            The `inference_state` that the other methods take.
        """
        clip = OpenClip(video_path, replace(self._options, device=resolve_device(self.device)), frames=frames)
        clip.footage.keep_flow()
        height, width = clip.video.size
        return {
            "images": _Images(clip.footage),
            "num_frames": len(clip),
            "video_height": height,
            "video_width": width,
            "device": clip.device,
            "obj_ids": [],
            "obj_id_to_idx": {},
            "obj_idx_to_id": {},
            "_propagated": {},  # For each object, the frames that `propagate_in_video` has given.
            "_corrections": set(),  # The (object id, frame) of each prompt on one of those.
            "_editor": clip.editor(self._prompter),
        }

    def add_new_mask(
        self, inference_state: State, frame_idx: int, obj_id: Hashable, mask: MaskSource | Prompt
    ) -> Output:
        """Set one object's mask on one frame.

        Where masks overlap, the newest has the pixel, but a part that lies inside its whole is always kept.

        Args:
            inference_state: The state from `init_state`.
            frame_idx: The frame's number.
            obj_id: Any hashable that names the object.
            mask: An array, a file or a `Prompt`. An array may hold logits. A square one, as SAM gives, is
                stretched over the frame.

        Returns:
            The frame's number, the ids of all objects, and their (N, 1, H, W) logits on it.
        """
        video = inference_state["_editor"].footage.video
        frame = _index(inference_state, frame_idx)
        return _answer(inference_state, read_edit(mask, obj_id, frame, video))

    def add_new_points_or_box(
        self,
        inference_state: State,
        frame_idx: int,
        obj_id: Hashable,
        points: Any = None,
        labels: Any = None,
        clear_old_points: bool = True,
        normalize_coords: bool = True,
        box: Any = None,
    ) -> Output:
        """Point out one object on one frame. Where it has a mask, given or tracked, clicks correct that.

        Args:
            inference_state: The state from `init_state`.
            frame_idx: The frame's number.
            obj_id: Any hashable that names the object.
            points: The (x, y) of each click.
            labels: For each point, 1 on the object and 0 off it; 2 and 3 for a box's corners; -1 for padding.
            clear_old_points: Whether these replace the object's box and points on this frame, or follow them.
            normalize_coords: True for coordinates in pixels, and false for shares of the width and height.
            box: The object's (x0, y0, x1, y1). It makes a new mask.

        Returns:
            The frame's number, the ids of all objects, and their (N, 1, H, W) logits on it.
        """
        editor: Editor = inference_state["_editor"]
        frame = _index(inference_state, frame_idx)
        if (points is None) != (labels is None):
            raise InputError("points and labels must be provided together")
        if box is not None and not clear_old_points:
            raise InputError("cannot add a box without clearing old points; use clear_old_points=True")
        prompt = Prompt(box=box, points=points, labels=labels)
        if normalize_coords:
            check_prompt(prompt, editor.footage.video)
        else:
            prompt = prompt.in_pixels(editor.footage.size)
        old = editor.table.mark(obj_id, frame)
        if old and old.prompt and not clear_old_points:
            prompt = old.prompt.then(prompt)
        return _answer(inference_state, Edit(obj_id, prompt, frame))

    add_new_points = add_new_points_or_box

    def propagate_in_video_preflight(self, inference_state: State) -> None:
        """Raise what SAM 2 does if there is no prompt. Nothing else needs preparing."""
        if not inference_state["_editor"].table.marks:
            raise RuntimeError(
                "No input points or masks are provided for any object; "
                "call add_new_points_or_box or add_new_mask first."
            )

    def propagate_in_video(
        self,
        inference_state: State,
        start_frame_idx: int | None = None,
        max_frame_num_to_track: int | None = None,
        reverse: bool = False,
    ) -> Iterator[Output]:
        """Track the objects, and yield their masks frame by frame.

        Args:
            inference_state: The state from `init_state`.
            start_frame_idx: The first frame. By default it is the earliest one with a prompt. In reverse,
                corrections of frames that were already propagated do not count for this, as in SAM 2.
            max_frame_num_to_track: How many more frames to give at most.
            reverse: Whether to go back in time.

        Yields:
            Each frame's number, the ids of all objects, and their (N, 1, H, W) logits on it.
        """
        editor: Editor = inference_state["_editor"]
        self.propagate_in_video_preflight(inference_state)
        video = editor.footage.video
        count = len(video)
        first = _first_prompted(inference_state) if reverse else min(editor.table.marks)
        if start_frame_idx == video.numbers.stop and not reverse:  # Where a loop over chunks of frames ends.
            return
        start = first if start_frame_idx is None else video.index_of(start_frame_idx, "start_frame_idx")
        most = count if max_frame_num_to_track is None else max_frame_num_to_track
        frames = range(start, min(start + most, count - 1) + 1)
        if reverse:  # Like SAM 2, it gives nothing back from frame 0.
            frames = range(start, max(start - most, 0) - 1, -1) if start else range(0)
        with editor.footage.reading():
            for frame in frames:
                self.propagate_in_video_preflight(inference_state)  # The caller may edit between frames.
                editor.track(frame)
                ids = list(editor.table.names)
                for key in ids:
                    inference_state["_propagated"].setdefault(key, set()).add(frame)
                probabilities = editor.run([frame]).probabilities(frame, editor.estimate(frame))
                yield (
                    video.first + frame,
                    ids,
                    _logits(probabilities, [editor.table.classes[key] for key in ids]),
                )

    def frame_result(self, inference_state: State, frame_idx: int) -> FrameResult | None:
        """Return a frame as given or tracked so far, or None if it is neither. Nothing is tracked for it.

        Like `result`, this method is not SAM 2's, and needs object ids that are whole numbers from 1.
        """
        editor: Editor = inference_state["_editor"]
        frame = _index(inference_state, frame_idx)
        if not _whole_ids(editor.table) or (frame not in editor.tracked and frame not in editor.table.marks):
            return None
        return editor.frame_result(frame)

    def result(self, inference_state: State, names: Mapping[int, str] | None = None) -> Result:
        """Track whatever is missing or out of date, and return the masks of the whole video.

        Args:
            inference_state: The state from `init_state`.
            names: The objects' labels in exports, by id.

        Returns:
            A `Result`, as `stv.segment` gives.
        """
        editor: Editor = inference_state["_editor"]
        self.propagate_in_video_preflight(inference_state)
        labels = {key: str((names or {}).get(key, "")) for key in _whole_ids(editor.table)}
        run = replace(editor.run(), objects=replace(editor.table, names=labels))

        def frames() -> Iterator[FrameResult]:
            with editor.footage.reading():
                for frame in range(len(editor.footage)):
                    editor.track(frame)
                    yield run.frame_result(frame, editor.estimate(frame), editor.footage.frame(frame))

        return Result(Stream(run, frames()))

    def remove_object(
        self, inference_state: State, obj_id: Hashable, strict: bool = False, need_output: bool = True
    ) -> tuple[list[Any], list[tuple[int, Tensor]]]:
        """Forget an object. Returns the other ids, and their logits on each frame where it had a mask."""
        editor: Editor = inference_state["_editor"]
        if strict and obj_id not in editor.table.names:
            raise RuntimeError(f"Cannot remove object id {obj_id}: the objects are {[*editor.table.names]}.")
        frames = editor.table.marked_frames.get(obj_id, []) if need_output else []
        editor.apply([Edit(obj_id, Drop.OBJECT)])
        ids = _list_objects(inference_state)
        numbers = editor.footage.video.numbers
        return ids, [(numbers[frame], _certain_logits(editor, frame)) for frame in frames if ids]

    def clear_all_prompts_in_frame(
        self, inference_state: State, frame_idx: int, obj_id: Hashable, need_output: bool = True
    ) -> Output | None:
        """Forget one object's mask, box and points on one frame."""
        frame = _index(inference_state, frame_idx)
        output = _answer(inference_state, Edit(obj_id, Drop.MARK, frame))
        return output if need_output else None

    def reset_state(self, inference_state: State) -> None:
        """Forget all objects and prompts."""
        inference_state["_editor"].reset()
        _list_objects(inference_state)

    @staticmethod
    def _apply_non_overlapping_constraints(pred_masks: Tensor) -> Tensor:
        """Lower (N, 1, H, W) logits to at most -10 wherever another object's are higher."""
        is_best = torch.zeros_like(pred_masks, dtype=torch.bool).scatter_(0, pred_masks.argmax(0)[None], True)
        return torch.where(is_best, pred_masks, pred_masks.clamp_max(-_CERTAIN))


class _Images(Sequence[Tensor]):
    """SAM 2's `state["images"]`: (3, 1024, 1024) normalised frames. Each is made when it is asked for."""

    def __init__(self, footage: Footage) -> None:
        self._footage = footage

    def __len__(self) -> int:
        return len(self._footage)

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self), 3, VideoPredictor.image_size, VideoPredictor.image_size])

    def __getitem__(self, index: Any) -> Any:
        frames = range(len(self))[index]
        if isinstance(frames, range):
            return torch.stack([self[frame] for frame in frames])
        with own_modes(self._footage.device):
            side = VideoPredictor.image_size
            colours = as_colours(resize(self._footage.frame(frames)[None], (side, side))[0])
            mean, spread = colours.new_tensor([_MEAN, _SPREAD])[..., None, None]
            return (colours - mean) / spread


def _index(state: State, frame_idx: int) -> int:
    return state["_editor"].footage.video.index_of(frame_idx, "frame_idx")


def _whole_ids(table: ObjectTable) -> list[int]:
    return [object_id(key) for key in table.ids]


def _list_objects(state: State) -> list[Any]:
    """Show the table's objects in the fields that SAM 2's scripts read. We never read them back."""
    state["obj_ids"][:] = ids = list(state["_editor"].table.names)
    state["obj_idx_to_id"] = dict(enumerate(ids))
    state["obj_id_to_idx"] = {key: place for place, key in enumerate(ids)}
    state["_propagated"] = {key: frames for key, frames in state["_propagated"].items() if key in ids}
    return ids


def _first_prompted(state: State) -> int:
    """Return the earliest frame that had a prompt before it was propagated: SAM 2's conditioning frames."""
    marks = state["_editor"].table.marks
    initial = (at for at, own in marks.items() if any((key, at) not in state["_corrections"] for key in own))
    return min(initial, default=min(marks))


def _answer(state: State, edit: Edit) -> Output:
    """Make an edit, and give its frame. As in SAM 2, adding clicks on an untracked frame make a new mask."""
    editor: Editor = state["_editor"]
    if editor.lacks_mask(edit) and (edit.only_subtracts or edit.frame in editor.tracked):
        editor.track(edit.frame)
    is_first = editor.table.mark(edit.object_id, edit.frame) is None
    editor.apply([edit])
    if is_first and edit.frame in state["_propagated"].get(edit.object_id, ()):
        state["_corrections"].add((edit.object_id, edit.frame))
    elif is_first:
        state["_corrections"].discard((edit.object_id, edit.frame))
    return editor.footage.video.numbers[edit.frame], _list_objects(state), _certain_logits(editor, edit.frame)


def _certain_logits(editor: Editor, frame: int) -> Tensor:
    """Return (N, 1, H, W) logits of a frame's given masks, over the other objects as last tracked."""
    places = {key: place for place, key in enumerate(editor.table.names, 1)}
    with own_modes(editor.footage.device):
        labels = torch.from_numpy(editor.labels(frame, places)).to(editor.footage.device)[None, None]
        logits = torch.full((len(places) + 1, *labels.shape[1:]), -_CERTAIN, device=labels.device)
        return logits.scatter_(0, labels.long(), _CERTAIN)[1:]


def _logits(probabilities: Tensor, classes: list[int]) -> Tensor:
    """Return the (N, 1, H, W) log odds of each of `classes` against its best rival."""
    with own_modes(probabilities.device):
        best, labels = probabilities.max(0)
        second = probabilities.scatter(0, labels[None], 0.0).amax(0)
        own = probabilities[classes]
        wins = torch.stack([labels == label for label in classes])
        ahead = (own / second).log().clamp(_LEAST_LOGIT, _CERTAIN)
        behind = (own / best).log().clamp(-_CERTAIN, -_LEAST_LOGIT)
        return torch.where(wins, ahead, behind)[:, None]
