"""The default: one wide model, narrowed to what its evidence supports."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.outages import find_outages
from memip_torch.estimation.scales import FINEST_RATIO, arithmetic, geometric, respaced
from memip_torch.estimation.selection.evidence import WORK, learn, round_work
from memip_torch.estimation.selection.final import is_nearly_linear
from memip_torch.estimation.selection.rule import MARGIN, SLIGHT, lead, walk
from memip_torch.estimation.selection.wide import (
    baseline_rates,
    given_features,
    most_rates,
    rival_features,
    shifted,
    spread,
    widest_rates,
    with_rates,
)
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.trials import Trials
from memip_torch.model.features.profile import Rhythm
from memip_torch.model.links import link_class
from memip_torch.model.links.exp import Exp
from memip_torch.model.links.softplus import Softplus

# The softplus's scales, as shares of a typical intensity. The sharpest stands in for the clip, whose corner a sample
# of moments can't follow. The middle one is the easiest for Newton's method, and so comes first. The soft ones also
# curve upwards, so that effects begin to multiply.
SHARP, MIDDLE, SOFT = 0.04, 0.3, (1.0, 3.0, 10.0)
_ROUGH = 2.0  # the wide model is only a guide to the narrow one, and may stop sooner
_COARSE = 2.0  # a ratio between rates, above which it is worth spreading them again
_MOSTLY = 0.7  # of its rates: a wide model that keeps more is not worth building again
_MUCH_PER_EVENT = 0.003  # nats
_CLOSEST, _FEW_TYPES = 1.35, 8  # the ratio of rates that draws a bump, and the types up to which trying it is cheap
_NUDGE = 1.1  # of the softplus's scale, to find the likelihood's slope in it
_FLAT_PER_EVENT = 5e-4  # nats for each e-fold of the scale: a gentler slope is not worth another fit
_PAPER_ORDER = 5  # for spacing="paper" with no order
_MOST_SHIFTS = 8


def wide_candidate(problem: Problem, rhythm: Rhythm | None, most: int | None = None) -> Candidate:
    settings, rates = problem.settings, widest_rates(problem, most)
    kind = Exp if settings.link is None and settings.interactions else link_class(settings.link or Softplus.name)
    kind = Softplus if kind.is_linear or settings.objective == "relaxed" else kind
    further = [*rival_features(problem, rhythm), *given_features(problem, rates)]
    description = problem.describe(rates, baseline_rates(problem, rates), problem.link(kind), further)
    softness = MIDDLE if kind is Softplus and settings.link_scale is None else None
    return Candidate(
        description, sampled=True, orthonormal=False, prior_name="learned", penalty=None, softness=softness
    )


class ByEvidence:
    def __init__(self, problem: Problem, trials: Trials) -> None:
        self.problem, self.trials, self.settings = problem, trials, problem.settings
        self._much = 2 * MARGIN + _MUCH_PER_EVENT * problem.size
        self._work_left = WORK * self.settings.effort  # once the kept models have spent it, no more are tried
        self._must_clip = self.settings.link == "relu" or self.settings.objective == "relaxed"

    def fit(
        self, stage: str, candidate: Candidate, near: Solution | None = None, roughness: float = 1.0
    ) -> Steps[Solution]:
        work = partial(learn, self.problem, self.trials, candidate, near, roughness=roughness)
        return self._counted((yield from self.trials.run(self.problem, stage, work)))

    def challenge(self, stage: str, best: Solution, candidate: Candidate, margin: float) -> Steps[Solution]:
        assert best.learning is not None
        work = partial(learn, self.problem, self.trials, candidate, best, to_beat=best.learning.evidence + margin)
        found = yield from self.trials.challenge(self.problem, stage, work, lambda new: lead(new, best) > margin)
        return best if found is None else self._counted(found)

    def select(self, wide: Candidate) -> Steps[Solution]:
        roughness = 1.0 if self.settings.interactions else _ROUGH  # with interactions, it is not narrowed
        best = yield from self.outages((yield from self.fit("wide", wide, roughness=roughness)))
        best = yield from self.narrow(best)
        return (yield from self.link(best))

    def outages(self, best: Solution) -> Steps[Solution]:
        """Silences that stand out are tried as gaps. Each costs what it takes to say after which event it comes."""
        description = best.candidate.description
        found = find_outages(self.problem.train, description.rhythm) if self.settings.weighs("outages") else None
        if found is None:
            return best
        description = replace(description, recording=replace(description.recording, outages=found))
        price = MARGIN + len(found) * math.log(self.problem.size)

        def wins(new: Solution) -> bool:  # validation events can't speak for an outage among the training events
            return bool(self.settings.outages) or lead(*(replace(x, score=-math.inf) for x in (new, best))) > price

        work = partial(
            learn, self.problem, self.trials, replace(best.candidate, description=description), None, roughness=_ROUGH
        )
        return (yield from self.trials.challenge(self.problem, "outages", work, wins)) or best

    def narrow(self, wide: Solution) -> Steps[Solution]:
        """Leave out what was dropped, and spend the rates on the time scales that are in use."""
        settings, candidate, learning = self.settings, wide.candidate, wide.learning
        assert learning is not None
        rates, used = candidate.description.rates, candidate.rates
        searching = not settings.fixes_rates and settings.alpha is None
        if searching and (settings.order or settings.spacing == "paper" or settings.max_order < 3):
            return (yield from self._given_shape(wide))
        most = most_rates(self.problem)
        kept = finer = rates if settings.fixes_rates else self.problem.tensor(used)
        if (settings.interactions or self._work_left < 0) and len(used) <= most and not self._must_clip:
            return wide
        if searching and used and (rates[1] / rates[0] > _COARSE or len(used) > most):
            assert learning.rate_strengths is not None
            assert candidate.used is not None
            strengths, evenly = (learning.rate_strengths * candidate.used).tolist(), settings.spacing == "geometric"
            finer = self.problem.tensor(respaced(rates.tolist(), strengths, self.problem.scales, most, evenly))
        narrow = self._narrowed(wide, finer)
        if not used or len(used) > most or narrow.orthonormal or self._must_clip:
            return (yield from self.fit("narrow", narrow, wide))
        # Its factors are tuned anew and its link may be sharper, so it may trail a little and still be no worse.
        if finer is not kept or narrow.softness != candidate.softness:
            found = yield from self.challenge("narrow", wide, narrow, -2 * MARGIN)
            if found is not wide:
                gains = searching and lead(replace(found, score=-math.inf), replace(wide, score=-math.inf)) > self._much
                return (yield from self._closer(found, most)) if gains else found
        if len(kept) > _MOSTLY * len(rates) and not learning.dropped:
            return wide
        return (yield from self.fit("narrow", replace(self._narrowed(wide, kept), softness=candidate.softness), wide))

    def _closer(self, best: Solution, most: int) -> Steps[Solution]:
        """Closer rates have gained much, as they do for a kernel with a bump. Try them all as close as they can be."""
        centre, reach = _centre(best), _CLOSEST ** ((most - 1) / 2)
        rates = geometric(centre / reach, centre * reach, most)
        if not self.problem.scales.admit(rates) or self.problem.train.num_types > _FEW_TYPES:
            return best
        return (yield from self.challenge("closer", best, self._narrowed(best, self.problem.tensor(rates)), SLIGHT))

    def link(self, best: Solution) -> Steps[Solution]:
        """Where `z` goes below zero, find how soft the corner should be."""
        if best.candidate.softness != MIDDLE or self._must_clip or self._work_left < 0:
            return best
        slope = self._slope_in_scale(best)
        if slope < 0:
            return (yield from self.challenge("link", best, replace(best.candidate, softness=SHARP), SLIGHT))
        for softness in SOFT if slope > 0 else ():
            before = best
            best = yield from self.challenge("link", best, replace(best.candidate, softness=softness), SLIGHT)
            if best is before or softness == SOFT[-1] or self._work_left < 0 or self._slope_in_scale(best) <= 0:
                break
        return best

    def _slope_in_scale(self, best: Solution) -> float:
        """Nats for each e-fold of the softplus's scale, or 0 if few. At the optimum it is that of the best fit too."""
        assert best.learning is not None
        link, everyone = best.candidate.description.link, torch.ones_like(best.converged)
        losses = []
        for factor in 1 / _NUDGE, _NUDGE:
            nudged = replace(best.candidate.description, link=replace(link, scale=factor * link.scale))
            objective = self.problem.objective(replace(best.candidate, description=nudged), best.learning.centred)
            losses.append(float(objective(best.x, everyone).value.sum()))
        slope = (losses[0] - losses[1]) / (2 * math.log(_NUDGE))
        return slope if abs(slope) > MARGIN + _FLAT_PER_EVENT * self.problem.size else 0.0

    def _counted(self, solution: Solution) -> Solution:
        self._work_left -= 0 if solution.learning is None else solution.learning.rounds * round_work(solution.x)
        return solution

    def _narrowed(self, wide: Solution, rates: torch.Tensor) -> Candidate:
        settings, candidate = self.settings, wide.candidate
        assert wide.learning is not None
        if candidate.softness and (self._must_clip or is_nearly_linear(self.problem, wide.learning.negative, 10)):
            candidate = replace(candidate, softness=SHARP)
        if settings.prior == "ridge" and settings.penalty is None:
            candidate = replace(candidate, prior_name="ridge", orthonormal=True)
        return replace(candidate, description=with_rates(candidate.description, rates, wide.learning.dropped))

    def _given_shape(self, wide: Solution) -> Steps[Solution]:
        """The order or the spacing is given: centre such rates where the wide model is strongest, and move them."""
        settings, scales, centre = self.settings, self.problem.scales, _centre(wide)
        order = settings.order or min(settings.max_order, _PAPER_ORDER)
        low, high = min(wide.candidate.rates, default=centre), max(wide.candidate.rates, default=centre)
        reach = max((high / low) ** (0.5 * (order - 1) / order), FINEST_RATIO ** ((order - 1) / 2))
        first = (
            arithmetic(2 * centre / (order + 1), order)
            if settings.spacing == "paper"
            else geometric(centre / reach, centre * reach, order)
        )
        best = yield from self.fit("narrow", self._narrowed(wide, self.problem.tensor(first)), wide)
        moves = [partial(shifted, scales, factor) for factor in ((3.0, 1.6, 1.2) if order == 1 else (2.0,))]
        if order > 1 and settings.spacing != "paper":
            moves = [*moves, partial(spread, scales), *moves]
        for move in moves:
            best = yield from walk(best, move, partial(self.challenge, "time scale"), _MOST_SHIFTS)
        return best


def _centre(solution: Solution) -> float:
    """The geometric mean of the rates, by the strength of the kernels at each."""
    assert solution.learning is not None
    assert solution.learning.rate_strengths is not None
    shares = solution.learning.rate_strengths + 1e-9
    return float((shares @ solution.candidate.description.rates.log() / shares.sum()).exp())
