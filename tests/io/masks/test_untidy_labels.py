"""Labels as tools and people leave them: empty, covered, collapsed, rotated, renumbered or as footage."""

import base64
import io
import warnings
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import binary_dilation, binary_erosion

import stv_torch as stv
from tests.io.masks.test_given import TRUTH, VIDEO, coco, given, gives, labelme, save, shape
from tests.io.masks.test_label_files import CAT, bbox, read, rectangle, yolo, yolo_box, yolo_outline
from tests.io.video.test_metadata import encode
from tests.io.video.test_plates import write_dpx, write_exr
from tests.scenes import iou, write_frames, write_video

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
CAT_MASK = TRUTH[0] == 1
WHITE_ON_BLACK = np.repeat(np.uint8(TRUTH == 1)[..., None] * 255, 3, 3)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("labels").mkdir()


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("movie") / "clip.mp4", VIDEO)


def write_labels(kind, number, masks):
    """A file in labels/ with an object for each of `masks`, a later one on top."""
    stem = f"labels/{number:05d}"
    if kind == "yolo":
        return yolo(f"{stem}.txt", *[(n, *yolo_outline(mask)) for n, mask in enumerate(masks)])
    if kind == "labelme":
        return save(f"{stem}.json", {"shapes": [shape(f"n{n}", mask) for n, mask in enumerate(masks)]})
    Image.fromarray(sum(masks, np.zeros((64, 96), np.uint8)) * 255).save(f"{stem}.png")
    return f"{stem}.png"


@pytest.mark.parametrize("kind", ["yolo", "labelme", "png"])
@pytest.mark.parametrize(
    ("painted", "keyframes", "words"), [(2, 2, "like 3 more, .* not annotated"), (5, 6, "count as absent")]
)
def test_many_empty_files_are_not_annotated_and_a_few_mean_absent(movie, kind, painted, keyframes, words):
    for t in range(6):
        write_labels(kind, t, [TRUTH[t] == 1] * (t < painted))
    with pytest.warns(stv.InputWarning, match=words):
        assert list(read(movie, "labels")[0]) == list(range(keyframes))


def test_an_empty_file_that_is_given_for_a_frame_means_absent(movie):
    files = {t: write_labels("yolo", t, [CAT_MASK] * (t == 0)) for t in (0, 3, 4)}
    assert given(movie, files)[2] == {0: [1], 3: [1], 4: [1]}


@pytest.mark.parametrize("kind", ["yolo", "labelme", "dict"])
def test_an_object_inside_a_later_one_stays_in_front(kind):
    small = binary_erosion(CAT_MASK, iterations=5)
    source = [small, CAT_MASK] if kind == "dict" else write_labels(kind, 0, [small, CAT_MASK])
    assert np.array_equal(read(VIDEO, source)[0][0], 2 * CAT_MASK - small)


def test_an_object_that_is_mostly_covered_gets_a_warning():
    with pytest.warns(stv.InputWarning, match="'n1' covers most of 'n0'"):
        ids = read(VIDEO, write_labels("labelme", 0, [CAT_MASK, np.roll(CAT_MASK, 3, 1)]))[0][0]
    assert (ids == 1).sum() == 60


def test_a_correction_and_a_background_shape_cover_as_they_are_meant_to():
    small = binary_erosion(CAT_MASK, iterations=5)
    assert np.array_equal(read(VIDEO, {None: small, 0: {2: CAT_MASK}})[0][0], 2 * CAT_MASK)
    shapes = [shape("a", small), shape("_background_", CAT_MASK), shape("b", TRUTH[0] == 2)]
    assert np.array_equal(read(VIDEO, save("a.json", {"shapes": shapes}))[0][0] > 0, TRUTH[0] == 2)


@pytest.mark.parametrize(
    "segmentation", [[[]], None, [[9, 9]], [[9, 9, 12, 12, 15, 15]], {"size": [64, 96], "counts": ""}]
)
def test_a_coco_outline_without_area_leaves_its_box(segmentation):
    assert read(VIDEO, save("a.json", [bbox(CAT, segmentation=segmentation)]))[:2] == ({}, {(0, 1): CAT})


@pytest.mark.parametrize(
    ("kind", "points"),
    [
        ("polygon", []),
        ("polygon", [[70, 9], [80, 19]]),
        ("polygon", [[70, 9]] * 3),
        ("rectangle", [[70, 9], [70.2, 19]]),
        ("rectangle", [[70, 9]]),
        ("circle", [[70, 9], [70, 9]]),
    ],
)
def test_a_collapsed_labelme_shape_is_left_out(kind, points):
    shapes = [{"label": "slip", "points": points, "shape_type": kind}, shape("cat", CAT_MASK)]
    with pytest.warns(stv.InputWarning, match="no area"):
        masks, boxes, names = read(VIDEO, save("a.json", {"shapes": shapes}))
    assert (np.array_equal(masks[0], CAT_MASK), boxes, names) == (True, {}, {1: "cat"})


@pytest.mark.parametrize("line", [(4,), (4, 0.3), (4, 0.3, 7), (4, 0.5, 0.5, 0, 0), (4, *[0.5] * 6)])
def test_a_collapsed_yolo_line_is_left_out(movie, line):
    yolo("labels/00000.txt", line, (0, *yolo_box(CAT)))
    yolo("labels/00001.txt", line)
    with pytest.warns(stv.InputWarning, match="no area"):
        assert read(movie, "labels")[:2] == ({}, {(0, 1): CAT})
    with pytest.raises(stv.InputError, match="no area"):
        read(movie, {1: "labels/00001.txt"})


def test_a_polygon_in_shares_of_the_image_is_refused():
    with pytest.raises(stv.InputError, match=r"a\.json: its points seem to be in shares"):
        read(VIDEO, save("a.json", [{"segmentation": [[0.1, 0.1, 0.5, 0.1, 0.5, 0.5]]}]))


CORNERS = np.array([(43, 20), (59, 32), (53, 40), (37, 28)])  # 20 by 10 pixels, turned by 36.87 degrees


@pytest.mark.parametrize(
    "write",
    [
        lambda: save(
            "a.json", {"shapes": [{"label": "a", "points": CORNERS.tolist(), "shape_type": "rotation"}]}
        ),
        lambda: save("a.json", [{"segmentation": [CORNERS.ravel().tolist()]}]),
        lambda: save("a.json", [{"bbox": [38, 25, 20, 10], "attributes": {"rotation": 36.87}}]),
        lambda: yolo("a.txt", (0, *(CORNERS / (96, 64)).ravel(), 0.9)),
    ],
    ids=["LabelMe", "COCO", "CVAT", "YOLO"],
)
def test_a_rotated_box_is_a_box_prompt(write):
    with pytest.warns(stv.InputWarning, match="rotated box"):
        assert read(VIDEO, write())[:2] == ({}, {(0, 1): (37, 20, 59, 40)})


@pytest.mark.parametrize("kind", ["beside", "embedded", "yolo", "png", "coco"])
def test_labels_of_renumbered_stills_go_to_the_frames_that_those_show(movie, kind):
    shown = [0, 2, 5]
    write_frames(Path("images"), VIDEO[shown], "{:05d}.jpg", quality=95)
    for count, t in enumerate(shown):
        if kind in ("yolo", "png"):
            write_labels(kind, count, [TRUTH[t] == 1])
        elif kind == "beside":
            labelme(t, f"../images/{count:05d}.jpg", f"labels/{count}.json")
        elif kind == "embedded":
            Image.fromarray(VIDEO[t]).save(content := io.BytesIO(), "PNG")
            data = base64.b64encode(content.getvalue()).decode()
            labelme(t, f"still_{count:03d}.png", f"labels/{count}.json", imageData=data)
    source = coco({f"{count:05d}.jpg": t for count, t in enumerate(shown)}) if kind == "coco" else "labels"
    with pytest.warns(stv.InputWarning, match="shows frame 5, not 2"):
        masks = read(movie, source)[0]
    assert list(masks) == shown
    assert np.array_equal(masks[5] == 1, TRUTH[5] == 1)


def test_labels_stay_on_their_frames_if_the_stills_show_those_or_none(movie):
    file = coco({"00000.jpg": 0, "00004.jpg": 4})
    write_frames(Path("images"), VIDEO // 2, "{:05d}.jpg", quality=60)
    assert gives(movie, file, 0, 4)
    write_frames(Path("images"), VIDEO[:, ::-1, ::-1].swapaxes(1, 2), "{:05d}.jpg")
    with pytest.warns(stv.InputWarning, match="does not look like frame 4"):
        assert gives(movie, file, 0, 4)


@pytest.mark.parametrize(
    ("labels", "names", "text"),
    [("obj_train_data", "obj.names", "cat"), ("labels/train", "data.yaml", "names: [cat]")],
)
def test_an_unpacked_yolo_export_of_cvat(movie, labels, names, text):
    yolo(f"task/{labels}/frame_000003.txt", (0, *yolo_box(CAT)))
    Path("task/train.txt").write_text("data/frame_000003.png")
    Path("task", names).write_text(text)
    assert read(movie, "task") == ({}, {(3, 1): CAT}, {1: "cat"})


@pytest.mark.parametrize("form", [np.asarray, list, lambda stack: stack[:, None], "file"])
@pytest.mark.parametrize("painted", [[4], [0, 1, 2, 3, 5]])
def test_an_array_that_is_painted_on_some_frames(form, painted):
    stack = TRUTH * np.isin(range(6), painted)[:, None, None]
    np.save("labels.npy", stack)
    assert gives(VIDEO, "labels.npy" if form == "file" else form(stack), *painted)


def test_as_many_objects_as_frames_are_still_objects():
    layers = np.arange(96)[None, None].repeat(64, 1) // 8 == np.array([1, 2, 3, 4, 5, -1])[:, None, None]
    assert list(given(VIDEO, layers)[1]) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("form", ["uint8", "float", "uint16", "jpg", "indexed"])
def test_a_trimap_is_one_object(form):
    classes = binary_dilation(CAT_MASK, iterations=4) * np.uint8(1) + binary_erosion(CAT_MASK, iterations=4)
    levels = np.uint8([0, 128, 255])[classes]
    Image.fromarray(levels).save("jpg.jpg", quality=90)
    indexed = Image.fromarray(classes)
    indexed.putpalette([0] * 3 + [128] * 3 + [255] * 3)
    forms = {"uint8": levels, "float": classes / 2, "uint16": levels * np.uint16(257), "jpg": "jpg.jpg"}
    with pytest.warns(stv.InputWarning, match="trimap"):
        ids = read(VIDEO, forms.get(form, indexed))[0][0]
    assert ids.max() == 1
    assert iou(ids == 1, CAT_MASK) > 0.85


def test_a_grey_and_a_white_object_are_no_trimap():
    assert list(given(VIDEO, np.uint8([0, 128, 255])[TRUTH[0]])[1]) == [128, 255]


def test_ids_that_are_nearly_black_and_white_are_no_trimap():
    nested = np.uint8([0, 128, 254])[CAT_MASK * 1 + binary_erosion(CAT_MASK, iterations=4)]
    assert list(given(VIDEO, nested + (TRUTH[0] == 2) * np.uint8(3))[1]) == [3, 128, 254]


@pytest.mark.parametrize("channels", ["RGB", "A", "Y", ["roto.alpha"], "cut-out", "dpx"])
def test_a_matte_as_a_plate(channels):
    soft = np.where(CAT_MASK, 1.01, 0.3 * binary_dilation(CAT_MASK))  # On sRGB's curve, 0.3 is above half.
    if channels == "dpx":
        path = write_dpx(Path("matte.dpx"), WHITE_ON_BLACK[0] // 255 * np.uint16(1023), 6)
    elif channels == "cut-out":
        path = write_exr(
            Path("matte.exr"), dict(zip("RGB", VIDEO[0].transpose(2, 0, 1) / 255, strict=True)) | {"A": soft}
        )
    else:
        path = write_exr(Path("matte.exr"), dict.fromkeys(channels, soft))
    assert np.array_equal(read(VIDEO, path)[0][0], CAT_MASK)


@pytest.mark.parametrize("has_alpha", [False, True])
def test_a_video_of_mattes_gives_the_mask_of_one_frame(has_alpha):
    mattes = WHITE_ON_BLACK * np.uint8(np.arange(6) > 1)[:, None, None, None]
    if has_alpha:
        cut_outs = np.concatenate([VIDEO, mattes[..., :1]], 3)
        frames = [av.VideoFrame.from_ndarray(pixels, format="rgba") for pixels in cut_outs]
        path = encode("mattes.mov", frames, "qtrle", "argb")
    else:
        path = write_video("mattes.mp4", mattes)
    assert iou(read(VIDEO, {4: path})[0][4] == 1, TRUTH[4] == 1) > 0.98
    with pytest.warns(stv.InputWarning, match="only its matte of frame 2"):
        assert list(read(VIDEO, path)[0]) == [2]
    with pytest.raises(stv.InputError, match="has 6 frames, but the video has 5"):
        read(VIDEO[:5], path)


def test_labels_that_look_like_numbers_stay_names():
    boxes = [rectangle(label, CAT) for label in ("007", "2024", "7", "٣")]
    assert read(VIDEO, save("a.json", {"shapes": boxes}))[2] == {1: "007", 2: "2024", 7: "7", 3: "٣"}
    Path("data.yaml").write_text("names:\n  0: 007\n  1: no\n")
    assert read(VIDEO, yolo("a.txt", (0, *yolo_box(CAT)), (1, *yolo_box(CAT))))[2] == {1: "007", 2: "no"}


@pytest.mark.parametrize("source", ["labels/annotations.xml", "labels"])
def test_cvats_xml_is_refused_with_the_exports_that_are_read(source):
    Path("labels/annotations.xml").write_text('<?xml version="1.0"?>\n<annotations><version>1.1</version>')
    write_frames(Path("labels/images"), VIDEO)
    with pytest.raises(stv.InputError, match=r"annotations\.xml: is CVAT's .* export COCO, YOLO"):
        read(VIDEO, source)


def test_a_mistake_in_every_file_gets_one_warning(movie):
    for t in range(6):
        points = [{"label": "nose", "points": [[3, 4]], "shape_type": "point"}] * (1 + t)
        shapes = [shape("cat", CAT_MASK), *points]
        save(f"labels/{t:05d}.json", {"shapes": shapes, "imageHeight": 128, "imageWidth": 192})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(movie, "labels")
    assert [str(warning.message).partition(": ")[2] for warning in caught] == [
        "a point has no area, so 1 left out (and likewise 5 more)",
        "is 192x128 but the frames are 96x64, so it was resized (and likewise 5 more)",
    ]
