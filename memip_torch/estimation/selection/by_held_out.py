"""Choices that have no evidence to go by are made on held-out events: the paper's order, and the prior of thin data."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.priors.gamma import GammaPrior, Pooling, Shares
from memip_torch.estimation.priors.gaussian import around_common_shape
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.scales import arithmetic, geometric
from memip_torch.estimation.selection.rule import MARGIN, SLIGHT, lead, walk
from memip_torch.estimation.selection.scoring import scored
from memip_torch.estimation.selection.softness import USUAL
from memip_torch.estimation.selection.wide import baseline_rates, given_features, rival_features, shifted, widest_rates
from memip_torch.estimation.solving import Progress, Steps, point_near, solve
from memip_torch.estimation.starts import poisson_start, pull_of_events
from memip_torch.estimation.trials import Trials
from memip_torch.model.basis import decay_integral
from memip_torch.model.coordinates import join
from memip_torch.model.links import link_class
from memip_torch.model.links.clip import Clip

HELD_OUT = 0.2
_SAMPLE, _SAMPLE_PER_EDGE = 50_000, 150  # events that are enough to choose on
_COLD_PASSES, _WARM_PASSES = 30, 15  # of a Gamma prior's learning
_THIN_RATIO, _THIN_ORDER = 3.3, 4  # thin edges can't tell closer rates apart; and the order with alpha alone given
_MANY_OPENINGS = 20  # sequences that it takes to see a baseline change as fast as the kernels do
_SPREAD = 0.7  # of the amplitudes around a common shape: about that of a uniform or a Gamma(2) law


def held_out_problem(problem: Problem) -> Problem | None:
    """A part of the training events to fit, and events to judge by: the caller's, or else another part."""
    settings, validation = problem.settings, problem.validation
    size = max(_SAMPLE, _SAMPLE_PER_EDGE * problem.train.num_types**2)
    train = sample(problem.train, size, settings.seed)
    if validation is None:
        train, validation = train.split(HELD_OUT, settings.seed)
    part = problem if train is problem.train and validation is problem.validation else problem.part(train, validation)
    return part if part.validation_size and part.size else None


def given_candidate(problem: Problem, rates: tuple[float, ...]) -> Candidate:
    """With what the caller fixed; for the rest, the relaxed objective and a ridge of strength 1."""
    settings, mean = problem.settings, problem.mean_rates
    kind = link_class(settings.link or Clip.name)
    # The scale goes as the root of a type's rate, as the ridge's unit does, so that rare types get no sharper a corner.
    soft = kind.is_additive and not kind.is_linear
    link = problem.link(kind, USUAL * (mean * mean.mean()).sqrt() if soft else None)
    further = [*rival_features(problem, asked_only=True), *given_features(problem, rates)]
    description = problem.describe(rates, baseline_rates(problem, rates), link, further)
    penalty = 1.0 if settings.penalty is None else settings.penalty
    softness = USUAL if soft and settings.link_scale is None else None
    relaxed = kind.is_linear and settings.objective != "exact"
    return Candidate(description, relaxed, penalty=penalty, softness=softness, nonnegative=settings.nonnegative)


def suits_gamma(problem: Problem) -> bool:
    """Its weights are positive, and so must their statistics be."""
    settings, events = problem.settings, problem.train
    asked = settings.period, settings.features, settings.interactions, settings.cycles, settings.drift, settings.levels
    signed = any(asked) or events.covariates or events.marks is not None
    return settings.learns_prior and settings.link in (None, Clip.name) and not signed


def solve_any(problem: Problem, candidate: Candidate, near: Solution | None, rough: bool) -> Steps[Solution]:
    """`solve`, after learning a Gamma prior if the candidate has one. For a `rough` solution the learning is enough."""
    if candidate.pooling is None:
        return (yield from solve(problem, candidate, near, rough))
    warm = near is not None and near.candidate.pooling is not None
    x = point_near(problem, candidate, near) if near is not None and warm else None
    design = problem.design(candidate)
    free = problem.free(candidate)
    coordinates = design.coordinates
    exposure = design.exposure.clamp_min(1e-300) * free
    horizon = exposure.new_tensor(problem.horizon)
    parts = []
    for feature in coordinates.features:
        rates = feature.exponents()
        assert rates is not None
        parts.append((rates if feature.is_influence else 1 / decay_integral(rates, horizon)).expand(feature.shape))
    units = join(parts)
    if x is None:  # half of the events from the baseline, and half from equal kernels
        masses = coordinates.split(exposure * units)
        x = units * join(
            [(design.counts / 2 / part.sum((1, 2)).clamp_min(1e-12))[:, None, None].expand_as(part) for part in masses]
        )
    weights = (x.clamp_min(0) + 1e-12 * units) * free
    shares = Shares(weights, exposure, units, coordinates.shapes[-1][1], partial(pull_of_events, design))
    prior = GammaPrior(weights, weights, candidate.pooling).learned(shares, _WARM_PASSES if warm else _COLD_PASSES)
    x = torch.where(free, shares.weights, poisson_start(design, candidate.description.link))
    found = problem.solution(replace(candidate, prior=None if rough else prior), x)
    yield Progress(found, math.nan)
    return replace(found, converged=~found.converged) if rough else (yield from solve(problem, found.candidate, found))


class ByHeldOut:
    def __init__(self, problem: Problem, trials: Trials) -> None:
        self.problem, self.trials, self.settings = problem, trials, problem.settings
        self.most = max(round(4 * problem.settings.effort), 1)  # steps of a walk

    def work(self, candidate: Candidate, near: Solution | None, interrupted: Solution | None) -> Steps[Solution]:
        # A trial is short and rough, so where it ends depends on where it starts: an interrupted one starts again.
        return scored(self.problem, (yield from solve_any(self.problem, candidate, near, rough=True)))

    def fit(self, stage: str, candidate: Candidate) -> Steps[Solution]:
        return self.trials.run(self.problem, stage, partial(self.work, candidate, None))

    def challenge(
        self, stage: str, best: Solution, candidate: Candidate, margin: float, warm: bool = True
    ) -> Steps[Solution]:
        def wins(new: Solution) -> bool:
            # A relaxed fit that was stopped early may score well on its way to an absurd optimum.
            running_away = self.settings.penalty is None and best.converged.all() and not new.converged.all()
            return not running_away and lead(new, best) > margin

        work = partial(self.work, candidate, best if warm else None)
        return (yield from self.trials.challenge(self.problem, stage, work, wins)) or best

    def path_over_orders(self) -> Steps[Solution]:
        """The paper's Algorithm 2: orders 1, 2 and so on, on one set of statistics, until two in a row don't help."""
        settings = self.settings
        assert settings.alpha is not None
        least = len(settings.baseline_rates or (0,))
        rates = arithmetic(settings.alpha, max(settings.max_order, least))

        def of_order(order: int) -> Candidate:
            candidate = given_candidate(self.problem, rates[:order])
            baseline = settings.baseline_rates or (0.0, *rates)
            first = replace(candidate.description.baseline, rates=self.problem.tensor(baseline[:order]))
            return replace(
                candidate,
                description=replace(candidate.description, features=(first, *candidate.description.features[1:])),
            )

        full = of_order(len(rates))
        best = yield from self.fit("order", replace(full, depth=least))
        for depth in range(least + 1, len(rates) + 1):
            if depth <= best.candidate.order + 2:
                best = yield from self.challenge("order", best, replace(full, depth=depth), SLIGHT)
        return (
            yield from self.trials.run(self.problem, "order", partial(self.work, of_order(best.candidate.order), best))
        )

    def prior(self, alone: bool) -> Steps[Solution]:
        """The Gamma prior where it suits, and else a ridge. `alone` says that no signed model competes with it."""
        if not alone:
            return (yield from self.gamma())
        if suits_gamma(self.problem):
            return (yield from self.or_poisson((yield from self.common_shape((yield from self.gamma())))))
        return (yield from self.or_poisson((yield from self.ridge())))

    def gamma(self) -> Steps[Solution]:
        """The Gamma prior, with its pooling tuned."""
        problem = self.problem
        rates = self._rates()
        # Its own barrier keeps the weights positive.
        first = replace(given_candidate(problem, rates), relaxed=True, orthonormal=False, nonnegative=False)
        first = replace(first, prior_name="gamma", pooling=Pooling())
        best = yield from self.fit("Gamma prior", first)
        if self.settings.baseline_rates is None and problem.train.num_sequences >= _MANY_OPENINGS:
            varying = problem.describe(rates, (0.0, *rates[:-1]), first.description.link)
            best = yield from self.challenge("baseline", best, replace(first, description=varying), MARGIN, warm=False)
        for name, factor in ("concentration", 3), ("rigidity", 5), ("rank", 4), ("concentration", 1.7):
            challenge = partial(self.challenge, f"Gamma prior's {name}")
            best = yield from walk(best, partial(self._pooled, name, factor), challenge, self.most)
        return best

    def common_shape(self, positive: Solution) -> Steps[Solution]:
        """Signed kernels, Gaussian around the shape that the `positive` fit found, if they do better."""
        if self.settings.nonnegative:
            return positive
        plain = replace(positive.candidate, orthonormal=True, pooling=None, prior=None, prior_name="common shape")
        x = point_near(self.problem, plain, positive)
        kernels = self.problem.design(plain).coordinates.split(x)[-1]
        ridge = self.problem.ridge(plain)
        candidate = replace(plain, spread=_SPREAD, prior=around_common_shape(ridge, kernels, _SPREAD))
        return (yield from self.challenge("common shape", positive, candidate, MARGIN))

    def ridge(self) -> Steps[Solution]:
        """A ridge, with its strength and the rates' scale tuned as far as they are free."""
        settings, scales = self.settings, self.problem.scales

        def stronger(candidate: Candidate, direction: int) -> Candidate | None:
            return replace(candidate, penalty=(candidate.penalty or 1.0) * 10.0**direction)

        best = yield from self.fit("ridge", given_candidate(self.problem, self._rates()))
        for factor in (4.0, 2.0) if not settings.fixes_rates and settings.alpha is None else ():
            best = yield from walk(
                best, partial(shifted, scales, factor), partial(self.challenge, "time scale"), self.most
            )
        if settings.penalty is None:
            best = yield from walk(best, stronger, partial(self.challenge, "penalty"), self.most)
        return best

    def or_poisson(self, best: Solution) -> Steps[Solution]:
        """A Poisson process, unless `best` leads it."""
        if self.settings.penalty is not None:
            return best
        candidate = replace(given_candidate(self.problem, tuple(best.candidate.rates)), depth=0)
        return (yield from self.challenge("Poisson", best, candidate, -MARGIN, warm=False))

    def _rates(self) -> tuple[float, ...]:
        settings, scales = self.settings, self.problem.scales
        if settings.fixes_rates or settings.alpha is not None:
            return widest_rates(self.problem, _THIN_ORDER)
        order = settings.order or min(len(widest_rates(self.problem, ratio=_THIN_RATIO)), settings.max_order)
        if settings.spacing == "paper":
            order = settings.order or min(order, _THIN_ORDER)
            return arithmetic((scales.slowest * scales.fastest) ** 0.5 / order, order)
        return geometric(scales.slowest, scales.fastest, order)

    def _pooled(self, name: str, factor: float, candidate: Candidate, direction: int) -> Candidate | None:
        assert candidate.pooling is not None
        value = getattr(candidate.pooling, name)
        if name == "rank":  # its factors need several edges each to be seen
            value = max(value, 1) * factor
            if direction < 0 or value > min(self.problem.train.num_types / 3, 16):
                return None
        else:
            value = float(f"{value * factor**direction:.2g}")
        return replace(candidate, pooling=replace(candidate.pooling, **{name: value}))
