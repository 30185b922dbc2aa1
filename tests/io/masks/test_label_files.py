"""What detectors write: boxes, scores, tracks and files named by frame. And how it lands in a range."""

from pathlib import Path

import numpy as np
import pytest

import stv_torch as stv
from stv_torch.io.masks.given import read_masks_and_boxes
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.video.sources import open_video
from tests.io.masks.test_given import TRUTH, VIDEO, labelme, save, shape
from tests.io.video.test_stacks import write_anamorphic
from tests.scenes import write_frames, write_video

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
CAT = (8, 6, 28, 26)
CUP = (66, 38, 86, 58)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("movie") / "clip.mp4", VIDEO)


def read(video, sources, frames=None):
    """By the frame's number, {frame: ids} and {(frame, id): box}; and {id: name}."""
    video = open_video(video, frames=frames)
    reader = MaskReader.of(video)
    masks, boxes = read_masks_and_boxes(
        sources if isinstance(sources, dict) else {None: sources}, video, reader
    )
    return (
        {video.numbers[index]: found.mask.ids for index, found in masks.items()},
        {(video.numbers[box.frame], box.object_id): box.box for box in boxes},
        reader.legend.names,
    )


def yolo(path, *rows):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(" ".join(f"{number:g}" for number in row) + "\n" for row in rows))
    return path


def yolo_box(box):
    start, end = np.reshape(box, (2, 2)) / (96, 64)
    return [*(start + end) / 2, *(end - start)]


def yolo_outline(mask):
    """A square's outline, with a vertex on each pixel of its top."""
    (left, top), _, (right, bottom), _ = shape("", mask)["points"]
    points = [(left, top), (left, bottom), (right, bottom), *((x, top) for x in range(right, left, -1))]
    return ((np.array(points) + 0.25) / (96, 64)).ravel().tolist()


def rectangle(label, box, group=None):
    return {"label": label, "points": [box[2:], box[:2]], "group_id": group, "shape_type": "rectangle"}


def bbox(box, **fields):
    return {"bbox": [box[0], box[1], box[2] - box[0], box[3] - box[1]], "category_id": 1, **fields}


@pytest.mark.parametrize(
    ("endings", "ids"),
    [
        ([(), ()], (1, 2)),
        ([(0.9,), (0.8,)], (1, 2)),
        ([(1,), (1,)], (1, 2)),
        ([(7,), (1,)], (7, 1)),
        ([(0.9, 7), (0.8, 1)], (7, 1)),
        ([(1, 3), (1, 300)], (3, 300)),
        ([(0.9, 1)], (1,)),
    ],
)
def test_yolo_lines_may_end_with_a_score_and_a_track(endings, ids):
    boxes = [(0, *yolo_box(box), *ending) for box, ending in zip((CAT, CUP), endings, strict=False)]
    assert read(VIDEO, yolo("a.txt", *boxes))[:2] == (
        {},
        dict(zip([(0, n) for n in ids], (CAT, CUP), strict=False)),
    )
    outlines = [(0, *yolo_outline(TRUTH[0] == n), *ending) for n, ending in enumerate(endings, 1)]
    assert np.array_equal(read(VIDEO, yolo("a.txt", *outlines))[0][0], np.array([0, *ids, 0])[TRUTH[0]])


def test_a_last_vertex_on_the_bottom_edge_is_no_track():
    mask = read(VIDEO, yolo("a.txt", (0, 0.25, 0.5, 0.5, 0.5, 0.5, 1, 0.25, 1)))[0][0]
    assert mask[32:, 24:48].all()


def test_a_pose_is_its_box():
    Path("data.yaml").write_text("names: [person]\nkpt_shape: [2, 3]")
    file = yolo("labels/a.txt", (0, *yolo_box(CAT), 0.1, 0.1, 2, 0.2, 0.2, 2))
    assert read(VIDEO, file) == ({}, {(0, 1): CAT}, {1: "person"})


def test_ultralytics_counts_a_videos_frames_from_1(movie):
    for t in (1, 4):
        yolo(f"predict/labels/clip_{t + 1}.txt", *[(n - 1, *yolo_outline(TRUTH[t] == n)) for n in (1, 2)])
    for source, frames in [
        ("predict/labels/clip_5.txt", [4]),
        ("predict/labels", [1, 4]),
        ("predict", [1, 4]),
    ]:
        masks = read(movie, source)[0]
        assert list(masks) == frames
        assert np.array_equal(list(masks.values()), TRUTH[frames])
    assert list(read(movie, {4: "predict/labels"})[0]) == [4]
    with pytest.warns(stv.InputWarning, match="as Ultralytics does"):
        assert list(read(VIDEO, "predict/labels")[0]) == [1, 4]
    with pytest.warns(stv.InputWarning, match="may mean frame 4"):
        assert list(read(VIDEO, "predict/labels/clip_5.txt")[0]) == [0]
    yolo("predict/labels/other_1.txt", (0, *yolo_box(CAT)))
    assert read(movie, "predict/labels")[1] == {}


def test_names_of_frames_count_for_more(tmp_path):
    frames = write_frames(tmp_path / "clip", VIDEO, "clip_{}.png")
    assert list(read(frames, yolo("clip_3.txt", (0, *yolo_box(CAT))))[1]) == [(3, 1)]


def test_objects_without_tracks_are_matched_by_position(movie):
    for t in range(4):
        order = (2, 1) if t % 2 else (1, 2)
        yolo(f"labels/clip_{t + 1}.txt", *[(0, *yolo_outline(TRUTH[t] == n)) for n in order[: 1 + (t != 1)]])
    with pytest.warns(stv.InputWarning, match="by position"):
        masks = read(movie, "labels")[0]
    assert np.array_equal(list(masks.values()), [TRUTH[0], TRUTH[1] & 2, TRUTH[2], TRUTH[3]])


def test_coco_boxes_lie_beside_masks():
    polygon = {"segmentation": [[66, 38, 86, 38, 86, 58, 66, 58]], **bbox(CUP, track_id=9)}
    masks, boxes, _ = read(VIDEO, save("a.json", [bbox(CAT, track_id=4, segmentation=[]), polygon]))
    assert boxes == {(0, 4): CAT}
    assert np.array_equal(masks[0], (TRUTH[0] == 2) * 9)


def test_a_detectors_results_name_their_frames_and_lose_their_wild_guesses(tmp_path):
    frames = write_frames(tmp_path / "frames", VIDEO, "shot{}.png")
    results = [bbox(CAT, image_id="shot3", score=0.9), bbox(CUP, image_id="shot3", score=0.01)]
    results.append(bbox(CAT, image_id="shot5", score=0.1))  # That does not make the cat absent there.
    with pytest.warns(stv.InputWarning, match="score under 0.25"):
        assert read(frames, save("a.json", results))[:2] == ({}, {(3, 1): CAT})


def test_each_rectangle_is_an_object_unless_a_group_joins_them():
    file = save("a.json", {"shapes": [rectangle("toy", CAT), rectangle("toy", CUP)]})
    assert read(VIDEO, file) == ({}, {(0, 1): CAT, (0, 2): CUP}, {1: "toy", 2: "toy"})
    file = save("a.json", {"shapes": [rectangle("toy", CAT, 1), rectangle("toy", CUP, 1)]})
    assert read(VIDEO, file)[1] == {(0, 1): (*CAT[:2], *CUP[2:])}


def test_a_rectangle_around_its_own_polygon_adds_nothing_and_one_beside_it_is_a_part():
    shapes = [
        shape("cat", TRUTH[0] == 1),
        rectangle("cat", (4, 2, 32, 30)),
        rectangle("cat", (28, 6, 30, 25)),
    ]
    masks, boxes, _ = read(VIDEO, save("a.json", {"shapes": shapes}))
    assert not boxes
    assert np.argwhere(masks[0])[[0, -1]].tolist() == [[6, 8], [25, 30]]


def test_a_rectangle_is_filled_where_only_a_mask_will_do():
    file = save("a.json", {"shapes": [rectangle("cat", (8, 6, 27, 25))]})
    assert np.array_equal(MaskReader((64, 96)).read(file).ids, TRUTH[0] == 1)


def test_one_object_is_picked_from_a_file_of_boxes():
    file = save("a.json", {"shapes": [rectangle("cat", CAT), rectangle("cup", CUP)]})
    assert read(VIDEO, {2: {"cup": file}}) == ({}, {(2, 1): CUP}, {1: "cup"})
    masks, boxes, _ = read(VIDEO, {None: file, 0: {"cup": TRUTH[0] == 2}})
    assert list(boxes.values()) == [CAT]
    assert np.array_equal(masks[0] > 0, TRUTH[0] == 2)


def test_boxes_are_scaled_to_the_stored_frames(tmp_path):
    def drawn_on(width, height):
        return save("a.json", {"shapes": [rectangle("cat", CAT)], "imageWidth": width, "imageHeight": height})

    assert read(write_anamorphic(tmp_path / "a.mp4"), drawn_on(96, 64))[1] == {(0, 1): (4, 6, 14, 26)}
    with pytest.raises(stv.InputError, match="another aspect ratio"):
        read(VIDEO, drawn_on(192, 64))
    with pytest.warns(stv.InputWarning, match="resized"):
        assert read(VIDEO, drawn_on(192, 128))[1] == {(0, 1): (4, 3, 14, 13)}


@pytest.mark.parametrize("box", [(0.1, 0.1, 0.4, 0.5), (100, 10, 120, 30)])
def test_a_box_without_a_pixel_is_refused(box):
    with pytest.raises(stv.InputError, match=r"a\.json: the box .* covers no pixel"):
        read(VIDEO, save("a.json", [bbox(box)]))


def test_in_a_range_names_mean_the_whole_videos_frames(tmp_path, movie):
    frames = write_frames(tmp_path / "frames", VIDEO)
    assert list(read(frames, labelme(4, "00004.png"), range(3, 6))[0]) == [4]
    assert list(read(frames, labelme(3, "picture.png"), range(3, 6))[0]) == [3]
    assert list(read(movie, yolo("clip_5.txt", (0, *yolo_box(CAT))), range(3, 6))[1]) == [(4, 1)]
    with pytest.raises(stv.InputError, match="is of frame 1, and of none in the chosen range, 3 to 5"):
        read(frames, labelme(1, "00001.png"), range(3, 6))
    for t in (1, 4):
        labelme(t, f"{t:05d}.png", frames / f"{t:05d}.json")
    with pytest.warns(stv.InputWarning, match="1 of its masks lie outside"):
        assert list(read(frames, frames, range(3, 6))[0]) == [4]
