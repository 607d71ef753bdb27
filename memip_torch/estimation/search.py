"""The search's strategy: which models compete, and from where each is tuned."""

from __future__ import annotations

from dataclasses import dataclass, replace

from memip_torch.estimation import moves
from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.gamma_learning import Pooling
from memip_torch.estimation.prior_learning import around_common_shape
from memip_torch.estimation.scales import Rates, Scales, arithmetic, covering, geometric
from memip_torch.estimation.scoring import has_few_types
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.tuning import MARGIN, Tuner

_FEW = 300  # events per edge, below which the Gamma prior competes
_VERY_FEW = 40  # below which a ridge is tuned only if it looks like catching up with the Gamma prior


@dataclass(frozen=True)
class Found:
    best: Solution
    rich: Solution | None  # the best with several rates under a ridge: what more events may make more of


def search(tuner: Tuner) -> Steps[Found]:
    settings, train = tuner.settings, tuner.problem.train
    contenders = []
    if settings.penalty is None:
        poisson = replace(cautious_candidate(settings, tuner.scales, tuner.kinds[0]), depth=0, penalty=1.0)
        contenders.append((yield from tuner.start(poisson, "Poisson")))
    if _suits_gamma(tuner):
        contenders.append((yield from _gamma(tuner)))
        contenders.append((yield from _common_shape(tuner, contenders[-1])))

    first = yield from _first_signed(tuner)
    if len(contenders) > 1 and len(train) < _VERY_FEW * train.num_types**2 and train.num_types > 20:
        first = yield from tuner.penalty(first, 1.5)
        chance, rival = contenders[0].score, tuner.simplest_of_the_best(contenders)
        if first.score - chance < 0.97 * (rival.score - chance):
            return Found(rival, None)

    first = yield from tuner.link((yield from tuner.baseline(first, [moves.slow_baseline(tuner.problem)])))
    given_scale = settings.fixes_rates or settings.alpha is not None
    if first.candidate.kind != tuner.kinds[0] and not given_scale:
        # The relaxed objective chose the scale at which it went least wrong.
        for factor in 4.0, 2.0:
            first = yield from tuner.walk(first, moves.shift(factor, tuner.scales), "time scale", 0.6)
    one_basis = given_scale or (settings.order or settings.max_order) == 1
    untuned = first if one_basis else (yield from _several_rates(tuner, first))
    rich = yield from tuner.everything(untuned)
    signed = [(yield from tuner.prior(rich))]
    far_behind = 10 * MARGIN + (0.05 * (untuned.score - contenders[0].score) if contenders else 0)
    if not (one_basis or settings.order) and untuned.score - first.score < far_behind:
        signed.insert(0, (yield from _one_rate(tuner, first, rich)))
    contenders.append((yield from tuner.clip(tuner.simplest_of_the_best(signed))))
    return Found(tuner.simplest_of_the_best(contenders), rich)


def refine(tuner: Tuner, found: Found) -> Steps[Found]:
    """Go on from a search on fewer events. These may support a finer model."""
    contenders = [(yield from tuner.start(found.best.candidate, "more events", found.best))]
    if (rich := found.rich) is not None and tuner.affords(rich.candidate, 1.0):
        same = rich.candidate.described() == found.best.candidate.described()
        rich = contenders[0] if same else (yield from tuner.start(rich.candidate, "more events", rich))
        rich = yield from tuner.everything(rich)
        contenders.append((yield from tuner.clip((yield from tuner.prior(rich)))))
    return Found(tuner.simplest_of_the_best(contenders), rich)


def candidate_for(settings: Settings, rates: Rates, kind: str) -> Candidate:
    """With what the caller fixed; for the rest, a constant baseline and a ridge of strength 1."""
    baseline_rates = settings.baseline_rates or ((0.0, *rates[:-1]) if settings.baseline_is_fixed else (0.0,))
    return Candidate(rates, baseline_rates, kind, penalty=1.0 if settings.penalty is None else settings.penalty)


def cautious_candidate(settings: Settings, scales: Scales, kind: str) -> Candidate:
    """As few rates as the settings allow, under a strong ridge."""
    candidate = candidate_for(settings, _widest(settings, scales, 1), kind)
    return replace(candidate, penalty=100.0) if settings.penalty is None else candidate


def _widest(settings: Settings, scales: Scales, most: int) -> Rates:
    """The rates that the caller gave, or else up to `most` that cover all time scales."""
    if settings.rates is not None:
        return settings.rates
    covered = len(covering(scales.slowest, scales.fastest, 3.3, min(most, settings.max_order)))
    order = settings.order or max(covered, len(settings.baseline_rates or ()))
    if settings.alpha is not None or settings.spacing == "paper":
        return arithmetic(settings.alpha or (scales.slowest * scales.fastest) ** 0.5 / order, order)
    return geometric(scales.slowest, scales.fastest, order)


def _suits_gamma(tuner: Tuner) -> bool:
    settings, train = tuner.settings, tuner.problem.train
    allowed = settings.learns_prior and settings.period is None and tuner.kinds[0] != "softplus"
    if not (allowed and train.num_types >= 3 and len(train) < _FEW * train.num_types**2):
        return False
    # Weights can be kept positive only if float64 tells all their functions well apart.
    coordinates = tuner.problem.coordinates(_gamma_candidate(tuner))
    maps = (coordinates.to_kernel, coordinates.from_kernel), (coordinates.to_baseline, coordinates.from_baseline)
    return all(to.shape[0] == to.shape[1] and to.norm() * back.norm() < 1e6 for to, back in maps)


def _gamma_candidate(tuner: Tuner) -> Candidate:
    settings = tuner.settings
    rates = _widest(settings, tuner.scales, 10 if settings.alpha is None and settings.spacing != "paper" else 4)
    candidate = replace(candidate_for(settings, rates, tuner.kinds[0]), prior_name="gamma", pooling=Pooling())
    if settings.baseline_rates is None and tuner.problem.train.num_sequences >= 20:
        return replace(candidate, baseline_rates=(0.0, *rates[:-1]))
    return candidate


def _gamma(tuner: Tuner) -> Steps[Solution]:
    best = yield from tuner.start(_gamma_candidate(tuner), "Gamma prior")
    if tuner.settings.baseline_rates is None:
        constant = replace(best.candidate, baseline_rates=(0.0,))
        best = yield from tuner.challenge(best, constant, "baseline", 0.8, -MARGIN, warm=False)
    if (
        has_few_types(tuner.problem)
        and tuner.settings.rates is None
        and not (tuner.settings.order or tuner.settings.alpha)
    ):
        best = yield from tuner.walk(best, moves.without_slowest, "rates", 0.8, MARGIN)
    for name, factor in ("concentration", 3), ("rigidity", 5), ("rank", 4), ("concentration", 1.7):
        move = moves.pooling(name, factor, tuner.problem.train.num_types)
        best = yield from tuner.walk(best, move, f"Gamma prior's {name}", 0.8, MARGIN / 2)
    return best


def _common_shape(tuner: Tuner, positive: Solution) -> Steps[Solution]:
    """Signed kernels, Gaussian around the shape that the `positive` fit found."""

    def with_spread(spread: float) -> Candidate:
        plain = replace(positive.candidate, pooling=None, prior=None, prior_name="common shape", spread=spread)
        return replace(plain, prior=around_common_shape(tuner.problem.gaussian_prior(plain), positive.x, spread))

    def move(candidate: Candidate, direction: int) -> Candidate | None:
        spread = round((candidate.spread or 0) * 1.2**direction, 2)
        return with_spread(spread) if 0.3 < spread < 1.5 else None

    best = yield from tuner.challenge(
        positive, with_spread(0.7), "common shape", 1.0, -0.002 * tuner.problem.validation_size
    )
    if best is not positive:
        best = yield from tuner.walk(best, move, "common shape", 1.2)
    return (yield from tuner.prior(best)) if best.score > positive.score else positive


def _first_signed(tuner: Tuner) -> Steps[Solution]:
    """On the rates that the caller gave; else order 1, at the best of all time scales."""
    settings, scales, kind = tuner.settings, tuner.scales, tuner.kinds[0]
    if settings.fixes_rates:
        return (yield from tuner.start(candidate_for(settings, _widest(settings, scales, 1), kind), "given rates"))
    if settings.alpha is not None:
        return (yield from _path_over_orders(tuner, settings.alpha))
    rates = covering(scales.slowest, scales.fastest, 5.0, 9)
    best = yield from tuner.start(candidate_for(settings, (rates[len(rates) // 2],), kind), "time scale")
    best = yield from tuner.walk(best, moves.shift(rates[1] / rates[0], scales), "time scale", 1.5, 0.01)
    for rate in rates:  # there may be another peak
        best = yield from tuner.challenge(best, replace(best.candidate, rates=(rate,)), "time scale", 0.2, 0.01)
    best = yield from tuner.walk(best, moves.shift(5**0.5, scales), "time scale", 0.4)
    return best


def _path_over_orders(tuner: Tuner, alpha: float) -> Steps[Solution]:
    """The paper's Algorithm 2: orders 1, 2 and so on, on one set of statistics, until two in a row don't help."""
    settings = tuner.settings
    least = len(settings.baseline_rates or (0,))
    rates = arithmetic(alpha, max(settings.max_order, least))
    full = replace(
        candidate_for(settings, rates, tuner.kinds[0]), baseline_rates=settings.baseline_rates or (0.0, *rates[:-1])
    )
    best = yield from tuner.start(replace(full, depth=least), "order")
    for depth in range(least + 1, len(rates) + 1):
        if depth <= best.candidate.order + 2:
            best = yield from tuner.trials.challenge(tuner.problem, best, replace(full, depth=depth), "order", 0.3)
    order = best.candidate.order
    return (
        yield from tuner.start(
            replace(full, rates=rates[:order], baseline_rates=full.baseline_rates[:order]), "order", best
        )
    )


def _several_rates(tuner: Tuner, single: Solution) -> Steps[Solution]:
    """The best of a wide basis, a narrow one around the `single` rate, and one with the paper's spacing."""
    settings, scales, rate = tuner.settings, tuner.scales, single.candidate.rates[0]
    order = settings.order or max(min(3, settings.max_order), len(settings.baseline_rates or ()))
    bases = [] if settings.spacing == "geometric" else [arithmetic(2 * rate / (order + 1), order)]
    if settings.spacing != "paper":
        low = max(rate / 3, scales.slowest)
        low = low if scales.tick is None else min(low, scales.fastest / 9)
        bases = [_widest(settings, scales, 6), geometric(low, 9 * low, order), *bases]
    first, *others = (replace(single.candidate, rates=rates) for rates in [*filter(scales.admit, bases)] or bases[:1])
    best = yield from tuner.start(first, "spacing", single)
    if best.score < single.score - 10 * MARGIN and settings.penalty is None:  # so many rates have run away
        stronger = replace(best.candidate, penalty=100 * best.candidate.penalty)
        best = yield from tuner.challenge(best, stronger, "penalty", 0.4, 0.3, warm=False)
    # The widest shows best whether the intensity wants to be clipped.
    best = yield from tuner.link(best)
    for candidate in others:
        best = yield from tuner.challenge(best, replace(best.candidate, rates=candidate.rates), "spacing", 0.4, -0.3)
    return best


def _one_rate(tuner: Tuner, first: Solution, rich: Solution) -> Steps[Solution]:
    """Order 1, with what was learned on several rates. Its rate has to be just right for it to be a fair rival."""
    best, candidate = first, replace(rich.candidate, rates=first.candidate.rates)
    best = yield from tuner.challenge(best, candidate, "order 1", 1.3, 0.3)
    for factor in 2.0, 1.4, 1.18:
        best = yield from tuner.walk(best, moves.shift(factor, tuner.scales), "order 1", 1.3, 0.1)
    if best.score < rich.score - 5 * MARGIN:
        return best
    return (yield from tuner.prior((yield from tuner.penalty(best, 1.3))))
