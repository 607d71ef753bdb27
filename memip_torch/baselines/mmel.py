"""MMEL (Zhou, Zha and Song 2013): non-negative kernels built from shared step functions, by majorise-minimise.

It minimises `-log-likelihood + smoothing * (sum of a^2 + integral of h'^2)`, with time counted in supports so that
`smoothing` does not depend on the unit. It runs on the CPU.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch._checks import check_count, check_positive
from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.events import Events, intervals
from memip_torch.model.inputs import matched
from memip_torch.model.memory import require_memory
from memip_torch.simulation.pairs import chunks, expand, first_occurrences, history_ranges

log = logging.getLogger(__name__)

_CHUNK = 2**19  # pairs of an event and an earlier one that are held at once
_SEARCH_PAIRS = 8_000_000  # the search drops sequences beyond this many (event, earlier event) pairs
_MAX_ITERATIONS = 500  # of one trial
_CHECK_EVERY = 5  # iterations between validation scores, after the first ten
_GAIN = 2e-5  # nats per validation event that count as an improvement
_LEAST_BASELINE_EVENTS = 0.01  # keeps a type that training never saw possible
_TINY = 1e-60  # multiplicative updates would never leave zero


@dataclass(frozen=True, eq=False)
class MMEL:
    """Constant baselines, and kernels `g_uv = sum_m amplitudes[u, v, m] * shapes[m]` of non-negative steps."""

    levels: Tensor = field(repr=False)  # [d]
    amplitudes: Tensor = field(repr=False)  # [target, source, M]
    shapes: Tensor = field(repr=False)  # [M, B]: heights on the bins
    edges: Tensor = field(repr=False)  # [B + 1]: the bins of lag, from 0 to the support
    type_names: list[str] = field(repr=False)
    time_unit: str | None = None
    repeats: bool = True
    settings: dict[str, float] = field(default_factory=dict)  # the keywords of fit_mmel that give this model
    objective: list[float] = field(default_factory=list, repr=False)  # the penalised loss of each iterate
    trials: list[dict[str, float]] = field(default_factory=list, repr=False)  # settings tried, with validation scores

    @property
    def num_types(self) -> int:
        return len(self.levels)

    def kernel(self, t: Any) -> Tensor:
        """`[target, source, len(t)]`: the kernels at these lags."""
        lags = as_floats(t, "t").reshape(-1).to(self.edges.device)
        inside = (lags >= 0) & (lags <= self.edges[-1])
        return self.amplitudes @ (self.shapes[:, _bin_of(self.edges, lags)] * inside)

    def baseline(self, t: Any) -> Tensor:
        """`[d, len(t)]`: the baselines, which are constant."""
        return self.levels[:, None].repeat(1, as_floats(t, "t").numel())

    def intensities(self, events: Events) -> Iterator[tuple[slice, Tensor]]:
        """The intensities just before each event, as (rows, `[n, d]`) pieces of bounded size."""
        events = self._checked(events)
        table = (self.amplitudes @ self.shapes).permute(1, 2, 0).flatten(0, 1).contiguous()  # [(source, bin), target]
        first, last = history_ranges(events, events.times, events.sequences, float(self.edges[-1]))
        for rows in chunks(last - first + 1 + self.num_types // 8, _CHUNK):
            cells = _causes(events, self.edges, events.times[rows], first[rows], last[rows])[1]
            sizes = (last - first)[rows]
            values = torch.nn.functional.embedding_bag(cells, table, sizes.cumsum(0) - sizes, mode="sum") + self.levels
            if not self.repeats:
                values *= first_occurrences(events, rows) >= events.times[rows, None]
            yield rows, values

    def log_likelihood(self, events: Events, *, skip_first: bool = False) -> Tensor:
        """The exact log-likelihood, a total."""
        events = self._checked(events)
        table = (self.amplitudes @ self.shapes).flatten(1)
        own = self.levels[events.types]
        first, last = history_ranges(events, events.times, events.sequences, float(self.edges[-1]))
        for rows in chunks(last - first + 1, _CHUNK):
            event, cells = _causes(events, self.edges, events.times[rows], first[rows], last[rows])
            own[rows].index_add_(0, event, table[events.types[rows][event], cells])
        observed, exposed = _exposure(events, self.edges, self.repeats)
        integral = self.levels @ observed + (self.amplitudes * (exposed @ self.shapes.T)).sum()
        return own[events.scored(skip_first)].log().sum() - integral

    def _checked(self, events: Events) -> Events:
        events = matched(events, self.type_names, self.time_unit).to(self.edges.device)
        if not self.repeats:
            _check_no_repeats(events)
        return events


@dataclass(frozen=True)
class _Settings:
    support: float
    bins: int
    spacing: float
    shapes: int
    smoothing: float


class _Statistics(NamedTuple):
    counts: Any  # sparse [n, (target, source, bin)]: the earlier events of each scored event, by bin of lag
    types: Tensor  # [n]
    observed: Tensor  # [d], in supports
    exposed: Tensor  # [d or 1, source, B], in supports
    edges: Tensor  # [B + 1], from 0 to 1


class _Iterate(NamedTuple):
    levels: Tensor  # [d]
    amplitudes: Tensor  # [target, source, M]
    shapes: Tensor  # [M, B]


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
        _check_no_repeats(events)

    trials: list[dict[str, float]] = []
    if len(given) == len(asked) and iterations is not None:
        settings = _Settings(**given)
    else:
        train, held = events.split(0.2, seed) if validation is None else (events, validation.to("cpu"))
        held = matched(held, events.type_names, events.time_unit)
        if not (held.scored(skip_first).any() and train.scored(skip_first).any()):
            raise InputError("Too few events to choose MMEL's settings. Pass validation events, or every setting.")
        if not repeats:
            _check_no_repeats(held)
        settings, iterations = _search(train, held, given, iterations, skip_first, repeats, trials)

    statistics = _statistics(events, settings.support, settings.bins, settings.spacing, skip_first, repeats)
    objective = []
    for done, (iterate, loss) in enumerate(_iterates(statistics, settings)):  # noqa: B007 (the last one is the fit)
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
) -> tuple[_Settings, int]:
    """Climb along one setting at a time while the validation score improves. Each trial is added to `trials`."""
    longest = float((train.end - train.start).max())
    gap = float((train.end - train.start).sum()) / len(train)
    current = replace(_Settings(min(longest, 64 * gap), 20, 2.0, 1, 1.0), **given)
    train, held = (_affordable(x, current.support) for x in (train, held))

    @lru_cache(maxsize=2)
    def statistics(support: float, bins: int, spacing: float) -> list[_Statistics]:
        return [_statistics(x, support, bins, spacing, skip_first, repeats) for x in (train, held)]

    @lru_cache(maxsize=256)
    def trial(settings: _Settings) -> tuple[float, int]:
        fitting, checking = statistics(settings.support, settings.bins, settings.spacing)
        best = (-math.inf, 0)
        previous = -math.inf
        for done, (iterate, _) in enumerate(_iterates(fitting, settings)):
            if done == iterations or (iterations is None and done and (done < 10 or done % _CHECK_EVERY == 0)):
                value = _log_likelihood(checking, iterate)[0] / len(checking.types) - math.log(settings.support)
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


def _statistics(
    events: Events, support: float, bins: int, spacing: float, skip_first: bool, repeats: bool
) -> _Statistics:
    from scipy import sparse

    d = events.num_types
    edges = torch.linspace(0, 1, bins + 1, dtype=torch.float64) ** spacing
    # Grouped by target, a pass over the events stays within one row of the kernels at a time.
    rows = events.scored(skip_first).nonzero()[:, 0]
    types, order = events.types[rows].sort(stable=True)
    times = events.times[rows[order]]
    first, last = history_ranges(events, times, events.sequences[rows[order]], support)
    needed = 24 * int((last - first).clamp(max=d * bins).sum()) + 40 * d * d * bins
    remedy = "Use fewer bins, a shorter support, or the most frequent types (events.top_types)."
    require_memory(needed, events.device, f"MMEL on {len(events):,} events of {d:,} types", remedy)
    index = np.int32 if max(d * d * bins, needed // 24) < 2**31 else np.int64
    blocks = []
    for part in chunks(last - first + 1, _CHUNK):
        owner, cells = _causes(events, edges * support, times[part], first[part], last[part])
        columns = (cells + types[part][owner] * (d * bins)).numpy().astype(index)
        starts = np.concatenate([[0], (last[part] - first[part]).cumsum(0).numpy()]).astype(index)
        block = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(starts) - 1, d * d * bins))
        block.sum_duplicates()
        blocks.append(block.copy())
    observed, exposed = _exposure(events, edges * support, repeats)
    return _Statistics(sparse.vstack(blocks, format="csr"), types, observed / support, exposed / support, edges)


def _check_no_repeats(events: Events) -> None:
    keys, counts = (events.sequences * events.num_types + events.types).unique(return_counts=True)
    if (counts > 1).any():
        sequence, kind = divmod(int(keys[counts > 1][0]), events.num_types)
        raise InputError(
            f"The type {events.type_names[kind]!r} occurs more than once in sequence {sequence}, which repeats=False "
            "rules out. Fit with repeats=True, or keep each type's first event only."
        )


def _bin_of(edges: Tensor, lags: Tensor) -> Tensor:
    return torch.bucketize(lags, edges[1:-1], right=True)


def _causes(events: Events, edges: Tensor, times: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `[n]` times and each event in its range `first:last`: which time, and `source * B + bin of lag`."""
    owner, cause = expand(first, last)
    return owner, events.types[cause] * (len(edges) - 1) + _bin_of(edges, times[owner] - events.times[cause])


def _exposure(events: Events, edges: Tensor, repeats: bool) -> tuple[Tensor, Tensor]:
    """The scored time `[d]` in which each type could occur, and `[d or 1, source, B]` that time at each bin of lag."""
    d = events.num_types
    bins = len(edges) - 1
    gaps = edges.new_zeros(0, 2) if events.gaps is None else events.gaps
    opens, closes = events.since[events.sequences], events.end[events.sequences]

    def add_lags(totals: Tensor, keys: Tensor, begin: Tensor, end: Tensor) -> None:
        """The lags from `begin` to `end`: `totals[0]` counts where they stop, `totals[1]` how far into a bin."""
        for sign, lags in ((1.0, end), (-1.0, begin)):
            lags = lags.clamp(0, float(edges[-1]))
            index = _bin_of(edges, lags)
            totals[0].index_add_(0, keys * bins + index, torch.ones_like(lags), alpha=sign)
            totals[1].index_add_(0, keys * bins + index, lags - edges[index], alpha=sign)

    def add(totals: Tensor, keys: Tensor, sources: Tensor, begin: Tensor, end: Tensor) -> None:
        """Add the times from `begin` to `end` as lags after the `sources`' times, and take the gaps back out."""
        add_lags(totals, keys, begin - sources, end - sources)
        first = torch.searchsorted(gaps[:, 1].contiguous(), begin.maximum(sources), right=True)
        last = torch.searchsorted(gaps[:, 0].contiguous(), end.minimum(sources + edges[-1])).maximum(first)
        for rows in chunks(last - first, _CHUNK):
            owner, gap = expand(first[rows], last[rows])
            owner = owner + rows.start
            low, high = gaps[gap].T.clamp(begin[owner], end[owner]) - sources[owner]
            add_lags(totals, keys[owner], high, low)

    def lengths(totals: Tensor) -> Tensor:
        stops, partial = totals.view(2, -1, d, bins)
        return (stops.sum(-1, keepdim=True) - stops.cumsum(-1)) * edges.diff() + partial

    totals = edges.new_zeros(2, d * bins)
    add(totals, events.types, events.times, opens, closes)
    observed = events.observed_time().sum().repeat(d)
    exposed = lengths(totals)
    if repeats:
        return observed, exposed
    # Once a type has occurred, the rest of the window is no exposure for it, to any source.
    barred = events.times.maximum(opens)
    first, last = history_ranges(events, torch.full_like(barred, math.inf), events.sequences)
    totals = edges.new_zeros(2, d * d * bins)
    for rows in chunks(last - first, _CHUNK):
        target, source = expand(first[rows], last[rows])
        keys = events.types[rows][target] * d + events.types[source]
        add(totals, keys, events.times[source], barred[rows][target], closes[rows][target])
    lost = closes - barred - intervals.covered(gaps, barred, closes)
    return observed.index_add(0, events.types, -lost).clamp(min=0), (exposed - lengths(totals)).clamp(min=0)


def _log_likelihood(statistics: _Statistics, iterate: _Iterate) -> tuple[float, Tensor]:
    """The log-likelihood, and the `[n]` intensities behind it."""
    levels, amplitudes, shapes = iterate
    intensities = levels[statistics.types] + torch.from_numpy(statistics.counts @ (amplitudes @ shapes).numpy().ravel())
    integral = levels @ statistics.observed + (amplitudes * (statistics.exposed @ shapes.T)).sum()
    return float(intensities.log().sum() - integral), intensities


def _iterates(statistics: _Statistics, settings: _Settings) -> Iterator[tuple[_Iterate, float]]:
    """The start and each MM iterate after it, with its penalised loss, which never rises."""
    d = len(statistics.observed)
    weight = settings.smoothing
    edges = statistics.edges
    observed = statistics.observed.clamp(min=1e-9)
    exposed = statistics.exposed
    centres = (edges[1:] + edges[:-1]) / 2
    stiffness = 1 / centres.diff()
    iterate = _start(statistics, settings.shapes, centres)
    while True:
        tally.count_step()
        levels, amplitudes, shapes = iterate
        likelihood, intensities = _log_likelihood(statistics, iterate)
        yield (
            iterate,
            weight * float(amplitudes.square().sum() + (shapes.diff().square() * stiffness).sum()) - likelihood,
        )

        inverse = intensities.reciprocal()
        credit = torch.from_numpy(statistics.counts.T @ inverse.numpy()).view(d, d, -1)
        baseline_share = levels * torch.bincount(statistics.types, inverse, minlength=d)
        amplitude_share = amplitudes * (credit @ shapes.T)
        bin_share = shapes * (amplitudes.flatten(0, 1).T @ credit.flatten(0, 1))
        summed = amplitudes if len(exposed) == d else amplitudes.sum(0, keepdim=True)
        bin_exposure = summed.flatten(0, 1).T @ exposed.flatten(0, 1)
        # With a h <= (a^2 h0 / a0 + h^2 a0 / h0) / 2 the two updates are separate, and both use the old values.
        resistance = exposed @ shapes.T + 2 * weight * amplitudes
        iterate = _Iterate(
            baseline_share.clamp(min=_LEAST_BASELINE_EVENTS) / observed,
            (amplitudes * amplitude_share / resistance.clamp(min=_TINY)).sqrt().clamp(min=_TINY),
            _smooth(shapes, bin_exposure / shapes, bin_share, 2 * weight * stiffness),
        )


def _start(statistics: _Statistics, count: int, centres: Tensor) -> _Iterate:
    """Half of the events go to the baselines and half to the kernels, whose shapes decay at different speeds."""
    d = len(statistics.observed)
    halves = torch.bincount(statistics.types, minlength=d).double().clamp(min=1) / 2
    reach = 0.02 ** ((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    shapes = (-centres / reach[:, None]).exp() + 1e-3
    amplitudes = (halves[:, None] / count / (statistics.exposed @ shapes.T).sum(1).clamp(min=1e-9))[:, None]
    amplitudes = amplitudes.expand(d, d, count)
    # Only the product a h is observed: split it so that the two penalties are equal, which makes their sum least.
    roughness = (shapes.diff().square() / centres.diff()).sum(1).clamp(min=1e-3)
    balance = (roughness / amplitudes.square().sum((0, 1))) ** 0.25
    return _Iterate(halves / statistics.observed.clamp(min=1e-9), amplitudes * balance, shapes / balance[:, None])


def _smooth(shapes: Tensor, curvature: Tensor, share: Tensor, coupling: Tensor) -> Tensor:
    """Solve `-2 w h'' + C h = E / h` on `[M, B]` bins with free ends, sweeping the even and the odd bins in turn.

    Each bin moves to the positive root of its own quadratic, which lowers the surrogate however few sweeps are made.
    """
    padded = np.pad(shapes.numpy(), ((0, 0), (1, 1)))
    links = np.pad(coupling.numpy(), 1)
    square = np.maximum(curvature.numpy() + links[:-1] + links[1:], _TINY)
    constant = 4 * square * share.numpy()
    for sweep in range(40):
        pull = links[:-1] * padded[:, :-2] + links[1:] * padded[:, 2:]
        root = (pull + np.sqrt(pull * pull + constant)) / (2 * square)
        padded[:, 1:-1][:, sweep % 2 :: 2] = root[:, sweep % 2 :: 2]
    return torch.from_numpy(padded[:, 1:-1]).clamp(min=_TINY)
