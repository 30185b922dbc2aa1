"""Masks land on the frames that they name, and objects keep their ids and names."""

import base64
import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import stv_torch as stv
from stv_torch.io.video.sources import open_video
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.prompting.edits import read_edits
from tests.io.masks.test_masks import run_lengths
from tests.scenes import TWO, scene, write_frames, write_indexed, write_video

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
VIDEO, TRUTH = scene(movers=[(1, *TWO[0][1:]), (2, *TWO[1][1:])])
PALETTE = [0, 0, 0, 250, 60, 30, 40, 120, 240]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def frames(tmp_path):
    return write_frames(tmp_path / "frames", VIDEO)


@pytest.fixture
def movie(tmp_path):
    return write_video(tmp_path / "clip.mp4", VIDEO)


def given(video, masks):
    """{frame: ids}, {id: name}, and {frame: the ids that it has a mark of}."""
    objects, edits = read_edits(masks, video := open_video(video))
    keyframes = KeyframeCache(video.size, torch.device("cpu")).all_of(objects.apply(edits)[0])
    return (
        {frame: objects.to_ids(key.labels).numpy() for frame, key in keyframes.items()},
        {key: objects.name_of(key) for key in objects.ids},
        {
            frame: np.array(objects.ids)[key.is_marked[1:].numpy()].tolist()
            for frame, key in keyframes.items()
        },
    )


def gives(video, masks, *frames):
    found = given(video, masks)[0]
    return list(found) == list(frames) and all(np.array_equal(found[t], TRUTH[t]) for t in frames)


def save(path, document):
    with open(path, "w") as file:  # noqa: PTH123
        json.dump(document, file)
    return path


def shape(label, mask, group=None):
    y, x = np.nonzero(mask)
    left, top, right, bottom = map(int, (x.min(), y.min(), x.max(), y.max()))
    corners = [[left, top], [right, top], [right, bottom], [left, bottom]]
    return {"label": label, "points": corners, "group_id": group, "shape_type": "polygon"}


def labelme(t, image, path="labels.json", order=(1, 2), **fields):
    shapes = [shape(["", "cat", "cup"][n], TRUTH[t] == n) for n in order]
    return save(path, {"shapes": shapes, "imagePath": image, **fields})


def coco(images, fields=lambda n: {"track_id": n}, order=lambda t: (1, 2)):
    """`images` maps each name to the frame that it shows, or to None."""
    return save(
        "coco.json",
        {
            "images": [{"id": key, "file_name": name} for key, name in enumerate(images)],
            "categories": [{"id": 0, "name": "cat"}, {"id": 1, "name": "cup"}],
            "annotations": [
                {"image_id": key, "segmentation": run_lengths(np.uint8(TRUTH[t] == n)), **fields(n)}
                for key, t in enumerate(images.values())
                for n in (() if t is None else order(t))
            ],
        },
    )


@pytest.mark.parametrize(
    "image",
    [
        "..\\frames\\00004.JPG",
        "00004_jpg.rf.5be07c1d5be07c1d.jpg",
        "/data/upload/3/8a1f03bc-00004.png",
        "/data/local-files/?d=clip%2F00004.png",
        "frame_000004.PNG",
    ],
)
def test_a_file_lands_on_the_frame_that_it_names(frames, image):
    assert gives(frames, labelme(4, image), 4)
    assert gives(frames, coco({image: 4}), 4)


@pytest.mark.parametrize(
    ("name", "frame"),
    [("00004", 4), ("00004_mask", 4), ("mask_00004", 4), ("00004.jpg", 4), ("mask2", 0), ("object_002", 0)],
)
def test_a_picture_lands_on_the_frame_that_it_is_named_like(tmp_path, frames, name, frame):
    assert gives(frames, write_indexed(tmp_path / f"{name}.png", TRUTH[frame]), frame)


def test_a_given_frame_counts_for_more_than_a_name(frames, stv_cli, tmp_path):
    with pytest.warns(stv.InputWarning, match="means frame 4, but it is used on frame 0"):
        assert gives(frames, {0: labelme(0, "00004.png")}, 0)
    arguments = "segment", frames, labelme(4, "00004.png"), "-o", "out", "--preset", "fast"
    assert "warning" not in stv_cli(*arguments)[2]
    assert np.array_equal(Image.open(tmp_path / "out/00004.png"), TRUTH[4])
    assert "means frame 4" in stv_cli(*arguments, "--frame", "0")[2]


def test_counting_from_one(tmp_path, movie):
    assert gives(movie, {3: coco({f"{t + 1:04d}.png": t for t in range(6)})}, 3)
    assert gives(movie, coco({f"frame_{t:06d}.PNG": t for t in (1, 4)}), 1, 4)
    with pytest.warns(stv.InputWarning, match="count from 1"):
        assert gives(movie, coco({"0001.png": 0, "0004.png": 3}), 0, 3)
    with pytest.warns(stv.InputWarning, match="may mean frame 1"):
        assert gives(movie, labelme(0, "0001.png"), 0)
    with pytest.warns(stv.InputWarning, match="if it counts from 1, give --frame 2"):
        assert gives(movie, labelme(3, "0003.png"), 3)
    Image.fromarray(VIDEO[2]).save("0003.png")
    assert gives(movie, labelme(2, "0003.png"), 2)
    embedded = base64.b64encode((tmp_path / "0003.png").read_bytes()).decode()
    assert gives(movie, labelme(2, "0002.png", imageData=embedded), 2)


def test_a_name_that_is_no_frame_is_told_of(frames):
    with pytest.warns(stv.InputWarning, match="no frame of the video"):
        assert gives(frames, labelme(0, "00050.png"), 0)
    with pytest.warns(stv.InputWarning, match="00050.png.*left out"):
        assert gives(frames, coco({"00001.png": 1, "00050.png": 2}), 1)
    with pytest.raises(stv.InputError, match="both of frame 1"):
        given(frames, coco({"a/00001.png": 1, "b/00001.png": 2}))
    assert gives(frames, coco({"a/00001.png": 2, "frames/00001.png": 1}), 1)


def test_several_frames_give_several_keyframes(tmp_path, frames):
    file = coco({f"{t:05d}.png": t if t in (1, 4) else None for t in range(6)})
    assert gives(frames, file, 1, 4)
    assert gives(frames, {4: file}, 4)
    for t in (0, 3):
        labelme(t, f"{t:05d}.png", frames / f"{t:05d}.json", order=(1, 2) if t == 0 else (2, 1))
    assert gives(frames, frames, 0, 3)
    (tmp_path / "masks").mkdir()
    for t in (2, 5):
        write_indexed(tmp_path / f"masks/{t:05d}.png", TRUTH[t])
    assert gives(frames, "masks", 2, 5)
    tifffile.imwrite("labels.tif", TRUTH.astype(np.int64) * (np.arange(6) % 3 == 1)[:, None, None])
    assert gives(frames, "labels.tif", 1, 4)


@pytest.mark.parametrize("name", ["mask.png", "00000_mask.png", "cat.png"])
def test_a_mask_among_the_frames_is_no_frame(frames, name):
    with pytest.warns(stv.InputWarning, match=f"{name}.*no frame"):
        video = open_video(write_indexed(frames / name, TRUTH[0]).parent)
    assert video.names == [f"{t:05d}" for t in range(6)]


def test_a_blank_frame_is_told_of():
    with pytest.warns(stv.InputWarning, match="frame 0 is blank"):
        given(VIDEO * np.uint8(np.arange(6) > 0)[:, None, None, None], TRUTH[1])


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L"])
@pytest.mark.parametrize(("first", "fix"), [(0, 4), (4, 0)])
def test_another_colour_mode_keeps_the_ids(tmp_path, mode, first, fix):
    image = Image.open(write_indexed(tmp_path / "fix.png", TRUTH[fix], PALETTE)).convert(mode)
    if mode == "RGBA":
        image.putalpha(Image.fromarray(TRUTH[fix] > 0).convert("L"))
    assert gives(VIDEO, {first: write_indexed(tmp_path / "a.png", TRUTH[first], PALETTE), fix: image}, 0, 4)


@pytest.mark.parametrize(
    "fields",
    [
        lambda n: {"track_id": float(n)},
        lambda n: {"track_id": str(n)},
        lambda n: {"track_id": f"car-{n}"},
        lambda n: {"track_id": 2 * n - 2},
        lambda n: {"attributes": {"track_id": n - 1}},
        lambda n: {"instance_id": n + 10},
        lambda n: {"category_id": n - 1},
        lambda n: {"category_id": n - 1, "track_id": -1},
    ],
)
def test_tracks_of_any_type_in_any_order(frames, fields):
    file = coco({"00000.png": 0, "00004.png": 4}, fields, lambda t: (2, 1) if t else (1, 2))
    assert gives(frames, file, 0, 4)


def test_where_identity_cannot_be_known_it_is_said(frames):
    with pytest.warns(stv.InputWarning, match="no track_id"):
        given(frames, coco({"00000.png": 0, "00004.png": 4}, lambda n: {"category_id": 1}))
    with pytest.warns(stv.InputWarning, match="which object"):
        given(frames, {0: TRUTH[0], 4: (TRUTH[4] == 2) * np.uint8(255)})
    with pytest.warns(stv.InputWarning, match="new objects"):
        given(frames, {0: TRUTH[0], 4: np.uint8(PALETTE).reshape(3, 3)[TRUTH[4]]})
    with pytest.warns(stv.InputWarning, match="group"):
        given(frames, save("a.json", {"shapes": [shape("toy", TRUTH[0] == n) for n in (1, 2)]}))


def test_a_name_is_one_object_in_every_format(frames):
    file = coco({"00004.png": 4}, lambda n: {"category_id": n - 1}, lambda t: (2, 1))
    masks = {0: labelme(0, "00000.png"), 2: {"cup": TRUTH[2] == 2, "cat": TRUTH[2] == 1}, 4: file}
    assert gives(frames, masks, 0, 2, 4)
    assert given(frames, masks)[1] == {1: "cat", 2: "cup"}
    assert stv.stream(frames, masks).object_names == ["cat", "cup"]


def test_files_that_state_ids_and_speak_of_some_objects(tmp_path, movie):
    (tmp_path / "keys").mkdir()
    for t, listed, drawn in [(1, [7, 300], (1, 2)), (3, [300], (2,)), (5, [7], ())]:
        shapes = [shape("toy", TRUTH[t] == n, [0, 7, 300][n]) for n in drawn]
        save(f"keys/{t:05d}.json", {"shapes": shapes, "speaks_of": listed})
    masks, names, spoken = given(movie, "keys")
    assert (names, spoken) == ({7: "toy", 300: "toy"}, {1: [7, 300], 3: [300], 5: [7]})
    assert np.array_equal(masks[1], np.array([0, 7, 300])[TRUTH[1]])


LAYERS = np.stack([TRUTH[0] == 1, TRUTH[0] == 2])


@pytest.mark.parametrize(
    "masks",
    [
        LAYERS,
        LAYERS * np.uint8(255),
        torch.tensor(LAYERS)[:, None] * 0.9,
        LAYERS.transpose(1, 2, 0),
        TRUTH[0][..., None] == [1, 2, 3, 4],
        TRUTH[0] == np.arange(3)[:, None, None],
        list(LAYERS),
        [{"segmentation": layer, "area": 1} for layer in LAYERS],
        {"cat": LAYERS[0], "cup": LAYERS[1]},
        np.where(np.arange(96) == 95, -1, TRUTH[0].astype(int)),
        np.where(np.arange(96) == 95, -1.0, TRUTH[0]),
    ],
    ids=lambda _: "",
)
def test_the_output_of_an_instance_segmenter(masks):
    assert gives(VIDEO, masks, 0)


@pytest.mark.parametrize("stems", [("cat", "cup"), ("0", "1"), ("1", "2"), ("mask_0", "mask_1")])
def test_a_folder_of_objects(tmp_path, frames, stems):
    (tmp_path / "objects").mkdir()
    for stem, layer in zip(stems, LAYERS, strict=True):
        Image.fromarray(layer).save(f"objects/{stem}.png")
    assert gives(frames, "objects", 0)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "i4", "u4", "i8", "u8", "f8"])
def test_tiff_labels_of_any_type(dtype):
    tifffile.imwrite("labels.tif", TRUTH[0].astype(dtype))
    assert gives(VIDEO, "labels.tif", 0)


def test_shapes_without_an_area_are_left_out():
    shapes = [shape("cat", LAYERS[0]), {"label": "nose", "points": [[3, 4]], "shape_type": "point"}]
    with pytest.warns(stv.InputWarning, match="no area"):
        assert given(VIDEO, save("a.json", {"shapes": shapes}))[1] == {1: "cat"}


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("表紙", "shift_jis"),
        ("汽车轮胎", "gbk"),
        ("고양이", "euc_kr"),
        ("Кошка", "cp1251"),
        ("行人 腳踏車", "cp950"),
    ],
)
def test_other_code_pages(tmp_path, name, codec):
    text = json.dumps({"shapes": [shape(name, LAYERS[0])]}, ensure_ascii=False)
    (tmp_path / "a.json").write_bytes(text.encode(codec))
    with pytest.warns(stv.InputWarning, match="encoding"):
        assert given(VIDEO, "a.json")[1] == {1: name}


def test_a_first_mask_that_is_numbered_1_stays_on_the_first_frame(tmp_path, frames):
    with pytest.warns(stv.InputWarning, match="may mean frame 1"):
        assert gives(frames, write_indexed(tmp_path / "mask_001.png", TRUTH[0]), 0)


def test_the_predictor_and_refine_find_their_frames(movie):
    file = coco({f"frame_{t:06d}.PNG": t for t in range(6)})
    predictor = stv.VideoPredictor(preset="fast", device="cpu")
    with pytest.warns(stv.InputWarning, match="taken as one"):
        logits = predictor.add_new_mask(predictor.init_state(movie), 3, 1, file)[2]
    assert np.array_equal(logits[0, 0] > 0, TRUTH[3] > 0)
    refined = stv.analyze(movie, preset="fast", device="cpu").refine(file)
    assert (refined.masks.numpy() == TRUTH).mean() > 0.99
