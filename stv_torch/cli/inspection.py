"""A picture of every stage on one frame of a clip."""

from collections.abc import Iterator

import torch
from PIL import Image

import stv_torch.viz as viz
from stv_torch.motion.density_peaks import delta, density, density_peaks
from stv_torch.motion.super_trajectories import describe_trajectories, sampling_step, trajectory_distances
from stv_torch.paper.colour_model import ColourMixtures
from stv_torch.paper.recurrence import Walk
from stv_torch.paper.sweeps.passes import Parts
from stv_torch.paper.sweeps.propagation import Propagation
from stv_torch.prompting.edits import Masks, read_edits, split_corrections
from stv_torch.run.opening import OpenClip

_GRAPH_TRAJECTORIES = 150


def stage_pictures(clip: OpenClip, masks: Masks | None, index: int) -> Iterator[tuple[str, Image.Image]]:
    """Named pictures of frame `index`. With `masks`, they go on to each stage's probabilities."""
    footage = clip.footage
    windows = clip.windows
    editor = clip.editor()
    if masks is not None:
        editor.table, edits = read_edits(masks, footage.video)
        editor.apply(split_corrections(edits)[0])
    frame = footage.frame(index)
    window = windows.number_of(index)
    groups = windows.super_trajectories(window)
    seen = windows.frames(window)
    if len(footage) > 1:
        yield (
            "flow",
            viz.flow(footage.flow_between(index, index + 1 if index + 1 < len(footage) else index - 1)),
        )
    yield "trajectories", viz.trajectories(frame, groups.trajectories, index - seen.start)
    yield "super-trajectories", viz.super_trajectories(frame, groups, index - seen.start)
    if masks is not None:
        run = editor.run()
        stages = {
            "colour-mixtures": Parts(ColourMixtures(reverse_tracking=False), None),
            "reverse-tracking": Parts(ColourMixtures(), None),
            "random-walk": Parts(ColourMixtures(), Walk()),
        }
        for name, parts in stages.items():
            result = run.frame_result(index, Propagation(windows, parts, run.keyframes).take(index), frame)
            yield f"probabilities-{name}", viz.probabilities(result.probabilities())
        if clip.preset.needs_models:
            editor.track(index)
            result = editor.frame_result(index)
            yield "probabilities-learned", viz.probabilities(result.probabilities())
        yield "overlay", viz.overlay(frame, result.mask)
    if len(tracks := groups.trajectories):
        step = sampling_step(tracks.size, windows.grouping.cells)
        descriptors = describe_trajectories(tracks, footage.working_frames(seen), step)
        gaps = (descriptors[:, :2] - descriptors[:, :2].mean(0)).norm(dim=1)
        central = descriptors[gaps.argsort()[:_GRAPH_TRAJECTORIES]][None]
        distances = trajectory_distances(central, central)
        valid = torch.ones_like(central[..., 0], dtype=torch.bool)
        densities = density(distances, valid)
        graph = densities, delta(distances, densities, valid), density_peaks(distances, valid, 4)
        yield "density-delta", viz.decision_graph(*(values[0] for values in graph))
