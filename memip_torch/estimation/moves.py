"""The search's moves. Each takes a candidate one step up (1) or down (-1), and gives None at the end of its range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import Rates, Scales, arithmetic, covering, geometric, is_arithmetic
from memip_torch.estimation.settings import Settings

Move = Callable[[Candidate, int], Candidate | None]

_LARGEST_BASELINE = 10


def penalty(factor: float) -> Move:
    def move(candidate: Candidate, direction: int) -> Candidate | None:
        value = float(f"{candidate.penalty * factor**direction:.1g}")
        return replace(candidate, penalty=value) if 1e-4 <= value <= 1e6 else None

    return move


def softness(candidate: Candidate, direction: int) -> Candidate | None:
    value = float(f"{candidate.softness * 3.2**direction:.1g}")
    return replace(candidate, softness=value) if 0.02 < value < 4 else None


def pooling(name: str, factor: float, num_types: int) -> Move:
    """One field of the Gamma prior's `Pooling`."""

    def move(candidate: Candidate, direction: int) -> Candidate | None:
        assert candidate.pooling is not None
        value = getattr(candidate.pooling, name)
        if name == "rank":
            value = max(value, 1) * factor
            allowed = direction > 0 and value <= min(num_types / 3, 16)
        else:
            value = float(f"{value * factor**direction:.2g}")
            allowed = 0.05 < value < 2000
        return replace(candidate, pooling=replace(candidate.pooling, **{name: value})) if allowed else None

    return move


def shift(factor: float, scales: Scales) -> Move:
    """All the rates at once."""

    def move(candidate: Candidate, direction: int) -> Candidate | None:
        rates = tuple(rate * factor**direction for rate in candidate.rates)
        return replace(candidate, rates=rates) if scales.admit(rates) else None

    return move


def without_slowest(candidate: Candidate, direction: int) -> Candidate | None:
    """A kernel as slow as the window passes for a baseline, and would add to the integral what no event shows."""
    rates = candidate.rates[1 + (candidate.order > 7) :]
    if direction > 0 or is_arithmetic(candidate.rates) or len(rates) < max(len(candidate.baseline_rates), 3):
        return None
    return replace(candidate, rates=rates)


def backwards(move: Move) -> Move:
    return lambda candidate, direction: move(candidate, -direction)


def basis_moves(settings: Settings, start: Candidate, scales: Scales) -> list[Move]:
    """What the settings leave free of the kernels' rates."""
    if settings.fixes_rates or settings.alpha is not None:
        return []
    if start.order == 1:
        return [shift(1.5, scales), shift(1.2, scales)]
    least = max(len(settings.baseline_rates or ()), 2)

    def rebuilt(candidate: Candidate, rates: Rates) -> Candidate | None:
        allowed = len(rates) == settings.order if settings.order else least <= len(rates) <= settings.max_order
        return replace(candidate, rates=rates) if allowed and rates[0] < rates[-1] and scales.admit(rates) else None

    def order(candidate: Candidate, direction: int) -> Candidate | None:
        rates, count = candidate.rates, candidate.order + direction * (1 + candidate.order // 4)
        if is_arithmetic(rates):
            return rebuilt(candidate, arithmetic(rates[0], max(count, 1)))
        return rebuilt(candidate, geometric(rates[0], rates[-1], max(count, 1)))

    def end(fast: bool) -> Move:
        def move(candidate: Candidate, direction: int) -> Candidate | None:
            rates = candidate.rates
            ratio = 3.0 if settings.order else rates[1] / rates[0]
            low, high = (rates[0], rates[-1] * ratio**direction) if fast else (rates[0] / ratio**direction, rates[-1])
            return rebuilt(candidate, geometric(low, high, settings.order or len(rates) + direction))

        return move

    if is_arithmetic(start.rates):
        return [order, shift(1.7, scales)]
    return [backwards(end(True)), backwards(end(False)), order]  # fewer rates are quicker to try


def slow_baseline(problem: Problem) -> Move:
    """From a constant to a baseline that varies on the scale of the window."""
    rates = (0.0, *(k * 3 / problem.horizon for k in range(1, min(_most_baseline_rates(problem), 3))))
    return lambda candidate, direction: (
        replace(candidate, baseline_rates=rates) if len(candidate.baseline_rates) < len(rates) else None
    )


def fast_baseline(problem: Problem) -> Move:
    """To a baseline that can change as fast as the kernels do. It takes many sequences to see that."""

    def move(candidate: Candidate, direction: int) -> Candidate | None:
        most, scale = min(_most_baseline_rates(problem), 6), 3 / problem.horizon
        if (
            problem.train.num_sequences < 20
            or most < 3
            or max(candidate.rates) < 5 * max(*candidate.baseline_rates, scale)
        ):
            return None
        return replace(candidate, baseline_rates=(0.0, *covering(scale, max(candidate.rates), 5.0, most - 1)))

    return move


def _most_baseline_rates(problem: Problem) -> int:
    """`X` has room for as many as there are kernel rates."""
    return problem.settings.order or min(_LARGEST_BASELINE, problem.settings.max_order)


def baseline_moves(problem: Problem) -> list[Move]:
    most = _most_baseline_rates(problem)

    def size(candidate: Candidate, direction: int) -> Candidate | None:
        rates = candidate.baseline_rates[1:]
        count = min(len(rates) + 2 + len(rates) // 4, most - 1)
        if direction < 0 or not rates or count == len(rates):
            return None
        # Even steps follow a wave best; they keep the slowest rate, and so the scale.
        scale = rates[0] if is_arithmetic(rates) else 3 / problem.horizon
        return replace(candidate, baseline_rates=(0.0, *arithmetic(scale, count)))

    def scale(candidate: Candidate, direction: int) -> Candidate | None:
        rates = tuple(rate * 2.0**direction for rate in candidate.baseline_rates)
        return (
            replace(candidate, baseline_rates=rates)
            if len(rates) > 1 and 0.5 < rates[1] * problem.horizon < 1e4
            else None
        )

    return [size, scale, fast_baseline(problem)]
