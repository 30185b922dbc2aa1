"""From a mask and its frame to an object's alpha and its own colours. It knows no file and no video."""

from stv_torch.matting.edges import check_edge
from stv_torch.matting.matte import Matte, pull_matte

__all__ = ["Matte", "check_edge", "pull_matte"]
