"""Choose the settings on validation data, one kind at a time, each fit starting from the best so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from memip_torch.estimation import moves
from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.gamma_learning import Pooling
from memip_torch.estimation.prior_learning import kernel_evidence, learn_gaussian, with_low_rank_mean
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import Rates, Scales, arithmetic, covering, geometric
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.trials import Trials

MARGIN = 1.5  # nats of validation log-likelihood that a more complex model has to gain
_THIN = 40  # events per edge, below which the Gamma prior is tried
_LARGEST_RIVALLED = 3e5  # events times types, above which a signed fit is not tuned if it trails the Gamma prior's


@dataclass
class Search:
    """`run` returns the best solution. `rich` is then the best under a ridge that has several rates, if any."""

    problem: Problem
    trials: Trials
    kinds: tuple[str, ...]  # the objectives to choose from, cheapest first
    allowance: float  # of work; see Trials.work

    def __post_init__(self) -> None:
        self.settings, self._began = self.problem.settings, self.trials.work
        self.scales = Scales.of(self.problem.train)
        self.rich: Solution | None = None
        self.cut_short, self.chance = False, -math.inf

    def run(self) -> Steps[Solution]:
        contenders = []
        if self.settings.penalty is None:
            poisson = replace(self._candidate(self._widest(3.0), self.kinds[0]), depth=0)
            if not (self.settings.order or self.settings.fixes_rates):
                poisson = replace(poisson, rates=poisson.rates[:1])
            contenders.append((yield from self.trials.start(self.problem, poisson, "Poisson")))
            self.chance = contenders[0].score
        if self._is_thin():
            contenders.append((yield from self._gamma()))
        contenders += yield from self._signed(contenders)
        return _simplest_of_the_best(contenders)

    def cautious(self) -> Candidate:
        """What to fit when there is nothing to validate on."""
        rates = self._widest(1e9) if self.settings.order or self.settings.fixes_rates else self._widest(1e9)[:1]
        return replace(
            self._candidate(rates), penalty=100.0 if self.settings.penalty is None else self.settings.penalty
        )

    def refine(self, best: Solution, rich: Solution | None) -> Steps[Solution]:
        """Go on, with more events, from an earlier search's `best` and `rich`: they may now support a finer model."""
        contenders = [(yield from self.trials.start(self.problem, best.candidate, "more events", best))]
        if rich is not None:
            if rich.candidate.described() != best.candidate.described():
                contenders.append((yield from self.trials.start(self.problem, rich.candidate, "more events", rich)))
            self.rich = yield from self._tune(contenders[-1])
            contenders.append((yield from self._clip((yield from self._learn_prior(self.rich)))))
        return _simplest_of_the_best(contenders)

    def _gamma(self) -> Steps[Solution]:
        rates = self._widest(3.0)
        candidate = replace(self._candidate(rates, self.kinds[0]), prior_name="gamma", pooling=Pooling())
        if self.settings.baseline_rates is None and self.problem.train.num_sequences >= 20:
            candidate = replace(candidate, baseline_rates=(0.0, *rates[:-1]))
        best = yield from self.trials.start(self.problem, candidate, "Gamma prior")
        for name in "concentration", "rank", "rigidity", "concentration":
            move = moves.pooling(name, self.problem.train.num_types)
            best = yield from self._walk(best, move, f"Gamma prior's {name}", 0.8, MARGIN)
        return best

    def _signed(self, rivals: list[Solution]) -> Steps[list[Solution]]:
        """The best fits under Gaussian priors: one of order 1, if that is allowed, and one of several rates."""
        settings, train = self.settings, self.problem.train
        if settings.fixes_rates:
            first = yield from self.trials.start(self.problem, self._candidate(self._widest(3.0)), "given rates")
        elif settings.alpha is not None:
            first = yield from self._path(settings.alpha)
        else:
            first = yield from self._scan()
        if len(rivals) > 1 and len(train) * train.num_types > _LARGEST_RIVALLED:
            first = yield from self._walk(first, moves.penalty, "penalty", 1.0)
            if first.score - rivals[0].score < 0.97 * (rivals[1].score - rivals[0].score):
                return []

        first = yield from self._link((yield from self._baseline(first, [moves.slow_baseline(self.problem)])))
        if settings.fixes_rates or settings.alpha is not None or 1 in (settings.order, settings.max_order):
            self.rich = yield from self._tune(first)
            return [(yield from self._clip((yield from self._learn_prior(self.rich))))]
        rich = yield from self._link((yield from self._several_rates(first)))
        self.rich = yield from self._tune(rich)
        contenders = [(yield from self._learn_prior(self.rich))]
        # A single rate has to be just right to be a fair rival, which is worth finding out unless it is far behind.
        if not settings.order and rich.score - first.score < 10 * MARGIN + 0.15 * (rich.score - self.chance):
            candidate = replace(self.rich.candidate, rates=first.candidate.rates)
            if candidate.described() != first.candidate.described():
                first = yield from self.trials.start(self.problem, candidate, "order 1", first)
            for factor in 2.0, 1.4, 1.18:
                first = yield from self._walk(first, moves.shift(factor, self.scales), "order 1", 1.2, 0.1)
            if first.score > self.rich.score - 3 * MARGIN:
                first = yield from self._learn_prior((yield from self._penalty(first, 1.2)))
            contenders.insert(0, first)
        return [(yield from self._clip(_simplest_of_the_best(contenders)))]

    def _scan(self) -> Steps[Solution]:
        """Order 1, across all time scales."""
        rates = covering(self.scales.slowest, self.scales.fastest, 5.0, 9)
        # Where a fit is costly, go from the middle for as long as it helps.
        costly = len(self.problem.train) * self.problem.train.num_types > 3e6 or self.kinds[0] != "relaxed"
        best = yield from self.trials.start(self.problem, self._candidate(rates[len(rates) // 2 :][:1]), "time scale")
        if costly:
            return (yield from self._walk(best, moves.shift(4.0, self.scales), "time scale", 0.3))
        for rate in rates:
            best = yield from self.trials.challenge(
                self.problem, best, replace(best.candidate, rates=(rate,)), "time scale", 0.01
            )
        return (yield from self._walk(best, moves.shift(5**0.5, self.scales), "time scale", 0.3))

    def _path(self, alpha: float) -> Steps[Solution]:
        """The paper's Algorithm 2: orders 1, 2 and so on, on one set of statistics, until two in a row don't help."""
        candidate = self._candidate(arithmetic(alpha, self.settings.max_order))
        if self.settings.baseline_rates is None:
            candidate = replace(candidate, baseline_rates=(0.0, *candidate.rates[:-1]))
        least = len(self.settings.baseline_rates) if self.settings.baseline_rates is not None else 1
        best = yield from self.trials.start(self.problem, replace(candidate, depth=least), "order")
        for depth in range(least + 1, len(candidate.rates) + 1):
            if depth > best.candidate.order + 2:
                break
            best = yield from self.trials.challenge(self.problem, best, replace(candidate, depth=depth), "order", 0.3)
        return best

    def _several_rates(self, single: Solution) -> Steps[Solution]:
        order, most, rate = self.settings.order, self.settings.max_order, single.candidate.rates[0]
        order = order or min(max(3, len(self.settings.baseline_rates or ())), most)
        bases = [] if self.settings.spacing == "geometric" else [arithmetic(2 * rate / (order + 1), order)]
        if self.settings.spacing != "paper":
            low = max(rate / 3, self.scales.slowest)
            low = low if self.scales.tick is None else min(low, self.scales.fastest / 9)
            bases = [geometric(low, 9 * low, order), self._widest(3.5, 7), *bases]
        bases = [rates for rates in bases if self.scales.admit(rates)] or bases[:1]
        candidates = [replace(single.candidate, rates=rates) for rates in bases]
        best = yield from self.trials.start(self.problem, candidates[0], "spacing", single)
        for candidate in candidates[1:]:
            best = yield from self._challenge(best, candidate, "spacing", 1.0, 0.3)
        return best

    def _link(self, best: Solution) -> Steps[Solution]:
        if best.candidate.kind == "softplus" or "softplus" not in self.kinds:
            return best
        # A relaxed fit that leans on negative intensities is a worse start than none. Its data call for a softer link.
        mild = self.problem.clipping(best) < 0.1
        candidate = replace(best.candidate, kind="softplus", softness=0.3 if mild else 1.0)
        return (
            yield from self.trials.challenge(self.problem, best, candidate, "link", MARGIN if mild else -math.inf, mild)
        )

    def _baseline(self, best: Solution, changes: list[moves.Move]) -> Steps[Solution]:
        if (
            self.settings.baseline_rates is None
            and not self.settings.baseline_is_fixed
            and best.candidate.depth is None
        ):
            for move in changes:
                best = yield from self._walk(best, move, "baseline", 0.7, MARGIN)
        return best

    def _penalty(self, best: Solution, share: float) -> Steps[Solution]:
        if self.settings.penalty is not None:
            return best
        # Kernels much larger than the ridge expects ask for a weaker one.
        large = self.problem.gaussian_prior(best.candidate).evaluate(best.x)[0].sum() > best.x.numel() / 2
        return (
            yield from self._walk(best, moves.backwards(moves.penalty) if large else moves.penalty, "penalty", share)
        )

    def _tune(self, best: Solution) -> Steps[Solution]:
        """Under a ridge, adjust each setting that is free."""
        settings = self.settings
        best = yield from self._penalty(best, 0.7)
        best = yield from self._baseline(best, [moves.slow_baseline(self.problem), *moves.baseline_moves(self.problem)])
        for move in moves.basis_moves(settings, best.candidate, self.scales):
            best = yield from self._walk(best, move, "rates", 0.7, MARGIN / 2 if best.candidate.order > 1 else 0.1)
        if best.candidate.kind == "softplus" and settings.link_scale is None:
            best = yield from self._walk(best, moves.backwards(moves.softness), "softplus's scale", 0.7)
        if settings.penalty is None:
            best = yield from self._walk(best, moves.finer_penalty, "penalty", 0.7)
        return best

    def _learn_prior(self, best: Solution) -> Steps[Solution]:
        """Each round learns from the fit under the best prior so far."""
        if self.settings.penalty is not None or self.settings.prior == "ridge" or best.candidate.depth is not None:
            return best
        ranks = [rank for rank in (2, 8) if 4 * rank <= self.problem.train.num_types]
        rounds = [(False, 0), (False, 0), (True, 0), *((False, rank) for rank in ranks)]
        for number, (heavy_tails, rank) in enumerate(rounds):
            if (number == 1 and best.candidate.prior is None) or (number and not self._within(1.2)):
                continue
            evidence = kernel_evidence(self.problem.objective(best.candidate), best.x)
            prior, name = learn_gaussian(self.problem.gaussian_prior(best.candidate), evidence, heavy_tails), "learned"
            if rank:
                prior, name = with_low_rank_mean(prior, evidence, rank), f"learned, rank {rank}"
            candidate = replace(best.candidate, prior_name=name + ", heavy tails" * heavy_tails, prior=prior)
            best = yield from self.trials.challenge(self.problem, best, candidate, "prior", 0.3)
        return best

    def _clip(self, best: Solution) -> Steps[Solution]:
        """Maximise the exact likelihood of the clipped model, where that differs from what was maximised."""
        kind = best.candidate.kind
        sharp = kind == "softplus" and best.candidate.softness < 0.11
        if "exact" not in self.kinds or not (
            sharp or (kind == "relaxed" and self.problem.clipping(best) * len(self.problem.train) > 2)
        ):
            return best
        return (yield from self._challenge(best, replace(best.candidate, kind="exact"), "objective", 1.5, 0.0))

    def _challenge(
        self, best: Solution, candidate: Candidate, stage: str, share: float, margin: float = MARGIN
    ) -> Steps[Solution]:
        if not self._within(share):
            return best
        return (yield from self.trials.challenge(self.problem, best, candidate, stage, margin))

    def _walk(self, best: Solution, move: moves.Move, stage: str, share: float, margin: float = 0.3) -> Steps[Solution]:
        """Move upwards (1) for as long as it helps, or else downwards (-1), within this `share` of the allowance."""
        origin = best
        for direction in 1, -1:
            while (candidate := move(best.candidate, direction)) is not None:
                before, best = best, (yield from self._challenge(best, candidate, stage, share, margin))
                if best is before:
                    break
            if best is not origin:
                break
        return best

    def _within(self, share: float) -> bool:
        within = self.trials.work - self._began < share * self.allowance
        self.cut_short |= not within
        return within

    def _is_thin(self) -> bool:
        settings, train = self.settings, self.problem.train
        allowed = settings.penalty is None and settings.prior == "learned" and settings.period is None
        allowed &= self.kinds[0] != "softplus" and (settings.alpha is None or settings.fixes_rates)
        if not (allowed and train.num_types >= 6 and len(train) < _THIN * train.num_types**2):
            return False
        # Weights can be kept positive only if float64 tells all their functions apart.
        rates = self._widest(3.0)
        coordinates = self.problem.coordinates(self._candidate(rates))
        return (
            coordinates.order == len(rates)
            and float(coordinates.to_kernel.norm() * coordinates.from_kernel.norm()) < 1e6
        )

    def _widest(self, ratio: float, most: int = 10) -> Rates:
        """The rates that the caller gave, or else ones that cover all time scales."""
        settings = self.settings
        if settings.rates is not None:
            return settings.rates
        if settings.alpha is not None:
            return arithmetic(settings.alpha, settings.order or settings.max_order)
        rates = covering(self.scales.slowest, self.scales.fastest, ratio, min(settings.max_order, most))
        order = settings.order or max(len(rates), len(settings.baseline_rates or ()))
        if settings.spacing == "paper":
            return arithmetic((self.scales.slowest * self.scales.fastest) ** 0.5 / order, order)
        return geometric(self.scales.slowest, self.scales.fastest, order)

    def _candidate(self, rates: Rates, kind: str | None = None) -> Candidate:
        return first_candidate(self.problem, rates, kind or self.kinds[0])


def first_candidate(problem: Problem, rates: Rates, kind: str) -> Candidate:
    settings, baseline_rates = problem.settings, (0.0,)
    if settings.baseline_rates is not None or settings.baseline_is_fixed:
        baseline_rates = settings.baseline_rates or (0.0, *rates[:-1])
    return Candidate(rates, baseline_rates, kind, penalty=1.0 if settings.penalty is None else settings.penalty)


def _simplest_of_the_best(contenders: list[Solution]) -> Solution:
    """The contenders are in order of complexity."""
    best = contenders[0]
    for contender in contenders[1:]:
        best = contender if contender.score > best.score + MARGIN / 2 else best
    return best
