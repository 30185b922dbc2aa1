"""The calls of SAM 2's video predictor, for scripts that prompt with masks."""

import difflib
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.flow_choice import FlowArgument
from stv_torch.core.devices import own_modes, resolve_device
from stv_torch.core.grids import resize
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.images import as_array
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.given import read_alone
from stv_torch.io.masks.reader import MaskReader, MaskSource, check_aspect
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import VideoSource
from stv_torch.learning.foreign_backbone import BackboneArgument
from stv_torch.presets import Preset
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.pipeline import Propagation
from stv_torch.run.prompts import Objects, frame_number
from stv_torch.run.results import Run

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
        flow: FlowArgument = "auto",
        flow_weights: str | PathLike[str] | None = None,
        device: str | torch.device | None = None,
        **ignored: Any,
    ) -> None:
        self._options = Options.of(preset, flow, flow_weights, device, backbone=backbone)
        self.device = self._options.device
        for name in sorted(ignored.keys() - _SAM_2_KEYWORDS.split()):
            close = difflib.get_close_matches(
                name, ["preset", "backbone", "flow", "flow_weights", "device"], 1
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
            "_clip": clip,
            "_masks": {},  # {frame: {object id: (H, W) bool}}, in the order given
            "_drawn": None,  # the last frame that was given a mask, and its (H, W) places in obj_ids, from 1
            "_tracking": None,
            "_tracked": {},  # {frame: _Tracked}, which outlast a change of the masks
        }

    def add_new_mask(
        self, inference_state: State, frame_idx: int, obj_id: Hashable, mask: MaskSource
    ) -> Output:
        """Set one object's mask on one frame. Where masks overlap, the newest has the pixel.

        An array may hold logits. A square one, as SAM gives, is stretched over the frame.
        """
        state, name = inference_state, f"the mask of object {obj_id!r}"
        frame = frame_number(frame_idx, state["num_frames"], "frame_idx")
        inside = _read_mask(mask, frame, state["_clip"].video, name)
        if obj_id not in state["obj_ids"]:
            check_objects(len(state["obj_ids"]) + 1, name)
            _set_objects(state, [*state["obj_ids"], obj_id])
        masks = state["_masks"].setdefault(frame, {})
        if masks.pop(obj_id, None) is None and state["_drawn"] and state["_drawn"][0] == frame:
            place = state["obj_id_to_idx"][obj_id] + 1
            state["_drawn"] = frame, state["_drawn"][1].masked_fill(inside.to(state["device"]), place)
        else:
            state["_drawn"] = None
        masks[obj_id], state["_tracking"] = inside, None
        return self._given(state, frame)

    def propagate_in_video(
        self,
        inference_state: State,
        start_frame_idx: int | None = None,
        max_frame_num_to_track: int | None = None,
        reverse: bool = False,
    ) -> Iterator[Output]:
        """From the earliest mask or `start_frame_idx`, that frame and up to `max_frame_num_to_track` more."""
        state, count = inference_state, inference_state["num_frames"]
        if not state["_masks"]:
            raise RuntimeError("No input masks are provided for any object; call add_new_mask first.")
        if start_frame_idx == count and not reverse:  # Where a loop over chunks of frames ends.
            return
        start = (
            min(state["_masks"])
            if start_frame_idx is None
            else frame_number(start_frame_idx, count, "start_frame_idx")
        )
        most = count if max_frame_num_to_track is None else max_frame_num_to_track
        frames = range(start, min(start + most, count - 1) + 1)
        if reverse:  # Like SAM 2, it gives nothing back from frame 0.
            frames = range(start, max(start - most, 0) - 1, -1) if start else range(0)
        with state["_clip"].footage.reading():
            for frame in frames:
                # It is put back only after the step, so one that was interrupted is never used again.
                tracking, state["_tracking"] = state["_tracking"] or _Tracking(state), None
                logits = tracking.logits(frame)
                state["_tracking"], state["_tracked"][frame] = tracking, tracking.tracked(frame)
                yield frame, list(state["obj_ids"]), logits

    def remove_object(
        self, inference_state: State, obj_id: Hashable, strict: bool = False, need_output: bool = True
    ) -> tuple[list[Any], list[tuple[int, Tensor]]]:
        """Forget an object. Returns the other ids, and their logits on each frame where it had a mask."""
        state = inference_state
        if obj_id not in state["obj_ids"]:
            if strict:
                raise RuntimeError(f"Cannot remove object id {obj_id}: the objects are {state['obj_ids']}.")
            return list(state["obj_ids"]), []
        frames = sorted(frame for frame, masks in state["_masks"].items() if obj_id in masks)
        for frame in frames:
            self.clear_all_prompts_in_frame(state, frame, obj_id, need_output=False)
        _set_objects(state, [name for name in state["obj_ids"] if name != obj_id])
        state.update(_tracking=None, _drawn=None)
        for tracked in state["_tracked"].values():
            tracked.classes.pop(obj_id, None)
        updated = (
            [self._given(state, frame)[::2] for frame in frames] if need_output and state["obj_ids"] else []
        )
        return list(state["obj_ids"]), updated

    def clear_all_prompts_in_frame(
        self, inference_state: State, frame_idx: int, obj_id: Hashable, need_output: bool = True
    ) -> Output | None:
        """Forget one object's mask on one frame."""
        state, frame = inference_state, frame_number(frame_idx, inference_state["num_frames"], "frame_idx")
        state["_masks"].get(frame, {}).pop(obj_id, None)
        masks = {frame: masks for frame, masks in state["_masks"].items() if masks}
        state.update(_masks=masks, _tracking=None, _drawn=None)
        return self._given(state, frame) if need_output else None

    def reset_state(self, inference_state: State) -> None:
        """Forget all objects and masks."""
        _set_objects(inference_state, [])
        inference_state.update(_masks={}, _tracking=None, _drawn=None, _tracked={})

    def add_new_points_or_box(self, *args: Any, **options: Any) -> NoReturn:
        """Not supported: there is no model of what a point or a box means."""
        raise InputError(
            "points and boxes are not supported; make a mask, with SAM for instance, and call add_new_mask"
        )

    add_new_points = add_new_points_or_box

    @staticmethod
    def _apply_non_overlapping_constraints(pred_masks: Tensor) -> Tensor:
        """(N, 1, H, W) logits in which each pixel keeps its best object, and the others are at most -10."""
        is_best = torch.zeros_like(pred_masks, dtype=torch.bool).scatter_(0, pred_masks.argmax(0)[None], True)
        return torch.where(is_best, pred_masks, pred_masks.clamp_max(-_CERTAIN))

    def _given(self, state: State, frame: int) -> Output:
        """The masks given on a frame, over the other objects as they were last tracked there."""
        names, masks = list(state["obj_ids"]), state["_masks"].get(frame, {})
        if not state["_drawn"] or state["_drawn"][0] != frame:
            state["_drawn"] = frame, _keyframe(state, frame, names).labels
        labels = state["_drawn"][1]
        if (tracked := state["_tracked"].get(frame)) is not None:
            places = torch.zeros(256, dtype=torch.uint8, device="cpu")
            for name, label in tracked.classes.items():
                if name not in masks and name not in tracked.given:
                    places[label] = state["obj_id_to_idx"][name] + 1
            found = tracked.run.frame_result(frame, tracked.packed, tracked.run.picture(frame)).mask
            labels = torch.where(labels > 0, labels, places.to(labels.device)[found.long()])
        classes = torch.arange(1, len(names) + 1, device=labels.device).view(-1, 1, 1, 1)
        return frame, names, torch.where(labels == classes, _CERTAIN, -_CERTAIN)


def _set_objects(state: State, names: list[Any]) -> None:
    state["obj_ids"][:] = names
    state["obj_idx_to_id"] = dict(enumerate(names))
    state["obj_id_to_idx"] = {name: place for place, name in enumerate(names)}


def _read_mask(mask: MaskSource, frame: int, video: Video, name: str) -> Tensor:
    """(H, W) bool. Unlike elsewhere, an array may hold logits or be square, as SAM's outputs do."""
    size = video.size
    if isinstance(mask, np.ndarray | Tensor) and mask.ndim >= 2 and set(mask.shape[:-2]) <= {1}:
        values: Any = as_array(mask).reshape(mask.shape[-2:])
        is_logits = values.dtype.kind == "f" and values.size > 0 and values.min() < 0
        is_square = values.shape[0] == values.shape[1] and values.dtype.kind in "biuf"
        if is_logits or (is_square and values.shape != size):
            if not is_square:
                check_aspect((values.shape[0], values.shape[1]), size, name, video.pixel_aspect)
            scores = values.clip(-1e4, 1e4) if is_logits else (MaskReader().read(values, name).ids > 0) - 0.5
            return resize(torch.from_numpy(scores.astype(np.float32))[None, None], size)[0, 0] > 0
    return torch.from_numpy(read_alone(mask, frame, video, name))


class _Tracked(NamedTuple):
    """One frame, as a propagation left it."""

    run: Run
    packed: Packed
    classes: dict[Any, int]  # of each object
    given: frozenset[Any]  # the objects that had a mask of their own there


def _keyframe(state: State, frame: int, names: list[Any]) -> Keyframe:
    masks, device = state["_masks"].get(frame, {}), state["device"]
    with own_modes(device):
        labels = torch.zeros(state["video_height"], state["video_width"], dtype=torch.uint8, device=device)
        for name, mask in masks.items():
            labels.masked_fill_(mask.to(device), names.index(name) + 1)
        return Keyframe(labels, torch.tensor([True, *(name in masks for name in names)], device=device))


class _Tracking:
    """The propagation of the masks so far, with every estimate kept for later calls."""

    def __init__(self, state: State) -> None:
        clip, names = state["_clip"], state["obj_ids"]
        # Classes go by rising id, as in `segment`, so that the two give the same masks.
        ordered = sorted(names, key=lambda name: (0, int(name)) if hasattr(name, "__index__") else (1, 0))
        self._classes = [ordered.index(name) + 1 for name in names]
        self._names, self._given = (
            list(names),
            {key: frozenset(masks) for key, masks in state["_masks"].items()},
        )
        keyframes = {frame: _keyframe(state, frame, ordered) for frame in sorted(state["_masks"])}
        self._propagation = Propagation(clip.windows, clip.preset, keyframes)
        self._run = Run(clip.video, Objects.numbered(len(names)), keyframes, state["device"], "")
        self._packed: dict[int, Packed] = {}

    def tracked(self, frame: int) -> _Tracked:
        classes = dict(zip(self._names, self._classes, strict=True))
        return _Tracked(self._run, self._packed[frame], classes, self._given.get(frame, frozenset()))

    def logits(self, frame: int) -> Tensor:
        if frame not in self._packed:
            self._packed[frame] = self._propagation.take(frame)
        with own_modes(self._run.device):
            probabilities = self._run.probabilities(frame, self._packed[frame])
            best, labels = probabilities.max(0)
            second = probabilities.scatter(0, labels[None], 0.0).amax(0)
            own, wins = (
                probabilities[self._classes],
                torch.stack([labels == label for label in self._classes]),
            )
            ahead, behind = (
                (own / second).log().clamp(1e-3, _CERTAIN),
                (own / best).log().clamp(-_CERTAIN, -1e-3),
            )
            return torch.where(wins, ahead, behind)[:, None]
