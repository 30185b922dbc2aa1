"""What one more object costs the predictor, on a 480p frame.

python -m benchmarks.objects
"""

import time

import numpy as np
import torch

import stv_torch as stv
from stv_torch.demo import demo_clip

_SIZE = 480, 854
_OBJECTS = 96
_REPEATS = 5


def main() -> None:
    """The answer holds a map of logits for every object so far. Filling that is timed apart."""
    predictor = stv.VideoPredictor(preset="fast", device="cpu")
    state = predictor.init_state(demo_clip(2, _SIZE)[0])
    tiles = np.arange(_SIZE[0])[:, None] // 60 * 12 + np.arange(_SIZE[1]) // 72
    seconds = np.zeros((_REPEATS, _OBJECTS, 2))
    for repeat, count in np.ndindex(_REPEATS, _OBJECTS):
        if not count:
            predictor.reset_state(state)
        mask = tiles == count
        start = time.process_time()
        predictor.add_new_mask(state, 0, count + 1, mask)
        added = time.process_time()
        torch.full((count + 1, *_SIZE), -10.0)
        seconds[repeat, count] = added - start, time.process_time() - added
    for count in (1, _OBJECTS // 2, _OBJECTS):
        whole, filling = 1000 * np.median(seconds[:, count - 1], 0)
        print(f"mask {count}: {whole:.1f} ms of CPU time, of which {filling:.1f} ms fill the answer")


if __name__ == "__main__":
    main()
