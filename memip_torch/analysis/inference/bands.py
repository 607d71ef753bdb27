"""Intervals on integrals and on covariates' effects, and bands on curves, from the estimates' covariances."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from memip_torch.analysis.edges.kernels import kernel_heights
from memip_torch.analysis.inference.curvature_estimates import Estimates
from memip_torch.analysis.inference.unpenalised import Unpenalised
from memip_torch.model.basis import decayed
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.delays import Delays
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable
from memip_torch.model.inputs import time_grid
from memip_torch.model.layer import HawkesExpBasis

_MOST_SKEW = 0.5  # of an interval's half-width: the furthest that it is shifted
_OTHER_ORDER = 1e-9  # of a fitted integral, which a caller may add up in another order
_RESOLVED = 2.0  # e-folds of an exponential that was not estimated, after which it no longer matters


@dataclass(frozen=True, eq=False)
class CovariateEffects:
    """`[target, covariate]`: what a unit more of a covariate adds to `z` once any delay has passed."""

    names: list[str]
    effect: Tensor  # as fitted
    lower: Tensor
    upper: Tensor
    p_values: Tensor  # against "no effect"


@dataclass(frozen=True, eq=False)
class Bands:
    """All that bands need, without the statistics of the events."""

    coordinates: Coordinates  # as the events see them
    sources: Tensor  # [d, m]
    rates: Tensor  # [W]: see `Unpenalised`
    found: Estimates
    level: float
    tick: float

    @classmethod
    def of(cls, model: Unpenalised, found: Estimates, level: float) -> Bands:
        design = model.design
        return cls(design.at_events, model.sources, model.rates, found, level, design.protocols.tick or 0.0)

    def kernel(self, target: int, source: int, t: Any) -> tuple[Tensor, Tensor]:
        frame = self.coordinates.frames[-1]
        found = self.found
        rows = (self.sources[target] == source).nonzero()
        order = frame.shape[1]
        if not len(rows) or not (depth := int(found.estimated[target, (row := int(rows[0])), :order].sum())):
            return no_band(t)
        lags = time_grid(t, found.x)
        rates = frame.feature.exponents()
        assert rates is not None
        functions = decayed(rates, lags.clamp_min(0)[:, None]) @ frame.matrices(lags)[0] * (lags >= 0)[:, None]
        weights = self.coordinates.split(found.x)[-1][target, row]
        used = list(range(order))
        for feature, part in zip(self.coordinates.features, self.coordinates.split(found.x), strict=True):
            if isinstance(feature, Delays):
                functions = torch.cat([functions, feature.at(lags)[source].T], 1)
                weights = torch.cat([weights, part[target, row]])
                used += range(-feature.shape[1], 0)
        lower, upper = self._bounds(functions, weights, found.edges[target, row, used][:, used])
        resolved = lags >= max(self.tick, _RESOLVED / float(self.rates[depth]) if depth < order else 0)
        resolved = (resolved | (lags < 0)).cpu()
        return lower.where(resolved, math.nan), upper.where(resolved, math.nan)

    def baseline(self, target: int, t: Any) -> tuple[Tensor, Tensor]:
        if not (covariance := self.found.others[target]).any():
            return no_band(t)
        times = time_grid(t, covariance)
        coordinates = self.coordinates
        begin = times.new_full((1,), getattr(coordinates.features[0], "origin", None) or 0.0)
        none = torch.zeros_like(times, dtype=torch.long)
        moments = Stretches(StateTable.empty((), coordinates.num_types, begin), none, none, begin + times, 0 * times)
        # The baseline is linear in the coordinates, so its values at their unit vectors are its functions.
        units = torch.eye(len(covariance), coordinates.size, dtype=times.dtype, device=times.device)
        pairs = zip(coordinates.features, coordinates.weights(units), strict=True)
        parts = [feature.background(moments, weights) for feature, weights in pairs]
        functions = torch.stack([part for part in parts if part is not None]).sum(0)
        return self._bounds(functions, self.found.x[target, : len(covariance)], covariance)

    def _bounds(self, functions: Tensor, weights: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """`[n]` each, for `n` linear `functions`, `[n, K]`, of `weights`, `[K]`, with this `covariance`."""
        variances = torch.linalg.vecdot(functions @ covariance, functions)
        centres = functions @ weights
        margins = _quantile(self.level) * variances.clamp_min(0).sqrt()
        return (centres - margins).cpu(), (centres + margins).cpu()


@dataclass(frozen=True, eq=False)
class FitBands:
    """The bands of the layer's own reading, widened to hold its curves and, for kernels, any other reading's bands."""

    layer: HawkesExpBasis
    readings: list[Bands]

    @torch.no_grad()
    def kernel(self, target: int, source: int, t: Any) -> tuple[Tensor, Tensor]:
        own, *others = (bands.kernel(target, source, t) for bands in self.readings)
        curve = kernel_heights(self.layer, target, source, time_grid(t, self.layer.X))
        return _widened(own, [curve, *(bound for band in others for bound in band)])

    @torch.no_grad()
    def baseline(self, target: int, t: Any) -> tuple[Tensor, Tensor]:
        return _widened(self.readings[0].baseline(target, t), [self.layer.baseline(t)[target].cpu()])


def _widened(band: tuple[Tensor, Tensor], curves: list[Tensor]) -> tuple[Tensor, Tensor]:
    """It stays NaN where it is, and ignores a curve where that is."""
    lower, upper = band
    for curve in curves:
        lower, upper = lower.where(~(curve < lower), curve), upper.where(~(curve > upper), curve)
    return lower, upper


def no_band(t: Any) -> tuple[Tensor, Tensor]:
    times = time_grid(t, torch.zeros(0, dtype=torch.float64, device="cpu"))
    return torch.full_like(times, math.nan), torch.full_like(times, math.nan)


def integral_bounds(model: Unpenalised, found: Estimates, level: float, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """`[d, source]` each, widened where they must be to hold the `fitted` integrals.

    Like a count, an integral is less certain on one side: the interval follows the likelihood ratio in that. Where
    slow exponentials can't be told from a drift, it holds the integral both with them and without.
    """
    quantile = _quantile(level)
    estimated = found.estimated.any(-1)
    fitted = fitted.where(model.by_source(estimated, False), math.nan)
    lower, upper = fitted - _OTHER_ORDER * fitted.abs(), fitted + _OTHER_ORDER * fitted.abs()
    for slowest in (0 * found.slowest, found.slowest) if estimated.any() else ():
        areas = model.areas_from(slowest)[:, None]
        margins = quantile * torch.einsum("uvk,uvkl,uvl->uv", areas, found.edges, areas).clamp_min(0).sqrt()
        centres = torch.linalg.vecdot(found.x[:, model.places], areas)
        centres = centres + margins * (found.skews * quantile / 3).clamp(-_MOST_SKEW, _MOST_SKEW)
        lower = lower.minimum(model.by_source(centres - margins, math.nan))
        upper = upper.maximum(model.by_source(centres + margins, math.nan))
    return lower.cpu(), upper.cpu()


def covariate_effects(model: Unpenalised, found: Estimates, level: float, own: Unpenalised) -> CovariateEffects | None:
    """From the most cautious reading, widened to hold the effects in the layer's `own`."""
    if (feature := model.design.description.find(Covariates)) is None:
        return None

    def per_unit(reading: Unpenalised, values: Tensor) -> Tensor:
        coordinates = reading.design.coordinates
        place = [other.name for other in coordinates.features].index(feature.name)
        return coordinates.split(values)[place][..., 0] / feature.spreads

    variances = torch.zeros_like(found.x)
    variances[:, : found.others.shape[1]] = found.others.diagonal(dim1=1, dim2=2)
    fitted, centres = per_unit(own, own.x), per_unit(model, found.x)
    errors = per_unit(model, variances.sqrt().where(variances > 0, math.nan))
    margins = _quantile(level) * errors
    p_values = (centres.abs() / errors / math.sqrt(2)).erfc()
    lower = (centres - margins).minimum(fitted)
    upper = (centres + margins).maximum(fitted)
    return CovariateEffects(list(feature.names), fitted.cpu(), lower.cpu(), upper.cpu(), p_values.cpu())


def _quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)
