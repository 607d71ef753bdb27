"""The default: one wide model, whose rates then move to where its kernels need them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.outages import find_outages
from memip_torch.estimation.scales import Rates, centred_on, gathered
from memip_torch.estimation.selection.evidence import learn
from memip_torch.estimation.selection.rule import MARGIN, SLIGHT, lead, walk
from memip_torch.estimation.selection.wide import most_rates, narrowed, shifted, spread
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.trials import Trial, Trials
from memip_torch.model.features.delays import Delays

# Of the events: where kernels add and take away so many by weights that cancel, they are drawing a bump. Sums of
# exponentials and power laws stay below a twentieth.
_CANCELLING = 0.1
_WORTH_ANOTHER = 0.005  # nats for each event that closer rates have to gain for closer ones still to be tried
_PAPER_ORDER = 5  # for spacing="paper" with no order
_MOST_MOVES = 8  # of the rates, in one direction
_STRIDE, _LONE_STRIDE = 2.0, 2.5  # the factor of such a move, of several rates and of a single one
_PARABOLAS = 2  # by which a single rate is then placed, to within a few percent


class ByEvidence:
    def __init__(self, problem: Problem, trials: Trials) -> None:
        self.problem, self.trials, self.settings = problem, trials, problem.settings

    def fit(
        self, stage: str, candidate: Candidate, near: Solution | None = None, rough: bool = False
    ) -> Steps[Solution]:
        return self.trials.run(
            self.problem, stage, partial(learn, self.problem, self.trials, candidate, near, rough=rough)
        )

    def challenge(self, stage: str, best: Solution, candidate: Candidate, margin: float) -> Steps[Solution]:
        assert best.learning is not None
        to_beat = best.learning.evidence if self.problem.validation is None else -math.inf
        work = partial(learn, self.problem, self.trials, candidate, best, to_beat=to_beat)
        found = yield from self.trials.challenge(self.problem, stage, work, lambda new: lead(new, best) > margin)
        return found or best

    def select(self, wide: Candidate) -> Steps[Solution]:
        settings = self.settings
        has_form = settings.order or settings.spacing == "paper" or len(wide.rates) > most_rates(self.problem)
        is_guide = bool(has_form) and settings.alpha is None and settings.rates is None
        is_open = settings.outages is None and settings.weighs("outages")
        silences = find_outages(self.problem.train, wide.description.rhythm) if is_open else None
        # A single rate needs only a rough guide, unless that has to judge the outages too.
        best = yield from self.fit("wide", wide, rough=is_guide and settings.order == 1 and silences is None)
        if silences is not None:
            best = yield from self._with_outages(best, silences)
        if is_guide:
            return (yield from self._of_given_form(best))
        draws_bumps = settings.interactions or best.candidate.description.find(Delays) is not None
        if settings.leaves_rates_free and not draws_bumps:
            best = yield from self._with_closer_rates(best)
        if settings.prior == "ridge" and settings.penalty is None:
            best = yield from self.fit("ridge", narrowed(self.problem, best), best)
        return best

    def _with_outages(self, best: Solution, silences: Tensor) -> Steps[Solution]:
        """Silences that stand out are tried as gaps. Each costs what it takes to say after which event it comes."""
        description = best.candidate.description
        description = replace(description, recording=replace(description.recording, outages=silences))
        price = MARGIN + len(silences) * math.log(self.problem.size)

        def wins(new: Solution) -> bool:  # validation events can't speak for an outage among the training events
            return lead(replace(new, score=-math.inf), replace(best, score=-math.inf)) > price

        work = partial(learn, self.problem, self.trials, replace(best.candidate, description=description), best)
        return (yield from self.trials.challenge(self.problem, "outages", work, wins)) or best

    def _with_closer_rates(self, best: Solution) -> Steps[Solution]:
        """A bump is as wide as its rates are apart. So while kernels draw bumps, the rates gather around those.

        That gains a hundredth of a nat for each event where the kernels are smooth bumps.
        """
        for _ in range(_MOST_MOVES):
            if _cancelled_events(self.problem, best) < _CANCELLING * self.problem.size:
                break
            rates = self._gathered(best)
            before = best
            best = yield from self.challenge("closer rates", best, narrowed(self.problem, best, rates), SLIGHT)
            if lead(best, before) < _WORTH_ANOTHER * (self.problem.validation_size or self.problem.size):
                break
        return best

    def _gathered(self, best: Solution) -> Rates:
        rates, support, scales = best.candidate.description.rates, best.support, self.problem.scales
        strengths = support.strengths if self.settings.spacing is None else 0 * support.strengths + 1
        return gathered(rates, strengths, support.used, scales, most_rates(self.problem))

    def _of_given_form(self, wide: Solution) -> Steps[Solution]:
        """The order or the spacing is given: centre such rates where the wide model is strongest, and move them."""
        settings, scales = self.settings, self.problem.scales
        order = settings.order or min(settings.max_order, _PAPER_ORDER)
        first = centred_on(wide.candidate.description.rates, wide.support.strengths, order, settings.spacing)
        best = yield from self.fit("narrow", narrowed(self.problem, wide, first), wide)
        moves = [partial(shifted, scales, _LONE_STRIDE if order == 1 else _STRIDE)]
        if order > 1 and settings.spacing != "paper":
            moves = [*moves, partial(spread, scales), *moves]
        for move in moves:
            best = yield from walk(best, move, partial(self.challenge, "time scale"), _MOST_MOVES)
        for _ in range(_PARABOLAS if order == 1 else 0):
            folds = _to_peak(best, [trial for trial in self.trials.finished if trial.settings["order"] == 1])
            if (candidate := shifted(scales, math.exp(abs(folds)), best.candidate, 1 if folds > 0 else -1)) is None:
                break
            best = yield from self.challenge("time scale", best, candidate, SLIGHT)
        return best


def _to_peak(best: Solution, tried: list[Trial]) -> float:
    """E-folds from the best single rate to the top of a parabola through the three nearest scores, or else 0."""
    scores = {math.log(t.settings["rates"][0] / best.candidate.rates[0]): t.score for t in tried if t.score is not None}
    if len(scores) < 3:
        return 0.0
    low, middle, high = sorted(sorted(scores, key=abs)[:3])
    rise = (scores[middle] - scores[low]) / (middle - low)
    bend = ((scores[high] - scores[middle]) / (high - middle) - rise) / (high - low)
    return min(max((low + middle - rise / bend) / 2, low), high) if bend < 0 else 0.0


def _cancelled_events(problem: Problem, solution: Solution) -> float:
    """How many events the kernels' positive weights add only for their negative ones to take them away."""
    candidate = solution.candidate
    if len(solution.support.used) < 2:
        return 0.0
    areas = problem.coordinates(candidate).weights(solution.x)[-1] / candidate.description.rates
    cancelled = (areas.abs().sum(2) - areas.sum(2).abs()) / 2
    per_unit = problem.mean_rates / candidate.description.link.unit(problem.mean_rates)
    sources = candidate.description.features[-1].sources(areas)
    return float((cancelled * problem.counts[sources] * per_unit[:, None]).sum())
