from benchmarks.launches import count
from tests.scenes import scene


def test_operations_and_waits_stay_under_their_ceilings():
    video, truth = scene(29, movers=[(1, (210, 60, 50), (12, 20), (1, 0))])
    counts = count(video, truth[0], "accurate")
    assert counts.operations["anchors"] > 50  # Most of those are another thread's.
    assert sum(counts.operations.values()) <= 600
    assert 0 < sum(counts.waits.values()) <= 0.7
