"""Exponentials: their values, their integrals and their rates."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats, first_true
from memip_torch._checks import check_count, check_positive
from memip_torch.errors import InputError
from memip_torch.model.batches import against, reversed_axes

LOG2_E = 1 / math.log(2)
DIED_OUT = 30.0  # e-folds, beyond which an exponential adds nothing to a norm


def decayed(rates: Tensor, lags: Tensor) -> Tensor:
    """`exp(-rates * lags)`, through `exp2`, which unlike `exp` does not slow down where it underflows."""
    return (lags * (-LOG2_E * rates)).exp2_()


def decay_integral(rates: Tensor, lengths: Tensor) -> Tensor:
    """The integral of `exp(-rates * s)` from 0 to `lengths`. A rate may be zero."""
    nonzero = rates.clamp_min(1e-150)
    return (lengths * -nonzero).expm1() / -nonzero


def integrals_after(rates: Tensor, lags: Tensor, lengths: Tensor) -> Tensor:
    """`[..., K]`: the integrals of the exponentials over the `lengths` that follow `lags`, of the same shape."""
    return reversed_axes(decayed(*against(rates, lags)) * decay_integral(*against(rates, lengths)))


def paper_rates(order: int, alpha: float, device: torch.device | None = None) -> Tensor:
    """`alpha, 2 alpha .. order alpha`."""
    check_count(order, "order")
    check_positive(alpha, "alpha")
    return torch.arange(1, order + 1, dtype=torch.float64, device=device) * float(alpha)


def default_baseline_rates(rates: Tensor) -> Tensor:
    """A constant, then all the kernels' rates but the last."""
    return torch.cat([rates.new_zeros(1), rates[:-1]])


def checked_rates(values: Any, name: str, zero_allowed: bool = False) -> Tensor:
    """A float64 copy, `[K]`, of rates that a user gave."""
    rates = torch.atleast_1d(as_floats(values, name).detach().clone())
    if rates.ndim != 1 or not len(rates):
        raise InputError(f"{name} must be a flat list of at least one rate, got shape {tuple(rates.shape)}.")
    if (k := first_true(~rates.isfinite() | (rates < 0 if zero_allowed else rates <= 0))) is not None:
        sign = "zero or positive" if zero_allowed else "positive"
        raise InputError(f"{name}[{k}] is {rates[k].item()}. A rate is one over a time scale: finite and {sign}.")
    return rates
