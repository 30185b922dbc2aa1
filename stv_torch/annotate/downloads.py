"""Fetching the pretrained models while the page is already open."""

import threading
from collections.abc import Callable
from typing import NamedTuple

from stv_torch.models.catalogue import Model
from stv_torch.models.hub import reporting_to
from stv_torch.models.loading import require_models
from stv_torch.models.store import MissingModel


class Status(NamedTuple):
    """The state of the models' download."""

    stage: str  # "checking", "downloading", "ready" or "failed"
    text: str = ""  # the model that is on its way, or the cause and cure of a failure
    done: int = 0  # bytes
    total: int = 0


class ModelDownload:
    """Fetches the models on a thread of its own, and then calls `on_ready` there."""

    def __init__(self, sam: str | None, on_ready: Callable[[], object]) -> None:
        self._sam = sam  # The name of the anchor model, if it is not the default.
        self._on_ready = on_ready
        self.status = Status("failed")

    def start(self) -> None:
        """Begin, or try again. The thread does no tensor work, and Ctrl-C must not wait for it."""
        if self.status.stage == "failed":
            self.status = Status("checking")
            threading.Thread(target=self._fetch, daemon=True).start()

    def _fetch(self) -> None:
        def advance(model: Model, arrived: int) -> None:
            self.status = Status("downloading", model.repository, arrived, model.size)

        try:
            with reporting_to(advance):
                require_models(self._sam)
        except (MissingModel, OSError) as error:
            self.status = Status("failed", str(error))
        else:
            self.status = Status("ready")
            self._on_ready()
