"""The commands that take up an output folder again."""

import time
from typing import Annotated

from typer import Option

from stv_torch.cli import options
from stv_torch.cli.failures import telling_what_is_kept
from stv_torch.cli.output import advise, say
from stv_torch.cli.prompts import given_masks, with_object_ids, with_prompts


def export(
    output: options.Result,
    export: Annotated[list[str], Option(metavar="FORMAT", help=f"{options.FORMATS}. Repeatable.")],
    objects: options.Objects = None,
    invert: options.Invert = False,
    grow: options.Grow = 0,
    feather: options.Feather = 0,
    video: options.MovedVideo = None,
    device: options.Device = None,
) -> None:
    """Write more formats of an earlier result, without tracking it again."""
    chosen = options.object_ids(objects)
    from stv_torch.core.devices import resolve_device
    from stv_torch.core.progress import tracked
    from stv_torch.run.reopening import locked_result, stream_of

    where = resolve_device(device)
    formats = options.formats(export)
    with telling_what_is_kept(output), locked_result(output, video, where) as saved:
        stream = stream_of(saved, where)
        run = stream._run
        files = run.export(output, formats, grow, feather, chosen, invert)
        run.write(tracked(stream, len(stream), "exporting", True), files)
    say(f"{len(stream)} frames as {', '.join(formats)}: {output}")


def fix(
    output: options.Result,
    box: options.Boxes = None,
    point: options.Points = None,
    keyframe: options.Keyframes = None,
    frame: Annotated[
        int | None, Option(metavar="N", help="The frame that --box and --point are of. By default the first.")
    ] = None,
    video: options.MovedVideo = None,
    preset: Annotated[str | None, Option(metavar="NAME", help="By default, that of the earlier run.")] = None,
    device: options.Device = None,
) -> None:
    """Correct an earlier result, track what that changes, and write its formats again."""
    masks = given_masks(None, None, keyframe)
    import torch

    from stv_torch.core.devices import resolve_device
    from stv_torch.run import fixing
    from stv_torch.run.opening import Options
    from stv_torch.run.reopening import locked_result, stream_of

    where = resolve_device(device)
    with telling_what_is_kept(output), locked_result(output, video, where) as saved:
        start = time.perf_counter()
        if box or point:
            boxes = with_object_ids("--box", box or [], saved.table.ids)
            points = with_object_ids("--point", point or [], saved.table.ids, boxes)
            masks = with_prompts(masks, saved.frames.start if frame is None else frame, boxes, points)
        settings = saved.named_options() if preset is None else {"preset": preset}
        fixed = fixing.fix(saved, masks, Options.of(**settings, device=where), progress=True)
    for object_id in fixed.new_ids:
        say(f"object {object_id} is new")
    written = ", ".join(fixed.formats) or "no export (use stv export)"
    changed = f"{fixed.changed_frames} of {len(saved.frames)} frames changed"
    say(f"{changed}, in {time.perf_counter() - start:.1f} s; wrote {written}: {output}")
    advise(torch.from_numpy(fixed.result.confidence), stream_of(fixed.result, where)._run)
