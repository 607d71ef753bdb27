"""The default fit on large and hard inputs: its time, its peak memory, and how right it is.

    python benchmarks/defaults.py [CASE ...]

Each case runs in a new process. `salton` reads `earthquakes/salton_sea.csv` (days since 2008, magnitude) in
MEMIP_DATA_DIR. The others are simulated.
"""

from __future__ import annotations

import math
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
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
from scipy.signal import lfilter

from memip_torch import Events, HawkesExpBasis, fit, simulate
from memip_torch.analysis import score

UNITS, SPIKES, SECONDS, CLOCK = 400, 380_000, 120.0, 30_000  # the clock is in hertz
INPUTS, SYNAPSE, SYNAPSE_RATE = 4, 0.08, 250.0  # of each wired unit: their number, integral and decay per second
BURST, REFRACTORY = 0.3, 0.002  # the chance that a spike is followed by another, and the seconds before it can be
DRIVE_STEP, DRIVE_MEMORY = 0.02, 0.9  # seconds, and the correlation of the shared drive from one such step to the next
BADGES, BADGES_EACH = 22, 65  # types, and events in a sequence: the shape of EasyTPP's Stack Overflow data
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
    return spikes(drawn.times.numpy(), drawn.types.numpy()), partial(synapses_found, wired > 0)


def spikes(times: np.ndarray, types: np.ndarray) -> Events:
    return Events.from_arrays(np.floor(times * CLOCK) / CLOCK, types, end=SECONDS, num_types=UNITS)


def synapses_found(wired: np.ndarray, model: HawkesExpBasis) -> str:
    between = ~np.eye(UNITS, dtype=bool)
    large, true = (np.abs(integrals(model)) > SYNAPSE / 2) & between, wired & between
    found = f"{(large & true).sum():,} of {true.sum():,} edges, {(large & ~true).sum():,} others"
    return f"integrals above {SYNAPSE / 2} between units: {found}"


def bursty_units() -> Case:
    """The same wiring, but each unit fires in bursts, and all follow one drive with a gain of their own."""
    generator = np.random.default_rng(0)
    shares, sources = generator.lognormal(0, 1.5, UNITS), generator.integers(UNITS, size=(UNITS, INPUTS))
    steps = round(SECONDS / DRIVE_STEP)
    drive = lfilter([math.sqrt(1 - DRIVE_MEMORY**2)], [1, -DRIVE_MEMORY], generator.normal(size=steps))
    rates = shares[:, None] * np.exp(generator.uniform(0.2, 1.0, (UNITS, 1)) * drive)
    counts = generator.poisson(rates / rates.sum() * SPIKES * (1 - BURST - INPUTS * SYNAPSE))
    types, cells = np.divmod(np.arange(counts.size).repeat(counts.ravel()), steps)
    generations = [((cells + generator.random(len(cells))) * DRIVE_STEP, types)]
    while len(generations[-1][0]):
        times, types = generations[-1]
        bursts = generator.random(len(times)) < BURST
        children = [(times[bursts] + REFRACTORY + generator.exponential(0.003, bursts.sum()), types[bursts])]
        for target, source in zip(np.arange(UNITS).repeat(INPUTS), sources.ravel(), strict=True):
            parents = times[types == source]
            parents = parents.repeat(generator.poisson(SYNAPSE, len(parents)))
            children.append(
                (parents + generator.exponential(1 / SYNAPSE_RATE, len(parents)), np.full(len(parents), target))
            )
        generations.append(tuple(map(np.concatenate, zip(*children, strict=True))))
    times, types = map(np.concatenate, zip(*generations, strict=True))
    wired = np.zeros((UNITS, UNITS), bool)
    wired[np.arange(UNITS)[:, None], sources] = True
    return spikes(times[times < SECONDS], types[times < SECONDS]), partial(synapses_found, wired)


def badges() -> Case:
    """Unequal types, of which the last two set the next one's chances and its wait. Their effects don't add up."""
    generator = np.random.default_rng(0)
    by_last, by_earlier = generator.normal(size=(2, BADGES, BADGES))
    popularity, paces = -1.5 * np.log(np.arange(1, BADGES + 1)), generator.normal(0, 0.5, BADGES)

    def drawn(count: int) -> Events:
        types = np.zeros((BADGES_EACH + 2, count), int)
        for place in range(2, len(types)):
            scores = popularity + by_last[types[place - 1]] + by_earlier[types[place - 2]] / 2
            types[place] = (scores + generator.gumbel(size=scores.shape)).argmax(1)
        times = generator.lognormal(paces[types[1:-1]] + generator.normal(0, 0.4, count), 1.2).cumsum(0)
        sequences = np.tile(np.arange(count), BADGES_EACH)
        return Events.from_arrays(times.ravel(), types[2:].ravel(), sequences, times[0], times[-1], BADGES)

    train, test = drawn(1400), drawn(400)

    def verdict(model: HawkesExpBasis) -> str:
        seconds, scores = timed(lambda: score(model, test, skip_first=True))
        return f"test log-likelihood {scores['log_likelihood']:.4f}, scored in {seconds:.1f} s"

    return train, verdict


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
    "bursty_units": bursty_units,
    "badges": badges,
    "salton": salton,
}
SETTINGS = {"badges": {"interactions": True}}


def measure(name: str, device: str) -> list[object]:
    events, verdict = CASES[name]()
    fit(long_sequences(2000).to(device), progress=False)  # a process's first fit loads parts of torch
    with watching_memory(device) as memory:
        seconds, result = timed(lambda: fit(events.to(device), progress=False, **SETTINGS.get(name, {})))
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
