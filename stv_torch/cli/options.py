"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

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
    Option(metavar="PX", help="Move the edge of mattes and hidden areas outward; if negative, inward."),
]
Feather = Annotated[float, Option(metavar="PX", help="Soften the edge of mattes and hidden areas.")]
Detect = Annotated[
    str | None, Option(metavar="CLASS[,CLASS]", help="Find and follow every object of these classes.")
]
Detector = Annotated[
    str | None,
    Option(metavar="NAME|FOLDER", help="The model for --detect. By default facebook/detr-resnet-50."),
]
Saved = Annotated[Path | None, Option("--analysis", metavar="FILE", help="A saved analysis of VIDEO.")]
Profile = Annotated[bool, Option("--profile", help="Print the time of each stage.")]
FORMATS = (
    "indexed, binary, alpha, cutout, coco, labelme, yolo, boxes, tracks, overlay, matte, prores, blur, "
    "pixelate or fill"
)
Export = Annotated[
    list[str] | None, Option(metavar="FORMAT", help=f"{FORMATS}. By default indexed. Repeatable.")
]
Objects = Annotated[str | None, Option(metavar="ID[,ID]", help="Export only these objects.")]
Invert = Annotated[
    bool, Option("--invert", help="Make blur, pixelate and fill hide everything but the objects.")
]
Every = Annotated[
    int | None, Option(metavar="N", min=1, help="Put anchors this far apart. By default the spacing adapts.")
]
Anchors = Annotated[
    str | None, Option(metavar="NAME|FOLDER", help="The anchor model, such as facebook/sam2.1-hiera-small.")
]
Boxes = Annotated[
    list[str] | None,
    Option(metavar="[ID=]X0,Y0,X1,Y1[@N]", help="A box around an object, on frame N. Repeatable."),
]
Points = Annotated[
    list[str] | None,
    Option(metavar="[ID=]X,Y[,0][@N]", help="A click on an object; with ,0 off it. Repeatable."),
]
Keyframes = Annotated[
    list[str] | None,
    Option(metavar="N[:ID]=MASK", help="One more mask; with ID, of that object alone. Repeatable."),
]
Result = Annotated[Path, Argument(metavar="OUT", help="The output folder of an earlier run.")]
MovedVideo = Annotated[
    Path | None, Option("--video", metavar="VIDEO", help="The result's video, if it has moved.")
]


def object_ids(objects: str | None) -> list[int] | None:
    """Parse the value of --objects."""
    if objects is None:
        return None
    try:
        return [int(part) for part in objects.split(",")]
    except ValueError:
        raise InputError(f"--objects {objects}: must be ids with commas between them, such as 1,3") from None


def formats(export: list[str] | None) -> list[str]:
    """Return the formats of all --export options, which may be lists with commas."""
    return [name.strip() for names in export or ["indexed"] for name in names.split(",")]
