"""What each part adds to a learned preset: J with it taken out, beside the spread between seeds."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import stv_torch as stv
from benchmarks.common import cases, object_js, varied
from stv_torch.anchors.anchor import Anchor, AnchorModel, AnchorSource, Brief
from stv_torch.cli.output import table
from stv_torch.evaluation.runner import require_models_of
from stv_torch.presets import PRESETS, Preset
from stv_torch.run.opening import OpenClip, Options

WHOLE = "as it is"


class SharedAnchors:
    """An anchor model that looks at each frame of one clip once. Its answers do not depend on the carrier."""

    runs_in_any_thread = True

    def __init__(self, source: AnchorSource) -> None:
        self._source = source
        self._model: AnchorModel | None = None
        self._anchors: dict[int, Anchor] = {}

    def __call__(self, brief: Brief) -> "SharedAnchors":
        self._model = self._model or self._source(brief)
        return self

    def look(self, frame: int, expected: np.ndarray) -> Anchor:
        if frame not in self._anchors:
            self._anchors[frame] = self._model.look(frame, expected)
        return self._anchors[frame]


def variants(preset: Preset) -> dict[str, dict[str, object]]:
    """Return the changes to the preset's carrier that take out each part."""
    priors = preset.appearance.priors
    return {
        WHOLE: {},
        "warp prior": {"priors": replace(priors, warp=0, identity=0)},
        "distance prior": {"priors": replace(priors, distance=0)},
        "motion and position cues": {"cues": False},
        "smoothing": {"smoothing_radius": 0},
    }


def main(
    root: Path,
    split: str = "multi",
    preset: str = "accurate",
    seeds: int = 3,
    without: Annotated[list[str] | None, typer.Option(help='A part, or "nothing". By default each.')] = None,
    raft_weights: Path | None = None,
) -> None:
    require_models_of(Options.of(preset))
    whole = PRESETS[preset]
    changes = {name: own for name, own in variants(whole).items() if name in (WHOLE, *(without or [name]))}
    scores = {name: [[] for _ in range(seeds)] for name in changes}
    for case in cases(root, split):
        clip = OpenClip(case.video, Options.of(whole, flow_weights=raft_weights), keep=True)
        anchors = SharedAnchors(whole.anchors)
        for name, change in changes.items():
            for seed in range(seeds):
                carrier = replace(whole.appearance, seed=seed, **change)
                parts = replace(whole, anchors=anchors, appearance=carrier)
                masks = stv.Analysis(varied(clip, parts)).segment(case.truth[0]).masks
                scores[name][seed] += object_js(masks, case.truth)
    means = {name: np.mean(by_seed, 1) for name, by_seed in scores.items()}
    rows = [
        (name if name == WHOLE else f"without {name}", js.mean(), np.ptp(js), js.mean() - means[WHOLE].mean())
        for name, js in means.items()
    ]
    table((preset, f"J on {split}", "range over seeds", "change"), rows)


if __name__ == "__main__":
    typer.run(main)
