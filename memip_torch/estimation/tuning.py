"""Improve one fit on validation data, a setting at a time, each trial starting from the best so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from memip_torch.estimation import moves
from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.costs import evaluation_cost
from memip_torch.estimation.prior_learning import kernel_evidence, learn_gaussian, with_low_rank_mean
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scoring import clipping, lead
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.trials import Trials

MARGIN = 1.5  # nats of validation log-likelihood that a more complex model has to gain
_HEAVY_CLIPPING = 0.1  # the integral of the negative part of z, in events per event
# Nats per event that the exact or softplus integral has to gain to be searched with, since it costs ten times more.
_WORTH_A_CURVE = 0.005
_EVALUATIONS = 10  # that a trial is expected to take


@dataclass
class Tuner:
    """A `share` is the part of the `allowance` of work within which a trial has to end; early stages get less."""

    problem: Problem
    trials: Trials
    kinds: tuple[str, ...]  # the objectives to choose from, cheapest first
    allowance: float

    def __post_init__(self) -> None:
        self.settings, self.scales = self.problem.settings, self.problem.scales
        self.cut_short, self._began = False, self.trials.work

    def start(self, candidate: Candidate, stage: str, near: Solution | None = None) -> Steps[Solution]:
        return self.trials.start(self.problem, candidate, stage, near)

    def challenge(
        self, best: Solution, candidate: Candidate, stage: str, share: float, margin: float, warm: bool = True
    ) -> Steps[Solution]:
        """The candidate's solution if it can be afforded and scores `margin` nats more than `best`; else `best`."""
        if not self.affords(candidate, share):
            return best
        return (yield from self.trials.challenge(self.problem, best, candidate, stage, margin, warm))

    def affords(self, candidate: Candidate, share: float) -> bool:
        needed = self.trials.work - self._began + _EVALUATIONS * evaluation_cost(self.problem, candidate)
        self.cut_short |= needed > share * self.allowance
        return needed <= share * self.allowance

    def walk(self, best: Solution, move: moves.Move, stage: str, share: float, margin: float = 0.3) -> Steps[Solution]:
        """Move upwards (1) for as long as it helps, or else downwards (-1)."""
        origin = best
        for direction in 1, -1:
            while (candidate := move(best.candidate, direction)) is not None:
                needed = -margin / 2 if candidate.order < best.candidate.order else margin
                before, best = best, (yield from self.challenge(best, candidate, stage, share, needed))
                if best is before:
                    break
            if best is not origin:
                break
        return best

    def simplest_of_the_best(self, contenders: list[Solution]) -> Solution:
        """Among equal orders, the contenders come in order of complexity."""
        best, *others = sorted(contenders, key=lambda contender: contender.candidate.order)
        for contender in others:
            # The contender is the luckiest of dozens of trials, and the claim that anything acts at all is the largest.
            margin = 2 * MARGIN if best.candidate.order == 0 else MARGIN / 2
            best = contender if lead(self.problem, contender, best) > margin else best
        return best

    def everything(self, best: Solution) -> Steps[Solution]:
        """Under a ridge, adjust each setting that is free."""
        settings = self.settings
        best = yield from self.penalty(best, 0.7)
        # The baseline goes first, or the kernels would be bent to make up for it.
        best = yield from self.baseline(best, [moves.slow_baseline(self.problem), *moves.baseline_moves(self.problem)])
        for move in moves.basis_moves(settings, best.candidate, self.scales):
            best = yield from self.walk(best, move, "rates", 0.8, MARGIN / 2 if best.candidate.order > 1 else 0.1)
        best = yield from self.softness(best, 1.2)
        if settings.penalty is None:
            best = yield from self.walk(best, moves.penalty(3.2), "penalty", 0.7)
        return best

    def softness(self, best: Solution, share: float) -> Steps[Solution]:
        if best.candidate.kind != "softplus" or self.settings.link_scale is not None:
            return best
        return (yield from self.walk(best, moves.backwards(moves.softness), "softplus's scale", share))

    def penalty(self, best: Solution, share: float) -> Steps[Solution]:
        if self.settings.penalty is not None:
            return best
        # Kernels larger than the ridge expects ask for a much weaker one.
        large = self.problem.gaussian_prior(best.candidate).evaluate(best.x)[0].sum() > best.x.numel() / 2
        return (yield from self.walk(best, moves.penalty(0.01 if large else 10), "penalty", share))

    def baseline(self, best: Solution, changes: list[moves.Move]) -> Steps[Solution]:
        if self.settings.baseline_rates is None and not self.settings.baseline_is_fixed:
            for move in changes:
                best = yield from self.walk(best, move, "baseline", 0.6, MARGIN)
        return best

    def link(self, best: Solution) -> Steps[Solution]:
        """Try the softplus. Where the relaxed objective is paid much for negative intensities, leave it for good."""
        if best.candidate.kind == "softplus":
            return best
        clipped = clipping(self.problem, best) if best.candidate.kind == "relaxed" and len(self.kinds) > 1 else 0.0
        if clipped > _HEAVY_CLIPPING:
            # Such a fit is a worse start than none.
            candidate = replace(best.candidate, kind=self.kinds[-1], softness=0.3)
            return (yield from self.challenge(best, candidate, "link", 3.0, -math.inf, warm=False))
        margin = max(MARGIN, _WORTH_A_CURVE * self.problem.validation_size)
        mistaken = clipped * self.problem.validation_size > 10 * margin
        if "softplus" in self.kinds:
            candidate = replace(best.candidate, kind="softplus", softness=0.3)
            best = yield from self.challenge(best, candidate, "link", 0.8 if mistaken else 0.5, margin)
        if mistaken and best.candidate.kind == "relaxed":  # else the dearer exact integral waits for `clip`
            best = yield from self.challenge(best, replace(best.candidate, kind="exact"), "objective", 0.8, margin)
        return best

    def prior(self, best: Solution) -> Steps[Solution]:
        """Learn a Gaussian prior. Each round learns from the fit under the best prior so far."""
        if not self.settings.learns_prior:
            return best
        ranks = [rank for rank in (2, 8) if 4 * rank <= self.problem.train.num_types]
        rounds = [(False, 0), (False, 0), (True, 0), *((False, rank) for rank in ranks)]
        start = best
        for number, (heavy_tails, rank) in enumerate(rounds):
            if (number == 1 and best is start) or not self.affords(best.candidate, 1.1 if number else 2):
                continue
            evidence = kernel_evidence(self.problem.objective(best.candidate), best.x)
            prior, name = learn_gaussian(self.problem.gaussian_prior(best.candidate), evidence, heavy_tails), "learned"
            if rank:
                prior, name = with_low_rank_mean(prior, evidence, rank), f"learned, rank {rank}"
            candidate = replace(best.candidate, prior_name=name + ", heavy tails" * heavy_tails, prior=prior)
            before, best = best, (yield from self.trials.challenge(self.problem, best, candidate, "prior", 0.3))
            slight = best.score - before.score < _WORTH_A_CURVE * self.problem.validation_size
            if slight and not self.trials.finished[-1].converged:
                break  # it took all its steps for little, and so would the next
        return best

    def clip(self, best: Solution) -> Steps[Solution]:
        """Maximise the exact likelihood of the clipped model, where that is near to what was maximised but not it."""
        if best.candidate.kind == "softplus" and best.candidate.softness < 1 and "relaxed" in self.kinds:
            # The softplus may have been taken only to make up for rates that have been mended since.
            best = yield from self.challenge(best, replace(best.candidate, kind="relaxed"), "link", 1.5, -MARGIN / 2)
        if "exact" not in self.kinds or best.candidate.kind == "exact":
            return best
        # On many events an exact final fit takes minutes, which a slight gain is not worth.
        margin = _WORTH_A_CURVE * self.problem.validation_size * (len(self.problem.whole) > 200_000)
        if best.candidate.kind == "softplus":
            promising, margin = best.candidate.softness < 0.11, 0.0
        else:
            promising = clipping(self.problem, best) * self.problem.validation_size > max(10 * margin, 0.5)
        if not promising:
            return best
        return (yield from self.challenge(best, replace(best.candidate, kind="exact"), "objective", 1.5, margin))
