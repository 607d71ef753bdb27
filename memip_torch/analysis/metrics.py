"""Held-out scores: log-likelihood, AUC and accuracy of the next type, and the paper's Pred and Diff."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.basis import decayed
from memip_torch.model.inputs import matched, numbered_names
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.memory import numbers_at_once
from memip_torch.model.threads import in_parallel
from memip_torch.simulation.pairs import chunks, expand, first_occurrences, history_ranges

# A layer, an MMEL model or a Process: anything with intensities, compensator, log_likelihood and kernel.
Model = Any

_SHORT_HISTORY = 16  # earlier events per event, below which summing over them beats the Markov scan
_KEPT_CHUNKS = 4  # up to so many chunks of intensities are worked out once, and kept for the second pass


@torch.no_grad()
def score(
    model: Model, events: Events, *, skip_first: bool = False, truth: Model = None, truth_auc: float | None = None
) -> dict[str, float]:
    """Score `model` on the scored events of `events`.

    Args:
        model: a layer, such as `result.model`, an MMEL model or a `Process`.
        events: their types are matched to the model's by name.
        skip_first: take each sequence's first event as history. Pass the fit's `result.skip_first`.
        truth: the process that made the events, if it is known.
        truth_auc: `auc(truth, events)`, to reuse it over several models.

    Returns:
        A dict. "log_likelihood" is exact, and per event. It is -inf if any event has intensity zero;
        "zero_intensity_events" counts those, and "log_likelihood_positive" then gives the figure for the others, with
        the whole integral. "auc" (when two or more types occur) and "accuracy" say how well the intensities predict
        each event's type. "events" is how many were scored. "pred" and "diff" come with `truth`.
    """
    events = as_seen_by(model, events)
    ranked = [model] if truth is None or truth_auc is not None else [model, truth]
    ranking, *best = in_parallel(lambda m: _rank(m, as_seen_by(m, events), skip_first), ranked, events.device)
    truth_auc = best[0].auc if best else truth_auc
    count = len(ranking.own)
    positive = ranking.own[ranking.own > 0]
    scores = {"log_likelihood": -math.inf}
    # A softplus may underflow to zero, while its logarithm is finite.
    if len(positive) == count or getattr(model, "link", "relu") != "relu":
        scores["log_likelihood"] = float(model.log_likelihood(events, skip_first=skip_first)) / count
    zeros = 0 if math.isfinite(scores["log_likelihood"]) else count - len(positive)
    if 0 < zeros < count:
        integral = sum(model.compensator(part)[1].sum() for part in in_batches(events))
        scores["log_likelihood_positive"] = float(positive.log().sum() - integral) / len(positive)
    if ranking.auc is not None:
        scores["auc"] = ranking.auc
    scores |= {"accuracy": ranking.accuracy, "events": count, "zero_intensity_events": zeros}
    if truth is not None:
        if ranking.auc is not None and truth_auc is not None:
            scores["pred"] = _pred(ranking.auc, truth_auc)
        scores["diff"] = diff(model, truth)
    return scores


@torch.no_grad()
def auc(model: Model, events: Events, skip_first: bool = False) -> float:
    """The one-against-rest AUC of `lambda_u / sum(lambda)` at the scored events, averaged over the types that occur.

    Args:
        model: a layer, such as `result.model`, an MMEL model or a `Process`.
        events: their types are matched to the model's by name.
        skip_first: take each sequence's first event as history. Pass the fit's `result.skip_first`.
    """
    value = _rank(model, as_seen_by(model, events), skip_first).auc
    if value is None:
        raise InputError("AUC needs scored events of two or more types. Compare log-likelihoods instead.")
    return value


def pred(model: Model, truth: Model, events: Events, skip_first: bool = False, truth_auc: float | None = None) -> float:
    """The paper's Pred: the model's AUC above chance, as a share of the true process's.

    Args:
        model, truth: a layer, such as `result.model`, an MMEL model or a `Process`.
        events: their types are matched to the model's by name.
        skip_first: take each sequence's first event as history. Pass the fit's `result.skip_first`.
        truth_auc: `auc(truth, events)`, to reuse it over several models.
    """
    return _pred(auc(model, events, skip_first), auc(truth, events, skip_first) if truth_auc is None else truth_auc)


@torch.no_grad()
def diff(model: Model, truth: Model, horizon: float = 20.0) -> float:
    """The paper's Diff: the mean over kernels of `|g - g_true|^2 / (|g|^2 + |g_true|^2)` in L2 on `[0, horizon]`.

    0 is perfect, a zero estimate scores 1, and the opposite sign up to 2. Two zero kernels agree, and score 0.

    Args:
        model, truth: each a layer, such as `result.model`, an MMEL model or a `Process`. They have the same types.
        horizon: the longest lag compared, in the models' unit of time.
    """
    if not 0 < horizon < math.inf:
        raise InputError(f"horizon must be positive and finite, got {horizon}.")
    names, true_names = type_names(model), type_names(truth)
    if sorted(names) != sorted(true_names):
        raise InputError(f"Diff needs the same types in both models, got {names[:8]} and {true_names[:8]}.")
    # Gauss-Legendre panels: even ones for waves and steps, halving ones for fast decays.
    panels = min(max(2**22 // len(names) ** 2, 64), 1024)
    edges = horizon * np.unique(np.concatenate([np.linspace(0, 1, panels + 1), 0.5 ** np.arange(1, 24)]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    lags = torch.from_numpy((edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel())
    widths = torch.from_numpy((np.diff(edges)[:, None] * weights / 2).ravel())
    order = torch.tensor([true_names.index(name) for name in names])
    error, size = torch.zeros(2, len(names), len(names), dtype=torch.float64)
    for part in torch.arange(len(lags)).split(max(2**21 // len(names) ** 2, 1)):
        fitted, true = model.kernel(lags[part]).cpu().double(), truth.kernel(lags[part]).cpu().double()
        true = true if names == true_names else true[order][:, order]
        error += (fitted - true).square() @ widths[part]
        size += (fitted.square() + true.square()) @ widths[part]
    return float(torch.where(size == 0, 0.0, error / size).mean())


def type_names(model: Model) -> list[str]:
    if not hasattr(model, "kernel"):
        raise InputError(f"Expected a model, got a {type(model).__name__}. Pass one first, such as result.model.")
    return list(model.type_names or numbered_names(model.num_types))


def as_seen_by(model: Model, events: Events) -> Events:
    """`events` with the model's numbering of types, its unit of time, and its way of counting ties and outages."""
    if isinstance(model, HawkesExpBasis):
        return model.observed(events)
    return matched(events, type_names(model), model.time_unit).to(model.baseline([0.0]).device)


def in_batches(events: Events) -> Iterator[Events]:
    """Runs of whole sequences, few enough for a `[sequences, d]` result to stay small."""
    size = max(numbers_at_once(events.device) // events.num_types, 1)
    for sequences in torch.arange(events.num_sequences, device=events.device).split(size):
        yield events if len(sequences) == events.num_sequences else events.select(sequences)


class _Ranking(NamedTuple):
    own: Tensor  # [n]: each scored event's own intensity
    accuracy: float
    auc: float | None


def _rank(model: Model, events: Events, skip_first: bool) -> _Ranking:
    """One pass finds each type's scores at its own events; a second counts the scores below them."""
    scored = events.scored(skip_first)
    types = events.types[scored]
    if not len(types):
        raise InputError("There are no events to score. Pass other events, or skip_first=False.")

    at_once = numbers_at_once(events.device)

    def blocks() -> Iterator[tuple[Tensor, Tensor]]:
        pending: list[tuple[Tensor, Tensor]] = []
        for rows, values in _intensities(model, events):
            keep = scored[rows]
            pending.append((events.types[rows], values) if keep.all() else (events.types[rows][keep], values[keep]))
            if sum(x.numel() for _, x in pending) >= at_once or rows.stop >= len(events):
                yield torch.cat([labels for labels, _ in pending]), torch.cat([x for _, x in pending])
                pending = []

    kept = list(blocks()) if len(events) * model.num_types <= _KEPT_CHUNKS * at_once else None
    owns, shares, hits = [], [], 0
    for labels, values in kept or blocks():
        total = values.sum(1, keepdim=True)
        if not total.isfinite().all():
            raise InputError("The model's intensities are not finite on these events. Check its parameters.")
        owns.append(values.gather(1, labels[:, None]))
        shares.append(_share(owns[-1], total, model.num_types))
        hits += int(((values.argmax(1) == labels) & (owns[-1][:, 0] > 0)).sum())
    own = torch.cat(owns)[:, 0]
    counts = torch.bincount(types, minlength=model.num_types)
    present = counts.nonzero()[:, 0].tolist()
    if len(present) < 2:
        return _Ranking(own, hits / len(own), None)

    by_type = torch.cat(shares)[:, 0][types.argsort(stable=True)].cpu().split(counts.tolist())
    positives = {u: np.sort(by_type[u].numpy()) for u in present}
    doubled_ranks = dict.fromkeys(present, 0)
    for _, values in kept or blocks():
        # NumPy sorts several times faster than torch on a CPU, and sorting is most of this function's time.
        columns = _share(values, values.sum(1, keepdim=True), model.num_types).T.contiguous().cpu().numpy()
        for u in present:
            columns[u].sort()
            doubled_ranks[u] += _doubled_wins(positives[u], columns[u])
    sizes = {u: len(positives[u]) for u in present}
    # A type's own events were among those counted, and win exactly half of their n^2 comparisons.
    aucs = [(doubled_ranks[u] - n * n) / (2 * n * (len(own) - n)) for u, n in sizes.items()]
    return _Ranking(own, hits / len(own), sum(aucs) / len(aucs))


def _intensities(model: Model, events: Events) -> Iterator[tuple[slice, Tensor]]:
    """`model.intensities(events)`, by a route that is several times faster for a layer on short sequences."""
    sizes = torch.bincount(events.sequences)
    plain = isinstance(model, HawkesExpBasis) and not model.features and model.period is None
    if not plain or (sizes * (sizes - 1)).sum() > 2 * _SHORT_HISTORY * len(events):
        yield from model.intensities(events)
        return
    description, (baselines, kernels) = model.parts()
    link, baseline, rates = description.link, description.baseline, description.rates
    kernels = kernels.permute(1, 2, 0).contiguous()
    order = model.order
    first, last = history_ranges(events, events.times, events.sequences)
    origins = events.start[events.sequences] if baseline.origin is None else baseline.origin
    ages = events.times - origins
    terms = torch.arange(order, device=events.device)
    if (ages < 0).any():
        raise InputError(f"An event comes before origin={baseline.origin}. Move the origin back, or leave it out.")
    for rows in chunks((last - first) * order + model.num_types, numbers_at_once(events.device, cached=True)):
        event, cause = expand(first[rows], last[rows])
        z = torch.nn.functional.embedding_bag(
            (events.types[cause, None] * order + terms).flatten(),
            kernels.flatten(0, 1),
            torch.searchsorted(event, torch.arange(rows.stop - rows.start, device=events.device)) * order,
            mode="sum",
            per_sample_weights=decayed(rates, (events.times[rows][event] - events.times[cause])[:, None]).flatten(),
        )
        values = link(z.addmm_(decayed(baseline.rates, ages[rows, None]), baselines[:, 0].T))
        yield rows, values if model.repeats else values * (first_occurrences(events, rows) >= events.times[rows, None])


def _share(values: Tensor, total: Tensor, num_types: int) -> Tensor:
    """`values / total`. Where every intensity is zero the model has no preference, so the types share equally."""
    shares = values / total
    shares[total[:, 0] == 0] = 1 / num_types
    return shares


def _doubled_wins(ours: np.ndarray, theirs: np.ndarray) -> int:
    """Over all pairs from two sorted arrays: 2 for each in which ours is larger, and 1 for each tie."""
    if len(ours) > len(theirs):
        return 2 * len(ours) * len(theirs) - _doubled_wins(theirs, ours)
    return int(theirs.searchsorted(ours, "left").sum() + theirs.searchsorted(ours, "right").sum())


def _pred(model_auc: float, truth_auc: float) -> float:
    if truth_auc <= 0.5:
        raise InputError(
            f"Pred is undefined: the true process predicts types no better than chance here (AUC {truth_auc:.3f}). "
            "Score more events, or leave out truth."
        )
    return (model_auc - 0.5) / (truth_auc - 0.5)
