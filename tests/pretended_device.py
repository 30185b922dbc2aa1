"""A GPU for a machine that has none: tensors stay on the CPU, but are held to a device's rules.

    with PretendedDevice("mps") as gpu:
        stv.segment(video, mask, device=gpu.device)
    assert gpu.waits.total() < 100

It shows where tensors are and what is asked of them. It shows nothing of a real kernel's results or speed.
"""

import contextlib
import threading
import traceback
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_LINES = (Path(__file__).parent / "fixtures/mps-lacks.txt").read_text().splitlines()
MPS_LACKS = {name for line in _LINES if not line.startswith("#") for name in line.split()}
# Operators whose result, or its shape, the host must wait for.
WAITING = {
    "_local_scalar_dense", "nonzero", "masked_select", "equal", "allclose", "bincount", "_unique", "_unique2",
    "unique_dim", "unique_consecutive", "_linalg_check_errors",
}  # fmt: skip
# Functions that take tensors of both sides.
MIXING = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as"}
CUDNN_BATCH = 65_535


class DeviceFault(AssertionError):
    """What would have failed on the real device."""


class PretendedDevice(contextlib.ExitStack):
    """Pretends "cuda" or "mps" on this thread, and on every thread that starts meanwhile.

    A fault is raised where it happens, and again at the end in case a thread swallowed it.

    Attributes:
        device: what to pass as the device. Its number keeps it apart from a real one in caches.
        operators: the calls of each operator on the device.
        waits: how often each line of code made the host wait for the device.
        uploads: how often each line copied to the device from unpinned memory, or without `non_blocking`.
        streams: the CUDA streams that were used. `torch.cuda.stream` takes any value as a stream.
    """

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 99)
        self.operators, self.waits, self.streams, self.faults = Counter(), Counter(), set(), []
        self.uploads = Counter()
        self.thread, self.owner, self.lock = _ThreadState(), threading.current_thread(), threading.Lock()

    def __enter__(self):
        start, gpu = threading.Thread.start, self

        def start_watched(thread):
            thread.run = self._watching()(thread.run)
            start(thread)

        class Generator(torch.Generator):
            def __new__(cls, device="cpu"):
                generator = super().__new__(cls)
                generator.on_device = gpu.is_named(device)
                return generator

        self.callback(self._raise_faults)
        self.enter_context(patch.object(threading.Thread, "start", start_watched))
        self.enter_context(patch.object(torch, "Generator", Generator))
        if self.device.type == "cuda":
            self.enter_context(
                patch.multiple(
                    torch.cuda,
                    current_stream=lambda device=None: self.thread.stream,
                    stream=lambda stream: patch.object(self.thread, "stream", stream),
                    synchronize=lambda device=None: self.wait(),
                    get_device_capability=lambda device=None: (7, 5),
                    mem_get_info=lambda device=None: (2**33, 2**33),
                )
            )
        self.enter_context(self._watching())
        return self

    def is_named(self, device):
        return torch.device(device).type == self.device.type

    def wait(self):
        with self.lock:
            self.waits[_caller()] += 1

    def fail(self, message):
        self.faults.append(f"{_caller()}: {message}")
        raise DeviceFault(self.faults[-1])

    @contextlib.contextmanager
    def _watching(self):
        with _Placement(self), _Operators(self):
            yield

    def _raise_faults(self):
        if self.faults:
            raise DeviceFault(self.faults[0])


class _ThreadState(threading.local):
    def __init__(self):
        self.stream, self.on_device, self.waited = "default", False, False


def _caller():
    for frame, line in traceback.walk_stack(None):
        file = frame.f_code.co_filename
        if file != __file__ and not file.startswith(str(Path(torch.__file__).parent)):
            return f"{Path(file).name}:{line}"


def _tensors(values):
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def _is_on_device(tensor):
    if tensor.is_mkldnn:  # Packed weights for the CPU have no storage.
        return False
    return getattr(tensor.untyped_storage(), "on_device", False)  # Views share the storage, and so the mark.


class _Placement(TorchFunctionMode):
    """Follows where each tensor is, at the level of the calls that Python code makes."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, arguments=(), options=None):
        gpu, name, options = self.gpu, function.__name__, dict(options or {})
        if name == "_parse_to":
            return function(*arguments, **options)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *arguments, **options)
        if name == "pin_memory":
            return self._pin(arguments[0])
        inputs = _tensors((arguments, options))
        on_device = any(map(_is_on_device, inputs))
        if options.get("device") is not None:
            on_device = gpu.is_named(options["device"])
            options["device"] = "cpu" if on_device else options["device"]
            if name in ("as_tensor", "asarray", "tensor"):  # These may share the memory of their source.
                return self._copy(function(*arguments, **options), on_device)
        elif on_device:
            if name == "__get__" and (asked := function.__self__.__name__) in self._answers():
                return self._answers()[asked]
            self._check_inputs(name, arguments, inputs)
        generator = options.get("generator")
        if generator is not None and getattr(generator, "on_device", False) != on_device:
            gpu.fail(f"{name} got a generator of another device")
        if not on_device:
            return function(*arguments, **options)
        gpu.thread.on_device = True
        gpu.thread.waited = name == "tolist" or (name == "copy_" and not _is_on_device(arguments[0]))
        try:
            result = function(*arguments, **options)
        finally:
            gpu.thread.on_device = False
        if gpu.thread.waited and name != "one_hot":  # Only the CPU's kernel reads the values to check them.
            gpu.wait()
        for output in _tensors(result):
            if not any(output is tensor for tensor in inputs):
                self._place(output)
        return result

    def _answers(self):
        kind = self.gpu.device.type
        return {"device": self.gpu.device, "is_cpu": False, f"is_{kind}": True}

    def _check_inputs(self, name, arguments, inputs):
        if name in ("numpy", "__array__"):
            self.gpu.fail("NumPy cannot read a tensor on the device")
        if name in ("__getitem__", "__setitem__"):  # Indices may be on the host.
            inputs = _tensors((arguments[0], arguments[2:]))
        if name not in MIXING and any(tensor.ndim and not _is_on_device(tensor) for tensor in inputs):
            self.gpu.fail(f"{name} got tensors on the host and on the device")

    def _move(self, name, tensor, *arguments, **options):
        if name in ("cpu", "cuda"):
            arguments = (name,)
        copy = options.pop("copy", False)
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*arguments, **options)
        if arguments and isinstance(arguments[0], Tensor):
            on_device = _is_on_device(arguments[0])
        else:
            on_device = _is_on_device(tensor) if device is None else self.gpu.is_named(device)
        layout = {} if layout is None else {"memory_format": layout}
        moves = on_device != _is_on_device(tensor)
        result = tensor.to(dtype or tensor.dtype, copy=copy or moves, **layout)
        if moves and not on_device:
            self.gpu.wait()
        if moves and on_device and not (non_blocking and getattr(tensor.untyped_storage(), "pinned", False)):
            with self.gpu.lock:
                self.gpu.uploads[_caller()] += 1
        return self._place(result) if on_device else result

    def _pin(self, tensor):
        if _is_on_device(tensor) or self.gpu.device.type != "cuda":
            self.gpu.fail("only the host's tensors can be pinned, and only for CUDA")
        pinned = tensor.clone()
        pinned.untyped_storage().pinned = True
        return pinned

    def _copy(self, tensor, on_device):
        if _is_on_device(tensor) and not on_device:
            self.gpu.wait()
        return self._place(tensor.clone()) if on_device else tensor.clone()

    def _place(self, tensor):
        gpu = self.gpu
        if gpu.device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
            gpu.fail("MPS lacks float64")
        if gpu.device.type == "mps" and threading.current_thread() is not gpu.owner:
            gpu.fail("MPS cannot be used from a second thread")
        gpu.streams.add(gpu.thread.stream)
        tensor.untyped_storage().on_device = True
        return tensor


class _Operators(TorchDispatchMode):
    """Checks and counts the operators that a call on the device comes down to."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if self.gpu.thread.on_device:
            self._check(operator.overloadpacket.__name__.rstrip("_"), arguments, options or {})
        return operator(*arguments, **options or {})

    def _check(self, name, arguments, options):
        gpu = self.gpu
        with gpu.lock:
            gpu.operators[name] += 1
        gpu.streams.add(gpu.thread.stream)
        indices = _tensors(arguments[1]) if name in ("index", "index_put") else ()
        by_mask = any(index.dtype == torch.bool for index in indices)
        unsized = name == "repeat_interleave" and options.get("output_size") is None
        gpu.thread.waited |= name in WAITING or by_mask or unsized
        if gpu.device.type == "mps" and name in MPS_LACKS:
            gpu.fail(f"MPS lacks {name}")
        if "upsample_bi" in name and arguments[0].dtype == torch.uint8:
            gpu.fail("only the CPU interpolates bytes")
        if name == "grid_sampler_2d":
            if gpu.device.type == "mps" and (arguments[2] == 2 or arguments[3] == 1):
                gpu.fail("MPS lacks bicubic sampling and border padding")
            if gpu.device.type == "cuda" and len(arguments[0]) > CUDNN_BATCH:
                gpu.fail(f"cuDNN samples batches of at most {CUDNN_BATCH}")
