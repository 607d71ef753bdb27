"""When the statistics may be stored in float32, which halves their memory and the time of a pass.

They are worked out in float64 and rounded once. Decayed sums differ at every event, so their errors mostly cancel in
a sum; a constant's error only rescales its weight. A fit uses float32 only if the noise that is left should be well
below its tolerance. A final solve measures that noise at its optimum, and goes on in float64 if it is not.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from memip_torch.estimation.objective.design import Design
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.statistics.base import Statistics

_ERROR = torch.finfo(torch.float32).eps  # at most that of one z, as a share of the sum of its terms' sizes
_CLEAR = 5.0  # the tolerance over the noise, if no terms cancel: room for those that will
_RANGE = 1e12  # of rates about 1, within which their products stay far from float32's limits
_SMOOTH = Baseline, Cycle, Excitation  # others may hold a value for many events, whose errors then add up


def may_round(design: Design, tolerance: float) -> bool:
    """Whether float32 statistics can be expected to tell gains of `tolerance` nats for each target."""
    # torch.set_float32_matmul_precision lets products drop to three digits.
    products_are_exact = torch.backends.mkldnn.matmul.fp32_precision in ("none", "ieee")  # type: ignore[attr-defined]
    if design.events.device.type != "cpu" or design.layout != "dense" or not products_are_exact:
        return False
    if any(type(feature) not in _SMOOTH for feature in design.description.features):
        return False
    rates = torch.cat([design.mean_rates, design.description.rates])
    in_range = bool(((rates > 1 / _RANGE) & (rates < _RANGE)).all())
    has_constant = bool((design.description.baseline.rates == 0).any())  # so that a Poisson process stays feasible
    return in_range and has_constant and _CLEAR * _ERROR * math.sqrt(design.counts.max()) < tolerance


def survives_rounding(design: Design, x: Tensor, tolerance: float) -> bool:
    """Whether the noise in each target's likelihood at `x` is below the `tolerance`.

    It is large where `z` is a small difference of large terms, at many events or very much so at one.
    """
    if design.dtype == torch.float64:
        return True
    points = x.to(design.dtype)

    def squared_cancellation(statistics: Statistics) -> Tensor:
        sums = []
        for target, (point, sizes) in enumerate(zip(points, points.abs(), strict=True)):
            rows = statistics.columns(target).T
            ratios = rows.abs().mv(sizes).div_(rows.mv(point))
            sums.append(ratios.dot(ratios))
        return torch.stack(sums)

    squares = design.total(sum(design.over_statistics(squared_cancellation), torch.zeros_like(x[:, 0])))
    return bool((_ERROR * squares.sqrt() < tolerance).all())
