from types import SimpleNamespace

import numpy as np
import pytest
import supervision as sv
import torch

import stv_torch as stv
from stv_torch.detection.detections import read_detections

SIZE = (40, 60)
BOXES = np.array([[5.0, 6, 25, 26], [30, 10, 50, 35]])
MASKS = np.zeros((2, *SIZE), bool)
MASKS[0, 6:26, 5:25] = MASKS[1, 10:35, 30:50] = True


def ultralytics(masks=None):
    boxes = SimpleNamespace(
        xyxy=torch.tensor(BOXES), conf=torch.tensor([0.9, 0.8]), cls=torch.tensor([0.0, 2])
    )
    return SimpleNamespace(boxes=boxes, masks=masks, names={0: "person", 2: "car"})


OUTLINES = [np.array([[x0, y0], [x1 - 1, y0], [x1 - 1, y1 - 1], [x0, y1 - 1]]) for x0, y0, x1, y1 in BOXES]
NAMED = [("person", 0), ("car", 2)]
NUMBERED = [("class 0", 0), ("class 2", 2)]
CLASSLESS = [("", None)] * 2
RAW = {
    "boxes": torch.tensor([*BOXES.tolist(), [0, 0, 9, 9]], requires_grad=True),
    "labels": torch.tensor([0, 2, 5]),
    "scores": torch.tensor([0.9, 0.8, 0.3]),
    "masks": 0.8 * torch.tensor(MASKS[[0, 1, 0], None]),
}
FORMS = {
    "supervision": (
        sv.Detections(
            BOXES, MASKS, class_id=np.array([0, 2]), data={"class_name": np.array(["person", "car"])}
        ),
        NAMED,
        True,
    ),
    "supervision's boxes": (sv.Detections(BOXES), CLASSLESS, False),
    "ultralytics": ([ultralytics()], NAMED, False),
    "padded masks": (ultralytics(SimpleNamespace(data=torch.zeros(2, 64, 64), xy=OUTLINES)), NAMED, True),
    "torchvision": ([RAW], NUMBERED, True),
    "named labels": ({"boxes": BOXES, "labels": ["cat", "dog"]}, [("cat", None), ("dog", None)], False),
    "boxes": (BOXES.tolist(), CLASSLESS, False),
    "rows": (np.column_stack([BOXES, [0.9, 0.8], [0, 2]]), NUMBERED, False),
    "masks": (list(torch.tensor(MASKS)), CLASSLESS, True),
    "logits": (MASKS * 2.0 - 1.7, CLASSLESS, True),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_objects(form):
    output, classes, has_masks = FORMS[form]
    found = read_detections(output, SIZE)
    assert [list(own.box) for own in found] == BOXES.tolist()
    assert [(own.name, own.class_number) for own in found] == classes
    assert np.array_equal([own.mask.array(SIZE) for own in found], MASKS & has_masks)


@pytest.mark.parametrize(
    "output", [None, [], {}, np.zeros((0, 4)), sv.Detections.empty(), [[70, 5, 80, 9]], [[5, 5, 5, 9]]]
)
def test_nothing_may_be_found(output):
    assert read_detections(output, SIZE) == []


def test_a_box_is_cut_to_the_frame():
    assert [own.box for own in read_detections([-3, 5, 70, 20], SIZE)] == [(0, 5, 60, 20)]


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("person", "must be supervision's"),
        ([[1, 2, 3]], "shape"),
        ([[0.1, 0.2, 0.5, 0.6]], "shares of the frame"),
        ([[30, 20, 10, 10]], "x0 < x1"),
        ([[1, 2, np.nan, 9]], "NaN"),
        ([[1, 2, 8, 9, 17]], "score"),
        ({"bbox": BOXES}, "needs 'boxes'"),
        ({"boxes": BOXES, "labels": [1]}, "differ in length"),
        ({"masks": np.ones((1, 8, 8))}, "frame's shape"),
    ],
)
def test_a_wrong_output_is_explained(output, words):
    with pytest.raises(stv.InputError, match=f"the detector's output: .*{words}"):
        read_detections(output, SIZE)
