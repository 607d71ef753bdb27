"""The default fit on real logs, on random logs with a known truth, and on logs whose types share a cause.

    python benchmarks/scoreboard.py [real] [random] [timers] [causes] [twins] [backtests] [--seed 1000] [--validation]

Scores are nats per held-out event. Tune with --validation, which leaves each real log's last fifth unseen, and confirm
on a new --seed. To measure another checkout, put it first on PYTHONPATH.
"""

from __future__ import annotations

import argparse
import json
import math
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import fmean, median
from typing import Any

import torch
from causes import CAUSES, HAWKES
from common import print_header, print_row
from forecasts import backtest_row, summary_of_backtests
from logs import REAL_LOGS, parts_of, random_events, real_log
from random_logs import LAGS, draw
from scipy import stats

from memip_torch import Events, FitResult, FitWarning, fit
from memip_torch.analysis import influence, uncertainty

Row = dict[str, Any]

SHARP = "fixed delay", "box", "mixed"  # kernels that sums of exponentials can't draw
TIMERS = {  # further sharp shapes, on which nothing was tuned, for a typical lag `s`
    "fixed delay": LAGS["fixed delay"],
    "late exponential": lambda s: stats.expon(0.7 * s, 0.3 * s),
    "ramp": lambda s: stats.triang(1, 0, 1.5 * s),
    "narrow window": lambda s: stats.uniform(0.97 * s, 0.06 * s),
    "both ends": lambda s: stats.arcsine(0.5 * s, s),
}
TWINS_AGREE = 0.001, 0.01  # nats per event, and in every effect


def held_out_score(result: FitResult, events: Events) -> float:
    model = result.model
    with torch.no_grad():
        total = model.log_likelihood(events, skip_first=result.skip_first)
    return float(total) / int(model.observed(events).scored(result.skip_first).sum())


def undecided(sure: Any) -> torch.Tensor:
    """Older checkouts have no such edges."""
    return getattr(sure, "undecided", torch.zeros_like(sure.significant))


def real_rows(names: Iterable[str], validation: bool, settings: Row) -> Iterator[Row]:
    for name in names:
        train, test = parts_of(name, validation)
        result = fit(train, **settings)
        began = time.perf_counter()
        score = held_out_score(result, test)
        scoring = time.perf_counter() - began
        sure = uncertainty(result)
        best = None if validation else REAL_LOGS[name]
        yield {
            "log": name,
            "score": score,
            "over the best": math.nan if best is None else score - best,
            "branching": influence(result.model, train).branching_ratio,
            "significant": int(sure.significant.sum()),
            "undecided": int(undecided(sure).sum()),
            "converged": result.converged,
            "fit s": result.seconds,
            "scoring / fit": scoring / result.seconds,
        }


def backtest_rows(names: Iterable[str], validation: bool, settings: Row) -> Iterator[Row]:
    for name in names:
        train, test = parts_of(name, validation)
        yield {"log": name} | backtest_row(fit(train, **settings), test)


def edge_counts(result: FitResult, truth: torch.Tensor) -> Row:
    """How the tests and the intervals of a fit compare with the true effects, `[target, source]`."""
    sure, table, real = uncertainty(result), influence(result.model, result.events), truth != 0
    lower, upper = table.effect_bounds(sure)
    bounded = lower.isfinite() & real
    return {
        "absent": int((~real).sum()),
        "false": int((sure.significant & ~real).sum()),
        "real": int(real.sum()),
        "found": int((sure.significant & real).sum()),
        "undecided": int((undecided(sure) & real).sum()),
        "bounded": int(bounded.sum()),
        "covered": int(((lower <= truth) & (truth <= upper) & bounded).sum()),
        "width": float((upper - lower)[bounded].mean()),
        "error": float((table.effect - truth).abs().max()),
        "converged": result.converged,
        "fit s": result.seconds,
    }


def random_rows(seeds: Iterable[int], settings: Row, lags: Row = LAGS) -> Iterator[Row]:
    """The score is on a second draw. A drift that happened once would recur there, so such a log gets none."""
    for seed in seeds:
        log = draw(seed, lags)
        train, test = random_events(log, 0)[0], random_events(log, 1)[0]
        result, below = fit(train, **settings), math.nan
        if not (log.tick or drifts_once(log.about)):
            truth = log.log_likelihood(*(column.numpy() for column in (test.times, test.types, test.sequences)))
            below = truth / len(test) - held_out_score(result, test)
        about = {name: log.about[name] for name in ("seed", "types", "sequences", "kernel", "baseline")}
        yield about | {"below the truth": below} | edge_counts(result, torch.from_numpy(log.effect))


def cause_rows(seed: int, settings: Row) -> Iterator[Row]:
    for name, recipe in (CAUSES | HAWKES).items():
        planted = recipe(seed)
        yield {"cause": name} | edge_counts(fit(planted.events, **settings), torch.from_numpy(planted.integrals))


def twin(events: Events, factor: float) -> Events:
    """The same events in a unit `factor` times shorter, with their types and their sequences in reverse order."""
    if events.dated:
        moved = events.in_unit("min")
    else:
        moved = replace(events, times=events.times * factor, start=events.start * factor, end=events.end * factor)
    moved = moved.select(range(events.num_sequences - 1, -1, -1))
    return moved.with_types(events.type_names[::-1])


def twin_rows(cases: Iterable[tuple[str, Events]], settings: Row) -> Iterator[Row]:
    """The twin is fitted with little memory too. Both are scored on the events that they were fitted on."""
    for name, events in cases:
        other = twin(events, 60.0)
        first, second = fit(events, **settings), fit(other, memory_budget=2e7, **settings)
        factor = float((other.end - other.start).sum() / (events.end - events.start).sum())
        effects = influence(first.model, events).effect, influence(second.model, other).effect.flip(0, 1)
        yield {
            "twin of": name,
            "nats apart": abs(held_out_score(first, events) - held_out_score(second, other) - math.log(factor)),
            "effects apart": float((effects[0] - effects[1]).abs().max()),
        }


def printed(rows: Iterable[Row]) -> list[Row]:
    kept: list[Row] = []
    for row in rows:
        if not kept:
            print()
            print_header(*row)
        print_row(*(f"{value:.4g}" if isinstance(value, float) else value for value in row.values()))
        kept.append(row)
    return kept


def column(rows: list[Row], name: str) -> list[float]:
    return [row[name] for row in rows if not math.isnan(row[name])] or [math.nan]


def share(rows: list[Row], part: str, *whole: str) -> str:
    return f"{sum(column(rows, part)):.0f} of {sum(sum(column(rows, name)) for name in whole):.0f}"


def summary_of_real(rows: list[Row]) -> str:
    margins = column(rows, "over the best")
    return (
        f"Real logs: mean score {fmean(column(rows, 'score')):.4f}; over the best simple fit {fmean(margins):+.3f}, at "
        f"worst {min(margins):+.3f}; {sum(column(rows, 'fit s')):.0f} s; scoring takes at most "
        f"{max(column(rows, 'scoring / fit')):.2f} of a fit."
    )


def summary_of_edges(title: str, rows: list[Row]) -> str:
    return (
        f"{title}: significant edges that are false {share(rows, 'false', 'false', 'found')}, of "
        f"{sum(column(rows, 'absent')):.0f} absent; real ones found {share(rows, 'found', 'real')}, and undecided "
        f"{sum(column(rows, 'undecided')):.0f}; intervals that hold {share(rows, 'covered', 'bounded')}, of median "
        f"width {median(column(rows, 'width')):.3f}; largest error, median {median(column(rows, 'error')):.3f} and "
        f"worst {max(column(rows, 'error')):.2f}; {sum(column(rows, 'fit s')):.0f} s."
    )


def drifts_once(row: Row) -> bool:
    return row["sequences"] == 1 and row["baseline"] not in ("constant", "cycle")


def summaries_of_random(rows: list[Row]) -> Iterator[str]:
    smooth = [row for row in rows if row["kernel"] not in SHARP]
    groups = {
        "Smooth kernels": smooth,
        "Smooth kernels, steady baseline": [row for row in smooth if row["baseline"] == "constant"],
        "Sharp kernels": [row for row in rows if row["kernel"] in SHARP],
    }
    for title, group in groups.items():
        below = column(group, "below the truth")
        yield (
            f"{summary_of_edges(title, group)} Below the truth: median {median(below):.4f}, mean {fmean(below):.4f}, "
            f"worst {max(below):.3f}."
        )


def summary_of_twins(rows: list[Row]) -> str:
    agree = sum(row["nats apart"] < TWINS_AGREE[0] and row["effects apart"] < TWINS_AGREE[1] for row in rows)
    return (
        f"Twins: {agree} of {len(rows)} agree; at worst {max(column(rows, 'nats apart')):.2g} nats and "
        f"{max(column(rows, 'effects apart')):.2g} in an effect."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["real", "random", "causes"], help="those, twins or backtests")
    parser.add_argument("--logs", nargs="*", choices=list(REAL_LOGS), default=list(REAL_LOGS))
    parser.add_argument("--seed", type=int, default=1000, help="the first one")
    parser.add_argument("--runs", type=int, default=48, help="random logs")
    parser.add_argument("--validation", action="store_true", help="fit and score within the real logs' first part")
    parser.add_argument("--settings", type=json.loads, default={}, help="keywords of fit, as JSON")
    given = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)  # the rows say whether a fit converged
    seeds, settings = range(given.seed, given.seed + given.runs), given.settings | {"progress": False}
    summaries = []
    if "real" in given.parts:
        summaries.append(summary_of_real(printed(real_rows(given.logs, given.validation, settings))))
    if "random" in given.parts:
        summaries += summaries_of_random(printed(random_rows(seeds, settings)))
    if "timers" in given.parts:
        rows = printed(random_rows(seeds, settings, TIMERS))
        below = {
            name: fmean(column([row for row in rows if row["kernel"] == name], "below the truth")) for name in TIMERS
        }
        means = ", ".join(f"{name} {value:.3f}" for name, value in below.items())
        summaries.append(f"{summary_of_edges('Timers', rows)} Below the truth: {means}.")
    if "causes" in given.parts:
        rows = printed(cause_rows(given.seed, settings))
        summaries.append(summary_of_edges("Common causes", [row for row in rows if row["cause"] in CAUSES]))
        summaries.append(summary_of_edges("No common cause", [row for row in rows if row["cause"] in HAWKES]))
    if "twins" in given.parts:
        cases = [(name, real_log(name)) for name in given.logs]
        cases += [(f"seed {seed}", random_events(draw(seed), 0)[0]) for seed in seeds]
        summaries.append(summary_of_twins(printed(twin_rows(cases, settings))))
    if "backtests" in given.parts:
        summaries.append(summary_of_backtests(printed(backtest_rows(given.logs, given.validation, settings))))
    print("", *summaries, sep="\n")


if __name__ == "__main__":
    main()
