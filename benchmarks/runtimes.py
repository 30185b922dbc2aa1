"""The two networks in PyTorch, ONNX Runtime and OpenVINO, on one core. The last two are no dependency.

pip install onnx onnxruntime && pip install --no-deps openvino  # That leaves out its telemetry.

Start-up is what a runtime adds to a process whose model has been exported before: its import, the building of
its graph, and the excess of its first call.
"""

import logging
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import safetensors.torch
import torch
import typer
from torch import Tensor

from benchmarks.common import seconds
from stv_torch.cli.output import table
from stv_torch.core.devices import fastest_dtype
from stv_torch.core.grids import resize
from stv_torch.io.video.sources import open_video
from stv_torch.models.catalogue import DINO, RESNET
from stv_torch.models.dino import Dino
from stv_torch.models.int8_dino import Int8Dino
from stv_torch.models.int8_resnet import Int8ResNetStages
from stv_torch.models.resnet import ResNetStages
from stv_torch.models.store import read_weights

# From a (1, 3, H, W) picture in [0, 1] to the network's maps.
Network = Callable[[Tensor], list[Tensor | np.ndarray]]

_CPU = torch.device("cpu")
_NETWORKS = {
    "ResNet-18, 480p": (RESNET, ResNetStages, Int8ResNetStages, (481, 849)),
    "DINOv2, 600": (DINO, Dino, Int8Dino, (280, 420)),
}


class _Module(torch.nn.Module):
    def __init__(self, network: Callable) -> None:
        super().__init__()
        self._network = network
        self.parts = torch.nn.ModuleList(
            filter(lambda part: isinstance(part, torch.nn.Module), vars(network).values())
        )

    def forward(self, picture: Tensor) -> list[Tensor]:
        maps = self._network(picture)
        return maps if isinstance(maps, list) else [maps.permute(0, 3, 1, 2)]


def _onnx_runtime(path: Path) -> Network:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    return lambda picture: session.run(None, {"picture": picture.numpy()})


def _openvino(path: Path) -> Network:
    import openvino

    model = openvino.Core().compile_model(path, "CPU", {"INFERENCE_NUM_THREADS": 1})
    return lambda picture: list(model(picture.numpy()).to_tuple())


def _exported(network: _Module, picture: Tensor, folder: Path) -> dict[str, Path]:
    """The network in float32, and in int8 with ranges from this very picture, which flatters it."""
    from onnxruntime import quantization

    class OnePicture(quantization.CalibrationDataReader):
        inputs = iter([{"picture": picture.numpy()}])

        def get_next(self) -> dict | None:
            return next(self.inputs, None)

    plain, static, dynamic = (folder / f"{name}.onnx" for name in ("plain", "static", "dynamic"))
    torch.onnx.export(network, (picture,), plain, input_names=["picture"], dynamo=False)
    options = {"per_channel": True, "reduce_range": True}
    quantization.quantize_static(
        plain, static, OnePicture(), activation_type=quantization.QuantType.QUInt8, **options
    )
    quantization.quantize_dynamic(plain, dynamic, op_types_to_quantize=["MatMul"], **options)
    return {"float32": plain, "int8, calibrated": static, "int8, dynamic": dynamic}


def _builders(
    build: Callable, in_int8: Callable, picture: Tensor, folder: Path
) -> Iterator[tuple[str, Callable[[], Network]]]:
    """The first is the exact network."""
    exact = _Module(build(torch.float32))
    yield "PyTorch, float32", lambda: exact
    if fastest_dtype(_CPU) == torch.bfloat16:
        yield "PyTorch, bfloat16", lambda: _Module(build(torch.bfloat16))
    yield "PyTorch, int8", lambda: _Module(in_int8(fastest_dtype(_CPU)))
    for kind, path in _exported(exact, picture, folder).items():
        yield f"ONNX Runtime, {kind}", partial(_onnx_runtime, path)
        yield f"OpenVINO, {kind}", partial(_openvino, path)


def main(
    video: Path,
    calls: int = 5,
    without: Annotated[
        list[str] | None, typer.Option(help="Words of rows to leave out, such as one that crashes.")
    ] = None,
) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    frame = torch.from_numpy(open_video(video).read(0)).permute(2, 0, 1)[None] / 255
    for title, (model, *classes, size) in _NETWORKS.items():
        weights = safetensors.torch.load(read_weights(model))
        picture = resize(frame, size).contiguous()
        builds = [partial(network_class, weights, _CPU) for network_class in classes]
        networks = {}
        outputs = {}
        until_first = {}
        with tempfile.TemporaryDirectory() as folder:
            for name, builder in _builders(*builds, picture, Path(folder)):
                if any(words in f"{title}: {name}" for words in without or []):
                    continue
                start = time.perf_counter()
                networks[name] = builder()
                outputs[name] = torch.as_tensor(networks[name](picture)[-1]).float().clone()
                until_first[name] = time.perf_counter() - start
        # The runtimes take turns, since a machine's speed drifts.
        turns = [
            {name: seconds(partial(run, picture)) for name, run in networks.items()} for _ in range(calls)
        ]
        exact = next(iter(outputs.values()))
        rows = []
        for name, output in outputs.items():
            each = min(turn[name] for turn in turns)
            cosine = float(torch.cosine_similarity(output, exact).mean())
            rows.append((name, f"{1000 * each:.0f}", f"{max(0, until_first[name] - each):.2f}", cosine))
        table((title, "ms a call", "start-up, s", "cosine to the exact"), rows)


if __name__ == "__main__":
    typer.run(main)
