"""A model's kernels as curves in the lag: their heights, their integrals over bins, and the lags at which they act."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.analysis.metrics import Model
from memip_torch.baselines.mmel import MMEL
from memip_torch.errors import InputError
from memip_torch.model.basis import decayed, integrals_after
from memip_torch.model.features.delays import Delays
from memip_torch.model.layer import HawkesExpBasis

MOSTLY = 1 - 1 / math.e  # the share of an exponential that lies within its time scale
_LAST_EDGE = 40.0  # e-folds of the slowest rate
_BINS_PER_E_FOLD, _MOST_BINS = 20, 4096  # of lag
_GRID_WORK = 2e7  # bins, of all kernels together


@dataclass(frozen=True)
class Extent:
    """The lags over which a kernel acts."""

    early: float  # by which a tenth of its absolute integral has come, or a spike has fallen to half its height
    scale: float  # by which 63% have come
    late: float  # by which nine tenths have come
    size: float  # the absolute integral
    peak: float  # the largest absolute height


@dataclass(frozen=True, eq=False)
class BinnedKernels:
    """The exact integrals of a layer's or an MMEL model's kernels over `B` fine bins of lag."""

    edges: Tensor  # [B + 1]
    weights: Tensor  # [target, source, M]
    function_areas: Tensor  # [M, B]
    delays: Delays | None = None
    delay_weights: Tensor | None = None  # [target, source, J]

    @classmethod
    @torch.no_grad()
    def of(cls, model: Model) -> BinnedKernels:
        if isinstance(model, MMEL):
            return cls(model.edges, model.amplitudes, model.shapes * model.edges.diff())
        if not isinstance(model, HawkesExpBasis):
            name = type(model).__name__
            raise InputError(f"Can't take the influence of a {name}. Pass a model, such as result.model.")
        check_finite(model)
        rates = model.rates.detach().double()
        edges = fine_lags(rates, model.num_types)
        delays, delay_weights = model.delays, None
        if delays is not None:
            edges = torch.cat([edges, delays.lags.flatten()]).unique()
            delay_weights = model.feature_weights[delays.name].detach().double()
        areas = integrals_after(rates, edges[:-1], edges.diff()).T
        return cls(edges, model.X.detach()[:, 1:].double(), areas, delays, delay_weights)

    def areas(self, source: int, targets: slice = slice(None)) -> Tensor:
        """`[target, B]`."""
        areas = self.weights[targets, source] @ self.function_areas
        if self.delays is None or self.delay_weights is None:
            return areas
        own = replace(self.delays, lags=self.delays.lags[source, None], heights=self.delays.heights[source, None])
        return areas + self.delay_weights[targets, source] @ own.areas_until(self.edges)[0].diff()

    def extent(self, target: int, source: int) -> Extent | None:
        """None for a kernel of zero."""
        areas = self.areas(source, slice(target, target + 1)).abs()
        if not areas.any():
            return None
        early, scale, late = (float(lags_holding(share, areas, self.edges)[0]) for share in (0.1, MOSTLY, 0.9))
        heights = areas[0] / self.edges.diff()
        halved = float(self.edges[1:][heights >= heights.max() / 2][-1])
        return Extent(min(early, halved), scale, late, float(areas.sum()), float(heights.max()))


def check_finite(layer: HawkesExpBasis) -> None:
    if not all(parameter.isfinite().all() for parameter in layer.parameters()):
        raise InputError("The model's parameters hold NaN or infinity. If training led there, take smaller steps.")


def fine_lags(rates: Tensor, num_types: int) -> Tensor:
    """Lags from 0 until all these exponentials have died out: evenly spaced at first, and then in their logarithm."""
    fastest = float(rates.max())
    span = math.log1p(_LAST_EDGE * fastest / float(rates.min()))
    bins = int(min(max(_GRID_WORK / num_types**2, _BINS_PER_E_FOLD * span), _MOST_BINS))
    return torch.linspace(0, span, bins + 1, dtype=rates.dtype, device=rates.device).expm1() / fastest


def lags_holding(share: float, parts: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """`[n]` each, from `parts`, `[n, bins]`: the lag that holds a `share` of their absolute sum, or 0, and its bin."""
    parts = parts.abs()
    running = parts.cumsum(1).contiguous()
    wanted = share * running[:, -1:]
    index = torch.searchsorted(running, wanted)
    beyond = (running.gather(1, index) - wanted) / parts.gather(1, index)
    return edges[index + 1].lerp(edges[index], beyond).nan_to_num(0.0)[:, 0], index[:, 0]


@torch.no_grad()
def kernel_heights(model: Model, target: int, source: int, lags: Tensor) -> Tensor:
    """`model.kernel(lags)[target, source]` on the CPU, without working out all the other kernels."""
    if isinstance(model, MMEL):
        return replace(model, amplitudes=model.amplitudes[target, source]).kernel(lags).cpu()
    if not isinstance(model, HawkesExpBasis):
        return model.kernel_at(torch.tensor([target]), torch.tensor([source]), lags) * (lags <= model.support)
    lags = lags.to(model.X.device)
    heights = model.X[target, source + 1].double() @ decayed(model.rates.double()[:, None], lags.clamp_min(0))
    if (delays := model.delays) is not None:
        heights += model.feature_weights[delays.name][target, source].double() @ delays.at(lags)[source]
    return (heights * (lags >= 0)).cpu()
