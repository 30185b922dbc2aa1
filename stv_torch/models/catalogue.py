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
        """What the file is called in a folder of models."""
        return self.repository.split("/")[1] + ".safetensors"


RESNET = Model(
    repository="timm/resnet18.a1_in1k",
    revision="491b427b45c94c7fb0e78b5474cc919aff584bbf",
    sha256="80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    size=46_807_446,
    licence="Apache-2.0",
    purpose="the classifier's features",
)
DINO = Model(
    repository="facebook/dinov2-small",
    revision="ed25f3a31f01632728cabb09d1542f84ab7b0056",
    sha256="ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    size=88_249_960,
    licence="Apache-2.0",
    purpose="the semantic memory",
)
MODELS = (RESNET, DINO)
