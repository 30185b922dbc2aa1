"""Tensor operations and waits for the device, by stage. On a GPU these set the pace, and no GPU is needed."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import typer
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from stv_torch.cli.output import table
from stv_torch.core import devices
from stv_torch.models import int8
from stv_torch.run.opening import OpenClip, Options

# Operators whose result, or its shape, the host must wait for; and calls that bring a tensor to the host.
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim", "bincount"}
_GPU_BYTES = 2**31
_READING = {"cpu", "tolist"}


class Counts(NamedTuple):
    """Of one run, on all its threads. Views are no operations."""

    operations: dict[str, float]  # a frame, by stage
    waits: dict[str, float]  # likewise


class _Operations(TorchDispatchMode):
    def __init__(self, note: Callable[[str], None]) -> None:
        super().__init__()
        self._note = note

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = operator.overloadpacket.__name__
        if not operator.is_view:
            self._note("operations")
        indices = arguments[1] if name in ("index", "index_put", "index_put_") else ()
        if name in _WAITING or any(index is not None and index.dtype == torch.bool for index in indices):
            self._note("waits")
        return operator(*arguments, **options or {})


class _Readings(TorchFunctionMode):
    def __init__(self, note: Callable[[str], None]) -> None:
        super().__init__()
        self._note = note

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if function.__name__ in _READING:
            self._note("waits")
        return function(*arguments, **options or {})


@contextlib.contextmanager
def _on_every_thread(note: Callable[[str], None]) -> Iterator[None]:
    @contextlib.contextmanager
    def watching() -> Iterator[None]:
        with _Readings(note), _Operations(note):
            yield

    def start(thread: Any, start: Callable[..., None] = threading.Thread.start) -> None:
        thread.run = watching()(thread.run)
        start(thread)

    with mock.patch.object(threading.Thread, "start", start), watching():
        yield


def count(video: Any, mask: Any, preset: str) -> Counts:
    """Count a whole run on the CPU, with a GPU's networks and batches. Loading the models is left out."""
    clip = OpenClip(video, Options.of(preset, device="cpu"))
    events = Counter[tuple[str, str]]()
    with (
        mock.patch.object(int8, "is_worthwhile", return_value=False),
        mock.patch.object(devices, "_batch_bytes", return_value=_GPU_BYTES),
        mock.patch.object(devices, "_CPU_BAND_BYTES", _GPU_BYTES),
        _on_every_thread(lambda kind: events.update([(kind, clip.stopwatch.stage)])),
    ):
        for _ in clip.start(mask)[1]:
            pass
    counted = [(kind, stage, calls) for (kind, stage), calls in events.most_common() if stage != "loading"]
    return Counts(
        *(
            {stage: calls / len(clip) for kind, stage, calls in counted if kind == wanted}
            for wanted in Counts._fields
        )
    )


def main(video: Path, mask: Path, presets: str = "accurate,fast") -> None:
    for preset in presets.split(","):
        operations, waits = count(video, mask, preset)
        rows = [(stage, calls, waits.get(stage, 0)) for stage, calls in operations.items()]
        rows.append(("all", sum(operations.values()), sum(waits.values())))
        table(
            (preset, "operations a frame", "waits"), ((name, f"{a:.0f}", f"{b:.2f}") for name, a, b in rows)
        )


if __name__ == "__main__":
    typer.run(main)
