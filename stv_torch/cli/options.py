"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
    Option(
        metavar="N",
        help="The frame that MASK, --box and --point are of, from 0. By default MASK's own, or the first.",
    ),
]
Frames = Annotated[
    str | None,
    Option(
        metavar="A:B", help="Only the frames from A up to, but not including, B. They keep their numbers."
    ),
]
Grow = Annotated[
    float,
    Option(metavar="PX", help="Move the edge of cutout, matte and prores outward; if negative, inward."),
]
Feather = Annotated[float, Option(metavar="PX", help="Soften the edge of cutout, matte and prores.")]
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
