"""An output folder holds one whole result, and never loses what a user has done to it."""

import json
from pathlib import Path

import pytest
from PIL import Image, PngImagePlugin

import stv_torch as stv
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.replacing import ReplaceError
from stv_torch.io.video.sources import open_video
from tests.io.exports.test_exports import contents
from tests.io.exports.test_for_other_tools import MASKS, VIDEO, export

FORMATS = ["indexed", "boxes"]


def export_another(folder):
    """It has a frame less, a format more, and other masks."""
    return export(folder, [*FORMATS, "binary"], VIDEO[:2], MASKS[:2, ::-1])


def retouch(path, **options):
    """Paint on a PNG in an editor that keeps its text fields."""
    with Image.open(path) as image:
        fields = PngImagePlugin.PngInfo()
        for field, text in image.text.items():
            fields.add_text(field, text)
        image.putpixel((0, 0), 3)
        image.save(path, pnginfo=fields, **options)
    return path.read_bytes()


def failing_moves(monkeypatch, fault, fails):
    """Moves outside the staging folder raise `fault` where `fails(count)` says so."""
    replace, moves = Path.replace, []

    def move(source, target):
        if not Path(source).name.endswith(".partial"):
            moves.append(source)
            if fails(len(moves)):
                raise fault
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", move)
    return moves


@pytest.mark.parametrize("fault", [PermissionError(13, "in use"), KeyboardInterrupt()], ids=repr)
def test_whichever_move_fails_the_earlier_result_is_whole(tmp_path, monkeypatch, fault):
    export(tmp_path / "count", FORMATS)
    with monkeypatch.context() as patch:
        moves = failing_moves(patch, fault, lambda _: False)
        new = contents(export_another(tmp_path / "count"))
    old = contents(export(tmp_path / "out", FORMATS))
    assert len(moves) > len(new)
    for doomed in range(1, len(moves) + 1):
        with monkeypatch.context() as patch, pytest.raises((ReplaceError, KeyboardInterrupt)) as caught:
            failing_moves(patch, fault, doomed.__eq__)
            export_another(tmp_path / "out")
        assert caught.type is KeyboardInterrupt or "holds the whole earlier result" in str(caught.value)
        assert contents(tmp_path / "out") == old
    assert contents(export_another(tmp_path / "out")) == new


@pytest.mark.parametrize("last_move", [2, 12])
def test_if_nothing_can_be_moved_any_more_that_is_said_and_the_next_export_mends_it(
    tmp_path, monkeypatch, last_move
):
    old = contents(export(tmp_path, FORMATS))
    with monkeypatch.context() as patch, pytest.raises(ReplaceError, match="holds no whole result"):
        failing_moves(patch, OSError(5, "I/O error"), last_move.__lt__)
        export_another(tmp_path)
    assert set(old.values()) <= set(contents(tmp_path).values())
    Destination(tmp_path, [], [], [], None)
    assert contents(tmp_path) == old


def test_the_program_says_which_result_is_left(tmp_path, clip, stv_cli, monkeypatch):
    export(tmp_path / "out", FORMATS)
    failing_moves(monkeypatch, PermissionError(13, "in use"), (2).__eq__)
    status, _, err = stv_cli("segment", clip.folder, clip.mask, "-o", tmp_path / "out", "--preset", "paper")
    assert status == 1
    assert "00001.png: cannot be replaced (in use), so the folder holds the whole earlier result" in err


@pytest.mark.parametrize("name", ["00001.png", "binary/3/00001.png", "cutout/3/00001.png"])
def test_a_retouched_picture_is_not_replaced(tmp_path, name):
    formats = ["indexed", "binary", "cutout"]
    retouch(export(tmp_path, formats) / name, compress_level=1)
    before = contents(tmp_path)
    with pytest.raises(stv.InputError, match=r"00001\.png: was edited"):
        export(tmp_path, formats)
    assert contents(tmp_path) == before
    export(tmp_path, formats, VIDEO[:1], MASKS[:1])
    assert (tmp_path / name).read_bytes() == before[Path(name)]


def test_a_range_warns_before_it_replaces_other_frames(tmp_path):
    export(tmp_path, ["indexed"])
    with pytest.warns(stv.InputWarning, match="2 files of an earlier result are not of this range"):
        export(tmp_path, ["indexed"], open_video(VIDEO, frames=range(2, 3)), MASKS[2:])
    assert [path.name for path in tmp_path.glob("*.png")] == ["00002.png"]


def test_an_edited_coco_file_is_not_replaced(tmp_path):
    file = export(tmp_path, ["coco"]) / "masks.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "annotations": []}))
    with pytest.raises(stv.InputError, match=r"masks\.json: was edited"):
        export(tmp_path, ["coco"])


def test_a_mask_that_is_retouched_during_a_run_is_kept(tmp_path):
    export(tmp_path, ["indexed"])
    destination = Destination(tmp_path, ["00000.png"], ["*.png"], [], None)
    destination.write_png("00000.png", MASKS[0])
    work = [retouch(tmp_path / name) for name in ("00000.png", "00002.png")]
    with pytest.warns(stv.InputWarning, match="edited during the run"):
        destination.commit()
    assert [path.read_bytes() for path in sorted((tmp_path / "edited-1").iterdir())] == work


@pytest.mark.parametrize("dots", [{}, {"dpi": (72.0, 96.0)}])
def test_masks_of_releases_without_a_checksum_are_replaced_unless_retouched(tmp_path, dots):
    fields = PngImagePlugin.PngInfo()
    fields.add_text("Software", f"stv_torch {b'#.png'.hex()}")
    fields.add_text("stv_torch objects", '{"alone": false, "names": {"3": ""}}')
    image = Image.fromarray(MASKS[0])
    image.putpalette(bytes(range(256)) * 3)
    for number in (0, 7, 8):
        image.save(tmp_path / f"{number:05d}.png", pnginfo=fields, compress_level=1, bits=8, **dots)
    retouch(tmp_path / "00008.png", **dots)
    export(tmp_path, ["indexed"])
    assert sorted(int(path.stem) for path in tmp_path.glob("*.png")) == [0, 1, 2, 8]
