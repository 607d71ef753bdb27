"""Ogata's thinning, with all of a window's proposals judged at once.

The bound on the intensity is a sum over the baseline and the accepted events, so each of them makes its own Poisson
proposals. A proposal is accepted if its parent is, and its uniform mark lies below intensity / bound. That rule looks
only at earlier times, so it has one solution: the one that sequential thinning finds. Sweeps reach it exactly, since
each settles everything up to its first changed verdict, and in practice far more.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from memip_torch.simulation.clusters import children_of
from memip_torch.simulation.dynamics import Dynamics, LayerDynamics, Memory
from memip_torch.simulation.points import LimitReached, Points, order_of, proposal_limit, uniform

WINDOW_PROPOSALS = 2**15  # that are judged together, in all sequences
_FIRST_PROPOSALS = 16  # of the baseline, in each sequence's first window
_SWEEPS = 150  # a window that settles in fewer may grow
_RUN = 32  # in each run of this many points, a sweep changes only one verdict that has changed twice before


def sample(dynamics: Dynamics, seeds: Points, count: int, generator: Generator, room: int) -> Points:
    """The events of `count` sequences, unsorted, given the baseline's proposals `seeds`."""
    if isinstance(dynamics, LayerDynamics):
        return _in_windows(dynamics, seeds, count, generator, room)
    return _sweeps(dynamics, seeds, None, count, dynamics.span, dynamics.span, generator, room)[0]


def _in_windows(dynamics: LayerDynamics, seeds: Points, count: int, generator: Generator, room: int) -> Points:
    """Advance through windows that are short enough to settle in few sweeps, carrying the Markov state."""
    expected = float(dynamics.background.expected.sum())
    width = min(dynamics.span / max(expected / _FIRST_PROPOSALS, 1), dynamics.safe_width())
    memory = dynamics.past.copies(count)
    allowance = proposal_limit(room)
    seeds = seeds.take(order_of(seeds.times))
    now = 0.0
    used = 0
    parts = []
    while now < dynamics.span:
        end = min(now + width, dynamics.span)
        stop = int(torch.searchsorted(seeds.times, end, right=True))
        fresh = Points.join([seeds.take(slice(used, stop)), dynamics.recall(memory, end - now, generator, allowance)])
        points, sweeps, proposals = _sweeps(dynamics, fresh, memory, count, end - now, end, generator, room)
        parts.append(points)
        weights = torch.cat([memory.weights, memory.weights.new_ones(len(points.times), len(dynamics.rates))])
        memory = dynamics.remember(Points.join([memory.points, points]), weights, end)
        now = end
        used = stop
        room -= len(points.times)
        # The next width depends on the past alone, which keeps the sample exact.
        proposals -= len(memory.weights)
        if sweeps > 2 * _SWEEPS or proposals > WINDOW_PROPOSALS:
            width /= max(2, proposals / WINDOW_PROPOSALS)
        elif sweeps < _SWEEPS and proposals < WINDOW_PROPOSALS / 4:
            width *= 2
    return Points.join(parts)


def _sweeps(
    dynamics: Dynamics,
    seeds: Points,
    memory: Memory | None,
    count: int,
    span: float,
    end: float,
    generator: Generator,
    room: int,
) -> tuple[Points, int, int]:
    """The events of the window of length `span` that closes at `end`, and the sweeps and proposals they took."""
    pool = seeds if memory is None else Points.join([memory.points, seeds])
    given = len(pool.times) - len(seeds.times)
    rows = torch.arange(len(pool.times), device=dynamics.device)
    parents = torch.full_like(rows, -1)
    marks = uniform(len(rows), generator)
    base = pad(dynamics.background.baseline(seeds), (given, 0))
    accepted = rows < given
    flips = torch.zeros_like(rows)  # how often each verdict has changed
    weights = pad(marks[:0, None] if memory is None else memory.weights, (0, 0, 0, 1), value=1.0)
    settled = pool.times.new_full((count,), -math.inf)  # the verdicts before this time are final
    sweeps = 0
    while len(rows):
        sweeps += 1
        rows = rows[order_of(pool.sequences[rows], pool.times[rows])]
        points = pool.take(rows)
        is_source = accepted[rows]
        parent = parents[rows]
        is_open = (points.times >= settled[points.sequences]) & (rows >= given)
        is_query = is_open & ((parent < 0) | accepted[parent])
        if not dynamics.repeats:
            is_query &= ~_repeated(points, is_source)
        asked, acting = is_query.nonzero()[:, 0], is_source.nonzero()[:, 0]
        queries = points.take(asked)
        sources = points.take(acting)
        judged = rows[asked]
        last = torch.bincount(queries.sequences, minlength=count).cumsum(0)[sources.sequences]
        strengths = weights[rows[acting].clamp(max=given)]
        sums = dynamics.sums(queries, sources, is_query.cumsum(0)[acting], last, strengths)
        bound = dynamics.activate(base[judged], queries.types) + sums.envelopes
        intensity = dynamics.activate(base[judged] + sums.kernels, queries.types)
        verdict = (is_source & ~is_open).index_put((asked,), marks[judged] * bound < intensity)

        wrong = (verdict != is_source).nonzero()[:, 0]
        settled.fill_(math.inf).scatter_reduce_(0, points.sequences[wrong], points.times[wrong], "amin")
        # Under strong inhibition neighbours would all switch on and off together for ever, so they take turns.
        turns = wrong // _RUN + points.sequences[wrong]
        changed = rows[wrong[(flips[rows[wrong]] < 2) | (turns.diff(prepend=turns[:1] - 1) != 0)]]
        accepted[changed] ^= True
        flips[changed] += 1
        if len(pool.times) - given > proposal_limit(room):
            raise LimitReached
        new = changed[flips[changed] == 1]
        parent, children = children_of(dynamics, pool.take(new), span, end, generator, room)
        added = torch.arange(len(accepted), len(accepted) + len(parent), device=dynamics.device)
        rows = torch.cat([rows[settled[points.sequences] < math.inf], added])
        pool = Points.join([pool, children])
        parents = torch.cat([parents, new[parent]])
        marks = torch.cat([marks, uniform(len(added), generator)])
        base = torch.cat([base, dynamics.background.baseline(children)])
        accepted = torch.cat([accepted, added < 0])
        flips = torch.cat([flips, torch.zeros_like(added)])
    accepted[:given] = False
    if accepted.sum() > room:
        raise LimitReached
    return pool.take(accepted.nonzero()[:, 0]), sweeps, len(accepted)


def _repeated(points: Points, is_source: Tensor) -> Tensor:
    """`[n]` bool: whether a source of the same type and sequence comes before each of these sorted points."""
    keys, group = (points.sequences * (int(points.types.max()) + 1) + points.types).unique(return_inverse=True)
    place = torch.arange(len(group), device=group.device)
    first = torch.full_like(keys, len(group)).scatter_reduce_(0, group[is_source], place[is_source], "amin")
    return first[group] < place
