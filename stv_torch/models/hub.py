"""Downloading into the Hugging Face cache, quietly, and giving up soon where there is no network.

`huggingface_hub` does the rest: it retries, resumes, and lets one process at a time fetch a file.
"""

import contextlib
import inspect
import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from http import HTTPStatus
from pathlib import Path
from typing import Any

from stv_torch.errors import first_line
from stv_torch.models.catalogue import Model
from stv_torch.models.importing import keeping_warning_filters

# A listener is told how many bytes of a model have arrived so far.
Listener = Callable[[Model, int], None]

WEIGHTS_FILE = "model.safetensors"
PATIENCE = 7.0  # How many seconds a run waits for the hub to answer.
_PAUSE = 1.0  # How many seconds pass before a busy hub is asked again.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


class HubError(Exception):
    """A download failed. The message is the cause, in a few words."""


def cached_files(model: Model) -> list[Path]:
    """List the cache's copies of the model's file, unchecked. Other libraries fetch it at other commits."""
    with keeping_warning_filters():
        from huggingface_hub import constants

    root = Path(constants.HF_HUB_CACHE, "models--" + model.repository.replace("/", "--"))
    return sorted(root.glob(f"snapshots/*/{WEIGHTS_FILE}"))


@contextlib.contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    """Make the downloads on this thread tell `listener` of their progress, in place of drawing a bar."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def check_reachable(repository: str, revision: str | None, patience: float | None) -> bool:
    """Raise HubError unless the hub offers the repository's weights within `patience` seconds.

    Return whether to ask for them anonymously: the hub refuses an expired token even for a public file.
    The library's own timeouts cover neither a name lookup that hangs nor its retries, so the question is
    asked on a thread that can be left behind.
    """
    outcome: Future[bool] = Future()

    def ask() -> None:
        try:
            outcome.set_result(_ask(repository, revision, patience))
        except Exception as error:  # Its errors depend on its HTTP client, which differs between releases.
            outcome.set_exception(error)

    with _quiet_library():
        from huggingface_hub import constants

        if constants.HF_HUB_OFFLINE:
            raise HubError("HF_HUB_OFFLINE is set")
        asking = threading.Thread(target=ask, daemon=True)
        asking.start()
        asking.join(patience)
    if not outcome.done():
        raise HubError(f"the hub cannot be reached: no answer in {patience:g} s")
    if error := outcome.exception():
        raise HubError(_cause(error)) from error
    return outcome.result()


def _ask(repository: str, revision: str | None, patience: float | None) -> bool:
    from huggingface_hub import get_hf_file_metadata, get_token, hf_hub_url

    url = hf_hub_url(repository, WEIGHTS_FILE, revision=revision)
    started = time.monotonic()
    anonymous = False
    while True:
        try:
            get_hf_file_metadata(url, token=False if anonymous else None)
            return anonymous
        except Exception as error:
            if _is_refusal(error) and not anonymous and get_token():
                anonymous = True
            elif _is_busy(error) and patience is None:
                return anonymous  # The download waits for as long as the hub asks.
            elif _is_busy(error) and patience and time.monotonic() - started + 2 * _PAUSE < patience:
                time.sleep(_PAUSE)
            else:
                raise


def _status(error: BaseException) -> int:
    return getattr(getattr(error, "response", None), "status_code", 0)


def _is_refusal(error: BaseException) -> bool:
    return _status(error) in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


def _is_busy(error: BaseException) -> bool:
    return (
        _status(error) == HTTPStatus.TOO_MANY_REQUESTS or _status(error) >= HTTPStatus.INTERNAL_SERVER_ERROR
    )


def _cause(error: BaseException) -> str:
    if _is_busy(error):
        return f"the hub is busy and answers {_status(error)}; try again later"
    if _is_refusal(error) or _status(error) == HTTPStatus.NOT_FOUND:
        return f"the hub answers {_status(error)}: it has no such model, or wants a valid token for it"
    return f"the hub cannot be reached: {first_line(error)}"


def download(model: Model, *, replace: bool, anonymous: bool = False) -> Path:
    """Fetch the model's file, unchecked. With `replace`, fetch it even if the cache has one."""
    with _progress(model) as listener:
        options = {"revision": model.revision, "force_download": replace, **_silent_bar(model, listener)}
        return fetch(model.repository, WEIGHTS_FILE, anonymous=anonymous, **options)


def fetch(repository: str, file: str, *, anonymous: bool = False, **options: Any) -> Path:
    """Call `hf_hub_download` quietly, and raise HubError if it fails."""
    try:
        with _quiet_library():
            from huggingface_hub import hf_hub_download

            return Path(hf_hub_download(repository, file, token=False if anonymous else None, **options))
    except Exception as error:
        raise HubError(f"the download failed: {first_line(error)}") from error


def _silent_bar(model: Model, listener: Listener) -> dict[str, Any]:
    """Return the argument that turns the library's bars into calls of `listener`. It is new in 1.1."""
    from huggingface_hub import hf_hub_download
    from tqdm import tqdm

    furthest = 0  # Xet has one bar for the bytes that were received, and one for those that were written.

    class Bar(tqdm):
        def __init__(self, *_: Any, initial: int = 0, **__: Any) -> None:
            super().__init__(disable=True)
            self._arrived = initial

        def update(self, n: float | None = 1) -> None:
            nonlocal furthest
            self._arrived += int(n or 0)
            furthest = max(furthest, self._arrived)
            listener(model, min(furthest, model.size))

    return {"tqdm_class": Bar} if "tqdm_class" in inspect.signature(hf_hub_download).parameters else {}


@contextlib.contextmanager
def _progress(model: Model) -> Iterator[Listener]:
    """Yield the caller's listener, or else one that draws a bar on a terminal."""
    if (listener := _listener.get()) is not None:
        yield listener
        return
    from tqdm import tqdm

    label = f"downloading {model.repository}"
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    with tqdm(desc=label, total=model.size, unit="B", unit_scale=True, disable=not is_terminal) as bar:

        def advance(_: Model, arrived: int) -> None:
            bar.update(arrived - bar.n)

        yield advance


@contextlib.contextmanager
def _quiet_library() -> Iterator[None]:
    """Silence the library, which logs each retry and advises on tokens. We say what went wrong ourselves."""
    with keeping_warning_filters():
        import huggingface_hub.file_download  # noqa: F401  # It is slow, and it sets its logger's level.

        warnings.filterwarnings("ignore", module="huggingface_hub")
        logger = logging.getLogger("huggingface_hub")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
