"""The default fit on large and hard inputs: its time, its peak memory, and how right it is.

    python benchmarks/defaults.py [CASE ...]

Each case runs in a new process. `salton` reads `earthquakes/salton_sea.csv` (days since 2008, magnitude) in
MEMIP_DATA_DIR. The others are simulated.
"""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from common import (
    chosen,
    flags,
    kernel_integrals,
    layer_of,
    long_sequences,
    print_header,
    print_machine,
    print_row,
    timed,
    watching_memory,
)

from memip_torch import Events, HawkesExpBasis, fit, simulate

UNITS, SPIKES, SECONDS, CLOCK = 400, 380_000, 120.0, 30_000  # the clock is in hertz
INPUTS, SYNAPSE, SYNAPSE_RATE = 4, 0.08, 250.0  # of each wired unit: their number, integral and decay per second
SALTON_DAYS = 366.0, 2192.0, 2922.0, 3653.0  # RECAST's bounds of the training, validation and test windows

Case = tuple[Events, Callable[[HawkesExpBasis], str]]  # the training events, and a verdict on the fitted model


def integrals(model: HawkesExpBasis) -> np.ndarray:
    return (model.X.detach()[:, 1:] / model.rates).sum(2).cpu().numpy()


def million() -> Case:
    def verdict(model: HawkesExpBasis) -> str:
        return f"largest error of an integral {np.abs(integrals(model) - kernel_integrals().sum(2)).max():.3f}"

    return long_sequences(1e6), verdict


def units(inputs: int) -> Case:
    """Their rates are log-normal, and each has so many `inputs` at random."""
    generator = np.random.default_rng(0)
    shares, wired = generator.lognormal(0, 1.5, UNITS), np.zeros((UNITS, UNITS))
    wired[np.arange(UNITS).repeat(inputs), generator.integers(UNITS, size=UNITS * inputs)] = SYNAPSE
    baselines = shares * SPIKES / SECONDS / np.linalg.solve(np.eye(UNITS) - wired, shares).sum()
    drawn = simulate(layer_of(baselines, wired[..., None], [SYNAPSE_RATE]), SECONDS)
    events = Events.from_arrays((drawn.times * CLOCK).floor() / CLOCK, drawn.types, end=SECONDS, num_types=UNITS)

    def verdict(model: HawkesExpBasis) -> str:
        large, true = np.abs(integrals(model)) > SYNAPSE / 2, wired > 0
        found = f"{(large & true).sum():,} of {true.sum():,} edges, {(large & ~true).sum():,} others"
        return f"integrals above {SYNAPSE / 2}: {found}"

    return events, verdict


def salton() -> Case:
    path = Path(os.environ["MEMIP_DATA_DIR"], "earthquakes", "salton_sea.csv")
    days, magnitudes = np.loadtxt(path, delimiter=",", skiprows=1).T
    events = Events.from_arrays(days, marks=magnitudes, start=0.0, end=SALTON_DAYS[-1])
    train, validation, test = (
        replace(events, scored_from=events.start + since).until(until) for since, until in pairwise(SALTON_DAYS)
    )

    @torch.no_grad()
    def verdict(model: HawkesExpBasis) -> str:
        scores = [float(model.log_likelihood(x.to(model.X.device)) / x.scored().sum()) for x in (validation, test)]
        return f"log-likelihood per event: validation {scores[0]:.4f}, test {scores[1]:.4f}"

    return train, verdict


CASES: dict[str, Callable[[], Case]] = {
    "million": million,
    "units": lambda: units(0),
    "wired_units": lambda: units(INPUTS),
    "salton": salton,
}


def measure(name: str, device: str) -> list[object]:
    events, verdict = CASES[name]()
    fit(long_sequences(2000).to(device), progress=False)  # a process's first fit loads parts of torch
    with watching_memory(device) as memory:
        seconds, result = timed(lambda: fit(events.to(device), progress=False))
    figures = f"{seconds:.1f}", f"{memory.peak / 1e9:.1f}", result.converged
    return [name, events.num_types, f"{len(events):,}", *figures, verdict(result.model)]


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}; all by default")
    options = parser.parse_args()
    print_machine(options.device)
    print_header("Case", "Types", "Events", "Seconds", "Peak (GB)", "Converged", "Result")
    for name in chosen(parser, options.cases, CASES):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_row(*pool.submit(measure, name, options.device).result())


if __name__ == "__main__":
    main()
