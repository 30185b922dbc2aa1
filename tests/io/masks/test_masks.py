import base64
import io
import json

import cv2
import numpy as np
import pytest
import torch
from PIL import Image
from pycocotools import mask as coco
from skimage import data

import stv_torch as stv
from stv_torch.io.masks.reader import MaskReader
from tests.scenes import TWO, iou, scene, write_frames, write_indexed, write_video

MASK = scene()[1][0]
BOX = [[12, 20], [31, 20], [31, 39], [12, 39]]


def discs(*colours, blur=0.0):
    """Touching discs on black, and their numbers."""
    picture, ids = np.zeros((120, 200, 3), np.uint8), np.zeros((120, 200), np.uint8)
    for number, colour in enumerate(colours, 1):
        cv2.circle(picture, (48 * number, 60), 28, colour, -1)
        cv2.circle(ids, (48 * number, 60), 28, number, -1)
    return cv2.GaussianBlur(picture, (0, 0), blur) if blur else picture, ids


def read(source):
    return MaskReader().read(source).ids


def run_lengths(mask):
    return {"size": list(mask.shape), "counts": coco.encode(np.asfortranarray(mask))["counts"].decode()}


def bitmap():
    Image.new("L", (20, 20), 1).save(content := io.BytesIO(), "PNG")
    return base64.b64encode(content.getvalue()).decode()


def labelme(*shapes):
    return {"imageHeight": 64, "imageWidth": 96, "shapes": [{"label": "thé", **shape} for shape in shapes]}


def dataset(segmentation):
    images = [{"id": 5, "file_name": "any.jpg", "height": 64, "width": 96}]
    return {
        "images": images,
        "annotations": [{"id": 9, "image_id": 5, "category_id": 1, "segmentation": segmentation}],
    }


FILES = {
    "ones.png": MASK,
    "white.bmp": MASK * 255,
    "one-bit.png": MASK > 0,
    "one-bit.tif": MASK > 0,
    "deep.png": MASK.astype(np.uint16) * 65535,
    "deep-ones.png": MASK.astype(np.uint16),
    "float.tif": MASK.astype(np.float32),
    "rgb.png": np.dstack([MASK * 255] * 3),
    "grey-alpha.png": np.dstack([MASK * 255, np.full_like(MASK, 255)]),
    "cut-out.png": np.dstack([scene()[0][0], MASK * 255]),
    "black-on-clear.png": np.dstack([0 * MASK] * 3 + [MASK * 255]),
    "half-opaque.png": np.dstack([MASK * 255, 0 * MASK, 0 * MASK, MASK * 100]),
    "lossy.jpg": MASK * 255,
    "two-colour.gif": MASK * 255,
    "bool.npy": MASK > 0,
    "soft.npy": MASK * 0.8 + 0.1,
    "last-axis.npy": MASK[..., None],
    "first-axis.npy": MASK[None].astype(np.int64),
    "polygon.json": labelme({"points": BOX}),
    "bitmap.json": labelme({"points": BOX[::2], "shape_type": "mask", "mask": bitmap()}),
    "coco-polygon.json": dataset([[12, 20, 32, 20, 32, 40, 12, 40]]),
    "coco-runs.json": dataset(run_lengths(MASK)),
    "bare-runs.json": run_lengths(MASK),
    "listed-runs.json": [{"segmentation": {"size": [64, 96], "counts": [788, *[20, 44] * 19, 20, 4120]}}],
}


def write(path, content):
    if path.suffix == ".json":
        path.write_text(json.dumps(content))
    elif path.suffix == ".npy":
        np.save(path, content)
    else:
        Image.fromarray(content).save(path)
    return path


@pytest.fixture(scope="module")
def short_clip(tmp_path_factory):
    """Two frames show whether a mask was read rightly: their folder, and what the plain mask gives."""
    folder = write_frames(tmp_path_factory.mktemp("frames"), scene(2)[0])
    return folder, stv.segment(folder, MASK, preset="paper", device="cpu").masks.numpy()


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_clean_result(tmp_path, short_clip, both_ways, name):
    folder, clean = short_clip
    path = write(tmp_path / name, FILES[name])
    assert np.array_equal(read(path), MASK)
    assert np.array_equal(both_ways(folder, path), clean)


@pytest.mark.parametrize(
    "mask",
    [
        MASK * 255.0,
        torch.tensor(MASK).bool(),
        torch.tensor(MASK)[None, None].bfloat16(),
        Image.fromarray(MASK),
        MASK.tolist(),
    ],
    ids=type,
)
def test_masks_in_memory(mask):
    assert np.array_equal(read(mask), MASK)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_json_in_any_encoding(tmp_path, encoding):
    text = "\r\n" + json.dumps(FILES["polygon.json"], ensure_ascii=False, indent=1).replace("\n", "\r\n\r\n")
    (tmp_path / "a.json").write_bytes(text.encode(encoding))
    assert np.array_equal(read(tmp_path / "a.json"), MASK)


def test_ids_and_palette_come_back(tmp_path, both_ways):
    video, truth = scene(movers=[*TWO, (7, (230, 230, 40), (8, 40), (1, 0))])
    palette = [0, 0, 0, *np.random.default_rng(0).integers(1, 256, 765).tolist()]
    masks = both_ways(
        write_frames(tmp_path / "frames", video), write_indexed(tmp_path / "m.png", truth[0], palette)
    )
    assert all(iou(masks == name, truth == name) > 0.8 for name in (3, 7, 200))
    written = Image.open(tmp_path / "out/00003.png").getpalette()
    assert all(written[3 * name : 3 * name + 3] == palette[3 * name : 3 * name + 3] for name in (3, 7, 200))


@pytest.mark.parametrize("save", [write_indexed, write])
def test_a_border_of_255_is_unlabelled(tmp_path, clip, both_ways, save):
    border = cv2.dilate(MASK, np.ones((5, 5), np.uint8)) > MASK
    path = save(tmp_path / "void.png", MASK * 2 + border * np.uint8(255))
    assert np.array_equal(MaskReader().read(path).unlabelled, border)
    masks = both_ways(clip.folder, path)
    assert np.array_equal(masks[0], MASK * 2)
    assert np.unique(masks).tolist() == [0, 2]


def test_grey_levels_and_many_small_objects_stay_apart():
    levels = discs((85,) * 3, (170,) * 3, (255,) * 3)[0][..., 0]
    assert np.array_equal(read(levels), levels)
    tiles = np.kron(np.arange(256).reshape(16, 16), np.ones((4, 4), int))
    assert np.array_equal(read(tiles), tiles)
    assert np.array_equal(read(MASK.astype(np.int32) * 70_000), MASK.astype(np.int32) * 70_000)


@pytest.mark.parametrize("blur", [0.6, 2, 6])
@pytest.mark.parametrize("form", ["L.png", "RGB.jpg", "P.png", "I;16.png"])
def test_soft_white_is_one_object(tmp_path, blur, form):
    picture, ids = discs((255,) * 3, blur=blur)
    mode = form.partition(".")[0]
    deep = Image.fromarray(picture[..., 0].astype(np.uint16) * 257)
    (deep if mode == "I;16" else Image.fromarray(picture).convert(mode, palette=Image.Palette.ADAPTIVE)).save(
        tmp_path / form
    )
    found = read(tmp_path / form)
    assert np.unique(found).tolist() == [0, 1]
    assert iou(found, ids) > 0.93


@pytest.mark.parametrize(("blur", "name"), [(0, "a.png"), (1, "a.png"), (0, "a.jpg"), (1.5, "a.jpg")])
def test_one_object_for_each_colour(tmp_path, blur, name):
    picture, ids = discs((255, 0, 0), (0, 200, 255), (128, 0, 10), blur=blur)
    found = read(write(tmp_path / name, picture))
    assert np.unique(found).tolist() == [0, 1, 2, 3]
    assert all(iou(found == found[60, 48 * n], ids == n) > 0.92 for n in (1, 2, 3))


def test_colours_on_white_and_the_davis_palette():
    picture, ids = discs((0, 128, 0), (0, 0, 128))
    assert np.array_equal(read(picture), 2 * ids)
    picture[ids == 0] = 255
    assert np.array_equal(read(picture), 2 * ids)


def test_a_colour_or_label_is_one_object_in_all_masks(tmp_path):
    reader = MaskReader()
    first = reader.read(discs((255, 0, 0), (0, 0, 255))[0]).ids
    assert reader.read(discs((0, 0, 255))[0]).ids.max() == first[60, 96] != first[60, 48]
    cat, dog = {"label": "cat", "points": BOX}, {"label": "dog", "points": [[50, 5], [60, 5], [60, 15]]}
    reader = MaskReader()
    assert reader.read(write(tmp_path / "a.json", labelme(cat, dog))).ids[6, 59] == 2
    assert reader.read(write(tmp_path / "b.json", labelme(dog))).ids[6, 59] == 2


def test_coco_polygons_agree_with_pycocotools(tmp_path):
    polygon = [[10.3, 8.2, 70.6, 14.9, 55.1, 50.4, 30.8, 30.2, 12.4, 55.7]]
    expected = coco.decode(coco.frPyObjects(polygon, 64, 96))[..., 0]
    assert iou(read(write(tmp_path / "a.json", dataset(polygon))), expected) > 0.98


def test_another_size_is_resized_with_a_notice(tmp_path, clip, clean, stv_cli):
    path = write(tmp_path / "big.png", np.kron(MASK, np.ones((2, 2), np.uint8)))
    with pytest.warns(stv.InputWarning, match="resized"):
        assert np.array_equal(stv.segment(clip.folder, path, preset="paper", device="cpu").masks, clean)
    status, _, err = stv_cli("segment", clip.folder, path, "-o", tmp_path / "out", "--preset", "paper")
    assert status == 0
    assert f"warning: {path}: is 192x128 but the frames are 96x64, so it was resized\n" in err


def test_an_inverted_mask_works_with_a_warning(tmp_path, clip, both_ways):
    with pytest.warns(stv.InputWarning, match="inverted"):
        assert iou(both_ways(clip.folder, write(tmp_path / "a.png", 255 - MASK * 255)), 1 - clip.truth) > 0.95


PHOTOGRAPHS = {
    name: cv2.resize(getattr(data, name)(), (384, 256))
    for name in ("astronaut", "rocket", "camera", "coins", "moon")
}
BAD = {
    "portrait.png": (MASK.T.copy(), "aspect ratio"),
    "blank.png": (0 * MASK, "empty"),
    "no-shapes.json": (labelme(), "empty"),
    "frame.png": (scene()[0][0], "photograph"),
    "logits.npy": (MASK * 8.0 - 4, "probabilities"),
    "nan.npy": (MASK * np.nan, "probabilities"),
    "negative.npy": (-2 * MASK.astype(int), "ids from -2"),
    "stack.npy": (scene()[1], "(H, W)"),
    "objects.npy": (np.array([{}]), "plain numbers"),
    "point.json": (labelme({"points": BOX[:1], "shape_type": "point"}), "no area"),
    "box.json": (dataset([]), "box"),
    "short-runs.json": ({"size": [64, 96], "counts": [5, 5]}, "add up"),
    "other.json": ({"name": "x"}, "not a LabelMe or COCO"),
    **{
        f"{name}.{kind}": (photo, "photograph")
        for name, photo in PHOTOGRAPHS.items()
        for kind in ("png", "jpg")
    },
}


@pytest.mark.parametrize("name", BAD)
def test_bad_masks_are_refused(tmp_path, clip, refused, name):
    refused(clip.folder, write(tmp_path / name, BAD[name][0]), name, BAD[name][1])


def test_swapped_arguments(tmp_path, clip, refused):
    refused(clip.mask, clip.folder, "swapped")
    refused(clip.mask, write_video(tmp_path / "a.mp4", clip.video), "swapped")
    refused(clip.folder, tmp_path / "a.mp4", "swapped")
