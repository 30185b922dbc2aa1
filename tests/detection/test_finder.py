import numpy as np
import pytest

import stv_torch as stv
from stv_torch.detection.detections import Detection
from stv_torch.detection.finder import Finder
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.table import ObjectTable

SIZE = (60, 100)
LEFT, RIGHT, FAR = (10, 10, 30, 50), (32, 10, 52, 50), (70, 10, 90, 50)


def filled(box):
    mask = np.zeros(SIZE, bool)
    mask[int(box[1]) : int(box[3]), int(box[0]) : int(box[2])] = True
    return mask


class Run:
    """A table in which a box is answered with all of its pixels."""

    table = ObjectTable()

    def apply(self, edits):
        def draw(_, marks, said):
            return {**marks, **{key: Mark(Bitmap.of(filled(prompt.box))) for key, prompt in said.items()}}

        self.table, _ = self.table.apply(edits, draw)


def person(box, score=0.9):
    return Detection.of(box, "person", 1, score)


def after_two_people(*detections):
    """The box of each id that is detected on a later frame, on which the two have not moved."""
    run, finder = Run(), Finder()
    finder.admit(run, 0, np.zeros(SIZE, int), [person(LEFT), person(RIGHT)])
    found = finder.admit(run, 8, filled(LEFT) + 2 * filled(RIGHT), detections)
    assert set(run.table.ids) == {1, 2, *found}
    return {key: own.box for key, own in found.items()}


def test_a_missed_object_gives_its_id_to_no_other():
    assert after_two_people(person(FAR), person(RIGHT)) == {2: RIGHT, 3: FAR}


@pytest.mark.parametrize(
    "extra",
    [
        person((9, 9, 31, 52)),
        person((12, 10, 28, 22)),
        person((10, 10, 52, 50)),
        Detection.of(Bitmap.of(filled((12, 10, 28, 22))), "person", 1),
    ],
    ids=["repeat", "part", "group", "part of a mask"],
)
def test_what_is_tracked_does_not_become_new(extra):
    assert after_two_people(extra, person(LEFT), person(RIGHT)) == {1: LEFT, 2: RIGHT}


def test_another_class_is_new_on_top_of_an_object_but_not_in_its_place():
    bag = (12, 20, 28, 32)
    assert after_two_people(Detection.of(bag, "bag", 7), Detection.of(RIGHT, "statue", 8)) == {
        2: RIGHT,
        3: bag,
    }


@pytest.mark.parametrize("extra", [person((12, 10, 28, 22), 1.0), person((10, 10, 52, 50), 0.6)])
def test_parts_and_groups_on_the_first_frame_are_no_objects(extra):
    found = Finder().admit(run := Run(), 0, np.zeros(SIZE, int), [extra, person(LEFT), person(RIGHT)])
    assert [own.box for own in found.values()] == [LEFT, RIGHT]
    assert (run.table.names, run.table.class_numbers) == ({1: "person", 2: "person"}, {1: 1, 2: 1})


def test_an_object_that_the_user_named_keeps_its_id_and_name():
    run = Run()
    run.apply([Edit(5, "Anna"), Edit(5, Mark(Bitmap.of(filled(LEFT))))])
    Finder().admit(run, 0, 5 * filled(LEFT), [person((8, 8, 36, 52)), person(FAR)])
    assert run.table.names == {5: "Anna", 6: "person"}


def test_objects_past_the_limit_are_left_out_with_a_warning():
    run = Run()
    run.apply([Edit(key, "") for key in range(1, 255)])
    with pytest.warns(stv.InputWarning, match="limit of 255"):
        assert len(Finder().admit(run, 0, np.zeros(SIZE, int), [person(LEFT), person(FAR)])) == 1
