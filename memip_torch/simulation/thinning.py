"""Ogata's thinning, with all of a window's proposals judged at once.

The bound on the intensity is a sum over the baseline and the accepted events, so each of them makes its own Poisson
proposals. A proposal is accepted if its parent is, and its uniform mark lies below intensity / bound. That rule looks
only at earlier times, so it has one solution: the one that sequential thinning finds. Sweeps reach it exactly, since
each settles everything up to its first changed verdict, and in practice far more. Where `lanes` suit the model, they
are quicker, and so is `stepping` for many sequences or large weights of both signs.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from memip_torch._arrays import sorting_order
from memip_torch.simulation import lanes
from memip_torch.simulation.dynamics import Dynamics, LayerDynamics, Memory
from memip_torch.simulation.points import LimitReached, Points, proposal_limit, uniform

_BATCH_SEQUENCES = 8192
_BATCH_PROPOSALS = 2**15
_SWEEPS = 150  # a window that settles in fewer may grow
_RUN = 32  # in each run of this many points, a sweep changes only one verdict that has changed twice before


def sample(dynamics: Dynamics, count: int, generator: Generator, limit: int, past: Memory | None = None) -> Points:
    """The events of `count` realizations, sorted, each continuing from the one-sequence state `past` if given."""
    expected = float(dynamics.background.expected.sum())
    batch = min(int(_BATCH_PROPOSALS / min(max(expected, 1), 32)), _BATCH_SEQUENCES)
    whole = isinstance(dynamics, LayerDynamics) and lanes.suit(dynamics, min(batch, count), limit)
    parts, room = [], limit
    for offset in range(0, count, batch):
        size = min(batch, count - offset)
        seeds = dynamics.background.immigrants(size, generator, proposal_limit(room))
        if isinstance(dynamics, LayerDynamics):
            dynamics.first_sequence = offset
            seeds = seeds.take(dynamics.under_factors(seeds, generator))
            memory = _copies(past, size) if past else dynamics.remember(seeds.take(slice(0)), seeds.times[:0, None], 0)
            if dynamics.linear or whole:
                allowance = room if dynamics.linear else proposal_limit(limit)
                recalled = dynamics.recall(memory, dynamics.span, generator, proposal_limit(room))
                points = _clusters(dynamics, Points.join([seeds, recalled]), generator, allowance)[0]
                points = lanes.thinned(dynamics, _sorted(points), past, generator) if whole else points
            else:
                width = min(dynamics.span / max(expected / 16, 1), dynamics.safe_width())
                points = _in_windows(dynamics, seeds, memory, width, generator, room)
        elif dynamics.linear:
            points = _clusters(dynamics, seeds, generator, room)[0]
        else:
            points = _sweeps(dynamics, seeds, None, size, dynamics.span, dynamics.span, generator, room)[0]
        points = _sorted(points)
        room -= len(points.times)
        if room < 0:
            raise LimitReached
        parts.append(points._replace(sequences=points.sequences + offset))
    return Points.join(parts)


def families(dynamics: Dynamics, count: int, generator: Generator, limit: int) -> tuple[Points, Tensor]:
    """The events of `count` realizations of `linear` dynamics, unsorted, and the row of each one's parent, or -1."""
    seeds = dynamics.background.immigrants(count, generator, proposal_limit(limit))
    return _clusters(dynamics, seeds, generator, limit)


def _in_windows(
    dynamics: LayerDynamics, seeds: Points, memory: Memory, width: float, generator: Generator, room: int
) -> Points:
    """Advance through windows that are short enough to settle in few sweeps, carrying the Markov state."""
    allowance = proposal_limit(room)
    seeds = seeds.take(_order(seeds.times))
    now, used, parts = 0.0, 0, []
    while now < dynamics.span:
        end = min(now + width, dynamics.span)
        stop = int(torch.searchsorted(seeds.times, end, right=True))
        fresh = Points.join([seeds.take(slice(used, stop)), dynamics.recall(memory, end - now, generator, allowance)])
        points, sweeps, proposals = _sweeps(dynamics, fresh, memory, _BATCH_SEQUENCES, end - now, end, generator, room)
        parts.append(points)
        weights = torch.cat([memory.weights, memory.weights.new_ones(len(points.times), len(dynamics.rates))])
        memory = dynamics.remember(Points.join([memory.points, points]), weights, end)
        now, used, room = end, stop, room - len(points.times)
        # The next width depends on the past alone, which keeps the sample exact.
        proposals -= len(memory.weights)
        if sweeps > 2 * _SWEEPS or proposals > _BATCH_PROPOSALS:
            width /= max(2, proposals / _BATCH_PROPOSALS)
        elif sweeps < _SWEEPS and proposals < _BATCH_PROPOSALS / 4:
            width *= 2
    return Points.join(parts)


def _clusters(dynamics: Dynamics, seeds: Points, generator: Generator, room: int) -> tuple[Points, Tensor]:
    """The bounding process, generation by generation, and the row of each point's parent, or -1.

    When nothing inhibits or clips, it is the process itself.
    """
    generations, parents = [seeds], [torch.full_like(seeds.types, -1)]
    first = 0
    while size := len(generations[-1].times):
        if first + size > room:
            raise LimitReached
        parent, children = _children(
            dynamics, generations[-1], dynamics.span, dynamics.span, generator, room - first - size
        )
        generations.append(children)
        parents.append(first + parent)
        first += size
    return Points.join(generations), torch.cat(parents)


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
    pool = Points.join([memory.points, seeds]) if memory else seeds
    given = len(pool.times) - len(seeds.times)
    rows = torch.arange(len(pool.times), device=dynamics.device)
    parents, marks, base = torch.full_like(rows, -1), uniform(len(rows), generator), dynamics.background.baseline(pool)
    accepted = rows < given
    flips = torch.zeros_like(rows)  # how often each verdict has changed
    weights = torch.nn.functional.pad(memory.weights if memory else marks[:0, None], (0, 0, 0, 1), value=1.0)
    settled = pool.times.new_full((count,), -math.inf)  # the verdicts before this time are final
    sweeps = 0
    while len(rows):
        sweeps += 1
        rows = rows[_order(pool.sequences[rows], pool.times[rows])]
        points, is_source, parent = pool.take(rows), accepted[rows], parents[rows]
        is_open = (points.times >= settled[points.sequences]) & (rows >= given)
        is_query = is_open & ((parent < 0) | accepted[parent])
        if not dynamics.repeats:
            is_query &= ~_repeated(points, is_source)
        asked, acting = is_query.nonzero()[:, 0], is_source.nonzero()[:, 0]
        queries, sources, judged = points.take(asked), points.take(acting), rows[asked]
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
        parent, children = _children(dynamics, pool.take(new), span, end, generator, room)
        added = torch.arange(len(accepted), len(accepted) + len(parent), device=dynamics.device)
        rows = torch.cat([rows[settled[points.sequences] < math.inf], added])
        pool, parents = Points.join([pool, children]), torch.cat([parents, new[parent]])
        marks, base = (
            torch.cat([marks, uniform(len(added), generator)]),
            torch.cat([base, dynamics.background.baseline(children)]),
        )
        accepted, flips = torch.cat([accepted, added < 0]), torch.cat([flips, torch.zeros_like(added)])
    accepted[:given] = False
    if accepted.sum() > room:
        raise LimitReached
    return pool.take(accepted.nonzero()[:, 0]), sweeps, len(accepted)


def _children(
    dynamics: Dynamics, parents: Points, span: float, end: float, generator: Generator, room: int
) -> tuple[Tensor, Points]:
    parent, children = dynamics.offspring(parents, span, generator, proposal_limit(room))
    inside = (children.times <= end).nonzero()[:, 0]
    return parent[inside], children.take(inside)


def _repeated(points: Points, is_source: Tensor) -> Tensor:
    """`[n]` bool: whether a source of the same type and sequence comes before each of these sorted points."""
    keys, group = (points.sequences * (int(points.types.max()) + 1) + points.types).unique(return_inverse=True)
    place = torch.arange(len(group), device=group.device)
    first = torch.full_like(keys, len(group)).scatter_reduce_(0, group[is_source], place[is_source], "amin")
    return first[group] < place


def _copies(past: Memory, count: int) -> Memory:
    times, types, sequences = past.points
    sequences = torch.arange(count, device=times.device).repeat_interleave(len(times))
    return Memory(Points(times.repeat(count), types.repeat(count), sequences), past.weights.repeat(count, 1))


def _sorted(points: Points) -> Points:
    return points.take(_order(points.sequences, points.times))


def _order(*keys: Tensor) -> Tensor | slice:
    order = sorting_order(*keys)
    return slice(None) if order is None else order
