"""The recurrence `y[i] = decay[i] * y[i - 1] + x[i]`, in linear work and logarithmic depth."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.model.basis import decayed


def linear_scan(decay: Tensor, inputs: Tensor) -> Tensor:
    """Solve the recurrence along the first axis. `decay` broadcasts to `inputs`; a zero in it starts afresh."""
    return _Scan.apply(decay, inputs)


def scan_in_place(decay: Tensor, values: Tensor) -> Tensor:
    """`linear_scan` without gradients or a copy: fold each even row into the next, recurse, then fill the even rows."""
    size = len(values)
    if size > 1:
        paired = size - size % 2
        odd = values[1::2].addcmul_(decay[1::2], values[:paired:2])
        if size > 2:
            scan_in_place(decay[1::2] * decay[:paired:2], odd)
            values[2::2].addcmul_(decay[2::2], values[1:-1:2])
    return values


def scan_backwards(decay: Tensor, inputs: Tensor) -> Tensor:
    """The transpose of `linear_scan`: `y[i] = decay[i + 1] * y[i + 1] + x[i]`."""
    return linear_scan(decay.roll(-1, 0).flip(0), inputs.flip(0)).flip(0)


def running_sums(
    rates: Tensor, times: Tensor, windows: Tensor, sizes: Tensor | None, kinds: Tensor, by_type: Tensor
) -> Tensor:
    """`[n, K]`: the paper's `R_j = size_j + exp(-r * gap) R_{j-1}` within each window and type.

    The result is in the order `by_type`, in which the types are `kinds`. `sizes`, `[n, K]`, default to ones.
    """
    times, windows = times.index_select(0, by_type), windows.index_select(0, by_type)
    follows = (kinds == kinds.roll(1)) & (windows == windows.roll(1))
    decay = decayed(rates[:, None], (times - times.roll(1)).abs_()).mul_(follows)
    sums = torch.ones_like(decay) if sizes is None else sizes.index_select(0, by_type).T.contiguous()
    return scan_in_place(decay.T, sums.T).contiguous()


def in_lanes(values: Tensor, depth: int, count: int, filler: float = 0) -> Tensor:
    """`[..., depth, lane]` from `[..., count]`: each lane holds consecutive values. Any missing are `filler`."""
    lanes = -(-count // depth)
    return (
        pad(values, (0, lanes * depth - values.shape[-1]), value=filler).unflatten(-1, (lanes, depth)).mT.contiguous()
    )


class _Scan(torch.autograd.Function):
    """Autograd through the levels would keep them all. The gradient is only the same scan, run backwards."""

    @staticmethod
    def forward(decay: Tensor, inputs: Tensor) -> Tensor:
        return scan_in_place(decay, inputs.clone())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor]:
        decay, values = ctx.saved_tensors
        total = scan_backwards(decay, gradients[0])
        return (total * _previous(values)).sum_to_size(decay.shape) if ctx.needs_input_grad[0] else None, total

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        decay, values = ctx.saved_tensors
        return linear_scan(decay, changes[0] * _previous(values) + changes[1])

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *operands: Tensor) -> tuple[Tensor, int]:
        decay, inputs = (
            x[:, None] if dim is None else x.movedim(dim, 1) for x, dim in zip(operands, dims, strict=True)
        )
        return linear_scan(decay, inputs.expand(-1, info.batch_size, *inputs.shape[2:])), 1


def _previous(values: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(values[:1]), values[:-1]])
