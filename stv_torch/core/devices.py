"""Choosing a device, its number type and batch sizes, and shielding our work from the caller's modes."""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from stv_torch.errors import InputError

# On a CPU, batches that stay near the cache are faster than large ones.
_CPU_BATCH_BYTES = 32 * 2**20
_CPU_BAND_BYTES = 8 * 2**20

Value = TypeVar("Value")


def resolve_device(device: str | torch.device | None) -> torch.device:
    """The device that `device` names, checked. None and "auto" are CUDA if it can be used, else the CPU."""
    if device is None or device == "auto":
        device = "cuda" if _may_pick_cuda() else "cpu"
    try:
        chosen = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"device {device!r} cannot be used ({cause}); try 'cpu' or 'cuda:0'") from None
    if chosen.type == "meta":
        raise InputError("device 'meta' holds no data; try 'cpu' or 'cuda:0'")
    return chosen


def _may_pick_cuda() -> bool:
    """A forked process cannot start CUDA, and a DataLoader expects its workers' tensors on the host."""
    if torch.utils.data.get_worker_info() is not None or torch.cuda._is_in_bad_fork():
        return False
    return torch.cuda.is_available()


def has_all_operators(device: torch.device) -> bool:
    """Whether `device` has float64 and all of torch's operators. Apple's MPS does not."""
    return device.type in ("cpu", "cuda")


def with_host_fallback(function: Callable[..., Tensor], first: Tensor, *rest: Any, **options: Any) -> Tensor:
    """`function(first, ...)`, computed on the host where the device may lack an operator for it.

    Use the result: an operator that works in place may have worked on a copy.
    """
    if has_all_operators(first.device):
        return function(first, *rest, **options)
    on_host = (value.cpu() if isinstance(value, Tensor) else value for value in (first, *rest))
    return function(*on_host, **options).to(first.device)


def upload(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`. A plain copy to CUDA would make the host wait for all that is queued there."""
    if device.type == "cuda" and values.is_cpu:
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


def fastest_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the device computes in it natively, else float32: emulation is many times slower."""
    may_use_it = device.type != "cpu" or torch.backends.mkldnn.enabled  # On a CPU, only oneDNN does.
    return torch.bfloat16 if may_use_it and _has_bfloat16(device) else torch.float32


@functools.cache
def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    try:  # These are private, and a build without oneDNN lacks the second. ONEDNN_MAX_CPU_ISA sways it.
        has_instructions = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
        return has_instructions and bool(torch.ops.mkldnn._is_mkldnn_bf16_supported())
    except (AttributeError, RuntimeError):
        return False


def batch_size(item_bytes: int, device: torch.device) -> int:
    """Return how many items of `item_bytes` each to work on at once."""
    return max(1, _batch_bytes(device) // max(1, item_bytes))


@functools.cache
def _batch_bytes(device: torch.device) -> int:
    """On CUDA, this is a quarter of the memory that is free at the first call. Asking is slow."""
    return torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _CPU_BATCH_BYTES


def bands(rows: int, row_bytes: int, device: torch.device) -> list[range]:
    """The rows of a map that is made only to be used at once, in as few runs as suit the device.

    On a CPU, a large map misses the cache, and the system has to clear fresh pages for it each time.
    """
    count = math.ceil(rows * row_bytes / _CPU_BAND_BYTES) if device.type == "cpu" else 1
    step = math.ceil(rows / count)
    return [range(top, min(top + step, rows)) for top in range(0, rows, step)]


class _Float32ByDefault(TorchFunctionMode):
    """Gives float32 wherever torch would give its default type.

    `torch.set_default_dtype` would change that type for all of the host's threads. A mode belongs to one.
    """

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        result = function(*arguments, **options)
        default = torch.get_default_dtype()
        if not isinstance(result, Tensor) or result.dtype != default:
            return result
        given = [*arguments, *options.values()]
        given += [item for value in given if isinstance(value, list | tuple) for item in value]
        is_conversion = function in (Tensor.double, Tensor.half, Tensor.bfloat16)
        if is_conversion or any(_has_type(value, default) for value in given):
            return result
        if function in (torch.arange, torch.linspace, torch.full, torch.tensor, torch.rand, torch.randn):
            return function(*arguments, **{**options, "dtype": torch.float32})  # Half would round these.
        return result.float()


def _has_type(value: Any, dtype: torch.dtype) -> bool:
    """Whether `value` is that type, or a tensor or array of it."""
    return value is dtype or str(getattr(value, "dtype", "")) in (
        str(dtype),
        str(dtype).removeprefix("torch."),
    )


@functools.cache
def _thread_setters() -> tuple[Any, Any]:
    """OpenMP's and MKL's functions that set the calling thread's count. None where torch has no such one."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return None, None
    return getattr(library, "omp_set_num_threads", None), getattr(library, "MKL_Set_Num_Threads_Local", None)


@contextlib.contextmanager
def _using_cores(count: int) -> Iterator[None]:
    """Limit torch in this thread alone. `torch.set_num_threads` would also limit the host's new threads."""
    before = torch.get_num_threads()
    with contextlib.ExitStack() as stack:
        set_openmp, set_mkl = _thread_setters()
        if set_openmp and count != before:
            set_openmp(count)
            stack.callback(set_openmp, before)
            if set_mkl:
                stack.callback(set_mkl, set_mkl(count))  # It returns the earlier count.
        yield


@contextlib.contextmanager
def own_modes(device: torch.device, *, share_cores: bool = False) -> Iterator[None]:
    """Run in float32, without gradients, inference mode or autocast. No other thread notices.

    `share_cores` leaves half of torch's cores to our other threads. Without that, OpenMP's threads
    keep waiting for whichever of them was pushed aside, which doubles the time.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.autocast(device.type, enabled=False))
        if torch.get_default_dtype() != torch.float32:
            stack.enter_context(_Float32ByDefault())
        if share_cores:
            stack.enter_context(_using_cores(max(1, torch.get_num_threads() // 2)))
        try:
            yield
        except torch.OutOfMemoryError as error:
            raise MemoryError(
                f"{device} ran out of memory; free some, or use flow 'dis', preset 'fast' or device 'cpu', "
                "and stream long videos rather than analysing them whole"
            ) from error


class Helper(ThreadPoolExecutor):
    """A second thread, or several, and the only way that our work gets into one.

    Work runs in `own_modes`, with the cores and on the CUDA stream of whoever submits it, so the device keeps
    the two threads' operations in order. MPS cannot be shared by threads: there the work is done at once.
    """

    def __init__(self, device: torch.device, threads: int = 1) -> None:
        super().__init__(threads)
        self._device = device

    def submit(self, work: Callable[..., Value], /, *arguments: Any, **options: Any) -> Future[Value]:
        """The future result of `work`, or its error."""
        stream = torch.cuda.current_stream(self._device) if self._device.type == "cuda" else None
        cores = torch.get_num_threads()

        def run() -> Value:
            on_stream = contextlib.nullcontext() if stream is None else torch.cuda.stream(stream)
            with on_stream, _using_cores(cores), own_modes(self._device):
                return work(*arguments, **options)

        if self._device.type != "mps":
            return super().submit(run)
        done: Future[Value] = Future()
        try:
            done.set_result(run())
        except Exception as error:
            done.set_exception(error)
        return done

    @contextlib.contextmanager
    def doing(self, work: Callable[..., object], *arguments: object) -> Iterator[None]:
        """`work` runs beside the body, and has ended when the body is left."""
        future = self.submit(work, *arguments)
        try:
            yield
        finally:
            wait([future])
        future.result()
