"""Sharing work among the processes that torchrun starts."""

import contextlib
import datetime
import importlib
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as distributed

from stv_torch.core.devices import resolve_device

_PATIENCE = datetime.timedelta(days=7)  # A rank waits for the slowest one's whole share.


class Ranks(NamedTuple):
    """This process among all. Without torchrun it is rank 0 of 1."""

    rank: int = 0
    size: int = 1

    def device(self, wanted: str | torch.device | None) -> torch.device:
        """The device of this rank: its own GPU, unless one is named."""
        if self.size > 1 and wanted in (None, "auto", "cuda") and torch.cuda.is_available():
            wanted = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        return resolve_device(wanted)

    def share(self, lengths: Sequence[int]) -> list[int]:
        """This rank's items: the longest first, each to the rank with the least work so far."""
        loads = [0] * self.size
        own = []
        for item in sorted(range(len(lengths)), key=lambda item: -lengths[item]):
            rank = loads.index(min(loads))
            loads[rank] += max(1, lengths[item])
            own += [item] * (rank == self.rank)
        return own

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, once all have given theirs."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values


@contextlib.contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Join the other ranks, if there are any. Only scores travel, so Gloo serves on every device."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    # This module keeps the group that exists when it is first imported, which transformers does later.
    # Gloo's threads would then outlive the run, and at times abort the process as it exits.
    importlib.import_module("torch.distributed.nn")
    distributed.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
