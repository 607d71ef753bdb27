"""MMEL's fit, with its settings chosen on validation events."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import torch

from memip_torch._checks import check_count, check_positive
from memip_torch.baselines.mmel.lags import check_no_repeats
from memip_torch.baselines.mmel.model import MMEL
from memip_torch.baselines.mmel.updates import Settings, Statistics, iterates, log_likelihood, statistics_of
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.inputs import matched
from memip_torch.simulation.pairs import history_ranges

log = logging.getLogger(__name__)

_SEARCH_PAIRS = 8_000_000  # the search drops sequences beyond this many (event, earlier event) pairs
_MAX_ITERATIONS = 500  # of one trial
_CHECK_EVERY = 5  # iterations between validation scores, after the first ten
_GAIN = 2e-5  # nats per validation event that count as an improvement


@torch.no_grad()
def fit_mmel(
    events: Events,
    validation: Events | None = None,
    *,
    skip_first: bool = False,
    repeats: bool = True,
    shapes: int | None = None,
    smoothing: float | None = None,
    support: float | None = None,
    bins: int | None = None,
    spacing: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
) -> MMEL:
    """Fit MMEL, whose kernels are non-negative mixtures of a few step functions that all edges share.

    Each setting left as `None` is chosen by log-likelihood on `validation`. Without those events a fifth of `events`,
    picked by `seed`, is held out for the choice, and the final fit uses all of them.

    Args:
        skip_first: take each sequence's first event as history.
        repeats: False if a type occurs at most once in a sequence.
        shapes: how many step functions there are.
        smoothing: the strength of the penalty on their roughness.
        support, bins, spacing: their steps lie between the lags `support * (k / bins) ** spacing`, for k to `bins`.
        iterations: of the updates, where stopping early acts as a penalty too.
    """
    asked = {"shapes": shapes, "smoothing": smoothing, "support": support, "bins": bins, "spacing": spacing}
    for name, value in (asked | {"iterations": iterations}).items():
        if value is not None and name in ("shapes", "bins", "iterations"):
            check_count(value, name)
        elif value is not None:
            check_positive(value, name, zero_allowed=name == "smoothing")
    given: dict[str, Any] = {name: value for name, value in asked.items() if value is not None}
    device = events.device
    events = events.to("cpu")
    if not events.scored(skip_first).any() or not (events.end > events.start).any():
        raise InputError("MMEL needs scored events in windows of some length. Check the events, end and skip_first.")
    if not repeats:
        check_no_repeats(events)

    trials: list[dict[str, float]] = []
    if len(given) == len(asked) and iterations is not None:
        settings = Settings(**given)
    else:
        train, held = events.split(0.2, seed) if validation is None else (events, validation.to("cpu"))
        held = matched(held, events.type_names, events.time_unit)
        if not (held.scored(skip_first).any() and train.scored(skip_first).any()):
            raise InputError("Too few events to choose MMEL's settings. Pass validation events, or every setting.")
        if not repeats:
            check_no_repeats(held)
        settings, iterations = _search(train, held, given, iterations, skip_first, repeats, trials)

    statistics = statistics_of(events, settings.support, settings.bins, settings.spacing, skip_first, repeats)
    objective = []
    for done, (iterate, loss) in enumerate(iterates(statistics, settings)):  # noqa: B007 (the last one is the fit)
        objective.append(loss + len(statistics.types) * math.log(settings.support))
        if done == iterations:
            break
    scale = settings.support
    tensors = (iterate.levels / scale, iterate.amplitudes, iterate.shapes / scale, statistics.edges * scale)
    levels, amplitudes, steps, edges = (x.to(device) for x in tensors)
    chosen = asdict(settings) | {"iterations": iterations}
    return MMEL(
        levels, amplitudes, steps, edges, events.type_names, events.time_unit, repeats, chosen, objective, trials
    )


def _search(
    train: Events,
    held: Events,
    given: dict[str, Any],
    iterations: int | None,
    skip_first: bool,
    repeats: bool,
    trials: list[dict[str, float]],
) -> tuple[Settings, int]:
    """Climb along one setting at a time while the validation score improves. Each trial is added to `trials`."""
    longest = float((train.end - train.start).max())
    gap = float((train.end - train.start).sum()) / len(train)
    current = replace(Settings(min(longest, 64 * gap), 20, 2.0, 1, 1.0), **given)
    train, held = (_affordable(x, current.support) for x in (train, held))

    @lru_cache(maxsize=2)
    def statistics(support: float, bins: int, spacing: float) -> list[Statistics]:
        return [statistics_of(x, support, bins, spacing, skip_first, repeats) for x in (train, held)]

    @lru_cache(maxsize=256)
    def trial(settings: Settings) -> tuple[float, int]:
        fitting, checking = statistics(settings.support, settings.bins, settings.spacing)
        best = (-math.inf, 0)
        previous = -math.inf
        for done, (iterate, _) in enumerate(iterates(fitting, settings)):
            if done == iterations or (iterations is None and done and (done < 10 or done % _CHECK_EVERY == 0)):
                value = log_likelihood(checking, iterate)[0] / len(checking.types) - math.log(settings.support)
                best = max(best, (value, done))
                if done == iterations or done >= _MAX_ITERATIONS or (value < previous + _GAIN and done >= 15):
                    break
                previous = value
        trials.append(asdict(settings) | {"iterations": best[1], "validation_log_likelihood": best[0]})
        log.debug("MMEL trial %s", trials[-1])
        return best

    moves: list[tuple[str, Callable[[Any, int], Any], float, float]] = [
        ("smoothing", lambda x, way: x * 10.0**way, 1e-6, 1e6),
        ("support", lambda x, way: x * 3.0**way, 0.0, min(longest, 600 * gap)),
        ("spacing", lambda x, way: x + way, 1, 5),
        ("bins", lambda x, way: int(x * 2.0**way), 5, 160),
        ("shapes", lambda x, way: x + way, 1, 16),
        ("smoothing", lambda x, way: x * 10.0 ** (way / 2), 1e-6, 1e6),
    ]
    if "smoothing" not in given:
        # The score is flat where the penalty is too weak to matter, and a climb would stall there.
        current = max((replace(current, smoothing=100.0**k) for k in range(-1, 3)), key=lambda x: trial(x)[0])
    for name, move, low, high in moves:
        before = current
        for way in () if name in given else (1, -1):
            while low <= (value := move(getattr(current, name), way)) <= high * (1 + 1e-9):
                candidate = replace(current, **{name: value})
                if trial(candidate)[0] <= trial(current)[0] + _GAIN:
                    break
                current = candidate
            if current != before:
                break
    return current, trial(current)[1]


def _affordable(events: Events, support: float) -> Events:
    first, last = history_ranges(events, events.times, events.sequences, support)
    stride = round(int((last - first).sum()) / _SEARCH_PAIRS)
    if stride < 2 or events.num_sequences < 20 * stride:
        return events
    return events.select(torch.arange(0, events.num_sequences, stride))
