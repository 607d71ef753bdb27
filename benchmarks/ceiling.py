"""How much is left to win on the paper's family: the scores of an estimator that is given the generator's prior.

    python benchmarks/ceiling.py [--types 300] [--realizations 200000]

Each kernel gets its posterior mean over a grid of heights and periods, at p = 1. It is also told the baselines and all
the other kernels, so no real estimator can expect to do as well.
"""

from __future__ import annotations

import argparse

import torch
from torch import Tensor

from memip_torch import Events, simulate
from memip_torch.analysis.metrics import diff, pred
from memip_torch.simulation.paper import paper_process
from memip_torch.simulation.process import Process

WINDOW, HEIGHTS, PERIODS, LAGS = 20.0, 10, 24, 400


def middles(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64) + 0.5) / count


def pairs(events: Events) -> tuple[Tensor, Tensor]:
    """Every event, and every earlier one of its sequence."""
    firsts = torch.searchsorted(events.sequences, events.sequences)
    before = torch.arange(len(events)) - firsts
    later = torch.repeat_interleave(before)
    return later, firsts[later] + torch.arange(len(later)) - (before.cumsum(0) - before)[later]


def posterior_means(truth: Process, events: Events) -> Tensor:
    """`[target, source, LAGS]`."""
    d, (later, earlier) = events.num_types, pairs(events)
    lags, targets, sources = events.times[later] - events.times[earlier], events.types[later], events.types[earlier]
    true = truth.kernel_function(targets, sources, lags)
    intensities = truth.baseline_function(events.types, events.times).index_add(0, later, true)
    cells, cell = (later * d + sources).unique(return_inverse=True)  # an event, and a source type before it
    edges = events.types[cells // d] * d + cells % d
    others = intensities[cells // d].index_add(0, cell, -true).clamp_min(1e-12)

    heights, grid, kinds = middles(HEIGHTS) / d, WINDOW * middles(LAGS), torch.arange(d)
    phases = ((kinds[:, None] + kinds) % 2).flatten()  # of each edge: the family has sines and cosines in turns
    left = ((1 - events.times / WINDOW) * LAGS).long().clamp(0, LAGS - 1)
    scores, shapes = torch.zeros(d * d, PERIODS, HEIGHTS, dtype=torch.float64), []
    for number, period in enumerate(1 + 9 * middles(PERIODS)):
        unit = type(truth.kernel_function)(period.new_ones(d, d), period.expand(d, d))
        shapes.append(unit(torch.arange(2)[:, None], kinds[0], grid))
        shares = torch.zeros_like(others).index_add_(0, cell, unit(targets, sources, lags)) / others
        integrals = (shapes[-1].cumsum(1) * WINDOW / LAGS)[:, left]
        exposure = period.new_zeros(2, d).index_add_(1, events.types, integrals)[phases, kinds.repeat(d)]
        for k, height in enumerate(heights):
            scores[:, number, k] = torch.bincount(edges, (height * shares).log1p(), d * d) - height * exposure
    weights = scores.flatten(1).softmax(1).view_as(scores) @ heights
    sines, cosines = (weights @ part for part in torch.stack(shapes, 1))
    return torch.where(phases[:, None] == 0, sines, cosines).view(d, d, LAGS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--types", type=int, default=300)
    parser.add_argument("--realizations", type=int, default=200_000)
    options = parser.parse_args()
    truth = paper_process(options.types, 1.0)
    table = posterior_means(truth, simulate(truth, WINDOW, options.realizations))

    def kernels(target: Tensor, source: Tensor, lag: Tensor) -> Tensor:
        return table[target, source, (lag / WINDOW * LAGS).long().clamp(0, LAGS - 1)]

    best = Process(options.types, kernels, truth.baseline_function)
    test = simulate(truth, WINDOW, options.realizations // 20, seed=1)
    print(f"Diff {diff(best, truth):.3f}, Pred {pred(best, truth, test):.3f}")


if __name__ == "__main__":
    main()
