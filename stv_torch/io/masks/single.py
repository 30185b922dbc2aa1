"""One object's mask or box, as the predictor and a prompter give it: a file, an array or SAM's logits."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import resize
from stv_torch.errors import InputError
from stv_torch.io.images import as_array
from stv_torch.io.masks.annotations import ANNOTATION_SUFFIXES
from stv_torch.io.masks.given import read_alone, read_masks_and_boxes
from stv_torch.io.masks.reader import MaskReader, MaskSource, check_aspect
from stv_torch.io.masks.sheets import Box
from stv_torch.io.video.frames import Video

_MOST_LOGIT = 1e4  # Infinite ones cannot be resized.


def read_one_mask(mask: MaskSource, frame: int, video: Video, name: str) -> np.ndarray:
    """Read an (H, W) bool mask. Unlike elsewhere, an array may hold logits or be square, as SAM's do."""
    if not (isinstance(mask, np.ndarray | Tensor) and mask.ndim >= 2 and set(mask.shape[:-2]) <= {1}):
        return read_alone(mask, frame, video, name)
    values: Any = as_array(mask).reshape(mask.shape[-2:])
    is_logits = values.dtype.kind == "f" and values.size > 0 and values.min() < 0
    is_square = values.shape[0] == values.shape[1] and values.dtype.kind in "biuf"
    if not (is_logits or (is_square and values.shape != video.size)):
        return read_alone(mask, frame, video, name)
    if not is_square:
        check_aspect(values.shape, video.size, name, video.pixel_aspect)
    if is_logits:
        scores = values.clip(-_MOST_LOGIT, _MOST_LOGIT)
    else:
        scores = (MaskReader().read(values, name).ids > 0) - 0.5
    return resize(torch.from_numpy(scores.astype(np.float32))[None, None], video.size)[0, 0].numpy() > 0


def box_in_file(source: object, object_id: Any, frame: int, video: Video) -> Box | None:
    """Read the box that a label file has for one object on a frame, if any. The id picks among several."""
    if not isinstance(source, str | PathLike) or Path(source).suffix.lower() not in ANNOTATION_SUFFIXES:
        return None
    masks, boxes = read_masks_and_boxes({frame: source}, video, MaskReader.of(video))
    shown = {box.object_id for box in boxes}.union(*(found.present for found in masks.values()))
    own = [box for box in boxes if box.object_id == object_id or len(shown) == 1]
    if boxes and not own and object_id not in shown:
        raise InputError(
            f"{source}: has objects {sorted(shown)}, and not {object_id!r}; give one of those ids"
        )
    return own[0].box if own else None
