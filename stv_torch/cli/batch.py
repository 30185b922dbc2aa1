"""The command that labels many clips as one data set."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from stv_torch.cli import options
from stv_torch.cli.output import note, say, table
from stv_torch.errors import InputError

if TYPE_CHECKING:
    import torch

    from stv_torch.batch.dataset import Layout
    from stv_torch.batch.labelling import LabelledClip
    from stv_torch.detection.hub import HubDetector

_REPORT = "report.html"


def batch(
    clips: Annotated[Path, Argument(metavar="CLIPS", help="A folder of videos, or of folders of frames.")],
    output: options.Output,
    labels: Annotated[
        Path | None,
        Argument(metavar="[LABELS]", help="A folder with each clip's MASK, under the clip's name."),
    ] = None,
    export: Annotated[
        list[str] | None, Option(metavar="FORMAT", help="yolo (the default) or coco. Repeatable.")
    ] = None,
    val: Annotated[
        float, Option(metavar="SHARE", help="The share of the clips that is for validation.")
    ] = 0.2,
    keep_every: Annotated[int, Option(metavar="N", help="Put only every Nth frame into the data set.")] = 1,
    detect: options.Detect = None,
    detector: options.Detector = None,
    preset: options.Preset = None,
    every: options.Every = None,
    anchors: options.Anchors = None,
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
) -> None:
    """Label many clips as one data set. Run it again to go on after a stop, or to take in corrections."""
    from stv_torch.batch.dataset import HEAD_FILES, Layout
    from stv_torch.batch.labelling import label_clip, length_of
    from stv_torch.batch.sources import find_sources
    from stv_torch.evaluation.ranks import joined_ranks
    from stv_torch.evaluation.runner import Failure, claimed, require_models_of, run_clips
    from stv_torch.io.exports.destination import Destination
    from stv_torch.run.opening import Options

    layout = Layout(list(dict.fromkeys(options.formats(export or ["yolo"]))), val, keep_every)
    layout.check()
    if labels is None and detect is None:
        raise InputError("no object is given; give LABELS, or --detect with a class such as person")
    sources = find_sources(clips, labels, output)
    with joined_ranks() as ranks:
        if ranks.rank == 0:  # This refuses a busy folder, or files of the user's, before the long work.
            Destination(output, [_REPORT, *(HEAD_FILES[name] for name in layout.formats)], [], [], None)
        chosen = Options.of(
            preset or "accurate",
            flow,
            flow_weights,
            ranks.device(device),
            backbone=backbone,
            anchors=anchors,
            every=every,
        )
        model = detector_of(detect, detector, chosen.device)
        require_models_of(chosen)
        label = functools.partial(
            label_clip, output=output, options=chosen, detector=model, report=note, progress=ranks.size == 1
        )
        with claimed(output, {**chosen.record, "detector": model and model.record}, ranks):
            outcomes = run_clips(label, sources, list(map(length_of, sources)), ranks)
            pairs = zip(sources, outcomes, strict=True)
            failures = {
                source.name: outcome.cause for source, outcome in pairs if isinstance(outcome, Failure)
            }
            done = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
            if ranks.rank == 0:
                _conclude(f"Labels of {clips.resolve().name}", output, done, failures, layout)


def detector_of(detect: str | None, name: str | None, device: "torch.device") -> "HubDetector | None":
    """Load the detector that --detect and --detector ask for, if they ask for one."""
    if detect is None:
        if name is not None:
            raise InputError(
                f"--detector {name}: needs the classes to find; add --detect, as in --detect person"
            )
        return None
    from stv_torch.detection.hub import load_detector

    return load_detector(detect, name, device)


def _conclude(
    title: str, output: Path, clips: Sequence["LabelledClip"], failures: dict[str, str], layout: "Layout"
) -> None:
    """Write the data set and the report, and say what they hold."""
    from stv_torch.batch.dataset import HEAD_FILES, split_clips, write_dataset
    from stv_torch.batch.report import report_page
    from stv_torch.io.exports.destination import Destination

    for name, cause in failures.items():
        note(f"error: {name} failed: {cause}")
    splits = split_clips([clip.source.name for clip in clips], layout.val_share)
    if clips:
        frames = write_dataset(output, clips, splits, layout)
        ranked = sorted(clips, key=lambda clip: clip.confidence)
        rows = [
            (own.source.name, own.confidence, splits[own.source.name], str(len(own.classes)))
            for own in ranked
        ]
        table(("clip", "confidence", "split", "objects"), rows)
        files = ", ".join(str(output / HEAD_FILES[name]) for name in layout.formats)
        say(f"{frames} model-labelled frames of {len(clips)} clips: {files}")
        if "val" not in splits.values() and "yolo" in layout.formats:
            note("warning: no clip is held out, so data.yaml validates on the training frames")
    destination = Destination(output, [_REPORT], [], [], None)
    destination.write(_REPORT, report_page(title, clips, splits, failures).encode(errors="backslashreplace"))
    destination.commit()
    say(f"what to check first: {output / _REPORT}")
    if failures:
        raise Exit(1)
