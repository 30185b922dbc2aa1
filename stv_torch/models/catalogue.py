"""The pretrained models that the presets use, each pinned to one file."""

from typing import NamedTuple


class Model(NamedTuple):
    """One safetensors file in a repository of the Hugging Face hub."""

    repository: str
    revision: str
    sha256: str
    size: int  # in bytes
    licence: str
    purpose: str

    @property
    def file_name(self) -> str:
        """The name of the file in a folder of models."""
        return self.repository.split("/")[1] + ".safetensors"


RESNET = Model(
    repository="timm/resnet18.a1_in1k",
    revision="491b427b45c94c7fb0e78b5474cc919aff584bbf",
    sha256="80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    size=46_807_446,
    licence="Apache-2.0",
    purpose="the classifier's features",
)
SAM_TINY = Model(
    repository="facebook/sam2.1-hiera-tiny",
    revision="de431c4043854a71d8101e17995dfe596bf101a5",
    sha256="48c14467e5cf9e51870511feb72c89688e82dd74523142c0538b663e193ac2a7",
    size=155_908_064,
    licence="Apache-2.0",
    purpose="anchors, boxes and clicks",
)
SAM_SMALL = Model(
    repository="facebook/sam2.1-hiera-small",
    revision="ee5bba1d82bb8749febdf90f45e84b687142ba03",
    sha256="0a4067b11ce1e23d5229203f11c718a823060d15a4b23fa2372a7d4b77cbbc60",
    size=184_305_280,
    licence="Apache-2.0",
    purpose="the same, in preset best",
)
MODELS = (RESNET, SAM_TINY, SAM_SMALL)

# How each SAM's config.json differs from the defaults of `transformers`. So its weights are its only file.
_SMALL_HIERA = {
    "model_type": "sam2_hiera_det_model",
    "blocks_per_stage": [1, 2, 11, 2],
    "global_attention_blocks": [7, 10, 13],
}
SAM_SETTINGS: dict[Model, dict] = {
    SAM_TINY: {},
    SAM_SMALL: {"vision_config": {"backbone_config": _SMALL_HIERA}},
}
