"""Working through many clips: shared among ranks, past a clip that fails, and again after a stop."""

import contextlib
import errno
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from stv_torch.anchors.sam import SamAnchors
from stv_torch.core.version import VERSION
from stv_torch.errors import InputError
from stv_torch.evaluation.ranks import Ranks
from stv_torch.io.atomic import write_text
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.text import read_json
from stv_torch.models.loading import require_models
from stv_torch.run.opening import Options

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_SETTINGS = "settings.json"
_DONE = ".done.json"


class Failure(NamedTuple):
    """Why a clip has no result."""

    cause: str


def settings_of(options: Options, flow_weights: Path | None) -> dict[str, Any]:
    """Return all that a benchmark's result depends on, apart from its clip."""
    return {
        "version": VERSION,
        **options.record,
        "preset": repr(options.preset),
        "flow_weights": flow_weights and hashlib.sha256(flow_weights.read_bytes()).hexdigest(),
        "device": options.device.type,
    }


def require_models_of(options: Options) -> None:
    """Fetch the preset's models, or raise. Clips that were tracked without them would count as done."""
    anchors = options.preset.anchors
    if options.preset.needs_models:
        require_models(anchors.model if isinstance(anchors, SamAnchors) else None)


@contextlib.contextmanager
def claimed(folder: Path, settings: dict[str, Any], ranks: Ranks) -> Iterator[None]:
    """Lock `folder` for these ranks, after checking that it holds no results of other settings."""
    with contextlib.nullcontext() if ranks.rank else sole_writer(folder):
        path = folder / _SETTINGS
        earlier = read_json(path) if path.exists() else settings
        for other in (earlier, *ranks.gather(settings)):
            known = other if isinstance(other, dict) else {}
            if changed := [key for key in settings if known.get(key) != settings[key]]:
                raise InputError(
                    f"{folder}: holds results of other settings ({', '.join(changed)}); give another folder"
                )
        if ranks.rank == 0:
            write_text(path, json.dumps(settings, indent=1))
        yield


def run_clips(
    work: Callable[[Item], Outcome], clips: Sequence[Item], lengths: Sequence[int], ranks: Ranks
) -> list[Outcome | Failure]:
    """Do this rank's share of the work, and return every clip's outcome once all ranks are done."""
    own = {place: attempt(work, clips[place]) for place in ranks.share(lengths)}
    outcomes = {place: outcome for share in ranks.gather(own) for place, outcome in share.items()}
    return [outcomes[place] for place in range(len(clips))]


def attempt(work: Callable[[Item], Outcome], clip: Item) -> Outcome | Failure:
    """Return `work(clip)`, or why it failed. Only a full disk, which no clip would survive, is raised."""
    try:
        return work(clip)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        return Failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def is_done(folder: Path, inputs: dict[str, Any]) -> bool:
    """Return whether the clip in `folder` was finished from these `inputs`."""
    with contextlib.suppress(InputError):
        return bool(read_json(folder / _DONE) == inputs)
    return False


@contextlib.contextmanager
def doing(folder: Path, inputs: dict[str, Any]) -> Iterator[None]:
    """Count a clip as unfinished until the body has ended without an error."""
    (folder / _DONE).unlink(missing_ok=True)
    yield
    write_text(folder / _DONE, json.dumps(inputs))
