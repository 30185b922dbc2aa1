"""The clips of a batch, each with the labels that have its name."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from stv_torch.errors import InputError
from stv_torch.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES, natural_key
from stv_torch.io.masks.annotations import ANNOTATION_SUFFIXES
from stv_torch.io.warning import merged_warnings, warn

_LABEL_SUFFIXES = {*IMAGE_SUFFIXES, *ANNOTATION_SUFFIXES, ".npy"}
_STILL_SUFFIXES = FRAME_SUFFIXES - {".gif", ".tif", ".tiff"}  # Those three may hold a whole clip.
_TEXT_SUFFIXES = {*ANNOTATION_SUFFIXES, ".npy", ".yaml", ".yml", ".csv", ".md", ".srt", ".xml", ".ini", ".db"}
_CLASS_LISTS = ("classes.txt", "data.yaml")


class Source(NamedTuple):
    """One clip of a batch."""

    name: str
    video: Path
    candidates: list[Path]  # the files and folders of labels that have its name

    def labels(self) -> Path | None:
        """Return the clip's labels, if it has any. An annotation file wins over the picture beside it."""
        documents = [path for path in self.candidates if path.suffix.lower() in ANNOTATION_SUFFIXES]
        chosen = documents or self.candidates
        if len(chosen) > 1:
            raise InputError(f"{chosen[0]} and {chosen[1]} are both labels of this clip; keep one")
        return chosen[0] if chosen else None


def find_sources(clips: Path, labels: Path | None, output: Path) -> list[Source]:
    """List the videos and folders of frames in `clips`, each with the entries of `labels` of its name."""
    for folder in (clips, labels):
        if folder is not None and folder.resolve() in (output.resolve(), (output / "clips").resolve()):
            raise InputError(
                f"{output}: results would mix with the files in {folder}; give another output folder"
            )
    videos: dict[str, Path] = {}
    for path in _entries(clips, [labels, output]):
        is_clip = path.is_dir() or path.suffix.lower() not in _STILL_SUFFIXES | _TEXT_SUFFIXES
        if is_clip and (twin := videos.setdefault(_name(path).casefold(), path)) != path:
            raise InputError(f"{twin} and {path}: two clips have one name; rename one")
    if not videos:
        raise InputError(
            f"{clips}: holds no clips; give the folder that has the videos, or folders of frames"
        )
    found: dict[str, list[Path]] = {name: [] for name in videos}
    with merged_warnings():
        for path in _entries(labels, [output, clips, *videos.values()]) if labels else ():
            if not (path.is_dir() or path.suffix.lower() in _LABEL_SUFFIXES) or path.name in _CLASS_LISTS:
                continue
            if (name := _name(path).casefold()) in found:
                found[name].append(path)
            else:
                warn(f"{path}: no clip has this name, so these labels are not used")
    if labels is not None and not any(found.values()):
        example = _name(next(iter(videos.values())))
        raise InputError(
            f"{labels}: has no labels named like a clip, such as {example}.png or {example}.json"
        )
    return [Source(_name(path), path, found[name]) for name, path in videos.items()]


def checksum(labels: Path) -> str:
    """Return the SHA-256 of a file of labels, or of the names and contents of all files in a folder."""
    digest = hashlib.sha256()
    for path in sorted(labels.rglob("[!.]*")) if labels.is_dir() else [labels]:
        if path.is_file():
            digest.update(bytes(path.relative_to(labels)) + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def _entries(folder: Path, skipped: list[Path | None]) -> list[Path]:
    """List a folder in natural order, without hidden entries and those in `skipped`."""
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}); give a folder") from None
    others = {path.resolve() for path in skipped if path is not None}
    return sorted(
        (path for path in paths if path.resolve() not in others), key=lambda path: natural_key(path.name)
    )


def _name(path: Path) -> str:
    return path.name if path.is_dir() else path.stem
