"""What the classifier's written-out gradient saves against autograd, in a training step of `accurate`."""

import time
from collections.abc import Callable

import numpy as np
import torch
import typer

from stv_torch.cli.output import table
from stv_torch.learning.training.classifier import Classifier
from stv_torch.presets import PRESETS

_INPUTS = 288


def milliseconds(work: Callable[[], object], calls: int) -> float:
    """The CPU time of one call."""
    work()
    start = time.process_time()
    for _ in range(calls):
        work()
    return 1000 * (time.process_time() - start) / calls


def main(calls: int = 300) -> None:
    settings = PRESETS["accurate"].appearance
    samples = torch.randn(settings.batch, _INPUTS)
    classifier = Classifier(samples, np.ones(_INPUTS), settings.hidden, 2, np.random.default_rng(0))
    inputs = classifier.standardised(samples)
    allowed = torch.where(torch.stack([samples[:, 0] > 0, samples[:, 0] <= 0]), 0, -1e4)
    parameters = classifier.parameters.clone().requires_grad_()

    def by_autograd() -> object:
        first, *rest = classifier.layers(parameters.to(classifier.dtype))
        values = inputs @ first
        for weight in rest:
            values = values.relu() @ weight
        logits = values.T.float()
        return torch.autograd.grad((logits.logsumexp(0) - (logits + allowed).logsumexp(0)).sum(), parameters)

    ways = {"written out": lambda: classifier.gradient(inputs, allowed), "autograd": by_autograd}
    times = {name: milliseconds(work, calls) for name, work in ways.items()}
    table(
        ("gradient", "ms a step", "ms a frame"),
        [(name, ms, ms * settings.steps) for name, ms in times.items()],
    )


if __name__ == "__main__":
    typer.run(main)
