"""Video object segmentation: SAM 2 on a few frames, and trajectories between them.

Names load on first use, so that importing the package, and `stv --help`, do not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stv_torch.core.version import VERSION
from stv_torch.errors import InputError, InputWarning

if TYPE_CHECKING:
    from stv_torch import nn, stages, viz
    from stv_torch.api import analyze, load, segment, stream
    from stv_torch.objects.prompt import Prompt
    from stv_torch.predictor import VideoPredictor
    from stv_torch.run.analysis import Analysis
    from stv_torch.run.frames import FrameResult
    from stv_torch.run.reopening import open_result
    from stv_torch.run.results import Result, Stream
    from stv_torch.tracker import Tracker

__version__ = VERSION
__all__ = [
    "Analysis",
    "FrameResult",
    "InputError",
    "InputWarning",
    "Prompt",
    "Result",
    "Stream",
    "Tracker",
    "VideoPredictor",
    "analyze",
    "load",
    "nn",
    "open_result",
    "segment",
    "stages",
    "stream",
    "viz",
]

_HOMES = {
    "Analysis": "run.analysis",
    "open_result": "run.reopening",
    "Prompt": "objects.prompt",
    "Tracker": "tracker",
    "VideoPredictor": "predictor",
    "FrameResult": "run.frames",
    **dict.fromkeys(("Result", "Stream"), "run.results"),
    **dict.fromkeys(("analyze", "load", "segment", "stream"), "api"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
