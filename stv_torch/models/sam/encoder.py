"""SAM 2's image encoder: Hiera and its feature pyramid."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from stv_torch.models.building import normalised


class Encoding(NamedTuple):
    """The float32 features of one picture of side S."""

    fine: Tensor  # (1, D / 8, S / 4, S / 4)
    middle: Tensor  # (1, D / 4, S / 8, S / 8)
    coarse: Tensor  # (1, D, S / 16, S / 16)

    @property
    def side(self) -> int:
        """S, in pixels."""
        return 4 * self.fine.shape[-1]


class Encoder:
    """Maps a (3, S, S) uint8 picture to its `Encoding`."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, picture: Tensor) -> Encoding:
        pixels = normalised(picture[None], torch.float32)
        fine, middle, coarse = self._model.vision_encoder(pixels).fpn_hidden_states
        decoder = self._model.mask_decoder
        return Encoding(decoder.conv_s0(fine), decoder.conv_s1(middle), coarse)
