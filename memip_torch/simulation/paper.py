"""The synthetic processes of section 5.1 of Lemonnier and Vayatis (2014), observed there over [0, 20]."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.simulation.process import Process


def paper_process(d: int = 300, p: float = 1.0, seed: int = 0) -> Process:
    """A random draw of the paper's family: `d` types, and each kernel exciting with probability `p`.

    Kernel heights are uniform on [0, 1/d), their periods on [1, 10], and the constant baselines on [0, 0.001].
    """
    if d < 1 or not 0 <= p <= 1:
        raise InputError(f"d must be at least 1 and p between 0 and 1, got d={d} and p={p}.")
    generator = torch.Generator().manual_seed(seed)
    periods, heights, signs = torch.rand(3, d, d, generator=generator, dtype=torch.float64)
    levels = 0.001 * torch.rand(d, generator=generator, dtype=torch.float64)
    return Process(d, _WavyKernels(torch.where(signs < p, heights, -heights) / d, 1 + 9 * periods), _Constant(levels))


def toy_process() -> Process:
    """The paper's two-type toy: `g_11` inhibits, and the baselines fade while oscillating with periods 8 and 12.

    The paper draws the kernels' heights and periods without stating them; these are fixed values within its ranges.
    """
    heights = torch.tensor([[0.4, 0.3], [0.35, -0.45]], dtype=torch.float64)
    periods = torch.tensor([[7.0, 5.0], [9.0, 6.0]], dtype=torch.float64)
    return Process(2, _WavyKernels(heights, periods), _toy_baseline)


@dataclass(frozen=True, eq=False)
class _WavyKernels:
    heights: Tensor  # [target, source], signed
    periods: Tensor  # [target, source]

    def __call__(self, target: Tensor, source: Tensor, lag: Tensor) -> Tensor:
        pair = target * len(self.heights) + source
        height, period = (x.to(lag.device).take(pair) for x in (self.heights, self.periods))
        phase = ((target + source) & 1).to(lag.dtype) * (math.pi / 2)
        wave = torch.addcmul(phase, 2 * math.pi / period, lag).sin_().add_(2)
        return wave.mul_(height / 3).mul_((lag + 1).square().reciprocal())


@dataclass(frozen=True, eq=False)
class _Constant:
    levels: Tensor  # [d]

    def __call__(self, target: Tensor, age: Tensor) -> Tensor:
        return self.levels.to(age.device)[target]


def _toy_baseline(target: Tensor, age: Tensor) -> Tensor:
    return (torch.where(target == 0, (2 * math.pi * age / 8).cos(), (2 * math.pi * age / 12).sin()) + 2) / (1 + age)
