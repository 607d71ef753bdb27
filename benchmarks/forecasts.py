"""Backtests of the default fit's forecasts on the real logs, beside the simplest rival.

    python benchmarks/forecasts.py [logs] [--validation] [--origins 10] [--models FOLDER]
    python benchmarks/forecasts.py --random 24 [--seed 1000]  # random logs instead

The model is fitted to the first part of `events.split()`, and forecasts stretches of the second without fitting again.
The rival expects as many events as in the stretch before. Tune with --validation, which leaves the last fifth unseen.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean

from common import print_header, print_row
from logs import REAL_LOGS, parts_of, random_events
from random_logs import draw

from memip_torch import Events, FitResult, FitWarning, HawkesExpBasis, fit, load
from memip_torch.analysis import backtest
from memip_torch.analysis.forecasts.backtesting import fold_error

SAMPLES = 199  # the fifth from either end then bound a 95% interval exactly
FOLDS = "fold error", "of the mean", "of the rival"


def backtest_row(fitted: FitResult | HawkesExpBasis, held_out: Events, origins: int = 10) -> dict[str, float]:
    """Coverage and errors. The horizon is such that the longest scored window holds as many as there are `origins`."""
    model = fitted.model if isinstance(fitted, FitResult) else fitted
    horizon = float((held_out.end - held_out.since).max()) / origins
    began = time.process_time()
    found = backtest(model, held_out, horizon, num_origins=origins, num_samples=SAMPLES)
    folds = found.fold_error, fold_error(found.expected[:, -1], found.observed[:, -1]), found.rival_fold_error
    return {
        "covered": found.coverage,
        "covered by type": float(found.covered[:, :-1].double().mean()),
        **dict(zip(FOLDS, folds, strict=True)),
        "backtest s": time.process_time() - began,
    }


def summary_of_backtests(rows: list[dict[str, float]]) -> str:
    error, rival = (geometric_mean(row[key] for row in rows) for key in ("fold error", "of the rival"))
    covered = [row["covered"] for row in rows]
    return (
        f"Backtests: {fmean(covered):.0%} covered, at worst {min(covered):.0%}; the median is off {error:.3f}-fold, "
        f"and the rival {rival:.3f}-fold; the rival is closer on "
        f"{sum(row['of the rival'] < row['fold error'] for row in rows)} of {len(rows)} logs."
    )


def fitted_model(train: Events, file: Path | None) -> HawkesExpBasis:
    if file is not None and file.exists():
        return load(file)
    model = fit(train, progress=False).model
    if file is not None:
        model.save(file)
    return model


def cases(options: argparse.Namespace) -> Iterator[tuple[str, Events, Events]]:
    """The name of each log, the events to fit and those held out."""
    if options.random:
        for seed in range(options.seed, options.seed + options.random):
            yield f"seed_{seed}", *random_events(draw(seed), 0)[0].split()
    else:
        for name in options.logs:
            yield name, *parts_of(name, options.validation)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", nargs="*", default=list(REAL_LOGS), help=", ".join(REAL_LOGS))
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--origins", type=int, default=10)
    parser.add_argument("--models", type=Path, help="a folder that keeps the fitted models for the next run")
    parser.add_argument("--random", type=int, default=0, help="so many random logs")
    parser.add_argument("--seed", type=int, default=1000, help="of the first")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    rows: list[dict[str, float]] = []
    for name, train, test in cases(options):
        file = options.models and options.models / f"{name}{'_validation' * options.validation}.safetensors"
        row = backtest_row(fitted_model(train, file), test, options.origins)
        if not rows:
            print_header("log", *row)
        print_row(name, *(f"{value:.2f}" for value in row.values()))
        rows.append(row)
    print("", summary_of_backtests(rows), sep="\n")


if __name__ == "__main__":
    main()
