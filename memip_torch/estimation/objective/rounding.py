"""When the statistics may be stored in float32, which halves their memory and the time of a pass.

They are worked out in float64 and rounded once, so their errors are independent and mostly cancel in a sum. A fit uses
them only if that noise is well below its tolerance, and goes on in float64 if its optimum turns out to be delicate.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from memip_torch.estimation.objective.design import Design

_ERROR = torch.finfo(torch.float32).eps  # about that of one z, as a share of the sizes of its terms
_CLEAR = 5.0  # standard deviations of the noise that a line search has to see a gain above
_CANCELLATION = 1e3  # the sizes of z's terms over z, up to which four digits of z are left
_RANGE = 1e12  # of rates about 1, within which their products stay far from float32's limits


def may_round(design: Design, tolerance: float) -> bool:
    """Whether float32 statistics can tell gains of `tolerance` nats for each target."""
    # torch.set_float32_matmul_precision lets products drop to three digits.
    products_are_exact = torch.backends.mkldnn.matmul.fp32_precision in ("none", "ieee")  # type: ignore[attr-defined]
    if design.events.device.type != "cpu" or design.layout != "dense" or not products_are_exact:
        return False
    rates = torch.cat([design.mean_rates, design.description.rates])
    in_range = bool(((rates > 1 / _RANGE) & (rates < _RANGE)).all())
    has_constant = bool((design.description.baseline.rates == 0).any())  # so that a Poisson process stays feasible
    return in_range and has_constant and _CLEAR * _ERROR * math.sqrt(design.counts.max()) < tolerance


def survives_rounding(design: Design, x: Tensor) -> bool:
    """Whether no event's `z` is so small a difference of large terms that the stored digits leave it in doubt."""
    if design.dtype == torch.float64:
        return True
    sizes = torch.linalg.vecdot(design.exposure.abs(), x.abs()) / design.durations
    scaled, everyone = x / sizes[:, None], list(range(len(x)))
    doubts = design.over_statistics(lambda part: (part.apply(scaled, everyone) < 1 / _CANCELLATION).count_nonzero())
    return not design.total(sum(doubts, x.new_zeros(1)))
