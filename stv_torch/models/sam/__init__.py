"""SAM 2.1: the modules and weights of `transformers`, run one step at a time on pictures of several sizes."""

from stv_torch.models.sam.encoder import Encoding
from stv_torch.models.sam.memory import Memory
from stv_torch.models.sam.network import Answer, Sam

__all__ = ["Answer", "Encoding", "Memory", "Sam"]
