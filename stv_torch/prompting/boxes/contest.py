"""Boxes that overlap, solved together. In each round all of them act at once, so none comes first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from stv_torch.core.grids import Size
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.prompting.boxes.claims import claim_by_likeness, standing_claim
from stv_torch.prompting.boxes.foreground import Foreground
from stv_torch.prompting.boxes.sides import links_to_sides
from stv_torch.prompting.cues.windows import Window

_ROUNDS_ALONE = 2
_ROUNDS_TOGETHER = 2
_MAYBE_OBJECT = 0.8  # How likely a spot in another box is taken to be its object, before that is known.
_DISPUTED = 0.05  # The weight, as an example, of what another box has too. A box within another has no more.
_OVERRULING = 100.0  # The claim to what links an object to a side of its box.


class _Bid(NamedTuple):
    """What a box asks for, on the R superpixels of its graph."""

    chosen: np.ndarray  # (R,) bool
    claim: np.ndarray  # (R,)
    links: np.ndarray  # (R,) bool: what it gets whatever the claims, to touch the sides of its box


def overlapping_groups(boxes: Sequence[Window]) -> list[list[int]]:
    """The boxes' numbers, in groups that hang together by overlaps. A group is in order of position."""
    if not boxes:
        return []
    starts, stops = np.hsplit(np.array(boxes), 2)
    begins_before_end = (starts[:, None] < stops).all(2)
    count, groups = csgraph.connected_components(begins_before_end & begins_before_end.T)
    in_order = sorted(range(len(boxes)), key=boxes.__getitem__)
    return [[number for number in in_order if groups[number] == group] for group in range(count)]


def solve_together(foregrounds: Sequence[Foreground], size: Size) -> list[Bitmap]:
    """Each box's mask in a frame of `size`. No two overlap."""
    for foreground in foregrounds:
        for _ in range(_ROUNDS_ALONE):
            foreground.refine(foreground.belief, _MAYBE_OBJECT * foreground.in_other_box)
    if len(foregrounds) == 1:
        chosen = foregrounds[0].chosen()
        return _painted(foregrounds, [_Bid(chosen, np.zeros(len(chosen)), np.zeros_like(chosen))], size)
    contest = _Contest(foregrounds)
    for _ in range(_ROUNDS_TOGETHER):
        contest.play_round()
    return _painted(foregrounds, contest.bids(), size)


class _Contest:
    """N boxes' claims. Each box has a graph of its own, so every list here holds an (R,) array for each."""

    def __init__(self, foregrounds: Sequence[Foreground]) -> None:
        self._foregrounds = foregrounds
        # For each box: each rival's number, which of our superpixels lie in its box, and its own there.
        self._overlaps: list[list[tuple[int, np.ndarray, np.ndarray]]] = [[] for _ in foregrounds]
        for foreground, overlaps in zip(foregrounds, self._overlaps, strict=True):
            centres = foreground.graph.centres
            for number, rival in enumerate(foregrounds):
                if rival is not foreground and (shared := rival.box.holds(centres)).any():
                    overlaps.append((number, shared, rival.graph.nodes_at(centres[shared])))

        beliefs = [foreground.belief for foreground in foregrounds]
        rivals = self._rivals(beliefs)
        self._standing = list(map(standing_claim, foregrounds, rivals))
        pairs = list(zip(beliefs, rivals, strict=True))
        self._claims = self._claims_given(
            [own * (1 - theirs + _DISPUTED) for own, theirs in pairs],
            [theirs * (1 - own + _DISPUTED) for own, theirs in pairs],
        )

    def play_round(self) -> None:
        """Estimate the claims anew, and then each foreground from what its box has won."""
        owned = self._owned()
        self._claims = self._claims_given(owned, self._rivals(owned))
        owned = self._owned()
        for foreground, own, rivals in zip(self._foregrounds, owned, self._rivals(owned), strict=True):
            foreground.refine(own, rivals)

    def bids(self) -> list[_Bid]:
        """The outcome. Links are laid one box after another, so that each goes around the earlier ones."""
        chosen = [foreground.chosen() for foreground in self._foregrounds]
        offers = [np.where(own, claim, -np.inf) for own, claim in zip(chosen, self._claims, strict=True)]
        bids = []
        for number, claim in enumerate(self._claims):
            deficits = self._best_rival(number, offers, -np.inf) - claim
            links = links_to_sides(self._foregrounds[number], chosen[number], deficits)
            offers[number][links] = _OVERRULING
            bids.append(_Bid(chosen[number] | links, claim, links))
        return bids

    def _claims_given(self, owned: list[np.ndarray], rivals: list[np.ndarray]) -> list[np.ndarray]:
        claims = []
        for foreground, standing, own, theirs in zip(
            self._foregrounds, self._standing, owned, rivals, strict=True
        ):
            inside = standing + claim_by_likeness(foreground, own, theirs)
            claims.append(np.full(len(own), inside.min()))
            claims[-1][foreground.inside] = inside
        return claims

    def _owned(self) -> list[np.ndarray]:
        """The probability of being the box's own object: foreground is shared by a softmax of the claims."""
        beliefs = [foreground.belief for foreground in self._foregrounds]
        owned = []
        for belief, claim, overlaps in zip(beliefs, self._claims, self._overlaps, strict=True):
            total = np.ones(len(belief))
            for rival, shared, nodes in overlaps:
                total[shared] += beliefs[rival][nodes] * np.exp(self._claims[rival][nodes] - claim[shared])
            owned.append(belief / total)
        return owned

    def _rivals(self, probabilities: list[np.ndarray]) -> list[np.ndarray]:
        """On each box's graph, the largest of the other boxes' probabilities."""
        return [self._best_rival(number, probabilities, 0.0) for number in range(len(probabilities))]

    def _best_rival(self, number: int, values: list[np.ndarray], default: float) -> np.ndarray:
        """On one box's graph, the largest of the other boxes' `values`, or `default` outside them all."""
        best = np.full(len(values[number]), default)
        for rival, shared, nodes in self._overlaps[number]:
            best[shared] = np.maximum(best[shared], values[rival][nodes])
        return best


def _painted(foregrounds: Sequence[Foreground], bids: list[_Bid], size: Size) -> list[Bitmap]:
    """Each pixel goes to the box with the best claim among those that ask for it."""
    owners = np.full(size, -1, np.int16)
    best = np.full(size, -np.inf, np.float32)
    for number, (foreground, bid) in enumerate(zip(foregrounds, bids, strict=True)):
        graph = foreground.graph
        claim = np.where(graph.paint(bid.links) > 0.5, _OVERRULING, graph.paint(bid.claim))
        offer = np.full(size, -np.inf, np.float32)
        offer[graph.window.slices] = np.where(graph.paint(bid.chosen) > 0.5, claim, -np.inf)
        box = foreground.box.slices
        owners[box][offer[box] > best[box]] = number
        best[box] = np.maximum(best[box], offer[box])
    for number, foreground in enumerate(foregrounds):
        within = owners[foreground.box.slices]
        if not (within == number).any():  # A box of a few pixels. An empty mask would say "not visible".
            within[len(within) // 2, within.shape[1] // 2] = number
    return [Bitmap.of(owners == number) for number in range(len(foregrounds))]
