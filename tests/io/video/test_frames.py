import numpy as np
import pytest
import torch
from PIL import Image

import stv_torch as stv
from stv_torch.io.video.sources import open_video
from tests.scenes import iou, scene, write_frames


def pixels(source):
    video = open_video(source)
    return np.stack([video.read(index) for index in range(len(video))])


@pytest.mark.parametrize(
    "names",
    [
        [f"frame_{n}.png" for n in (1, 2, 9, 10, 11, 100)],
        [f"IMG_{n:04d}.PNG" for n in range(1, 7)],
        [f"shot.{n:04d}.tif" for n in range(101, 107)],
        ["0.png", "1.bmp", "2.tiff", "3.webp", "4.ppm", "5.png"],
    ],
)
def test_names_and_formats(tmp_path, clip, clean, both_ways, names):
    folder = tmp_path / "thé [1] 動画"
    (folder / "thumbnails.png").mkdir(parents=True)
    for name, frame in zip(names, clip.video, strict=True):
        Image.fromarray(frame).save(folder / name, lossless=True)
    for litter in (".DS_Store", "._00001.jpg", "Thumbs.db", "notes.txt"):
        (folder / litter).write_bytes(b"\0litter")
    assert np.array_equal(both_ways(folder, clip.mask), clean)
    assert {path.name for path in (tmp_path / "out").glob("[!.]*")} == {
        f"{n.rpartition('.')[0]}.png" for n in names
    }


@pytest.mark.parametrize(
    ("mode", "suffix"), [("RGB", "JPG"), ("RGBA", "png"), ("P", "png"), ("CMYK", "jpg"), ("CMYK", "tif")]
)
def test_colour_modes(tmp_path, clip, clean, both_ways, mode, suffix):
    (folder := tmp_path / "modes").mkdir()
    for index, frame in enumerate(clip.video):
        image = Image.fromarray(frame).convert(mode, palette=Image.Palette.ADAPTIVE)
        image.save(
            folder / f"{index}.{suffix}", **({} if suffix == "tif" else {"quality": 98, "subsampling": 0})
        )
    assert np.abs(pixels(folder) - clip.video.astype(int)).mean() < 4
    assert iou(both_ways(folder, clip.mask), clean) > 0.9


@pytest.mark.parametrize(
    ("dtype", "white", "suffix"),
    [("u1", 255, "png"), ("<u2", 65535, "png"), (">u2", 65535, "tif"), ("f4", 1, "tif")],
)
def test_grey_of_any_depth_is_scaled(tmp_path, clip, both_ways, dtype, white, suffix):
    grey = clip.video[..., 0]
    folder = write_frames(
        tmp_path / "grey", (grey * (white / 255) + 0.01 * (white > 1)).astype(dtype), "{}." + suffix
    )
    assert np.array_equal(pixels(folder), np.stack([grey] * 3, -1))
    assert iou(both_ways(folder, clip.mask), clip.truth) > 0.8


def test_transparent_pixels_lie_on_white():
    assert pixels(np.array([[[[10, 20, 30, 0], [10, 20, 30, 255]]]], np.uint8)).tolist() == [
        [[[255] * 3, [10, 20, 30]]]
    ]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize(("orientation", "turns"), [(6, 1), (3, 2), (8, 3)])
def test_exif_rotation(tmp_path, clip, both_ways, suffix, orientation, turns):
    exif = Image.Exif()
    exif[0x0112] = orientation
    options = {"jpg": {"quality": 98, "subsampling": 0}, "webp": {"lossless": True}}.get(suffix, {})
    folder = write_frames(
        tmp_path / "turned", np.rot90(clip.video, turns, (1, 2)), "{}." + suffix, exif=exif, **options
    )
    assert np.abs(pixels(folder) - clip.video.astype(int)).mean() < 3
    assert iou(both_ways(folder, clip.mask), clip.truth) > 0.85


def test_a_tiff_stack_is_a_video(tmp_path, clip, clean, both_ways):
    first, *rest = map(Image.fromarray, clip.video)
    first.save(tmp_path / "stack.tif", save_all=True, append_images=rest)
    assert np.array_equal(both_ways(tmp_path / "stack.tif", clip.mask), clean)


@pytest.mark.parametrize("index", [0, 4])
def test_a_frame_of_another_size_is_named(clip, refused, index):
    Image.new("RGB", (50, 40)).save(clip.folder / f"0000{index}.png")
    refused(clip.folder, clip.mask, f"0000{index}.png", "50x40", "96x64")


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif", "webp"])
def test_a_truncated_frame_is_named(tmp_path, clip, refused, suffix):
    path = write_frames(tmp_path / "cut", clip.video, "{}." + suffix) / f"5.{suffix}"
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    refused(path.parent, clip.mask, path.name)


def test_two_frames_with_one_stem(clip, refused):
    Image.fromarray(clip.video[2]).save(clip.folder / "00002.jpg")
    refused(clip.folder, clip.mask, "00002.jpg", "00002.png")


def test_missing_and_empty_folders(tmp_path, clip, refused):
    refused(tmp_path / "nowhere", clip.mask, "nowhere", "no such")
    (tmp_path / "empty").mkdir()
    refused(tmp_path / "empty", clip.mask, "no images")


@pytest.mark.parametrize(
    "convert",
    [
        torch.from_numpy,
        lambda video: torch.from_numpy(video).permute(0, 3, 1, 2),
        lambda video: (torch.from_numpy(video).permute(0, 3, 1, 2) / 255).requires_grad_(),
        lambda video: video.astype(np.uint16) * 257,
        lambda video: video[..., ::-1].copy()[..., ::-1],
        list,
        iter,
        lambda video: [Image.fromarray(frame) for frame in video],
    ],
)
def test_videos_in_memory(convert):
    video, _ = scene()
    assert np.array_equal(pixels(convert(video)), video)


@pytest.mark.parametrize(
    ("video", "words"),
    [
        (np.zeros((64, 96, 3), np.uint8), r"\(T, H, W, 3\)"),
        (np.zeros((0, 64, 96, 3), np.uint8), "no frames"),
        (np.zeros((2, 64, 96, 5), np.uint8), "must be"),
        (np.full((2, 64, 96, 3), -2.0), "normalisation"),
        (np.full((2, 64, 96, 3), np.nan), "normalisation"),
        (np.zeros((2, 64, 96, 3), np.int64), "int64"),
        (None, "NoneType"),
        ([1, 2], "int"),
    ],
)
def test_bad_arrays(video, words):
    with pytest.raises(stv.InputError, match=words):
        open_video(video)
