"""A video, ready for any number of masks."""

from functools import cached_property
from os import PathLike
from pathlib import Path

from stv_torch.core.devices import own_modes
from stv_torch.motion.super_trajectories import SuperTrajectories
from stv_torch.motion.trajectories import Trajectories
from stv_torch.prompting.drawing import Prompter
from stv_torch.prompting.edits import Masks
from stv_torch.run.analyses.predictions import Predictions
from stv_torch.run.analyses.refining import refine
from stv_torch.run.analyses.saving import save_analysis
from stv_torch.run.opening import OpenClip
from stv_torch.run.results import Result, Stream


class Analysis:
    """A video with all the work that does not depend on a mask. It comes from `stv.analyze` or `stv.load`."""

    def __init__(self, clip: OpenClip) -> None:
        self._clip = clip

    def __len__(self) -> int:
        return len(self._clip)

    def __repr__(self) -> str:
        return f"<Analysis of {len(self)} frames; {self.summary}>"

    @property
    def summary(self) -> str:
        """The preset, flow, device and working resolution."""
        return self._clip.summary

    @property
    def trajectories(self) -> Trajectories:
        """The video's trajectories, in pixels of the frames. They are cut about every 100 frames."""
        return self.super_trajectories.trajectories

    @cached_property
    def super_trajectories(self) -> SuperTrajectories:
        """The groups of `trajectories`."""
        with own_modes(self._clip.device):
            return self._clip.windows.joined()

    def segment(
        self,
        masks: Masks,
        *,
        frames: range | None = None,
        prompter: Prompter | None = None,
        progress: bool = False,
    ) -> Result:
        """Return the masks of the given objects on every frame. The arguments are those of `stv.segment`."""
        return Result(self.stream(masks, frames=frames, prompter=prompter, progress=progress))

    def stream(
        self,
        masks: Masks,
        *,
        frames: range | None = None,
        prompter: Prompter | None = None,
        progress: bool = False,
    ) -> Stream:
        """Do what `segment` does, and yield one frame's result at a time."""
        return Stream(*self._clip.excerpt(frames).start(masks, progress, prompter))

    def refine(
        self, probabilities: Predictions, *, frames: range | None = None, progress: bool = False
    ) -> Result:
        """Mend another model's output, if it disagrees with itself or with the frames' edges.

        Args:
            probabilities: (T, H, W) of one object, or (T, N, H, W) of objects 1 to N, in [0, 1]. Or masks:
                (T, H, W) ids, a folder of images, or one mask for each frame as `segment` takes it.
            frames: work on these alone. `probabilities` may be of them, or of the whole video.
            progress: show a bar on stderr.

        Returns:
            A `Result`. Good masks come back unchanged.

        Example:
            >>> stv.analyze("clip.mp4").refine("coarse_masks").save("refined")
        """
        return Result(refine(self._clip.excerpt(frames), probabilities, progress))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file that `stv.load` reads."""
        save_analysis(self._clip, Path(path))
