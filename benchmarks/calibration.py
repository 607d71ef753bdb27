"""How often the intervals and bands of `uncertainty` hold the truth, and how often absent edges are flagged.

python benchmarks/calibration.py [--runs N] [--only NAME ...] [--seed N]
"""

from __future__ import annotations

import argparse
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch

from memip_torch import HawkesExpBasis, fit, simulate
from memip_torch.analysis import influence, uncertainty

if __package__:  # imported by the tests
    from .causes import CAUSES, HAWKES
else:
    from causes import CAUSES, HAWKES


@dataclass(frozen=True)
class Case:
    """A random network: each edge is there with probability `density`, and the kernels have two time scales."""

    types: int = 5
    density: float = 0.4
    strength: float = 0.25  # the mean integral of an edge that is there
    inhibiting: float = 0.0  # the share of such edges
    baseline: float = 0.5
    end: float = 1000.0
    sequences: int = 1
    runs: int = 30
    settings: dict[str, Any] = field(default_factory=dict)


RATES = [1.0, 4.0]
GIVEN = {"rates": RATES, "baseline_rates": [0.0], "objective": "relaxed"}
# With so few events an edge, the fit chooses the Gamma prior.
THIN = {"rates": [0.3, *RATES], "objective": "relaxed"}
CASES = {
    "no penalty": Case(runs=100, settings=GIVEN | {"penalty": 0.0}),
    "strong ridge": Case(runs=100, settings=GIVEN | {"penalty": 100.0}),
    "few events": Case(types=3, end=300.0, runs=200, settings=GIVEN | {"penalty": 1.0}),
    "rare coincidences": Case(baseline=0.02, end=12000.0, runs=100, settings=GIVEN | {"penalty": 1.0}),
    "default": Case(runs=90),
    "default, dense": Case(types=7, density=0.8, strength=0.1, runs=20),
    "default, inhibition": Case(inhibiting=0.4, runs=12),
    "thin, short sequences": Case(60, 0.25, 0.04, baseline=0.002, end=20.0, sequences=1000, runs=5, settings=THIN),
    "thin, one sequence": Case(30, 0.15, 0.12, baseline=0.05, end=1500.0, runs=10, settings=THIN),
}
PLANTED, PLANTED_RUNS = CAUSES | HAWKES, 10
_SHARES = ("flagged", "absent"), ("found", "real"), ("covered", "bounded")


def network(case: Case, seed: int) -> HawkesExpBasis:
    generator = torch.Generator().manual_seed(seed)
    there, size, sign, slow = torch.rand(4, case.types, case.types, generator=generator, dtype=torch.float64)
    integrals = (there < case.density) * case.strength * (0.5 + size) * torch.where(sign < case.inhibiting, -1, 1)
    integrals *= min(1, 0.75 / (float(torch.linalg.eigvals(integrals.abs()).abs().max()) or 1))
    layer = HawkesExpBasis(case.types, rates=RATES)
    layer.X.data[:, 0, 0] = case.baseline
    layer.X.data[:, 1:] = integrals[..., None] * torch.stack([slow, 1 - slow], -1) * layer.rates
    return layer


@torch.no_grad()
def measure(case: Case, runs: int) -> dict[str, float]:
    """Shares over all runs. Bands are checked at three lags, and in the middle of the window."""
    hits: Counter[str] = Counter()
    tries: Counter[str] = Counter()

    def tally(name: str, outcomes: torch.Tensor) -> None:
        hits[name] += float(outcomes.sum())
        tries[name] += outcomes.numel()

    def cover(name: str, lower: torch.Tensor, upper: torch.Tensor, true: torch.Tensor) -> None:
        tally(name, ((lower <= true) & (true <= upper))[lower.isfinite()])

    lags, middle = [0.1, 0.5, 1.5], [case.end / 2]
    for seed in range(runs):
        truth = network(case, seed)
        result = fit(simulate(truth, case.end, case.sequences, seed), progress=False, **case.settings)
        sure, true = uncertainty(result), influence(truth).net
        tally("events", torch.tensor(len(result.events)))
        tally("with interval", sure.lower.isfinite())
        cover("integrals", sure.lower, sure.upper, true)
        for u, v in sure.lower.isfinite().nonzero().tolist():
            cover("kernels", *sure.kernel_band(u, v, lags), truth.kernel(lags)[u, v])
        for u in range(case.types):
            # After the link, since the fit may have chosen another.
            band = (result.model.activate(bound)[u] for bound in sure.baseline_band(u, middle))
            cover("baselines", *band, truth.activate(truth.baseline(middle)[u])[u])
        absent = sure.p_values[(true == 0) & sure.p_values.isfinite()]
        tally("p < 0.05", absent < 0.05)
        tally("p < 0.01", absent < 0.01)
        tally("false share", sure.significant[true == 0].sum() / sure.significant.sum().clamp_min(1))
        tally("found", sure.significant[true != 0])
    return {name: hits[name] / count for name, count in tries.items() if count}


def measure_planted(name: str, seeds: range, **settings: Any) -> Counter[str]:
    """Sums over the runs, for the default fit. The error of a run is the largest in any of its integrals."""
    counts: Counter[str] = Counter()
    for seed in seeds:
        planted = PLANTED[name](seed)
        result, true = fit(planted.events, progress=False, **settings), torch.from_numpy(planted.integrals)
        sure, real = uncertainty(result), true != 0
        edges = {
            "absent": ~real,
            "flagged": sure.significant & ~real,
            "real": real,
            "found": sure.significant & real,
            "bounded": sure.lower.isfinite() & real,
            "covered": (sure.lower <= true) & (true <= sure.upper) & real,
        }
        counts.update({key: int(chosen.sum()) for key, chosen in edges.items()})
        counts.update(runs=1, error=float((influence(result.model).net - true).abs().max()))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="instead of each case's own number")
    parser.add_argument("--only", nargs="+", choices=[*CASES, *PLANTED], default=[*CASES, *PLANTED])
    parser.add_argument("--seed", type=int, default=0, help="the first one, for the cases with planted edges")
    arguments = parser.parse_args()
    if names := [name for name in arguments.only if name in CASES]:
        print_networks(names, arguments.runs)
    seeds = range(arguments.seed, arguments.seed + (arguments.runs or PLANTED_RUNS))
    for title, cases in ("Common cause", CAUSES), ("True Hawkes process", HAWKES):
        if names := [name for name in arguments.only if name in cases]:
            print_planted(title, names, seeds)


def print_planted(title: str, names: list[str], seeds: range) -> None:
    print(f"\n| {title} | runs | absent edges flagged | real edges found | covered | error |\n{'|---' * 6}|")
    total: Counter[str] = Counter()
    for name in [*names, "all"]:
        counts = total if name == "all" else measure_planted(name, seeds)
        total = total + counts
        cells = [f"{counts[part]} of {counts[whole]}" for part, whole in _SHARES]
        print(
            f"| {name} | {counts['runs']} | {' | '.join(cells)} | {counts['error'] / counts['runs']:.3f} |", flush=True
        )


def print_networks(names: list[str], given_runs: int | None) -> None:
    columns = ["with interval", "integrals", "kernels", "baselines", "p < 0.05", "p < 0.01", "false share", "found"]
    print(f"| Case | runs | events | {' | '.join(columns)} |\n{'|---' * (len(columns) + 3)}|")
    for name in names:
        runs = given_runs or CASES[name].runs
        shares = measure(CASES[name], runs)
        cells = " | ".join(f"{100 * shares[column]:.1f}" if column in shares else "" for column in columns)
        print(f"| {name} | {runs} | {shares['events']:,.0f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
