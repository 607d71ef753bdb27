"""Is `fit(events)` ever clearly worse on held-out data than Poisson or a tuned order-1 fit? Simulated problems.

    python benchmarks/accuracy.py [CASE ...] [--events 10000] [--seed 0] [--verbose]

Each problem is fitted on one draw, and scored on further, independent draws of the same size. Scores are exact
log-likelihoods per event. The margin is the default's score less the better rival's, with its standard error over the
held-out draws. "Clearly worse" is a margin below both -0.005 and two standard errors; the exit status is then 1.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from common import chosen, flags, layer_of, print_header, print_machine, print_row, timed

from memip_torch import Events, HawkesExpBasis, fit, simulate
from memip_torch.baselines.exp import fit_exp, fit_poisson
from memip_torch.simulation.paper import toy_process
from memip_torch.simulation.process import Process

NEGLIGIBLE = 0.005  # nats per event


@dataclass(frozen=True)
class Case:
    truth: HawkesExpBasis | Process
    window: float | None = None  # of each of many sequences; None for one long sequence
    tick: float | None = None  # times are rounded down to multiples of this
    future: bool = False  # score the quarter of a window that follows it, rather than the window again


def zoo(size: int) -> dict[str, Case]:
    generator = np.random.default_rng(0)

    def network(types: int, branching: float, density: float = 0.5) -> np.ndarray:
        """`[d, d, 1]`: random integrals with this spectral radius."""
        edges = generator.random((types, types)) * (generator.random((types, types)) < density) + 0.3 * np.eye(types)
        return (edges * branching / np.abs(np.linalg.eigvals(edges)).max())[..., None]

    scales = 10.0 ** np.arange(-2, 2.5, 0.5)
    power_law = scales**0.3 / (scales**0.3).sum()
    cycle = np.roll(np.eye(3), 1, 0)[..., None]
    rivalry = 0.4 * cycle - 2 * cycle.swapaxes(0, 1)
    rising = layer_of([0.9, 0.5], network(2, 0.3) * [1, 0], [1.0, 2.0], baseline_rates=[0, 3 / size])
    rising.X[:, 0, 1] = -0.9 * rising.X[:, 0, 0]
    delayed = Process(2, _delayed_kernels, lambda target, age: 0.3 + 0 * age, support=5.0)
    unequal = [[[0.3], [0], [0], [2.0]], [[0.02], [0.3], [0], [0]], [[0], [0.02], [0.4], [0]], [[0], [0], [0.1], [0]]]
    return {
        "poisson": Case(layer_of([1.0, 0.5, 0.2, 2.0, 0.1], np.zeros((5, 5, 1)), [1.0])),
        "exponential": Case(layer_of([0.01], [[[0.8]]], [0.025])),
        "heavy_tail": Case(layer_of([0.05, 0.1], network(2, 0.7) * power_law, scales)),
        "inhibition": Case(layer_of([1.0] * 3, rivalry * [1, 0.2], [1.0, 4.0]), window=100.0),
        "refractory": Case(layer_of([1.0, 2.0], np.eye(2)[..., None] * [1.5, -3.0], [2.0, 3.0])),
        "near_critical": Case(layer_of([0.02, 0.02, 0.02], network(3, 0.97), [2.0])),
        "unequal_rates": Case(layer_of([10.0, 0.3, 0.03, 0.005], unequal, [3.0])),
        "many_short": Case(layer_of([0.05] * 5, network(5, 0.6) * [0.5, 0.5], [0.5, 5.0]), window=5.0),
        "one_long": Case(layer_of([0.1] * 5, network(5, 0.7) * generator.dirichlet([1] * 3, (5, 5)), [0.1, 1, 10])),
        "ties": Case(layer_of([0.08, 0.08], network(2, 0.6), [0.5]), tick=1.0),
        "delayed": Case(delayed),
        "fading_baselines": Case(toy_process(), window=20.0),
        "trend": Case(rising),
        "trend_ahead": Case(rising, future=True),
    }


def _delayed_kernels(target: torch.Tensor, source: torch.Tensor, lag: torch.Tensor) -> torch.Tensor:
    """Each type answers the other after about two units of time: nothing like an exponential."""
    return (target != source) * 0.5 * (-2 * (lag - 2).square()).exp()


def draw(case: Case, size: int, held_out: int, seed: int) -> tuple[Events, list[Events]]:
    """About `size` training events, and `held_out` independent test sets observed in the same way."""

    def observe(end: float, count: int, seed: int) -> Events:
        events = simulate(case.truth, end, count, seed)
        if case.tick is None:
            return events
        times = (events.times / case.tick).floor() * case.tick
        return Events.from_arrays(times, events.types, events.sequences, 0.0, end, events.num_types, count)

    end, count = case.window or 100.0, 1
    while len(train := observe(end, count, 2 * seed)) < size:
        growth = min(1.2 * size / max(len(train), 1), 10)
        end, count = (end, math.ceil(count * growth)) if case.window else (end * growth, 1)
    end, count = (end, int(train.sequences[size - 1]) + 1) if case.window else (float(train.times[size - 1]), 1)
    tests = observe(1.25 * end if case.future else end, held_out * count, 2 * seed + 1)
    if case.future:
        tests = replace(tests, scored_from=torch.full_like(tests.end, end))
    parts = torch.arange(held_out * count).view(held_out, count)
    return train.select(parts[0]).until(end), [tests.select(part) for part in parts]


@torch.no_grad()
def per_event(model: HawkesExpBasis | Process, tests: list[Events]) -> np.ndarray:
    return np.array([float(model.log_likelihood(test)) / int(test.scored().sum()) for test in tests])


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(zoo(1))}; all by default")
    parser.add_argument("--events", type=int, default=10_000, help="about how many events each fit is given")
    parser.add_argument("--held-out", type=int, default=5, choices=range(2, 101), metavar="N", help="test draws")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print the default fit's trials too")
    options = parser.parse_args()
    cases = chosen(parser, options.cases, zoo(options.events))

    print_machine(options.device)
    # torch.func loads on first use, which would be charged to the first case.
    fit(simulate(HawkesExpBasis(1), 50.0).to(options.device), order=1, alpha=1.0, progress=False)
    print_header("Case", "Types", "Events", "Seconds", "Truth", "Default", "Order 1", "Poisson", "Margin", "Chosen")
    worse, slowest = [], 0.0
    for name, case in cases.items():
        train, tests = draw(case, options.events, options.held_out, options.seed)
        train = train.to(options.device)
        seconds, result = timed(partial(fit, train, progress=False))
        models = case.truth, result.model, fit_exp(train, progress=False).model, fit_poisson(train).model
        scores = [per_event(model, tests) for model in models]
        margins = scores[1] - max(scores[2:], key=np.mean)
        margin, error = margins.mean(), margins.std(ddof=1) / math.sqrt(len(margins))
        if not margin >= -max(NEGLIGIBLE, 2 * error):
            worse.append(name)
        slowest = max(slowest, seconds)
        model = result.model
        summary = f"order {model.order}, {result.chosen['objective']}, {model.link}"
        print_row(
            *(name, train.num_types, f"{len(train):,}", f"{seconds:.1f}"),
            *(f"{score.mean():.4f}" for score in scores),
            f"{margin:+.4f} ± {error:.4f}",
            summary if result.converged else f"{summary}, not converged",
        )
        if options.verbose:
            print(*result.trials, result.chosen, *result.notes, sep="\n")
    print(f"\nSlowest fit: {slowest:.1f} s. Clearly worse: {', '.join(worse) or 'none'}.")
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()
