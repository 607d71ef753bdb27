"""Ogata's thinning for any model, one event at a time in each of many sequences.

It knows a model by its description alone, so it serves every feature and link. Each step looks a short way ahead from
the Markov state, bounds the intensity there on a grid, and moves on to the first proposal that is accepted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch.model.batches import product
from memip_torch.model.blocks import ExponentialBlock
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable
from memip_torch.model.likelihood import Intensities
from memip_torch.simulation.envelopes import DENSITY, FINEST, cell_bounds
from memip_torch.simulation.points import Drawn, LimitReached, Points, in_sequences, uniform
from memip_torch.simulation.scene import Scene

_STATE_NUMBERS = 1 << 19  # in the coefficients of the sequences that are drawn together
_MOST_PIECES = 1 << 12  # that breakpoints may add to the look-aheads before these are shortened
_LOOK_AHEAD = 8.0  # recent waits between events: few steps then find nothing, and the cost grows only with its log
_TRIES = 2  # proposals in each cell of the grid
_FIRST_CHECK = 1024  # steps before the pace is judged: a stable process has shorter bursts
_STALLED = 64  # steps at one instant, which show that the intensity has outgrown the clock's precision


class _Step(NamedTuple):
    reached: Tensor  # [S]: how far each sequence has got
    windows: Tensor  # [n]: the sequences that have an event there
    types: Tensor  # [n]
    pieces: int  # of the look-aheads


def batch_size(scene: Scene) -> int:
    functions = sum(feature.num_functions for feature in scene.description.features)
    return max(_STATE_NUMBERS // (functions * (scene.description.num_types + 8)), 1)


def sample(scene: Scene, first: int, count: int, generator: Generator, room: int) -> Drawn:
    """The events of `count` sequences from number `first`, sorted and in absolute time, and their marks."""
    table = scene.states(torch.arange(first, first + count, device=generator.device))
    now = torch.full_like(table.start, scene.start)
    width = torch.full_like(now, (scene.end - scene.start) / 1024)
    parts = []
    density = DENSITY
    watch = Watch(scene.start, scene.end, now, scene.most_events)
    rows = torch.arange(len(now), device=now.device)
    counts = torch.zeros_like(table.sequence_numbers)
    while len(now):
        while (step := _step(scene, table, now, (now + width).clamp_max(scene.end), density, generator)) is None:
            density *= 2
        times = step.reached[step.windows]
        marks = scene.draw_marks(step.types, generator)
        parts.append((Points(times, step.types, table.sequence_numbers[step.windows]), marks))
        table = table.after(times, step.types, step.windows, marks)
        room -= len(times)
        if room < 0:
            raise LimitReached
        counts[step.windows] += 1
        may_go_on = watch.may_go_on(rows, counts, step.reached, room)
        # The width depends on the past alone, which keeps the sample exact.
        width = 0.75 * width + 0.25 * _LOOK_AHEAD * (step.reached - now) + math.ulp(abs(scene.start) + abs(scene.end))
        if step.pieces > _MOST_PIECES + 2 * len(now):
            width = width / 4
        now = step.reached
        if len(going := ((now < scene.end) & may_go_on).nonzero()[:, 0]) < len(now):
            table = table.select(going)
            now = now[going]
            width = width[going]
            rows = rows[going]
            counts = counts[going]
    return in_sequences(parts)


def _step(
    scene: Scene, table: StateTable, now: Tensor, until: Tensor, density: float, generator: Generator
) -> _Step | None:
    """Advance each sequence to its next event, or at most to `until`. None if the grid's `density` proves too low."""
    description = scene.description
    pieces = description.cut(table.ahead(now, until - now), scene.gaps)
    if not len(pieces):
        return _Step(until, pieces.windows, pieces.windows, 0)
    block = ExponentialBlock.of(description.features, pieces, 1)
    coefficients = Intensities(description, scene.weights, table).coefficients(pieces)
    factors = scene.factors_of(table.sequence_numbers[pieces.windows])
    if (at_risk := description.at_risk(pieces)) is not None:
        factors = factors * at_risk
    edges, highest, _ = cell_bounds(block, coefficients, density)
    bounds = (description.link(highest) * factors[:, None]).sum(2)  # [n, J]

    piece, cell, offsets, reached = _proposals(pieces, edges, bounds, until, generator)
    rates = description.link(product(block[piece].values(offsets[:, None]), coefficients[piece])[:, 0])
    running = (rates * factors[piece]).cumsum(1)
    if density < FINEST and (running[:, -1] > 1.001 * bounds[piece, cell]).any():
        return None
    heights = uniform(len(piece), generator) * bounds[piece, cell]
    windows = pieces.windows[piece]
    times = torch.where(heights < running[:, -1], pieces.begin[piece] + offsets, torch.inf)
    reached = reached.scatter_reduce(0, windows, times, "amin")
    # Rounding can give several proposals one time, so take the first of those.
    winners = (times == reached[windows]).nonzero()[:, 0]
    winners = winners[windows[winners].diff(prepend=windows[:1] - 1) != 0]
    types = (heights[winners, None] < running[winners]).byte().argmax(1)
    return _Step(reached, windows[winners], types, len(pieces))


def _proposals(
    pieces: Stretches, edges: Tensor, bounds: Tensor, until: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Poisson points at the rates `bounds`, `[n, J]`, between `edges`: the piece, the cell and the offset of each.

    A cell gives only its first few, however high its bound. The last result, `[S]`, says how far none is missing.
    """
    starts, ends = edges[:, :-1].flatten(), edges[:, 1:].flatten()
    offsets = starts
    cells = torch.arange(len(starts), device=edges.device)
    found = []
    for _ in range(_TRIES):
        offsets = offsets - (-uniform(len(cells), generator)).log1p() / bounds.take(cells)
        inside = (offsets < ends[cells]).nonzero()[:, 0]
        cells, offsets = cells[inside], offsets[inside]
        found.append((cells, offsets))
    piece = cells // bounds.shape[1]
    reached = until.scatter_reduce(0, pieces.windows[piece], pieces.begin[piece] + offsets, "amin")
    cells, offsets = (torch.cat(column) for column in zip(*found, strict=True))
    cells, order = cells.sort(stable=True)
    return cells // bounds.shape[1], cells % bounds.shape[1], offsets[order], reached


class Watch:
    """Stops a run that is speeding up towards its limit of events. Step by step, it would take hours to get there.

    It follows as many sequences as `like`, `[S]`, has entries, from `start` to `end` or to their `most` events.
    """

    def __init__(self, start: float, end: float, like: Tensor, most: float) -> None:
        self.most = most
        self.start = start
        self.end = end
        self.steps = 0
        self.recent = torch.full_like(like, start)
        self.times = torch.full_like(like, start)
        self.counts = torch.zeros_like(like)  # at `times`: when the steps were half as many

    def may_go_on(self, rows: Tensor, counts: Tensor, now: Tensor, room: float) -> Tensor:
        """After each step, with the sequences still going, their events and times so far, and the events allowed."""
        if math.isinf(self.most):
            self._check_pace(rows, counts, now, room)
        return counts < self.most

    def _check_pace(self, rows: Tensor, counts: Tensor, now: Tensor, room: float) -> None:
        self.steps += 1
        if self.steps % _STALLED:
            return
        if (now == self.recent[rows]).any():
            raise LimitReached(early=True)
        self.recent[rows] = now
        if self.steps.bit_count() == 1:
            earlier, then = self.counts[rows], self.times[rows]
            pace = (counts - earlier) / (now - then)
            before = earlier / (then - self.start)
            if self.steps >= _FIRST_CHECK and (pace * (self.end - now))[pace > 2 * before].sum() > room:
                raise LimitReached(early=True)
            self.times[rows] = now
            self.counts[rows] = counts.to(now.dtype)
