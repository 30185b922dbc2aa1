"""The arguments that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stv_torch.errors import InputError

Video = Annotated[
    Path, Argument(metavar="VIDEO", help="A video file, a folder of frames, or a saved analysis (.stv).")
]
Root = Annotated[
    Path, Argument(metavar="ROOT", help="A data set laid out as DAVIS, SegTrack v2 or YouTube-VOS.")
]
Split = Annotated[
    str, Option(metavar="NAME", help="The name of a split, or a .txt file that lists sequences.")
]
Output = Annotated[Path, Option("--output", "-o", metavar="OUT", help="The folder to write into.")]
Preset = Annotated[str | None, Option(metavar="NAME", help="accurate (the default), best, fast or paper.")]
Backbone = Annotated[
    str | None,
    Option(metavar="NAME", help="A timm model, such as resnet50, in place of the built-in backbone."),
]
Flow = Annotated[
    str,
    Option(
        metavar="NAME",
        help="auto, dis, raft-small or raft-large. auto is DIS, or the RAFT in --flow-weights.",
    ),
]
FlowWeights = Annotated[
    Path | None, Option(metavar="FILE", help="A RAFT checkpoint, torchvision's or the authors'.")
]
Device = Annotated[
    str | None, Option(metavar="D", help="Such as cpu or cuda:1. By default CUDA if there is one.")
]
Frame = Annotated[
    int | None,
    Option(metavar="N", help="The frame that MASK is of, from 0. By default the one it names, or 0."),
]
Saved = Annotated[Path | None, Option("--analysis", metavar="FILE", help="A saved analysis of VIDEO.")]
Profile = Annotated[bool, Option("--profile", help="Print the time of each stage.")]
Export = Annotated[
    list[str] | None,
    Option(
        metavar="FORMAT",
        help="indexed (the default), binary, alpha, cutout, coco, labelme, yolo, boxes, overlay, matte "
        "or prores. Repeatable.",
    ),
]


def formats(export: list[str] | None) -> list[str]:
    """The formats of all --export options, which may be lists with commas."""
    return [name.strip() for names in export or ["indexed"] for name in names.split(",")]


def given_masks(mask: Path, frame: int | None, keyframes: list[str] | None) -> dict[int | None, Any]:
    """MASK and each --keyframe N=MASK or N:ID=MASK, by frame."""
    masks: dict[int | None, Any] = {frame: mask}
    for keyframe in keyframes or []:
        if not (parts := re.fullmatch(r"\s*(-?\d+)\s*(?::\s*(\d+)\s*)?=(.+)", keyframe, re.DOTALL)):
            raise InputError(f"--keyframe {keyframe}: must be N=MASK or N:ID=MASK, such as 40=fix.png")
        number, name, path = int(parts[1]), parts[2], Path(parts[3]).expanduser()
        if number in masks and (
            name is None or isinstance(masks[number], Path) or int(name) in masks[number]
        ):
            raise InputError(
                f"--keyframe {keyframe}: frame {number} has a mask already; "
                "give one for each frame, or one for each of its objects"
            )
        masks[number] = path if name is None else {**masks.get(number, {}), int(name): path}
    return masks
