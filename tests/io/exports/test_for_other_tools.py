"""Exports, read back by other readers and by ours."""

import configparser
import json
from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import settings
from hypothesis.extra.numpy import arrays
from PIL import Image
from pycocotools.coco import COCO

import stv_torch as stv
from stv_torch.io.exports.formats import FORMATS, Export
from stv_torch.io.exports.job import FrameData
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.sources import open_video
from tests.io.masks.test_given import given
from tests.io.video.test_stacks import write_anamorphic
from tests.scenes import iou, read_masks, scene, write_frames, write_video
from tests.test_properties import scratch

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
NAMES = {3: 'no: "#1" =猫\n<b>', 255: "007"}
MASKS = np.zeros((3, 64, 96), np.uint8)
MASKS[:, 5:50, 5:50] = 3
MASKS[:, 15:30, 15:30] = MASKS[:, 35:40, 20:45] = 0
MASKS[:, 20:25, 20:25] = MASKS[:, 40:60, 70:90] = 3
MASKS[1:, 4:20, 60:80] = 255
VIDEO = scene(3, movers=())[0] + (MASKS[..., None] > 0) * np.uint8(60)


def export(folder, formats, video=VIDEO, masks=MASKS, names=NAMES, **options):
    video = open_video(video)
    with Export(folder, formats, video, list(names), davis_palette(), [], names, **options) as out:
        for number, ids in zip(video.numbers, masks, strict=True):
            alphas = np.uint8([ids == key for key in names]) * np.uint8(255)
            out.add(FrameData(number, ids, [0.5] * len(names), lambda alphas=alphas: alphas))
    return folder


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        ("indexed", ""),
        ("binary", "binary"),
        ("cutout", "cutout"),
        ("coco", "masks.json"),
        ("labelme", "labelme"),
        ("yolo", "yolo"),
    ],
)
@pytest.mark.parametrize("form", ["file", "folder"])
def test_given_back_they_keep_masks_ids_and_names(tmp_path, kind, path, form):
    video = write_video(tmp_path / "a.mp4", VIDEO) if form == "file" else write_frames(tmp_path / "a", VIDEO)
    masks, names, _ = given(video, export(tmp_path / "out", [kind], video) / path)
    assert np.array_equal(list(masks.values()), MASKS)
    assert names == NAMES
    assert json.loads((tmp_path / "out/objects.json").read_text()) == {str(k): v for k, v in NAMES.items()}


def test_one_objects_export_corrects_that_object_alone(tmp_path):
    fix = export(tmp_path, ["binary"]) / "binary/255/00002.png"
    assert given(VIDEO, {0: MASKS[0], 2: fix})[1:] == ({3: "object 3", 255: "007"}, {0: [3], 2: [255]})
    Image.open(fix).convert("RGB").save(fix)
    assert given(VIDEO, {0: MASKS[0], 2: fix})[2] == {0: [3], 2: [255]}


@settings(max_examples=60)
@for_any(arrays(bool, (9, 12)))
def test_polygons_are_exact(mask):
    ids = np.pad(mask, 1).astype(np.uint8)
    ids[5, 5], video = 1, VIDEO[:1, :11, :14]
    with scratch() as folder:
        export(folder, ["labelme", "yolo"], video, [ids], {1: "a"})
        for kind in ("labelme", "yolo"):
            assert np.array_equal(given(video, folder / kind)[0][0], ids), kind


def test_supervision_reads_yolo_and_coco(tmp_path):
    sv = pytest.importorskip("supervision", "0.34")
    home = export(tmp_path, ["yolo", "coco"]) / "yolo"
    data = sv.DetectionDataset.from_yolo(
        str(home / "images"), str(home / "labels"), str(home / "data.yaml"), True
    )
    assert data.classes == list(NAMES.values())
    found = data.annotations[str(home / "images/00001.jpg")]
    assert [iou(mask, MASKS[1] == key) > 0.97 for mask, key in zip(found.mask, NAMES, strict=True)] == [
        True
    ] * 2
    data = sv.DetectionDataset.from_coco(str(tmp_path), str(tmp_path / "masks.json"), True)
    assert data.classes == list(NAMES.values())
    _, picture, found = data[1]
    assert np.array_equal(found.mask[0], MASKS[1] == 3)
    assert np.abs(picture[..., ::-1] - VIDEO[1].astype(int)).mean() < 6


def test_labelme_finds_its_picture_and_draws_the_mask(tmp_path):
    labelme = pytest.importorskip("labelme")
    for video in (VIDEO, write_frames(tmp_path / "frames", VIDEO)):
        file = export(tmp_path / "out", ["labelme"], video) / "labelme/00001.json"
        opened = labelme.LabelFile(str(file))
        picture = labelme.utils.img_data_to_arr(opened.image_data)
        assert np.abs(picture - VIDEO[1].astype(int)).mean() < 6
        ids = {name: key for key, name in NAMES.items()}
        assert np.array_equal(labelme.utils.shapes_to_label(picture.shape, opened.shapes, ids)[0], MASKS[1])
        assert {shape["label"]: shape["group_id"] for shape in opened.shapes} == ids
    assert not list(file.parent.glob("*.jpg"))


def test_objects_of_one_label_share_a_class_and_keep_their_ids(tmp_path):
    sv = pytest.importorskip("supervision")
    masks = np.where(MASKS == 3, np.where(np.arange(96) > 60, 9, 3), MASKS)
    masks[2][masks[2] == 3] = 0
    names = {3: "cat", 9: "cat", 255: "cup"}
    export(tmp_path, ["coco", "yolo"], masks=masks, names=names)
    coco = COCO(tmp_path / "masks.json")
    assert [kind["name"] for kind in coco.cats.values()] == ["cat", "cup"]
    assert {one["track_id"]: coco.cats[one["category_id"]]["name"] for one in coco.anns.values()} == names
    home = tmp_path / "yolo"
    data = sv.DetectionDataset.from_yolo(
        *(str(home / name) for name in ("images", "labels", "data.yaml")), True
    )
    assert data.classes == ["cat", "cup"]
    assert data.annotations[str(home / "images/00001.jpg")].class_id.tolist() == [0, 0, 1]
    for source in (tmp_path / "masks.json", home):
        found, called, _ = given(VIDEO, source)
        assert np.array_equal(list(found.values()), masks)
        assert called == names
    file = home / "labels/00001.txt"
    file.write_text(file.read_text().split("\n", 1)[1])
    with pytest.raises(stv.InputError, match=r"no longer fit the ids in tracks/00001\.json"):
        given(VIDEO, home)


@pytest.mark.parametrize(
    ("pattern", "formats", "file_name"),
    [
        ("{:05d}.jpg", ["coco", "indexed"], "00001.jpg"),
        ("{:05d}.png", ["coco"], "00001.png"),
        ("{:05d}.png", ["coco", "indexed"], "../frames/00001.png"),
    ],
)
def test_coco_names_the_frames_and_never_a_mask(tmp_path, pattern, formats, file_name):
    frames = write_frames(tmp_path / "frames", VIDEO, pattern)
    file = export(tmp_path / "out", formats, frames) / "masks.json"
    assert COCO(file).imgs[2]["file_name"] == file_name
    assert np.array_equal(list(given(frames, file)[0].values()), MASKS)


def test_a_range_keeps_the_whole_videos_numbers(tmp_path):
    video = write_video(tmp_path / "a.mp4", VIDEO[[0, 0, 0, 0, 0, 1, 2]])
    out = export(tmp_path / "out", FORMATS, open_video(video, frames=range(4, 7)))
    assert sorted(path.stem for path in out.glob("*.png")) == ["00004", "00005", "00006"]
    assert [image["frame_id"] for image in COCO(out / "masks.json").imgs.values()] == [4, 5, 6]
    assert np.loadtxt(out / "boxes.txt", delimiter=",")[:, 0].tolist() == [5, 6, 6, 7, 7]
    for path in ("", "masks.json", "labelme", "yolo"):
        masks = given(video, out / path)[0]
        assert list(masks) == [4, 5, 6]
        assert np.array_equal(list(masks.values()), MASKS)


def test_boxes(tmp_path):
    rows = np.loadtxt(export(tmp_path, ["boxes"]) / "boxes.txt", delimiter=",")
    assert rows[:, :2].tolist() == [[1, 3], [2, 3], [2, 255], [3, 3], [3, 255]]
    assert rows[2, 2:].tolist() == [61, 5, 20, 16, 0.5, -1, -1, -1]
    truth = np.loadtxt(tmp_path / "gt/gt.txt", delimiter=",")
    assert np.array_equal(truth[:, :6], rows[:, :6])
    assert truth[:, 6:].tolist() == [[1, 1, 1]] * 5
    settings = configparser.ConfigParser()
    settings.read(tmp_path / "seqinfo.ini")
    assert settings["Sequence"]["seqLength"] == "3"


@pytest.mark.parametrize("width", [96, 95])
def test_matte_and_prores(tmp_path, width):
    export(tmp_path, ["matte", "prores", "cutout"], VIDEO[:, :, :width], MASKS[:, :, :width])
    alpha = read_masks(tmp_path / "cutout/3")[..., 3].astype(int)
    assert np.array_equal(alpha > 127, MASKS[:, :, :width] == 3)
    matte = open_video(tmp_path / "matte/3.mp4")
    assert np.abs(np.stack([matte.read(t) for t in range(3)]) - alpha[..., None]).mean() < 1.5
    with av.open(str(tmp_path / "prores/3.mov")) as container:
        stream = container.streams.video[0]
        assert (stream.codec_context.codec_tag, container.metadata["title"]) == ("ap4h", NAMES[3])
        assert (
            np.abs([f.to_ndarray(format="rgba")[..., 3] for f in container.decode(stream)] - alpha).max() <= 1
        )
    assert np.abs(open_video(tmp_path / "prores/3.mov").read(1) - VIDEO[1, :, :width].astype(int)).mean() < 3


def test_one_matte_has_all_objects_without_a_seam(tmp_path):
    masks = np.where(MASKS == 3, np.where(np.arange(96) < 10, 255, 3), MASKS)
    matte = open_video(export(tmp_path, ["matte"], masks=masks, grow=-1) / "matte.mp4").read(1)[..., 0]
    assert matte[8:47, 7:13].min() > 245
    assert matte[6:18, 62:78].min() > 245
    assert matte[:, :6].max() < 10


def test_grow_and_feather_shape_mattes_and_nothing_else(tmp_path):
    export(tmp_path, ["cutout", "alpha"], grow=2, feather=1)
    assert np.array_equal(read_masks(tmp_path / "alpha/255"), (MASKS == 255) * 255)
    row = read_masks(tmp_path / "cutout/255")[1, 12, 56:61, 3].tolist()
    assert row == pytest.approx([0, 64, 191, 255, 255], abs=2)
    with pytest.warns(stv.InputWarning, match="only shape the exports cutout"):
        export(tmp_path, ["alpha"], grow=2)


def test_the_pixel_aspect_is_kept(tmp_path):
    video, truth = write_anamorphic(tmp_path / "a.mp4"), scene()[1]
    stv.analyze(video, preset="fast", device="cpu").save(tmp_path / "a.stv")
    stv.load(tmp_path / "a.stv", device="cpu").segment(truth[0]).save(tmp_path / "out", FORMATS)
    for name in ("overlay.mp4", "matte/1.mp4", "prores/1.mov"):
        assert open_video(tmp_path / "out" / name).pixel_aspect == 2, name
    assert Image.open(tmp_path / "out/cutout/1/00000.png").info["dpi"] == pytest.approx((72, 144), 1e-3)


@pytest.mark.parametrize(
    ("name", "codec", "kind"),
    [
        ("a.mp4", "aac", "overlay"),
        ("a.mov", "pcm_s16le", "overlay"),
        ("a.ts", "mp2", "overlay"),
        ("a.mp4", "aac", "blur"),
    ],
)
def test_a_video_has_the_sound_in_step(tmp_path, name, codec, kind):
    def tone(container):
        stream, times = container.add_stream(codec, 32_000, layout="mono"), np.arange(64_000) / 32_000

        def finish():
            wave = np.float32(0.5 * np.sin(2 * np.pi * 440 * times) * (times > 0.5))[None]
            frame = av.AudioFrame.from_ndarray(wave, format="fltp", layout="mono")
            frame.sample_rate, frame.pts, frame.time_base = 32_000, 0, Fraction(1, 32_000)
            container.mux([*stream.encode(frame), *stream.encode()])

        return finish

    video = write_video(tmp_path / name, VIDEO.repeat(8, 0), before=tone)
    export(tmp_path / "out", [kind], video, MASKS.repeat(8, 0))
    with av.open(str(tmp_path / f"out/{kind}.mp4")) as container:
        wave = np.concatenate([frame.to_ndarray()[0] for frame in container.decode(audio=0)])
    assert abs(np.argmax(wave > 0.2) / 48_000 - 0.5) < 0.04
    assert abs(len(wave) / 48_000 - open_video(video).times[-1]) < 0.05


def test_an_edited_export_is_not_replaced_and_a_stale_one_is_removed(tmp_path):
    export(tmp_path, FORMATS)
    export(tmp_path, FORMATS, VIDEO[:1], MASKS[:1], {3: "a"})
    assert {path.stem for path in tmp_path.glob("[lymp]*/**/*.*")} == {"00000", "3", "data"}
    (tmp_path / "labelme/00000.json").write_text("my corrections")
    with pytest.raises(stv.InputError, match="was edited"):
        export(tmp_path, ["labelme"])
    assert (tmp_path / "labelme/00000.json").read_text() == "my corrections"
