"""Fetching the pretrained models while the page is already open."""

import threading
from typing import NamedTuple

from stv_torch.models.catalogue import Model
from stv_torch.models.hub import reporting_to
from stv_torch.models.loading import require_models
from stv_torch.models.store import MissingModel


class Status(NamedTuple):
    """How the models stand."""

    stage: str  # "checking", "downloading", "ready" or "failed"
    text: str = ""  # the model that is on its way, or the cause and cure of a failure
    done: int = 0  # bytes
    total: int = 0


class ModelDownload:
    """One attempt at a time."""

    def __init__(self) -> None:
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
                require_models()
        except (MissingModel, OSError) as error:
            self.status = Status("failed", str(error))
        else:
            self.status = Status("ready")
