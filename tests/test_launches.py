import pytest

from benchmarks.launches import count
from tests.scenes import scene


@pytest.mark.parametrize(("preset", "each", "at_first"), [("accurate", 600, 5500), ("fast", 490, 3700)])
def test_operations_and_waits_stay_under_their_ceilings(preset, each, at_first):
    video, truth = scene(26, movers=[(1, (210, 60, 50), (12, 20), (1, 0))])
    counts = count(video, truth[0], preset)
    assert counts.operations["training"] > 50  # That is another thread's.
    assert sum(counts.operations.values()) <= each
    assert 1 <= sum(counts.waits.values()) <= 3
    assert counts.at_first <= at_first
