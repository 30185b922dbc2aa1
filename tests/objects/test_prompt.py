import dataclasses

import numpy as np
import pytest
import torch

from stv_torch.errors import InputError
from stv_torch.objects.prompt import Prompt

SIZE = 40, 60


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_lists_arrays_and_tensors_become_tuples(kind):
    prompt = Prompt(box=kind([1, 2, 30, 20]), points=kind([[3, 4], [5, 6]]), labels=kind([1, 0]))
    assert (prompt.box, prompt.points, prompt.labels) == ((1, 2, 30, 20), ((3, 4), (5, 6)), (1, 0))
    assert {type(prompt.box[0]), type(prompt.points[0][0]), type(prompt.labels[0])} == {float, int}
    assert len({prompt, dataclasses.replace(prompt)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        prompt.box = None


def test_the_shapes_that_sam_takes():
    expected = Prompt(box=(1, 2, 3, 4), points=[(5, 6)], labels=[1])
    assert Prompt(box=[[1, 2], [3, 4]], points=(5, 6)) == expected
    assert Prompt(box=[[1, 2, 3, 4]], points=[[[5, 6]]], labels=[[True]]) == expected
    assert Prompt(box=(1, 2, 3, 4), points=np.zeros((0, 2)), labels=[]).points == ()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "prompt is empty"),
        ({"points": []}, "prompt is empty"),
        ({"box": (5, 5, 5, 9)}, r"box \(5, 5, 5, 9\) is empty"),
        ({"box": (1, 9, 5, 2)}, "is empty"),
        ({"box": (1, 2, 3)}, "four numbers"),
        ({"box": "1,2,3,4"}, "not all numbers"),
        ({"box": (0, 0, np.inf, 4)}, "NaN or infinity"),
        ({"points": [(1, np.nan)]}, "NaN"),
        ({"points": [(1, 2, 3)]}, "shape"),
        ({"points": [(1, 2), (3,)]}, "different lengths"),
        ({"points": [(1, 2)], "labels": [1, 0]}, "2 for 1 point"),
        ({"points": [(1, 2)], "labels": [4]}, "got 4"),
        ({"points": [(1, 2)], "labels": [2]}, "one of each"),
        ({"points": [(1, 2), (3, 4)], "labels": [2, 3], "box": (1, 2, 3, 4)}, "no other box"),
        ({"points": [(0, 0)], "labels": [-1]}, "prompt is empty"),
    ],
)
def test_a_bad_prompt_is_a_clear_error(arguments, words):
    with pytest.raises(InputError, match=words):
        Prompt(**arguments)


@pytest.mark.parametrize(
    "arguments", [{"points": (60, 3)}, {"points": (3, 40)}, {"points": (-1, 3)}, {"box": (60, 0, 70, 9)}]
)
def test_outside_the_frame_is_a_clear_error(arguments):
    with pytest.raises(InputError, match="outside the frame of 60x40"):
        Prompt(**arguments).check(SIZE)


def test_a_box_partly_outside_is_clipped():
    prompt = Prompt(box=(-5, 10, 99, 20), points=[(59.9, 39.9)])
    prompt.check(SIZE)
    assert prompt.window(SIZE) == (slice(10, 21), slice(0, 60))
    assert prompt.clicks(SIZE) == [(39, 59, True)]


def test_sam_2s_corners_are_a_box_and_its_padding_is_nothing():
    prompt = Prompt(points=[(5, 6), (30, 20), (1, 2), (-10, -10)], labels=[0, 3, 2, -1])
    assert prompt == Prompt(box=(1, 2, 30, 20), points=[(5, 6)], labels=[0])


@pytest.mark.parametrize("box", [(0.1, 0.2, 0.5, 0.9), (0, 0, 1, 1), (-0.01, 0.5, 1.02, 0.8)])
def test_a_box_in_shares_of_the_frame_is_a_clear_error(box):
    with pytest.raises(InputError, match="pixels are wanted; multiply x by 60 and y by 40"):
        Prompt(box=box).check(SIZE)
    Prompt(box=box).in_pixels(SIZE).check(SIZE)


@pytest.mark.parametrize("box", [None, (5, 5, 30, 30)])
@pytest.mark.parametrize("points", [[(0.3, 0.6)], [(0.5, 1), (0, 0)]])
def test_points_in_shares_of_the_frame_are_a_clear_error(box, points):
    with pytest.raises(InputError, match="pixels are wanted; multiply x by 60 and y by 40"):
        Prompt(box=box, points=points).check(SIZE)
    Prompt(box=box, points=[*points, (20, 20)]).check(SIZE)
    Prompt(box=box, points=[(0, 1)]).check(SIZE)
