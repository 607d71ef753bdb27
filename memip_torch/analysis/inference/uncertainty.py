"""How sure the answers are: intervals on integrals, bands on curves, and a test for each edge."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from memip_torch.analysis._text import counted, duration, listed, type_index
from memip_torch.analysis.inference import curvature_estimates
from memip_torch.analysis.inference.curvature_estimates import Estimates
from memip_torch.analysis.inference.excess import excess_statistics
from memip_torch.analysis.inference.unpenalised import is_too_slow, unpenalised
from memip_torch.errors import InputError
from memip_torch.estimation.result import FitResult
from memip_torch.model.basis import check_positive, check_share, decayed
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.inputs import time_grid


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """What the data alone say. Matrices are `[target, source]`, with NaN where a figure would mislead; `notes` say why.

    Intervals and bands hold with probability `level`, each on its own. They leave the prior out, so they are not
    centred on the fit, which the prior has shrunk.
    """

    type_names: list[str]
    level: float
    false_discovery_rate: float
    lower: Tensor  # of the net integrals
    upper: Tensor
    p_values: Tensor  # against "the kernel is zero"
    q_values: Tensor  # Benjamini and Hochberg's: the lowest false-discovery rate at which the edge is significant
    notes: list[str]
    _curves: tuple[Coordinates, Estimates] | None = None
    _tick: float = 0.0

    @property
    def significant(self) -> Tensor:
        """`[target, source]` bool. At most `false_discovery_rate` of these edges are expected to be absent."""
        return self.q_values <= self.false_discovery_rate

    def kernel_band(self, target: int | str, source: int | str, t: Any) -> tuple[Tensor, Tensor]:
        """The lower and upper heights at lags `t`. NaN for an edge without a band, and at lags too short to resolve."""
        u, v = type_index(self.type_names, target), type_index(self.type_names, source)
        if self._curves is None or not self._curves[1].depths[u, v]:
            return _no_band(t)
        coordinates, found = self._curves
        lags, rates = time_grid(t, found.x), coordinates.basis.rates
        functions = decayed(rates, lags.clamp_min(0)[:, None]) @ coordinates.to_kernel * (lags >= 0)[:, None]
        band = _bounds(functions, coordinates.split(found.x)[1][u, v], found.kernels[u, v], self.level)
        resolved = (lags >= self._tick) | (lags < 0)
        if (depth := int(found.depths[u, v])) < coordinates.order:
            resolved &= lags * rates[coordinates.to_kernel.any(1)][depth:].min() >= 2
        return band[0].where(resolved.cpu(), math.nan), band[1].where(resolved.cpu(), math.nan)

    def baseline_band(self, target: int | str, t: Any) -> tuple[Tensor, Tensor]:
        """The lower and upper baseline at times `t`, counted as in `layer.baseline`. NaN for a type without a band."""
        u = type_index(self.type_names, target)
        if self._curves is None or not self._curves[1].baselines[u].any():
            return _no_band(t)
        coordinates, found = self._curves
        times, basis = time_grid(t, found.x), coordinates.basis
        functions = basis.baselines(times, times + (basis.origin or 0.0)) @ coordinates.to_baseline
        return _bounds(functions, coordinates.split(found.x)[0][u], found.baselines[u], self.level)

    def __repr__(self) -> str:
        tested, bounded = int(self.p_values.isfinite().sum()), int(self.lower.isfinite().sum())
        summary = (
            f"Significant edges: {int(self.significant.sum()):,} of the {tested:,} tested, at a false-discovery rate "
            f"of {100 * self.false_discovery_rate:g}%. With a {100 * self.level:g}% interval: {bounded:,}."
        )
        return "\n".join([summary] * bool(tested) + self.notes)


@torch.no_grad()
def uncertainty(
    result: FitResult, *, level: float = 0.95, false_discovery_rate: float = 0.05, max_work: float = 5e10
) -> Uncertainty:
    """Intervals, bands and edge tests for what `fit` returned, given its basis and link.

    They come from the likelihood's curvature without the prior. An edge with too few events for that gets no interval,
    and a test for excitation only. `max_work` bounds the events times the square of a target's parameters; the default
    takes some seconds.
    """
    if not hasattr(result, "trials"):
        raise InputError(f"Can't take the uncertainty of a {type(result).__name__}. Pass the result of fit(events).")
    for name, value in ("level", level), ("false_discovery_rate", false_discovery_rate):
        check_share(value, name)
    check_positive(max_work, "max_work")
    names = list(result.model.type_names)
    if not result.converged:
        why = "the likelihood has no maximum (give a penalty)" if result.unbounded else "the fit did not converge"
        blanks = torch.full((4, len(names), len(names)), math.nan, dtype=torch.float64, device="cpu")
        notes = [f"No intervals or tests: {why}."]
        return Uncertainty(names, level, false_discovery_rate, blanks[0], blanks[1], blanks[2], blanks[3], notes)

    objective, x = unpenalised(result, max_work)
    coordinates, found = objective.design.coordinates, curvature_estimates.estimate(objective, x, max_work)
    estimated, fitted = found.depths > 0, coordinates.split(objective.free)[1].any(-1)
    p_values = torch.special.gammaincc(found.depths.to(x.dtype) / 2, found.statistics / 2).where(estimated, math.nan)
    notes = _missing_intervals(names, found, fitted)
    if estimated.any() and is_too_slow(slowest := coordinates.basis.rates[0], result.events):
        lower = upper = torch.full_like(p_values, math.nan, device="cpu")
        found.baselines.zero_()
        notes.append(
            "No intervals on integrals or bands on baselines: the slowest time scale, "
            f"{duration(1 / float(slowest), result.model.time_unit)}, is too long for the time observed."
        )
    else:
        lower, upper = (bound.where(estimated, math.nan).cpu() for bound in _integral_bounds(coordinates, found, level))

    thin = fitted & ~estimated & ~found.refused[curvature_estimates.CLIPPED][:, None]
    if thin.any():
        edges = counted(int(thin.sum()), "edge")
        if (statistics := excess_statistics(objective, x, thin)) is None:
            notes.append(f"No tests for {edges} without a band: there are too many pairs of events.")
        else:
            p_values = torch.where(thin, (statistics / 2).sqrt().erfc(), p_values)
            notes.append(f"The tests of {edges} without a band look for excitation only, and are cautious.")
    if not fitted.any():
        notes.append("No edge was fitted, so there is none to test.")
    p_values = p_values.cpu()
    q_values, curves, tick = _q_values(p_values), (objective.design.at_events, found), result.chosen.get("tick", 0.0)
    return Uncertainty(names, level, false_discovery_rate, lower, upper, p_values, q_values, notes, curves, tick)


def _missing_intervals(names: list[str], found: Estimates, fitted: Tensor) -> list[str]:
    notes, unexplained = [], fitted & (found.depths == 0)
    for reason, targets in found.refused.items():
        if refused := [names[u] for u in targets.nonzero()[:, 0].tolist()]:
            what = "intervals, bands or tests" if reason == curvature_estimates.CLIPPED else "intervals or bands"
            where = "" if targets.all() else f" for the target{'s' * (len(refused) > 1)} {listed(refused)}"
            notes.append(f"No {what}{where}: {reason}.")
            unexplained &= ~targets[:, None]
    if unexplained.any():
        notes.append(
            f"No interval or band for {counted(int(unexplained.sum()), 'edge')} on which fewer than "
            f"{curvature_estimates.EVENTS_IN_REACH} events of the target closely follow the source."
        )
    return notes


def _integral_bounds(coordinates: Coordinates, found: Estimates, level: float) -> tuple[Tensor, Tensor]:
    """`[d, source]` each. Like a count, an integral is less certain on one side: this follows the likelihood ratio."""
    areas, quantile = curvature_estimates.kernel_areas(coordinates), NormalDist().inv_cdf((1 + level) / 2)
    errors = (found.kernels @ areas @ areas).clamp_min(0).sqrt() if found.depths.any() else found.skews
    centres = coordinates.split(found.x)[1] @ areas + errors * (found.skews * quantile / 3).clamp(-0.5, 0.5) * quantile
    return centres - quantile * errors, centres + quantile * errors


def _bounds(functions: Tensor, weights: Tensor, covariance: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """`[n]` each, for `n` linear `functions`, `[n, K]`, of `weights`, `[K]`, with this `covariance`."""
    variances = torch.linalg.vecdot(functions @ covariance, functions)
    centres, margins = weights @ functions.T, NormalDist().inv_cdf((1 + level) / 2) * variances.clamp_min(0).sqrt()
    return (centres - margins).cpu(), (centres + margins).cpu()


def _no_band(t: Any) -> tuple[Tensor, Tensor]:
    times = time_grid(t, torch.zeros(0, dtype=torch.float64, device="cpu"))
    return torch.full_like(times, math.nan), torch.full_like(times, math.nan)


def _q_values(p_values: Tensor) -> Tensor:
    tested = p_values.isfinite()
    falling, order = p_values[tested].sort(descending=True)
    ranks = torch.arange(len(falling), 0, -1, device=falling.device)
    adjusted = torch.empty_like(falling).index_copy_(0, order, (falling * len(falling) / ranks).cummin(0).values)
    return p_values.masked_scatter(tested, adjusted)
