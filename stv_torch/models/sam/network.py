"""One step of SAM 2, for all the objects of a picture at once.

The library's own loop keeps every frame, takes one object at a time and knows one picture size. Here the
caller keeps the memories, and chooses the size of each picture.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import bands, fastest_dtype
from stv_torch.models import int8
from stv_torch.models.building import Reloadable
from stv_torch.models.sam.encoder import Encoder, Encoding
from stv_torch.models.sam.memory import Memory, MemoryWriter
from stv_torch.models.sam.positions import fourier_encoding, grid_places
from stv_torch.models.sam.reading import MemoryReader

_SIDE_STEP = 64

_NO_POINT = -1  # The label that pads a list of points.
_BYTES_A_PIXEL = 32  # About what one object's tensors take, for each pixel of the picture.


class Answer(NamedTuple):
    """What SAM 2 says of N objects in a picture of side S."""

    logits: Tensor  # (N, S / 4, S / 4) float32. They are not blanked where the object is absent.
    quality: Tensor  # (N,) the predicted intersection over union.
    presence: Tensor  # (N,) a logit, above 0 where the object is in the picture.
    pointers: Tensor  # (N, 256) a summary of each object, for its memory.


Rows = TypeVar("Rows", Answer, Memory)


class Sam(Reloadable):
    """SAM 2 on square pictures, whose side S is a multiple of 64 and may differ from call to call.

    It keeps no state, so threads can share it. No method waits for the device.

    Args:
        model: the library's `Sam2VideoModel`, in float32 on the device. It is not changed.
        exact: whether to compute just what the library does, in float32 and with whole memories.
    """

    def __init__(self, model: Any, *, exact: bool = False) -> None:
        device = model.no_object_pointer.device
        attention_dtype = torch.float32 if exact else fastest_dtype(device)
        linear_dtype = torch.int8 if not exact and int8.is_worthwhile(device) else attention_dtype
        self._encoder = Encoder(model, linear_dtype, attention_dtype)
        self._reader = MemoryReader(model, linear_dtype, attention_dtype)
        self._writer = MemoryWriter(model, linear_dtype, thins=not exact)
        self._prompts = model.prompt_encoder
        self._decoder = model.mask_decoder
        self._directions = model.shared_image_embedding.positional_embedding
        self._no_memory = model.no_memory_embedding.view(1, -1, 1, 1)
        self._shrink_mask = model.mask_downsample
        self._pointer_head = model.object_pointer_proj
        self._no_pointer = model.no_object_pointer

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
        largest: bool = False,
    ) -> Answer:
        """Segment N objects from points, without a memory.

        Args:
            encoding: the picture's features.
            points: (N, P, 2) positions (x, y), in the picture's pixels.
            labels: (N, P) integers: 0 off the object, 1 on it, 2 and 3 a box's corners, and -1 for padding.
            mask: (N, S / 4, S / 4) logits of an earlier answer.
            several: whether to take the best of three masks, which suits a single click.
            largest: whether to take the largest one of those instead: a whole, and not its part.
        """
        features = encoding.coarse + self._no_memory
        tokens = self._point_tokens(points, labels, encoding)

        def answer(objects: slice) -> Answer:
            hint = None if mask is None else mask[objects]
            return self._decode(encoding, features, tokens[objects], hint, several, largest)

        return _in_batches(answer, len(points), encoding)

    def track(self, encoding: Encoding, given: Sequence[Memory], recent: Sequence[Memory]) -> Answer:
        """Find N objects from their memories of `given` frames and of `recent` ones, the newest last."""
        query = self._reader.query(encoding.coarse)

        def answer(objects: slice) -> Answer:
            own_given = [memory.rows(objects) for memory in given]
            own_recent = [memory.rows(objects) for memory in recent]
            features = self._reader.read(query, own_given, own_recent)
            return self._decode(encoding, features, self._no_points(len(features)), None, several=True)

        return _in_batches(answer, len((given or recent)[0].pointers), encoding)

    def remember(self, encoding: Encoding, answer: Answer) -> Memory:
        """Return the memory of an answer. An absent object is remembered with an empty mask."""

        def memory(objects: slice) -> Memory:
            is_present = answer.presence[objects] > 0
            logits = F.interpolate(answer.logits[objects, None], scale_factor=4, mode="bilinear")
            masks = logits.sigmoid() * is_present[:, None, None, None]
            return self._writer(encoding.coarse, masks, is_present, answer.pointers[objects])

        return _in_batches(memory, len(answer.logits), encoding)

    def remember_masks(self, encoding: Encoding, masks: Tensor) -> Memory:
        """Return the memory of (N, S, S) bool masks that are known to be right."""

        def memory(objects: slice) -> Memory:
            is_present = masks[objects].flatten(1).any(1)
            own = masks[objects, None].float()
            hints = self._shrink_mask(own)[:, 0]
            answer = self._decode(encoding, encoding.coarse, self._no_points(len(own)), hints, several=True)
            pointers = torch.where(is_present[:, None], answer.pointers, self._no_pointer)
            return self._writer(encoding.coarse, own, is_present, pointers)

        return _in_batches(memory, len(masks), encoding)

    def _point_tokens(self, points: Tensor, labels: Tensor, encoding: Encoding) -> Tensor:
        """Embed the points, and the one padding point that SAM 2 appends, as (N, P + 1, D) tokens."""
        places = (points.float() + 0.5) / encoding.side
        tokens = fourier_encoding(places, self._prompts.shared_embedding.positional_embedding)
        tokens = tokens + self._prompts.point_embed(labels.long().clamp_min(0))
        padding = self._prompts.not_a_point_embed.weight
        tokens = torch.where(labels[..., None] == _NO_POINT, padding, tokens)
        return torch.cat([tokens, padding.expand(len(tokens), 1, -1)], 1)

    def _no_points(self, count: int) -> Tensor:
        """Return the two padding tokens that stand for no prompt, for each of `count` objects."""
        return self._prompts.not_a_point_embed.weight.expand(count, 2, -1)

    def _decode(
        self,
        encoding: Encoding,
        features: Tensor,
        tokens: Tensor,
        mask: Tensor | None,
        several: bool,
        largest: bool = False,
    ) -> Answer:
        count = len(tokens)
        _, channels, side, _ = features.shape
        if mask is None:
            mask_features = self._prompts.no_mask_embed.weight.view(1, -1, 1, 1)
        else:
            mask_features = self._prompts.mask_embed(mask[:, None].float())
        places = grid_places(side, features.device)
        positions = fourier_encoding(places, self._directions)
        logits, qualities, mask_tokens, presence = self._decoder(
            image_embeddings=features.expand(count, -1, -1, -1),
            image_positional_embeddings=positions.T.view(1, channels, side, side),
            sparse_prompt_embeddings=tokens[:, None],
            dense_prompt_embeddings=mask_features,
            multimask_output=several,
            high_resolution_features=[encoding.fine, encoding.middle],
        )
        ranks = (logits[:, 0] > 0).float().sum((2, 3)) if largest else qualities[:, 0]
        best = ranks.argmax(1)
        objects = torch.arange(count, device=features.device)
        quality = qualities[objects, 0, best]
        presence = presence.view(count)
        pointers = self._pointer_head(mask_tokens[objects, 0, best])
        pointers = torch.where(presence[:, None] > 0, pointers, self._no_pointer)
        return Answer(logits[objects, 0, best], quality, presence, pointers)


def _in_batches(step: Callable[[slice], Rows], count: int, encoding: Encoding) -> Rows:
    """Run `step` on `count` objects: on a CPU a few at a time, for its cache, and elsewhere all at once."""
    batches = bands(count, _BYTES_A_PIXEL * encoding.side**2, encoding.coarse.device)
    results = [step(slice(batch.start, batch.stop)) for batch in batches]
    return type(results[0])(*(torch.cat(parts) for parts in zip(*results, strict=True)))
