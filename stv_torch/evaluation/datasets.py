"""The layouts of DAVIS 2016 and 2017, SegTrack v2, YouTube-VOS and MOSE."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.images import list_images, open_image
from stv_torch.io.masks.reader import Mask, MaskReader
from stv_torch.io.text import read_json, read_text
from stv_torch.io.video.folders import list_frames


@dataclass(frozen=True)
class Clip:
    """One sequence of a data set. Its folders are not looked at until they are needed."""

    name: str
    frames: Path
    annotations: Path
    binary: bool = False  # all that is bright in a mask is object 1
    first_stems: Mapping[int, str] = field(default_factory=dict)  # where the data set says that objects begin

    @cached_property
    def stems(self) -> list[str]:
        """The names of all frames, or of the annotated frames if the folder of frames is missing."""
        folder = self.frames if self.frames.is_dir() else next(iter(self._folders.values()))
        return [path.stem for path in list_frames(folder)]

    @cached_property
    def annotated(self) -> list[str]:
        """The names of the frames that have ground truth."""
        stems = [stem for stem in self.stems if any(stem in files for files in self._files.values())]
        if not stems:
            raise InputError(
                f"{self.annotations}: has no mask that is named like a frame; check the data set"
            )
        return stems

    def truth(self, stem: str) -> Mask:
        """Read the ground truth of an annotated frame."""
        masks = {
            name: read_ids(files[stem], self.binary) for name, files in self._files.items() if stem in files
        }
        if 0 in masks:
            return masks[0]
        ids = np.maximum.reduce([name * mask.ids for name, mask in masks.items()])
        return Mask(ids, np.zeros(ids.shape, bool))

    def object_truth(self, stem: str, name: int, truth: Mask) -> np.ndarray:
        """Return one object's (H, W) bool mask. Objects that have files of their own may overlap."""
        path = self._files.get(name, {}).get(stem)
        return truth.ids == name if path is None else read_ids(path, True).ids > 0

    @cached_property
    def beginnings(self) -> dict[int, str]:
        """The first frame that shows each object. A benchmark gives the object's mask on this frame alone."""
        first = dict(self.first_stems)
        for stem in self.annotated if not first else ():
            for name in set(np.unique(self.truth(stem).ids).tolist()) - {0}:
                first.setdefault(name, stem)
            if self.binary and len(first) == len(self._files):
                break
        if not first or not set(first.values()) <= set(self.annotated):
            raise InputError(f"{self.annotations}: lacks the first mask of an object; check the data set")
        return dict(sorted(first.items()))

    @cached_property
    def _folders(self) -> dict[int, Path]:
        """The folder of each object, or {0: folder} if all objects share their mask files."""
        if not self.annotations.is_dir():
            raise InputError(f"{self.annotations}: no such folder; check the split and the data set")
        folders = {
            int(path.name): path
            for path in self.annotations.iterdir()
            if path.name.isdecimal() and path.is_dir()
        }
        return folders or {0: self.annotations}

    @cached_property
    def _files(self) -> dict[int, dict[str, Path]]:
        files = {
            name: {path.stem: path for path in list_images(folder)} for name, folder in self._folders.items()
        }
        for name, paths in files.items():  # Some of SegTrack's masks are not named like their frames.
            if len(paths) == len(self.stems) and not paths.keys() & set(self.stems):
                files[name] = dict(zip(self.stems, paths.values(), strict=True))
        return files


def read_ids(path: Path, binary: bool) -> Mask:
    """Read a data set's mask or a result. With `binary`, any object or bright pixel becomes id 1."""
    with open_image(path) as image:
        if image.mode == "P" and not binary:  # Data sets mean their indices, however the palette looks.
            ids = np.asarray(image).astype(np.int32)
            return Mask(np.where(ids == 255, 0, ids), ids == 255)
        if binary and image.mode != "P" and (grey := np.asarray(image.convert("L"))).max() > 127:
            return Mask((grey > 127).astype(np.int32), np.zeros(grey.shape, bool))
    mask = MaskReader().read(path)
    return mask._replace(ids=mask.ids.clip(0, 1)) if binary else mask


def find_clips(root: Path, split: str) -> list[Clip]:
    """List the clips of a split, which is given by its name or as the path of a split file."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder; give the data set's root")
    for folder in (root / split, root):
        if (folder / "meta.json").is_file():
            return _youtube_vos(folder)
    sets = root / "ImageSets"
    stem = re.sub(r"(?i)\.txt$", "", split)
    candidates = [Path(split)] if split != stem else []
    candidates += [sets / folder / f"{stem}.txt" for folder in ("2017", "480p", "2016", "")]
    path = next((path for path in candidates if path.is_file()), None)
    if path is None:
        if clips := _unlisted_clips(root if root.resolve().name == split else root / split):
            return clips
        known = sorted(
            {file.stem for file in sets.rglob("*.txt")}
            | {file.parent.name for file in root.glob("*/meta.json")}
            | {folder.parent.name for folder in root.glob("*/Annotations")}
        )
        advice = (
            f"choose one of {', '.join(known)}"
            if known
            else "give the folder that holds ImageSets, or a folder for each split"
        )
        raise InputError(f"{root}: has no split {split!r}; {advice}")
    lines = [line.strip() for line in read_text(path).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    names = list(dict.fromkeys(_checked(_name_in(line), path) for line in lines))
    if not names:
        raise InputError(f"{path}: names no sequence; list one on each line")
    if (root / "GroundTruth").is_dir():
        return [
            Clip(name, root / "JPEGImages" / name, root / "GroundTruth" / name, binary=True) for name in names
        ]
    size = next(
        (size for size in ("480p", "Full-Resolution", "1080p") if (root / "Annotations" / size).is_dir()), ""
    )
    binary = path.parent.name == "2016"  # DAVIS 2017 holds the 2016 splits too, with all objects as one.
    return [
        Clip(name, root / "JPEGImages" / size / name, root / "Annotations" / size / name, binary)
        for name in names
    ]


def _unlisted_clips(folder: Path) -> list[Clip]:
    """Return a clip for each folder in `Annotations`. MOSE has no list of the clips of a split."""
    names = sorted(path.name for path in folder.glob("Annotations/[!.]*") if path.is_dir())
    return [
        Clip(_checked(name, folder), folder / "JPEGImages" / name, folder / "Annotations" / name)
        for name in names
    ]


def _name_in(line: str) -> str:
    """Return the sequence's name in a line of a split file.

    The line may be `name`, SegTrack's `*name`, or DAVIS 2016's `/JPEGImages/480p/name/00000.jpg ...`.
    """
    listed = re.match(r"[\"']?[/\\]?JPEGImages[/\\][^/\\]+[/\\](.+?)[/\\][^/\\]+\.\w+([\s\"',;]|$)", line)
    return listed[1] if listed else line.removeprefix("*").strip("\"' ")


def _checked(name: str, source: Path) -> str:
    if not name or name.startswith(".") or PureWindowsPath(name).name != name or not name.isprintable():
        raise InputError(f"{source}: {name[:80]!r} is not the name of a sequence; give a plain folder name")
    return name


def _youtube_vos(folder: Path) -> list[Clip]:
    path = folder / "meta.json"
    document = read_json(path)
    try:
        firsts = {
            name: {int(key): str(entry["frames"][0]) for key, entry in video["objects"].items()}
            for name, video in document["videos"].items()
        }
    except (AttributeError, LookupError, TypeError, ValueError):
        firsts = {}
    if not firsts:
        raise InputError(
            f"{path}: does not list videos, their objects and their frames; use YouTube-VOS's own file"
        )
    return [
        Clip(
            _checked(name, path),
            folder / "JPEGImages" / name,
            folder / "Annotations" / name,
            first_stems=first,
        )
        for name, first in firsts.items()
    ]
