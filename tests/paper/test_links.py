import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.core.opencv import cv2
from stv_torch.paper.random_walk import settle
from stv_torch.paper.regions.links import RegionMotion, link_regions
from stv_torch.paper.regions.neighbours import Neighbours
from tests.scenes import iou, texture


def test_a_region_looks_back_along_its_flow():
    labels = (
        torch.arange(16)[:, None] // 8 * 3 + torch.arange(24) // 8
    ).short()  # Two rows of three squares.
    back, forth = torch.zeros(2, 2, 16, 24)
    back[0], forth[0] = -1, 1  # The camera's.
    back[0, labels == 2], forth[0, labels == 1] = -8, 8  # Region 2 came from where 1 was.
    back[0, labels == 3] = -8  # Region 3 came from outside.
    motion = RegionMotion.of(labels, labels + 10, back, forth, 6)
    assert motion.velocity.tolist() == [[0, 0], [0, 0], [7, 0], [7, 0], [0, 0], [0, 0]]
    assert motion.sources.tolist() == [[source] * 4 for source in (10, 11, 11, 13, 14, 15)]
    assert motion.doubt.tolist() == pytest.approx([0, 49 / 66, 0, 20, 0, 0], abs=1e-4)


def test_links_agree_with_a_plain_loop():
    generator = torch.Generator().manual_seed(0)
    descriptors, velocity = (torch.randn(3, 5, width, generator=generator) for width in (4, 2))
    sources, doubt = torch.randint(5, (3, 5, 4), generator=generator), torch.rand(3, 5, generator=generator)
    alike = Neighbours(
        torch.randint(10, (15, 2), generator=generator), torch.rand(15, 2, generator=generator)
    )
    linked = link_regions(alike, descriptors, map(RegionMotion, velocity, sources, doubt))
    assert len(linked.indices) == 10
    for row, (t, r) in enumerate((t, r) for t in (1, 2) for r in range(5)):
        edges = list(zip(alike.indices[5 * t + r], alike.distances[5 * t + r], strict=True))
        for source in sources[t, r]:
            edges.append(
                (5 * (t - 1) + source, descriptors[t, r].dist(descriptors[t - 1, source]) + doubt[t, r])
            )
        for column, (other, distance) in enumerate(edges):
            own, theirs = velocity[t, r], velocity.flatten(0, 1)[other]
            mismatch = own.dist(theirs) ** 2 / (own @ own + theirs @ theirs + 1)
            assert linked.indices[row, column] == other
            torch.testing.assert_close(linked.distances[row, column], distance + 2.5 * mismatch)


def test_settling_agrees_with_a_dense_matrix_and_leaves_earlier_frames():
    generator = torch.Generator().manual_seed(0)
    table, anchor, distances = (torch.rand(rows, 3, generator=generator) for rows in (12, 5, 5))
    neighbours, held = torch.arange(5)[:, None] + torch.tensor([0, 2, 6]), torch.rand(5, generator=generator)
    matrix, expected = torch.zeros(5, 12).scatter(1, neighbours, (-distances).exp()), table.clone()
    for _ in range(3):
        expected[7:] = (1 - held[:, None]) * (matrix / matrix.sum(1, keepdim=True) @ expected) + held[
            :, None
        ] * anchor
    settle(table[7:], table, neighbours, distances, held, anchor, 3)
    torch.testing.assert_close(table, expected)


@pytest.mark.parametrize("given", [0, 19])
def test_the_paper_keeps_a_fast_object_that_grows_and_takes_on_the_backgrounds_colour(given):
    video, truth = np.stack([texture(80, 160, (70, 110, 90), 0)] * 20), np.zeros((20, 80, 160), np.uint8)
    for step in range(20):
        t, side, x, fade = abs(given - step), 20 + 2 * step, 4 + 4 * step, min(1, step / 12)
        colour = np.array([210, 60, 50]) * (1 - fade) + np.array([90, 110, 90]) * fade
        box = np.s_[t, 30 - step : 30 - step + side, x : x + side]
        video[box], truth[box] = cv2.resize(texture(30, 30, colour, 1), (side, side)), 1
    masks = stv.segment(video, {given: truth[given]}, preset="paper", device="cpu").masks
    # By appearance alone it is 0.37, and 0 backwards.
    assert iou(masks[19 - given], truth[19 - given]) > 0.55
