"""The rates of the kernels that are tested. They need not be those of the fit."""

from __future__ import annotations

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import MEMORIES_PER_TYPE, Rates, covering
from memip_torch.estimation.selection.wide import widest_rates
from memip_torch.events import Events

_WIDENED_ORDER = 4  # beyond it a basis bends enough at short lags as it is
_WIDENING = 2.0
_COARSE_RATIO = 3.0  # between neighbouring rates that still draw any exponential between them to about 1%
_BLIND_RATIO, _BLIND_ORDER = 6.0, 4  # of the basis for a fit that kept no kernel, and so shows no time scale
_BESIDE_DRIFT = 2000.0  # memories in the time observed: a rate that no drift can mimic, so that each edge gets a test
_AMPLE_EVENTS = 200  # for each weight of the kernels: with so many, spare rates cost the tests little power
_PASSES = 10  # over the events, each with the work of one Hessian, that the tests take
_LARGEST_SIZE = 2000  # coordinates of one target


def fitted_rates(solution: Solution, problem: Problem) -> Rates:
    """Those that the fit uses, rising; if it uses none, a few over all that it could have used."""
    if used := sorted(solution.candidate.rates):
        return tuple(used)
    if problem.settings.fixes_rates:
        return tuple(sorted(widest_rates(problem)))
    return covering(problem.scales.slowest, problem.scales.fastest, _BLIND_RATIO, _BLIND_ORDER)


def tested_rates(solution: Solution, problem: Problem, max_work: float) -> Rates:
    """Rates that the caller gave are taken as right. Those that the fit chose are uncertain too.

    They leave out what the evidence could not prove, so they get a slower exponential, and a few a faster one too.
    """
    rates = fitted_rates(solution, problem)
    events, candidate = problem.train, solution.candidate
    if problem.settings.fixes_rates or not candidate.order:
        return rates
    slower = [rates[0] / _WIDENING] * (not is_too_slow(rates[0] / _WIDENING, events))
    faster = [rates[-1] * _WIDENING] * (len(rates) <= _WIDENED_ORDER and problem.scales.admit([rates[-1] * _WIDENING]))
    wider = (*slower, *rates, *faster)
    if (quick := _BESIDE_DRIFT / float(events.observed_time().sum())) > 2 * wider[-1]:
        return (*wider, min(quick, max(problem.scales.fastest, 2 * wider[-1])))
    rows = sum(f.shape[0] * f.shape[1] for f in candidate.description.features if f.is_influence)
    size = rows * len(wider) // len(candidate.description.rates)
    if problem.size > _AMPLE_EVENTS * events.num_types * size and affordable(events, size, max_work / _PASSES):
        return wider
    coarse = covering(wider[0], wider[-1], _COARSE_RATIO, len(wider))
    return coarse if len(coarse) > 1 else wider


def affordable(events: Events, size: int, max_work: float) -> bool:
    """Whether the Hessians of `size` coordinates for each target can be summed and inverted."""
    return size <= _LARGEST_SIZE and (len(events) + events.num_types * size) * size**2 <= max_work


def is_too_slow(rate: float, events: Events) -> bool:
    """Whether sums with this decay are little more than trends, which correlate by chance as random walks do."""
    return bool(rate * (events.end - events.start).sum() < MEMORIES_PER_TYPE * events.num_types)
