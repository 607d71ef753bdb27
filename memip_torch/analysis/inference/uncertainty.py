"""How sure the answers are: intervals on integrals, bands on curves, and a test for each edge."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from memip_torch._checks import check_positive, check_share
from memip_torch._text import counted, duration, listed, type_index
from memip_torch.analysis.inference import curvature_estimates
from memip_torch.analysis.inference.bands import (
    Bands,
    CovariateEffects,
    FitBands,
    covariate_effects,
    integral_bounds,
    no_band,
)
from memip_torch.analysis.inference.bases import fitted_rates, is_too_slow, tested_rates
from memip_torch.analysis.inference.correlograms import Correlograms
from memip_torch.analysis.inference.curvature_estimates import CLIPPED
from memip_torch.analysis.inference.excess import excess_p_values
from memip_torch.analysis.inference.quick import double_counting, quick_p_values
from memip_torch.analysis.inference.readings import Reading, readings
from memip_torch.analysis.inference.unpenalised import Unpenalised, described, problem_of, unpenalised
from memip_torch.errors import InputError
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.result import FitResult
from memip_torch.model.features.excitation import ScreenedExcitation

# A shared cause is suspected where, among so many pairs, this share is significant and that share of those excite.
_FEWEST_PAIRS, _MOST, _ALIKE = 6, 0.5, 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """What the data alone say. Matrices are `[target, source]`, with NaN where a figure would mislead; `notes` say why.

    Intervals and bands hold with probability `level`, each on its own. They leave the kernels' prior out, so they are
    not centred on the fit, which the prior has shrunk. Both are widened, if need be, to hold the fit. Where the data
    can't tell slow influence from a drift, they span both readings, and `p_values` are the larger.

    Attributes:
        lower: the lower ends of the intervals on the net integrals.
        upper: their upper ends.
        p_values: against "the kernel is zero", or with `max_lag` "nothing in it is quicker than that".
        q_values: Benjamini and Hochberg's: the lowest false-discovery rate at which the edge is significant.
        covariates: the covariates' effects, with their intervals and tests, if the model has any.
        doubled: with `max_lag`: the pairs that peak on both sides of lag 0, and so have no test.
    """

    type_names: list[str]
    level: float
    false_discovery_rate: float
    lower: Tensor
    upper: Tensor
    p_values: Tensor
    q_values: Tensor
    notes: list[str]
    covariates: CovariateEffects | None = None
    max_lag: float | None = None
    _bands: FitBands | None = None
    _steady_q_values: Tensor | None = None  # the same if the baseline did not drift; None if that was not in question
    doubled: Tensor | None = None

    @property
    def significant(self) -> Tensor:
        """`[target, source]` bool: the edges that stand even if the baseline drifted.

        At most `false_discovery_rate` of them are expected to be absent.
        """
        return self.q_values <= self.false_discovery_rate

    @property
    def undecided(self) -> Tensor:
        """`[target, source]` bool: the edges that stand only if the baseline did not drift. None is `significant`."""
        steady = self.q_values if self._steady_q_values is None else self._steady_q_values
        return (steady <= self.false_discovery_rate) & ~self.significant

    def kernel_band(self, target: int | str, source: int | str, t: Any) -> tuple[Tensor, Tensor]:
        """The lower and upper heights at lags `t`. NaN for an edge without a band, and at lags too short to resolve."""
        u, v = type_index(self.type_names, target), type_index(self.type_names, source)
        return no_band(t) if self._bands is None else self._bands.kernel(u, v, t)

    def baseline_band(self, target: int | str, t: Any) -> tuple[Tensor, Tensor]:
        """The lower and upper baseline at times `t`, counted as in `layer.baseline`. NaN for a type without a band."""
        u = type_index(self.type_names, target)
        return no_band(t) if self._bands is None else self._bands.baseline(u, t)

    def __repr__(self) -> str:
        tested, bounded = int(self.p_values.isfinite().sum()), int(self.lower.isfinite().sum())
        summary = (
            f"Significant edges: {int(self.significant.sum()):,} of the {tested:,} tested, at a false-discovery rate "
            f"of {100 * self.false_discovery_rate:g}%. With a {100 * self.level:g}% interval: {bounded:,}."
        )
        return "\n".join([summary] * bool(tested) + self.notes)


@torch.no_grad()
def uncertainty(
    result: FitResult,
    *,
    level: float = 0.95,
    false_discovery_rate: float = 0.05,
    max_work: float = 5e10,
    max_lag: float | None = None,
) -> Uncertainty:
    """Intervals, bands and edge tests for what `fit` returned, given its link.

    They come from the likelihood's curvature without the kernels' prior. An edge with too few events for that gets no
    interval, and a test for excitation only. Tied counts that vary more than Poisson's widen the intervals and weaken
    the tests.

    Args:
        result: of `fit(events)`.
        level: the probability with which each interval or band holds the truth.
        false_discovery_rate: the share of the significant edges that may be absent, on average.
        max_work: a bound on the events times the square of a target's parameters. The default takes some seconds.
        max_lag: test only for effects that peak within this lag, in the events' unit, and allow for slower ones, such
            as a drive that the types share. Intervals and bands are still those of the whole kernels.

    Returns:
        An `Uncertainty`, whose matrices are `[target, source]`.
    """
    if not hasattr(result, "trials"):
        raise InputError(f"Can't take the uncertainty of a {type(result).__name__}. Pass the result of fit(events).")
    for name, value in ("level", level), ("false_discovery_rate", false_discovery_rate):
        check_share(value, name)
    check_positive(max_work, "max_work")
    if max_lag is not None:
        check_positive(max_lag, "max_lag")
    layer = result.model
    names = list(result.model.type_names)
    if not result.converged:
        why = "the likelihood has no maximum (give a penalty)" if result.unbounded else "the fit did not converge"
        lower, upper, p, q = torch.full((4, len(names), len(names)), math.nan, dtype=torch.float64, device="cpu")
        notes = [f"No intervals or tests: {why}."]
        return Uncertainty(names, level, false_discovery_rate, lower, upper, p, q, notes, max_lag=max_lag)

    problem = problem_of(result)
    rates = tested_rates(result._solution, problem, max_work)
    correlograms = None if max_lag is None else Correlograms.of(result.events, max_lag, max_work)
    own, *others = everyone = readings(result._solution, problem, rates, max_work)
    notes = _missing_intervals(names, own)
    integrals = (layer.X[:, 1:] / layer.rates).sum(-1).to(own.found.x)
    if (delays := layer.delays) is not None:
        integrals += layer.feature_weights[delays.name].sum(-1).to(integrals)
    lower, upper = _bounds(everyone, level, integrals, notes)
    bands = FitBands(layer, [Bands.of(reading.model, reading.found, level) for reading in everyone])

    doubled = steady_q_values = None
    if correlograms is None:
        p_values = _edge_tests(own, notes).cpu()
        left_out = _screened_out(problem, own.model, notes)
        for drifting in others:
            steady_q_values = _q_values(p_values, left_out)
            p_values = p_values.maximum(_edge_tests(drifting, []).cpu().nan_to_num(1.0))
        q_values = _q_values(p_values, left_out)
        notes += _beside_drift(everyone)
        notes += _shared_cause(q_values <= false_discovery_rate, p_values.isfinite(), integrals.cpu())
    else:
        occurs = correlograms.totals > 0
        mask = problem.settings.mask
        wanted = occurs[:, None] & occurs & (True if mask is None else mask)
        p_values = quick_p_values(correlograms, wanted).cpu()
        doubled = wanted.cpu() & p_values.isnan()
        notes += double_counting(doubled, names)
        q_values = _q_values(p_values)
    covariates = covariate_effects(everyone[-1].model, everyone[-1].found, level, own.model)
    figures = lower, upper, p_values, q_values, notes, covariates
    return Uncertainty(names, level, false_discovery_rate, *figures, max_lag, bands, steady_q_values, doubled)


def _bounds(everyone: list[Reading], level: float, integrals: Tensor, notes: list[str]) -> tuple[Tensor, Tensor]:
    """The intervals on the net integrals, which span all the readings. It adds to the `notes`."""
    own, *others = everyone
    lower, upper = integral_bounds(own.model, own.found, level, integrals)
    for drifting in others:  # where it has no figure, the drift may be all there is
        low, high = integral_bounds(drifting.model, drifting.found, level, integrals)
        lower = lower.minimum(low.nan_to_num(0.0))
        upper = upper.maximum(high.nan_to_num(0.0))
    slowest = fitted_rates(own.solution, own.problem)[0]
    if own.found.estimated.any() and own.problem.settings.fixes_rates and is_too_slow(slowest, own.problem.train):
        own.found.others.zero_()
        notes.append(
            "No intervals on integrals or bands on baselines: the slowest time scale, "
            f"{duration(1 / slowest, own.problem.train.time_unit)}, is too long for the time observed."
        )
        return torch.full_like(lower, math.nan), torch.full_like(upper, math.nan)
    return lower, upper


def _edge_tests(reading: Reading, notes: list[str]) -> Tensor:
    """`[d, source]`: the p-values. It adds to the `notes`."""
    solution, problem, found = reading.solution, reading.problem, reading.found
    p_values = found.p_values
    if not reading.fitted_edges.any():
        notes.append("No edge was fitted, so there is none to test.")
    if (thin := reading.fitted_edges & ~found.estimated.any(-1) & ~found.refused[CLIPPED][:, None]).any():
        edges = counted(int(thin.sum()), "edge")
        rates = fitted_rates(solution, problem)
        description = described(solution, problem, rates, all_rivals=False, smooth=solution.learning is not None)
        as_fitted = unpenalised(solution, problem, description)
        if (excess := excess_p_values(as_fitted, thin)) is None:
            notes.append(f"No tests for {edges} without a band: there are too many pairs of events.")
        else:
            p_values = torch.where(thin, excess, p_values)
            notes.append(f"The tests of {edges} without a band look for excitation only, and are cautious.")
    return reading.model.by_source(p_values, math.nan)


def _beside_drift(everyone: list[Reading]) -> list[str]:
    own, *others = everyone
    unit = own.problem.train.time_unit
    for drifting in others:
        return [
            "The rate rises and falls, and the data can't tell influence that is slower than about "
            f"{duration(1 / float(drifting.model.rates[0]), unit)} from a drift in the outside rate. The model takes "
            "it for influence. An edge that stands only then is undecided, and intervals span both readings. "
            "drift=False and drift=True take a side."
        ]
    slowest = float(own.found.slowest.max())
    if own.solution.candidate.order and slowest > fitted_rates(own.solution, own.problem)[0]:
        return [
            f"The data can't tell influence that is slower than about {duration(1 / slowest, unit)} from a drift in "
            "the baseline, so the tests leave it out. drift=False takes it all for influence."
        ]
    return []


def _screened_out(problem: Problem, model: Unpenalised, notes: list[str]) -> int:
    """How many edges the fit looked at and left out. The others were picked for looking strong, so these count too."""
    if not isinstance(kernels := model.kernels.feature, ScreenedExcitation):
        return 0
    left_out = ~model.by_source(kernels.listens, False)
    mask = problem.settings.mask
    if count := int((left_out if mask is None else left_out & mask).sum()):
        notes.append(
            f"Screening left out {counted(count, 'edge')}, which count as not significant in the false-discovery rate."
        )
    return count


def _shared_cause(significant: Tensor, tested: Tensor, integrals: Tensor) -> list[str]:
    """A cause that the fit does not know makes every type seem to excite every other."""
    pairs = tested.clone().fill_diagonal_(False)
    count = int(pairs.sum())
    found = significant & pairs
    if count < _FEWEST_PAIRS or found.sum() <= _MOST * count or (integrals[found] > 0).sum() < _ALIKE * found.sum():
        return []
    return [
        f"{int(found.sum()):,} of the {count:,} pairs of different types are significant, and nearly all excite. A "
        "shared cause that is not in the data looks just like that. If you can measure one, add it as a covariate; "
        "if real influence is quicker than it, give max_lag to test only that."
    ]


def _missing_intervals(names: list[str], reading: Reading) -> list[str]:
    notes, found = [], reading.found
    unexplained = reading.fitted_edges & ~found.estimated.any(-1)
    for reason, targets in found.refused.items():
        if refused := [names[u] for u in targets.nonzero()[:, 0].tolist()]:
            what = "intervals, bands or tests" if reason == CLIPPED else "intervals or bands"
            where = "" if targets.all() else f" for the target{'s' * (len(refused) > 1)} {listed(refused)}"
            notes.append(f"No {what}{where}: {reason}.")
            unexplained &= ~targets[:, None]
    if unexplained.any():
        notes.append(
            f"No interval or band for {counted(int(unexplained.sum()), 'edge')} on which fewer than "
            f"{curvature_estimates.EVENTS_IN_REACH} events of the target closely follow the source."
        )
    return notes


def _q_values(p_values: Tensor, untested: int = 0) -> Tensor:
    """Benjamini and Hochberg's, where so many `untested` edges count as if their p-values were 1."""
    tested = p_values.isfinite()
    falling, order = p_values[tested].sort(descending=True)
    ranks = torch.arange(len(falling), 0, -1, device=falling.device)
    adjusted = (falling * (len(falling) + untested) / ranks).cummin(0).values.clamp_max(1)
    return p_values.masked_scatter(tested, torch.empty_like(falling).index_copy_(0, order, adjusted))
