"""The functions of time that baselines and kernels are sums of."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats, first_true
from memip_torch.errors import InputError
from memip_torch.model.batches import against, joined, reversed_axes

LOG2_E = 1 / math.log(2)


@dataclass(frozen=True, eq=False)
class Basis:
    """`K` exponentials for the kernels; `B` exponentials and `H` harmonics, `F = B + 2 H` in all, for the baselines."""

    rates: Tensor  # [K], positive
    baseline_rates: Tensor  # [B], zero or positive
    frequencies: Tensor  # [H], in radians per time unit
    origin: float | None = None  # where the baseline's clock starts; None for each sequence's own start

    @property
    def order(self) -> int:
        return len(self.rates)

    @property
    def baseline_size(self) -> int:
        return len(self.baseline_rates) + 2 * len(self.frequencies)

    @property
    def fastest_rate(self) -> Tensor:
        return torch.cat([self.rates, self.baseline_rates, self.frequencies]).detach().max()

    def same_as(self, other: Basis) -> bool:
        return torch.equal(self.rates, other.rates) and torch.equal(self.baseline_rates, other.baseline_rates)

    def baselines(self, elapsed: Tensor, times: Tensor) -> Tensor:
        """`[..., F]`: the baseline functions, `elapsed` after the origin. Harmonics follow the absolute `times`."""
        values = reversed_axes(decayed(*against(self.baseline_rates, elapsed)))
        if not len(self.frequencies):
            return values
        angles = reversed_axes(torch.mul(*against(self.frequencies, times)))
        return joined([values, angles.cos(), angles.sin()])

    def baseline_slopes(self, values: Tensor) -> Tensor:
        """`[..., F]`: the derivatives of the baseline functions, from their `values`."""
        harmonics = len(self.frequencies)
        exponentials, cosines, sines = values.split([len(self.baseline_rates), harmonics, harmonics], -1)
        return joined([exponentials * -self.baseline_rates, sines * -self.frequencies, cosines * self.frequencies])

    def baseline_integrals(self, elapsed: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        """`[..., F]`: the integrals of the baseline functions over the `lengths` that follow these moments."""
        values = integrals_after(self.baseline_rates, elapsed, lengths)
        if not len(self.frequencies):
            return values
        lengths = lengths[..., None]
        middle = (times[..., None] + lengths / 2) * self.frequencies
        chord = 2 * (self.frequencies * lengths / 2).sin() / self.frequencies
        return joined([values, chord * middle.cos(), chord * middle.sin()])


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


def harmonic_frequencies(period: float | None, harmonics: int, like: Tensor) -> Tensor:
    """`[H]` multiples of `2 pi / period`; none without a period."""
    if period is None:
        return like.new_zeros(0)
    check_positive(period, "period")
    check_count(harmonics, "harmonics")
    return torch.arange(1, harmonics + 1, dtype=like.dtype, device=like.device) * (2 * math.pi / period)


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


def check_positive(value: Any, name: str, zero_allowed: bool = False) -> None:
    try:
        fine = (
            not isinstance(value, str | bool) and math.isfinite(value) and (value >= 0 if zero_allowed else value > 0)
        )
    except (TypeError, ValueError):
        fine = False
    if not fine:
        raise InputError(f"{name} must be a finite number {'from' if zero_allowed else 'above'} 0, got {value!r}.")


def check_share(value: Any, name: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not a percentage; got {value!r}.")


def check_count(value: Any, name: str) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise InputError(f"{name} must be a whole number from 1, got {value!r}.")
