"""A pretend GPU, on which the tests and `gpu_calls.py` run the code's GPU branches where there is none.

Tensors stay in the CPU's memory, and those that were sent to "cuda" say that they are there. What CUDA would refuse
raises here too. Nothing is known of its speed, its rounding or the kernels that it lacks.
"""

from __future__ import annotations

import sys
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

GPU = torch.device("cuda", 0)
# The host waits for these: for a value, or for the size of the result.
_READS = {"item", "tolist", "cpu", "equal", "nonzero", "bincount", "unique", "repeat_interleave", "masked_select"}
_READS |= {
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
    "unique_consecutive",
    "argwhere",
    "allclose",
    "__contains__",
}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_PRODUCTS = {"matmul", "mm", "mv", "bmm", "dot", "einsum", "addmm", "addmm_"}
_FOLLOW_THE_FIRST = {"copy_", "new_tensor", "expand_as", "view_as", "__getitem__", "__setitem__", "__set__"}
_PLAIN_GENERATOR = torch.Generator


class PretendGPU(TorchFunctionMode):
    """Counts, by the package's function that made them, the `calls` that compute something and the host's `reads`."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()
        self.reads: Counter[str] = Counter()
        self.views = 0  # calls that only reshape or slice, and launch nothing
        self.held = self.peak = 0  # bytes of live tensors, without what a call allocates and frees within itself

    def clear(self) -> None:
        self.calls, self.reads, self.views, self.peak = Counter(), Counter(), 0, self.held

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "_parse_to":  # how a module reads the arguments of its `to`
            return function(*args, **kwargs)
        inputs = _tensors([args, list(kwargs.values())])
        there = [_is_there(tensor) for tensor in inputs]
        if name == "__get__":
            pretended = {"device": GPU, "is_cuda": True, "is_cpu": False}
            attribute = getattr(function.__self__, "__name__", "")
            return pretended[attribute] if there[0] and attribute in pretended else function(*args)
        goes = _destination(name, args, kwargs)
        if goes is None:
            goes = _checked_place(name, inputs, there)
        else:
            args = tuple("cpu" if _names_gpu(arg) else arg for arg in args)
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
            if args and isinstance(args[0], Tensor) and name in ("to", "cpu", "as_tensor") and there[0] != goes:
                args = args[0].clone(), *args[1:]
        for generator in (x for x in (*args, *kwargs.values()) if isinstance(x, _PLAIN_GENERATOR)):
            if _names_gpu(generator.device) != goes:
                raise RuntimeError(f"{name} got a generator of another device")
        result = function(*args, **kwargs)
        outputs = _tensors([result])
        if goes or any(there):
            self._count(name, _waits(name, args, inputs), outputs)
        for memory in map(_memory, outputs if goes else ()):
            if memory is not None and not hasattr(memory, "is_on_gpu"):
                memory.is_on_gpu = True
                self._hold(memory.nbytes())
                weakref.finalize(memory, self._hold, -memory.nbytes())
        return result

    def _hold(self, nbytes: int) -> None:
        self.held += nbytes
        self.peak = max(self.peak, self.held)

    def _count(self, name: str, reads: bool, outputs: list[Tensor]) -> None:
        writes = name == "__setitem__" or name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        if reads or writes or any(not _is_there(tensor) for tensor in outputs) or name in ("bmm", "mm", "mv"):
            frame: Any = sys._getframe()
            while frame.f_back and "memip_torch" not in frame.f_code.co_filename:
                frame = frame.f_back
            self.calls[frame.f_code.co_qualname] += 1
            self.reads[frame.f_code.co_qualname] += reads
        else:
            self.views += bool(outputs)


class _Generator(_PLAIN_GENERATOR):
    def __new__(cls, device: Any = "cpu") -> _Generator:
        return super().__new__(cls)

    def __init__(self, device: Any = "cpu") -> None:
        self._device = torch.device(device)

    @property
    def device(self) -> torch.device:
        return self._device


@contextmanager
def pretend_gpu(memory: float = 4e9) -> Iterator[PretendGPU]:
    """Within it "cuda" is a device with so many bytes of `memory`, all free."""
    answers = {"mem_get_info": (int(memory), int(memory)), "memory_reserved": 0, "memory_allocated": 0}
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, answer=answer: answer))
        stack.enter_context(patch.object(torch.cuda, "_lazy_init", lambda: None))
        for module in torch, *(module for name, module in list(sys.modules.items()) if name.startswith("memip_torch")):
            if vars(module).get("Generator") is _PLAIN_GENERATOR:
                stack.enter_context(patch.object(module, "Generator", _Generator))
        yield stack.enter_context(PretendGPU())


def _waits(name: str, args: Any, inputs: list[Tensor]) -> bool:
    """Whether the host has to wait for the GPU in this call."""
    if name in _INDEXING:  # a mask is turned into positions, and a single position is read as a number
        indices = [index for index in _tensors([args[1]]) if _is_there(index)]
        return any(index.dtype == torch.bool or not index.ndim for index in indices)
    if name == "repeat_interleave":
        return len(inputs) != 1 or inputs[0].ndim == 1
    return name in _READS or (name == "where" and len(args) == 1)


def _destination(name: str, args: Any, kwargs: dict[str, Any]) -> bool | None:
    """Whether the call asks for the GPU or for the CPU; None if it names no device."""
    if kwargs.get("device") is not None:
        return _names_gpu(kwargs["device"])
    for argument in args[1:] if name == "to" else ():
        if isinstance(argument, str | torch.device | Tensor):
            return _is_there(argument) if isinstance(argument, Tensor) else _names_gpu(argument)
    return False if name == "cpu" else None


def _checked_place(name: str, inputs: list[Tensor], there: list[bool]) -> bool:
    """Whether the result is on the GPU. A single number may come from the CPU, and so may an index."""
    if not any(there):
        return False
    if name in ("numpy", "__array__"):
        raise TypeError("A tensor on the GPU can't become a NumPy array")
    if name in _PRODUCTS and not inputs[0].is_floating_point():
        raise RuntimeError(f"{name} of integers is not implemented on the GPU")
    if name == "__getitem__" and not there[0] and any(x.ndim for x in inputs[1:] if _is_there(x)):
        raise RuntimeError("A tensor on the CPU got an index on the GPU")
    if name in _FOLLOW_THE_FIRST or name in ("_has_compatible_shallow_copy_type", "backward", "grad"):
        return there[0]
    if any(tensor.ndim and not is_there for tensor, is_there in zip(inputs, there, strict=True)):
        raise RuntimeError(f"{name} got tensors on the CPU and on the GPU")
    return True


def _names_gpu(value: Any) -> bool:
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values if isinstance(value, Tensor | list | tuple) for tensor in _tensors(value)]
    return [values]


def _memory(tensor: Tensor) -> Any:
    """Views share it, so it is what carries the flag."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    try:
        return (tensor.values() if tensor.is_sparse_csr else tensor).untyped_storage()
    except RuntimeError:  # forward-mode autograd's zeros have none
        return None


def _is_there(tensor: Tensor) -> bool:
    return hasattr(_memory(tensor), "is_on_gpu")
