"""The calls of SAM 2's video predictor."""

import difflib
import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from stv_torch.clip.flow_choice import FlowArgument
from stv_torch.core.devices import own_modes, resolve_device
from stv_torch.core.grids import Size
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.masks.reader import MaskSource
from stv_torch.io.video.sources import VideoSource
from stv_torch.learning.foreign_backbone import BackboneArgument
from stv_torch.objects.prompt import Prompt
from stv_torch.presets import Preset
from stv_torch.run.editing import Editor
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.pointing import Prompter, read_one_mask
from stv_torch.run.prompts import frame_number
from stv_torch.run.results import FrameResult, Result

State = dict[str, Any]
Output = tuple[int, list[Any], Tensor]  # the frame, the object ids, and their logits (N, 1, H, W)

_CERTAIN = 10.0  # The logit of a given mask, as in SAM 2.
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
    """A stand-in for `SAM2VideoPredictor`. A pixel's logit is above 0 for at most one object.

    The arguments are those of `stv.segment`. SAM 2's own are accepted and ignored.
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
        **ignored: Any,
    ) -> None:
        self._options = Options.of(preset, flow, flow_weights, device, backbone=backbone)
        self.device, self._prompter = self._options.device, prompter
        for name in sorted(ignored.keys() - _SAM_2_KEYWORDS.split()):
            close = difflib.get_close_matches(
                name, ["preset", "backbone", "prompter", "flow", "flow_weights", "device"], 1
            )
            advice = f"; did you mean {close[0]!r}?" if close else ""
            message = f"keyword {name!r} is neither ours nor SAM 2's, and is ignored{advice}"
            warnings.warn(message, InputWarning, stacklevel=2)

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
        """There is no other mode."""
        return self

    def init_state(
        self,
        video_path: VideoSource,
        offload_video_to_cpu: bool = False,
        offload_state_to_cpu: bool = False,
        async_loading_frames: bool = False,
    ) -> State:
        """The state of one video. Frames are always read on demand, so the options change nothing."""
        clip = OpenClip(video_path, replace(self._options, device=resolve_device(self.device)))
        height, width = clip.video.size
        return {
            "num_frames": len(clip),
            "video_height": height,
            "video_width": width,
            "device": clip.device,
            "obj_ids": [],
            "obj_id_to_idx": {},
            "obj_idx_to_id": {},
            "_editor": Editor(clip, self._prompter),
        }

    def add_new_mask(
        self, inference_state: State, frame_idx: int, obj_id: Hashable, mask: MaskSource | Prompt
    ) -> Output:
        """Set one object's mask on one frame. Where masks overlap, the newest has the pixel.

        An array may hold logits. A square one, as SAM gives, is stretched over the frame.
        """
        editor: Editor = inference_state["_editor"]
        frame = frame_number(frame_idx, inference_state["num_frames"], "frame_idx")
        if isinstance(mask, Prompt):
            editor.set_prompt(frame, obj_id, mask)
        else:
            name = f"the mask of object {obj_id!r}"
            editor.set_mask(frame, obj_id, read_one_mask(mask, frame, editor.clip.video, name))
        return _answer(inference_state, frame)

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
            points: (x, y) for each click.
            labels: for each point, 1 on the object and 0 off it.
            clear_old_points: whether these replace the object's box and points on this frame, or follow them.
            normalize_coords: true for coordinates in pixels, false for shares of the width and height.
            box: (x0, y0, x1, y1). It makes a new mask.
        """
        editor: Editor = inference_state["_editor"]
        frame = frame_number(frame_idx, inference_state["num_frames"], "frame_idx")
        if (points is None) != (labels is None):
            raise InputError("points and labels must be provided together")
        if box is not None and not clear_old_points:
            raise InputError("cannot add a box without clearing old points; use clear_old_points=True")
        prompt = Prompt(box=box, points=points, labels=labels)
        prompt = prompt if normalize_coords else _in_pixels(prompt, editor.clip.video.size)
        if not clear_old_points and (old := editor.prompt_of(frame, obj_id)) is not None:
            prompt = Prompt(box=old.box, points=old.points + prompt.points, labels=old.labels + prompt.labels)
        return self.add_new_mask(inference_state, frame, obj_id, prompt)

    add_new_points = add_new_points_or_box

    def propagate_in_video(
        self,
        inference_state: State,
        start_frame_idx: int | None = None,
        max_frame_num_to_track: int | None = None,
        reverse: bool = False,
    ) -> Iterator[Output]:
        """From the earliest mask or `start_frame_idx`, that frame and up to `max_frame_num_to_track` more."""
        editor: Editor = inference_state["_editor"]
        count, first = inference_state["num_frames"], editor.first_frame()
        if start_frame_idx == count and not reverse:  # Where a loop over chunks of frames ends.
            return
        start = first if start_frame_idx is None else frame_number(start_frame_idx, count, "start_frame_idx")
        most = count if max_frame_num_to_track is None else max_frame_num_to_track
        frames = range(start, min(start + most, count - 1) + 1)
        if reverse:  # Like SAM 2, it gives nothing back from frame 0.
            frames = range(start, max(start - most, 0) - 1, -1) if start else range(0)
        with editor.clip.footage.reading():
            for frame in frames:
                classes = [editor.classes[name] for name in editor.names]
                yield frame, list(editor.names), _logits(editor.probabilities(frame), classes)

    def frame_result(self, inference_state: State, frame_idx: int) -> FrameResult | None:
        """A frame as given or tracked so far, or None if it is neither. It does no tracking.

        Like `result`, it is not SAM 2's, and needs object ids that are whole numbers from 1.
        """
        editor: Editor = inference_state["_editor"]
        return editor.frame_result(frame_number(frame_idx, inference_state["num_frames"], "frame_idx"))

    def result(self, inference_state: State, names: Mapping[int, str] | None = None) -> Result:
        """All frames, tracking whatever is missing or stale. `names` are the objects' labels in exports."""
        editor: Editor = inference_state["_editor"]
        return editor.result(names or {})

    def remove_object(
        self, inference_state: State, obj_id: Hashable, strict: bool = False, need_output: bool = True
    ) -> tuple[list[Any], list[tuple[int, Tensor]]]:
        """Forget an object. Returns the other ids, and their logits on each frame where it had a mask."""
        state = inference_state
        if obj_id not in state["obj_ids"]:
            if strict:
                raise RuntimeError(f"Cannot remove object id {obj_id}: the objects are {state['obj_ids']}.")
            return list(state["obj_ids"]), []
        editor: Editor = state["_editor"]
        frames = sorted(frame for frame, given in editor.given.items() if obj_id in given)
        editor.remove(obj_id)
        _list_objects(state)
        updated = [_answer(state, frame)[::2] for frame in frames] if need_output and editor.names else []
        return list(editor.names), updated

    def clear_all_prompts_in_frame(
        self, inference_state: State, frame_idx: int, obj_id: Hashable, need_output: bool = True
    ) -> Output | None:
        """Forget one object's mask, box and points on one frame."""
        frame = frame_number(frame_idx, inference_state["num_frames"], "frame_idx")
        inference_state["_editor"].clear(frame, obj_id)
        return _answer(inference_state, frame) if need_output else None

    def reset_state(self, inference_state: State) -> None:
        """Forget all objects and prompts."""
        inference_state["_editor"].reset()
        _list_objects(inference_state)

    @staticmethod
    def _apply_non_overlapping_constraints(pred_masks: Tensor) -> Tensor:
        """(N, 1, H, W) logits in which each pixel keeps its best object, and the others are at most -10."""
        is_best = torch.zeros_like(pred_masks, dtype=torch.bool).scatter_(0, pred_masks.argmax(0)[None], True)
        return torch.where(is_best, pred_masks, pred_masks.clamp_max(-_CERTAIN))


def _list_objects(state: State) -> None:
    state["obj_ids"][:] = names = state["_editor"].names
    state["obj_idx_to_id"] = dict(enumerate(names))
    state["obj_id_to_idx"] = {name: place for place, name in enumerate(names)}


def _answer(state: State, frame: int) -> Output:
    """The masks given on a frame, over the other objects as they were last tracked there."""
    _list_objects(state)
    names, places = list(state["obj_ids"]), state["_editor"].places(frame)
    each = torch.arange(1, len(names) + 1, device=places.device).view(-1, 1, 1, 1)
    return frame, names, torch.where(places == each, _CERTAIN, -_CERTAIN)


def _in_pixels(prompt: Prompt, size: Size) -> Prompt:
    """From shares of the frame's sides. A point at 1 is on the last pixel."""
    height, width = size
    points = [(x * width - (x == 1), y * height - (y == 1)) for x, y in prompt.points]
    box = prompt.box and [share * side for share, side in zip(prompt.box, (width, height) * 2, strict=True)]
    return Prompt(box=box, points=points, labels=prompt.labels)


def _logits(probabilities: Tensor, classes: list[int]) -> Tensor:
    """(N, 1, H, W) each of `classes` against its best rival."""
    with own_modes(probabilities.device):
        best, labels = probabilities.max(0)
        second = probabilities.scatter(0, labels[None], 0.0).amax(0)
        own, wins = probabilities[classes], torch.stack([labels == label for label in classes])
        ahead = (own / second).log().clamp(1e-3, _CERTAIN)
        behind = (own / best).log().clamp(-_CERTAIN, -1e-3)
        return torch.where(wins, ahead, behind)[:, None]
