import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stv_torch.errors import InputError
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark, Painter
from stv_torch.objects.table import ObjectTable

SIZE = 6, 9
FRAMES = 12


def columns(start, stop):
    mask = np.zeros(SIZE, bool)
    mask[:, start:stop] = True
    return Mark(Bitmap.of(mask))


def table_of(*edits):
    return ObjectTable().apply(edits)[0]


def stale_frames(table, *edits):
    stale = table.apply(edits)[1]
    return {key: [t for t in range(FRAMES) if any(t in span for span in own)] for key, own in stale.items()}


@given(arrays(bool, SIZE), arrays(bool, SIZE))
def test_a_bitmap_is_its_mask(first, second):
    assert np.array_equal(Bitmap.of(first).array(SIZE), first)
    assert bool(Bitmap.of(first)) == first.any()
    assert Bitmap.of(first).overlaps(Bitmap.of(second)) == (first & second).any()


def test_classes_go_by_id_and_leave_no_gap():
    table = table_of(Edit(300, "cup"), Edit(7, columns(0, 2)), Edit(40, ""))
    assert (list(table.names), table.classes) == ([300, 7, 40], {7: 1, 40: 2, 300: 3})
    table, _ = table.apply([Edit(7, Drop.OBJECT), Edit(500, "")])
    assert (table.classes, table.marks, table.given_names) == ({40: 1, 300: 2, 500: 3}, {}, {300: "cup"})
    assert table.to_ids(torch.tensor([0, 3, 1], dtype=torch.uint8)).tolist() == [0, 500, 40]


def test_the_limit_is_of_objects_at_one_time():
    full = table_of(*(Edit(key, "") for key in range(1, 256)))
    with pytest.raises(InputError, match="limit of 255"):
        full.apply([Edit(256, "")])
    assert len(full.apply([Edit(1, Drop.OBJECT), Edit(256, "")])[0].ids) == 255


def test_an_edit_makes_its_object_stale_as_far_as_the_next_marks():
    table = table_of(*(Edit(1, columns(0, 3), frame) for frame in (2, 5, 8)), Edit(2, columns(5, 7), 5))
    assert stale_frames(table, Edit(1, columns(0, 4), 5)) == {1: [3, 4, 5, 6, 7]}
    assert stale_frames(table, Edit(1, Drop.MARK, 8)) == {1: [6, 7, 8, 9, 10, 11]}
    assert stale_frames(table, Edit(1, Mark(), 0)) == {1: [0, 1]}
    assert stale_frames(table, Edit(3, columns(8, 9), 5)) == {3: list(range(FRAMES))}
    assert stale_frames(table, Edit(2, columns(2, 7), 5)) == {1: [3, 4, 5, 6, 7], 2: list(range(FRAMES))}
    for harmless in (Edit(2, Drop.OBJECT), Edit(1, "cat"), Edit(1, columns(0, 3), 5), Edit(1, Drop.MARK, 6)):
        assert stale_frames(table, harmless) == {}


MARKS = st.builds(columns, st.integers(0, 8), st.integers(0, 9))
EDITS = st.builds(Edit, st.integers(1, 3), MARKS | st.sampled_from(Drop), st.integers(0, 1))


@given(st.lists(EDITS, max_size=8), st.lists(EDITS, max_size=3))
def test_no_object_changes_its_looks_without_being_stale(earlier, later):
    old = table_of(*earlier)
    new, stale = old.apply(later)
    painter = Painter(SIZE)
    numbers = {1: 1, 2: 2, 3: 3}
    for frame in (0, 1):
        before, after = (painter.paint(table.marks.get(frame, {}), numbers) for table in (old, new))
        assert np.array_equal(after, Painter(SIZE).paint(new.marks.get(frame, {}), numbers))
        for key in new.marked_frames:
            if not np.array_equal(before == key, after == key):
                assert any(frame in span for span in stale[key])


def test_a_mark_that_differs_only_in_confidence_makes_nothing_stale():
    sure = columns(0, 3)
    guessed = sure._replace(confidence=0.7)
    assert stale_frames(table_of(Edit(1, sure)), Edit(1, guessed)) == {}
    assert len({sure, guessed}) == 1
