"""How often the 95% intervals of the default fit's forecasts hold what then happens, in simulated cases.

Each run fits the first 60% of one sequence, and forecasts from origins that roll over the rest, without fitting again.
The width is relative to that of the true model's intervals, where the truth is a layer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from common import chosen, flags, layer_of, print_header, print_row

from memip_torch import Events, HawkesExpBasis, fit, simulate
from memip_torch.analysis import backtest
from memip_torch.model.features.covariates import Covariates

END, FITTED = 4000.0, 2400.0
PAIR = [[[0.3], [0.1]], [[0.2], [0.2]]]  # the kernels' integrals

Case = tuple[Events, HawkesExpBasis | None]


def of_layer(layer: HawkesExpBasis, seed: int) -> Case:
    return simulate(layer, END, seed=seed), layer


def driven(levels: np.ndarray, seed: int) -> Case:
    """Two types whose baselines are in proportion to `levels`, in even steps, which the fit is not told."""
    one = torch.ones(1, dtype=torch.float64)
    layer = layer_of([0, 0], PAIR, [1.0], features=[Covariates(("level",), 0 * one, one)])
    layer.feature_weights["covariates"].fill_(0.35)
    steps = np.arange(len(levels)) * END / len(levels)
    return replace(simulate(layer, END, seed=seed, covariates={"level": (steps, levels)}), covariates=()), None


def long_memory(seed: int) -> Case:
    """A kernel that falls as lag^-1.2 over four decades, with an integral of 0.95."""
    rates = 10 * 3.0 ** -np.arange(10)
    return of_layer(layer_of([0.2], [[0.95 * rates**0.2 / (rates**0.2).sum()]], rates), seed)


def random_walk(seed: int) -> Case:
    walk = np.random.default_rng(seed).normal(0, 0.05, 800).cumsum()
    return driven(np.exp(walk) / np.exp(walk).mean(), seed)


def daily(seed: int) -> Case:
    hours = np.arange(END)
    events = driven(1 + 0.8 * np.cos(2 * np.pi * hours / 24), seed)[0]
    return replace(events, time_unit="h", dated=True), None


CASES: dict[str, Callable[[int], Case]] = {
    "poisson": lambda seed: of_layer(layer_of([0.6, 0.6], np.zeros((2, 2, 1)), [1.0]), seed),
    "hawkes": lambda seed: of_layer(layer_of([0.35, 0.35], PAIR, [1.0]), seed),
    "near_critical": lambda seed: of_layer(layer_of([0.1], [[[0.92]]], [1.0]), seed),
    "long_memory": long_memory,
    "random_walk": random_walk,
    "trend": lambda seed: driven(np.linspace(0.2, 1.8, 800), seed),
    "slow_cycle": lambda seed: driven(1 + 0.6 * np.sin(np.arange(800) / 25), seed),
    "daily": daily,
}


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--origins", type=int, default=16)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--horizon", type=float, default=100.0)
    options = parser.parse_args()
    print_header("case", "forecasts", "coverage of the total", "coverage by type", "width", "width / true width")
    for name, case in chosen(parser, options.cases, CASES).items():
        covered, widths = [], []
        for seed in range(options.seeds):
            events, truth = case(seed)
            events = events.to(options.device)
            model = fit(events.until(FITTED), progress=False).model
            later = replace(events, scored_from=torch.full_like(events.end, FITTED))
            tests = [
                backtest(layer, later, options.horizon, num_origins=options.origins, num_samples=options.samples)
                for layer in (model, truth and truth.to(options.device))
                if layer is not None
            ]
            covered.append(tests[0].covered.double())
            widths.append([float((test.upper - test.lower)[:, -1].double().mean()) for test in tests])
        held, (width, *true) = torch.cat(covered), np.mean(widths, 0)
        shares = f"{held[:, -1].mean():.1%}", f"{held[:, :-1].mean():.1%}"
        print_row(name, len(held), *shares, f"{width:.0f}", f"{width / true[0]:.2f}" if true else "")


if __name__ == "__main__":
    main()
