"""One step of SAM 2, for all the objects of a picture at once.

The library's own loop keeps every frame, takes one object at a time and knows one picture size. Here the
caller keeps the memories, and chooses the size of each picture.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.models.sam.encoder import Encoder, Encoding
from stv_torch.models.sam.memory import Memory, MemoryReader
from stv_torch.models.sam.positions import fourier_encoding, grid_places

_SIDE_STEP = 64
_NO_POINT = -1  # The label that pads a list of points.


class Answer(NamedTuple):
    """What SAM 2 says of N objects in a picture of side S."""

    logits: Tensor  # (N, S / 4, S / 4) float32. They are not blanked where the object is absent.
    quality: Tensor  # (N,) the predicted intersection over union.
    presence: Tensor  # (N,) a logit, above 0 where the object is in the picture.
    pointers: Tensor  # (N, 256) a summary of each object, for its memory.


class Sam:
    """SAM 2 on square pictures, whose side S is a multiple of 64 and may differ from call to call.

    It keeps no state, so threads can share it. No method waits for the device.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._encoder = Encoder(model)
        self._reader = MemoryReader(model)

    def encode(self, picture: Tensor) -> Encoding:
        """Return the features of a (3, S, S) uint8 picture."""
        side = picture.shape[-1]
        if picture.shape != (3, side, side) or side % _SIDE_STEP:
            shape = tuple(picture.shape)
            raise ValueError(f"expected a (3, S, S) picture with S a multiple of {_SIDE_STEP}, got {shape}")
        return self._encoder(picture)

    def prompt(
        self,
        encoding: Encoding,
        points: Tensor,
        labels: Tensor,
        mask: Tensor | None = None,
        *,
        several: bool = False,
    ) -> Answer:
        """Segment N objects from points, without a memory.

        Args:
            encoding: the picture's features.
            points: (N, P, 2) positions (x, y), in the picture's pixels.
            labels: (N, P) integers: 0 off the object, 1 on it, 2 and 3 a box's corners, and -1 for padding.
            mask: (N, S / 4, S / 4) logits of an earlier answer.
            several: whether to take the best of three masks, which suits a single click.
        """
        features = encoding.coarse + self._model.no_memory_embedding.view(1, -1, 1, 1)
        features = features.expand(len(points), -1, -1, -1)
        return self._decode(encoding, features, self._point_tokens(points, labels, encoding), mask, several)

    def track(self, encoding: Encoding, given: Sequence[Memory], recent: Sequence[Memory]) -> Answer:
        """Find N objects from their memories of `given` frames and of `recent` ones, the newest last."""
        features = self._reader(encoding.coarse, given, recent)
        return self._decode(encoding, features, self._no_points(len(features)), None, several=True)

    def remember(self, encoding: Encoding, answer: Answer) -> Memory:
        """Return the memory of an answer. An absent object is remembered with an empty mask."""
        is_present = answer.presence > 0
        logits = F.interpolate(answer.logits[:, None], scale_factor=4, mode="bilinear")
        masks = logits.sigmoid() * is_present[:, None, None, None]
        return self._memory(encoding, masks, is_present, answer.pointers)

    def remember_masks(self, encoding: Encoding, masks: Tensor) -> Memory:
        """Return the memory of (N, S, S) bool masks that are known to be right."""
        is_present = masks.flatten(1).any(1)
        masks = masks[:, None].float()
        features = encoding.coarse.expand(len(masks), -1, -1, -1)
        hints = self._model.mask_downsample(masks)[:, 0]
        answer = self._decode(encoding, features, self._no_points(len(masks)), hints, several=True)
        pointers = torch.where(is_present[:, None], answer.pointers, self._model.no_object_pointer)
        return self._memory(encoding, masks, is_present, pointers)

    def _point_tokens(self, points: Tensor, labels: Tensor, encoding: Encoding) -> Tensor:
        """Embed the points, and the one padding point that SAM 2 appends, as (N, P + 1, D) tokens."""
        embedder = self._model.prompt_encoder
        places = (points.float() + 0.5) / encoding.side
        tokens = fourier_encoding(places, embedder.shared_embedding.positional_embedding)
        tokens = tokens + embedder.point_embed(labels.long().clamp_min(0))
        padding = embedder.not_a_point_embed.weight
        tokens = torch.where(labels[..., None] == _NO_POINT, padding, tokens)
        return torch.cat([tokens, padding.expand(len(tokens), 1, -1)], 1)

    def _no_points(self, count: int) -> Tensor:
        """Return the two padding tokens that stand for no prompt, for each of `count` objects."""
        return self._model.prompt_encoder.not_a_point_embed.weight.expand(count, 2, -1)

    def _decode(
        self, encoding: Encoding, features: Tensor, tokens: Tensor, mask: Tensor | None, several: bool
    ) -> Answer:
        model = self._model
        count, channels, side, _ = features.shape
        if mask is None:
            mask_features = model.prompt_encoder.no_mask_embed.weight.view(1, -1, 1, 1)
        else:
            mask_features = model.prompt_encoder.mask_embed(mask[:, None].float())
        places = grid_places(side, features.device)
        positions = fourier_encoding(places, model.shared_image_embedding.positional_embedding)
        logits, qualities, mask_tokens, presence = model.mask_decoder(
            image_embeddings=features,
            image_positional_embeddings=positions.T.view(1, channels, side, side),
            sparse_prompt_embeddings=tokens[:, None],
            dense_prompt_embeddings=mask_features,
            multimask_output=several,
            high_resolution_features=[encoding.fine, encoding.middle],
        )
        quality, best = qualities[:, 0].max(1)
        objects = torch.arange(count, device=features.device)
        presence = presence.view(count)
        pointers = model.object_pointer_proj(mask_tokens[objects, 0, best])
        pointers = torch.where(presence[:, None] > 0, pointers, model.no_object_pointer)
        return Answer(logits[objects, 0, best], quality, presence, pointers)

    def _memory(self, encoding: Encoding, masks: Tensor, is_present: Tensor, pointers: Tensor) -> Memory:
        model = self._model
        masks = masks * model.config.sigmoid_scale_for_mem_enc + model.config.sigmoid_bias_for_mem_enc
        features, _ = model.memory_encoder(encoding.coarse, masks)
        if model.occlusion_spatial_embedding_parameter is not None:  # SAM 2.0 has none.
            absence = ~is_present[:, None] * model.occlusion_spatial_embedding_parameter
            features = features + absence[..., None, None]
        return Memory(features, pointers)
