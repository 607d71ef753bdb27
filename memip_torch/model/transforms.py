"""Work under `torch.compile`, and under `torch.func.vmap`, where a tensor stands for a batch and has no truth value."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work whose shapes follow the events, which the compiler would break into dozens of graphs for each batch.

    `torch.compiler.disable` itself, as a decorator, would add a second to the import of this package.
    """

    @wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **keywords)

    return call


def is_transformed() -> bool:
    """Whether any transform of `torch.func` is at work."""
    return getattr(torch._C, "_are_functorch_transforms_active", refuses_old_functions)()


def refuses_old_functions() -> bool:
    """The slower, public sign of a transform: it refuses an `autograd.Function` that has no `setup_context`."""
    try:
        _OldFunction.apply()
    except RuntimeError:
        return True
    return False


def in_plain_mode(transformed: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`transformed(*tensors)`. Before torch 2.13, `torch.func` fails in inference mode and under a default device."""
    with_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(with_gradients), torch.device("cpu"):
        return transformed(*(x.clone() if x.is_inference() else x for x in tensors))


def holds_for_any(flags: Tensor) -> bool:
    """`flags.any()`, over all the members of a batch too."""
    return bool((_Unbatched.apply(flags) if is_transformed() else flags).any())


def in_any_member(flags: Tensor) -> Tensor:
    """The `flags` that hold for any member of a batch. They are the same for all, and so can serve as an index."""
    members = _Unbatched.apply(flags) if is_transformed() else flags
    return members[None].flatten(0, members.ndim - flags.ndim).any(0)


def is_batched(values: Tensor) -> bool:
    return is_transformed() and _Unbatched.apply(values.isnan()).ndim > values.ndim


class _OldFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any) -> None:
        return None


class _Unbatched(torch.autograd.Function):
    """The flags of all members, with a leading axis for each `vmap`."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: Any, flags: Tensor) -> tuple[Tensor, None]:
        return _Unbatched.apply(flags.movedim(dims[0], 0)), None
