"""Downloading a model into the Hugging Face cache, quietly, and giving up soon where there is no network."""

import contextlib
import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from stv_torch.errors import first_line
from stv_torch.models.catalogue import Model

# Is told the bytes of a model that have arrived so far.
Listener = Callable[[Model, int], None]

_FILE = "model.safetensors"
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


class HubError(Exception):
    """A download failed. The message is the cause, in a few words."""


def cached_file(model: Model) -> Path | None:
    """The model's file in the cache, unchecked. This makes no request."""
    with warnings.catch_warnings():  # Older releases import requests, which adds warning filters.
        from huggingface_hub import try_to_load_from_cache

    found = try_to_load_from_cache(model.repository, _FILE, revision=model.revision)
    return Path(found) if isinstance(found, str) else None


@contextlib.contextmanager
def download_lock(model: Model) -> Iterator[None]:
    """Held by one process at a time, so that ranks that start together download once."""
    from filelock import FileLock
    from huggingface_hub import constants

    folder = Path(constants.HF_HUB_CACHE, ".locks")
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / f"stv-{model.sha256}.lock"))
        except OSError as error:
            raise HubError(f"the cache {folder.parent} cannot be written: {error.strerror}") from error
        yield


@contextlib.contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    """Downloads on this thread tell `listener` of their progress, in place of drawing a bar."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def check_reachable(model: Model, patience: float | None) -> None:
    """Raise HubError unless the hub answers for the model within `patience` seconds.

    The library's own timeouts cover neither a name lookup that hangs nor its retries. So the question is
    asked on a thread that can be left behind.
    """
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url

    if constants.HF_HUB_OFFLINE:
        raise HubError("HF_HUB_OFFLINE is set")
    url = hf_hub_url(model.repository, _FILE, revision=model.revision)
    outcome: Future[str | None] = Future()

    def ask() -> None:
        try:
            get_hf_file_metadata(url)
        except Exception as error:  # Its errors depend on its HTTP client, which differs between releases.
            outcome.set_result(first_line(error))
        else:
            outcome.set_result(None)

    with _quiet_library():
        asking = threading.Thread(target=ask, daemon=True)
        asking.start()
        asking.join(patience)
    failure = outcome.result() if outcome.done() else f"no answer in {patience:g} s"
    if failure is not None:
        raise HubError(f"the hub cannot be reached: {failure}")


def download(model: Model, *, replace: bool) -> Path:
    """Fetch the model's file, unchecked; with `replace`, even if the cache has one."""
    from huggingface_hub import hf_hub_download

    try:
        with _quiet_library(), _progress(model) as listener:
            path = hf_hub_download(
                model.repository,
                _FILE,
                revision=model.revision,
                force_download=replace,
                **_silent_bar(model, listener),
            )
    except Exception as error:
        raise HubError(f"the download failed: {first_line(error)}") from error
    return Path(path)


def _silent_bar(model: Model, listener: Listener) -> dict[str, Any]:
    """The argument that turns the library's bar into calls of `listener`. Before 1.1, it draws its own."""
    import inspect

    from huggingface_hub import hf_hub_download
    from tqdm import tqdm

    class Bar(tqdm):
        def __init__(self, *_: Any, initial: int = 0, **__: Any) -> None:
            super().__init__(disable=True)
            self._arrived = initial

        def update(self, n: float | None = 1) -> None:
            self._arrived += int(n or 0)
            listener(model, min(self._arrived, model.size))

    return {"tqdm_class": Bar} if "tqdm_class" in inspect.signature(hf_hub_download).parameters else {}


@contextlib.contextmanager
def _progress(model: Model) -> Iterator[Listener]:
    """The caller's listener, or else a bar that shows only on a terminal."""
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
    """It logs each retry, and advises on tokens and links. We say what went wrong ourselves."""
    logger = logging.getLogger("huggingface_hub")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="huggingface_hub")
            yield
    finally:
        logger.setLevel(level)
