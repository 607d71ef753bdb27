"""Ogata's thinning for kernels with any weights, marks, delays or levels, without stopping at breakpoints.

The state is each target's sum of kernels, as the weights of a few exponentials, so a step costs the same however the
weights cancel. The points of the baseline and of any exciting delays are drawn beforehand, and inhibition removes some
of them. What the exponentials add to those is drawn under a bound on one fixed grid of lags.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from memip_torch.model.basis import decayed
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.level import Level
from memip_torch.model.features.marks import Marks
from memip_torch.simulation.background import PiecewiseBackground
from memip_torch.simulation.dynamics import DelayedKernels
from memip_torch.simulation.envelopes import DENSITY, FINEST, above_cells
from memip_torch.simulation.ogata import Watch
from memip_torch.simulation.points import Drawn, LimitReached, Points, in_sequences, proposal_limit, uniform
from memip_torch.simulation.scene import Scene

_STATES_AT_ONCE = 1 << 14  # pairs of a sequence and a type


def serves(scene: Scene) -> bool:
    description = scene.description
    kernels = all(type(f) in (Excitation, Marks, Delays, Level) or not f.reads_events for f in description.features)
    is_smooth = (level := description.find(Level)) is None or level.rhythm is None
    shared = all(signal.sequences is None for signal in scene.covariates)
    return kernels and is_smooth and shared and description.link.is_additive and description.repeats


def batch_size(scene: Scene) -> int:
    return max(_STATES_AT_ONCE // scene.description.num_types, 1)


class Stepper:
    """Times count from the window's start. `K` is the number of distinct rates."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.link = scene.description.link
        self.background = PiecewiseBackground(scene)
        self.span = scene.end - scene.start
        self.features = [feature for feature in scene.description.summed if feature.is_influence]
        pairs = zip(scene.description.features, scene.weights, strict=True)
        self.kernels = torch.cat([part for feature, part in pairs if feature in self.features], 2).transpose(0, 1)
        self.delays = DelayedKernels.of(scene)
        self.rates, which = torch.cat([feature.rates for feature in self.features]).unique(return_inverse=True)
        self.merging = one_hot(which, len(self.rates)).to(self.rates.dtype)  # from the features' rates to the K
        sums = torch.cat([scene.state.sums(feature)[1] for feature in self.features])
        left = decayed(self.rates, scene.start - scene.state.row_times[1])
        self.opening = (self.kernels * sums.T[:, None]).sum(0) @ self.merging * left  # [d, K]
        self.jumps = self.kernels @ self.merging if len(self.features) == 1 else None  # [source, d, K]
        self.levels = _Levels.of(scene)
        self._lay_grid(2 * DENSITY)

    def _lay_grid(self, density: float) -> None:
        fastest = float(torch.cat([self.rates, 1 / self.levels.ages]).max())
        folds = math.log1p(self.span * fastest)
        self.density = density
        steps = torch.linspace(
            0, folds, math.ceil(density * (folds + 1)), dtype=torch.float64, device=self.rates.device
        )
        self.lags = steps.expm1() / fastest
        self.widths = self.lags.diff()
        self.decays = decayed(self.rates[:, None], self.lags)

    def sample(self, first: int, count: int, generator: Generator, room: int) -> Drawn:
        """The events of `count` sequences from number `first`, sorted and in absolute time, and their marks."""
        rows = torch.arange(count, device=generator.device)
        factors = self.scene.factors_of(first + rows)
        seeds = self.background.immigrants(count, generator, proposal_limit(room))
        # Each sequence's points end with one at the window's end.
        ends = Points(self.rates.new_full((count,), self.span), torch.zeros_like(rows), rows)
        seeds = Points.join([seeds, ends]).in_order()
        waiting = torch.searchsorted(seeds.sequences, rows)
        state = self.opening.repeat(count, 1, 1)
        tallies = self.levels.opening.repeat(count, 1, 1)
        now = self.rates.new_zeros(count)
        counts = torch.zeros_like(rows)
        parts: list[Drawn] = []
        watch = Watch(0.0, self.span, now, self.scene.most_events)
        every_type = torch.arange(state.shape[1], device=rows.device)
        timers = None if self.delays is None else _Timers(self.delays, self.background, count, generator, room)
        while len(rows):
            ahead = self.levels.added(state @ self.decays, tallies, now[:, None] + self.lags)
            lags, bounds = self._proposals(ahead, factors, generator)
            seed = seeds.take(waiting)
            due = seed if timers is None else timers.first_of(seed)
            times = (now + lags).minimum(due.times)
            left = state * decayed(self.rates, (times - now)[:, None, None])
            baselines, at_risk = self.background.at(times)
            delayed, delayed_bound = (0.0, 0.0) if timers is None else timers.sums(rows, times)
            alone = self.link(baselines) + delayed_bound
            of_state = self.levels.added(left.sum(2, keepdim=True), tallies, times[:, None])[..., 0]
            whole = self.link(baselines + of_state + delayed)
            # A point drawn beforehand stands with the share that inhibition leaves. Any other is of the excess.
            stands = (whole / alone).clamp_max_(1).mul_(factors).where(every_type == due.types[:, None], 0)
            excess = (whole - alone).clamp_min_(0).mul_(at_risk * factors).div_(bounds[:, None])
            chances = torch.where((times == due.times)[:, None], stands, excess).cumsum(1)
            if self.density < FINEST and (chances[:, -1] > 1.001).any():
                self._lay_grid(2 * self.density)
                continue
            accepted, types = (uniform(len(rows), generator)[:, None] < chances).max(1)
            going = times < self.span
            places = (accepted & going).nonzero()[:, 0]
            state = left
            now = times
            types = types[places]
            waiting = waiting + (times == seed.times)
            marks = self.scene.draw_marks(types, generator)
            if len(places):
                state.index_add_(0, places, self._jumps(types, marks))
                tallies.index_add_(0, places, self.levels.jumps[types])
            parts.append((Points(times[places] + self.scene.start, types, first + rows[places]), marks))
            room -= len(places)
            if room < 0:
                raise LimitReached
            going &= watch.may_go_on(rows, counts.add_(accepted), now, room)
            if timers is not None:
                timers.advance(rows, now.where(going, torch.inf), Points(times[places], types, rows[places]))
            if len(kept := going.nonzero()[:, 0]) < len(rows):
                rows, waiting, factors, state, tallies, now, counts = (
                    x[kept] for x in (rows, waiting, factors, state, tallies, now, counts)
                )
        return in_sequences(parts)

    def _proposals(self, ahead: Tensor, factors: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """`[n]`: the lag to the next point under a bound on the excess, or infinity, and the bound there.

        `ahead`, `[n, d, lags]`, is the state's part of `z` on the grid. The link is convex, so that adds most where the
        baseline is at its ceiling.
        """
        ceiling = self.background.ceiling
        highest = above_cells(ahead.mT) + ceiling
        bounds = (self.link(highest) - self.link(ceiling)).clamp_min_(0).mul_(factors[:, None]).sum(2)
        hazards = pad((bounds * self.widths).cumsum(1), (1, 0))
        targets = uniform(len(ahead), generator).neg_().log1p_().neg_()[:, None]
        cells = torch.searchsorted(hazards, targets, right=True).sub_(1).clamp_max_(len(self.widths) - 1)
        bounds = bounds.gather(1, cells).clamp_min_(1e-300)
        return (self.lags[cells] + (targets - hazards.gather(1, cells)).clamp_min_(0) / bounds)[:, 0], bounds[:, 0]

    def _jumps(self, types: Tensor, marks: Tensor | None) -> Tensor:
        """`[n, d, K]`: what these events add to the state."""
        if self.jumps is not None:
            return self.jumps[types]
        sizes = [feature.sizes(marks) for feature in self.features]
        whole = [
            self.rates.new_ones(len(types), len(feature.rates)) if size is None else size
            for feature, size in zip(self.features, sizes, strict=True)
        ]
        return (self.kernels[types] * torch.cat(whole, 1)[:, None]) @ self.merging


class _Levels(NamedTuple):
    """A `Level` adds `M` tallies to `z`, each over an age. They change only at events. Without a level `M` is 0."""

    opening: Tensor  # [d, M]: the tallies at the window's start
    jumps: Tensor  # [source, d, M]: what an event adds to them
    ages: Tensor  # [M]: at the window's start, with the patience

    @classmethod
    def of(cls, scene: Scene) -> _Levels:
        d, history = scene.description.num_types, scene.history
        if (level := scene.description.find(Level)) is None or (weights := scene.weights_of(Level)) is None:
            return cls(history.end.new_zeros(d, 0), history.end.new_zeros(d, d, 0), history.end[:0])
        opening = level.coefficients(scene.state, weights)(scene.state.ahead(history.end))[0].T
        return cls(opening, weights.transpose(0, 1).expand(d, -1, -1), level.patience + (history.end - history.start))

    def added(self, z: Tensor, tallies: Tensor, times: Tensor) -> Tensor:
        """`z`, `[n, d, J]`, plus what `tallies`, `[n, d, M]`, add at `times`, `[n, J]`."""
        return z.baddbmm(tallies, 1 / (self.ages[:, None] + times[:, None])) if len(self.ages) else z


class _Timers:
    """For `count` sequences: the events whose delays are not over, and their proposals that are still to come."""

    def __init__(
        self, delays: DelayedKernels, background: PiecewiseBackground, count: int, generator: Generator, room: int
    ) -> None:
        self.delays = delays
        self.background = background
        self.generator = generator
        self.allowance = proposal_limit(room)
        scene = background.scene
        times, types, windows, _ = scene.state.lately(delays.feature.longest)
        past = Points(times - scene.start, types, windows).copies(count)
        self.recent = self.pending = past.take(slice(0))
        self.clock = times.new_zeros(count)
        self.advance(torch.arange(count, device=times.device), self.clock.clone(), past)

    def first_of(self, seeds: Points) -> Points:
        """For each of the `seeds`, one in each sequence that goes on: itself, or a pending proposal that is earlier."""
        pending = self.pending
        places = torch.searchsorted(seeds.sequences, pending.sequences)
        times = seeds.times.scatter_reduce(0, places, pending.times, "amin")
        first = (pending.times == times[places]).nonzero()[:, 0]
        return Points(times, seeds.types.scatter(0, places[first], pending.types[first]), seeds.sequences)

    def sums(self, rows: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Both `[n, d]`: the delays' part of `z` and its bound, in the sequences `rows` that go on, at these times."""
        recent = self.recent
        d, shapes = self.delays.feature.shape
        places = torch.searchsorted(rows, recent.sequences)
        heights = self.delays.heights(recent.types, times[places] - recent.times)
        states = heights.new_zeros(len(rows) * d, shapes).index_add_(0, places * d + recent.types, heights)
        states = states.view(len(rows), -1)
        return states @ self.delays.signed.flatten(1).T, states @ self.delays.bound.flatten(1).T

    def advance(self, rows: Tensor, now: Tensor, events: Points) -> None:
        """After these `events` the sequences `rows` have reached `now`, which is infinity for those that are done."""
        self.clock[rows] = now
        proposals = self.delays.offspring(events, self.generator, self.allowance)[1]
        pending = Points.join([self.pending, proposals.take(self.background.at_risk(proposals, self.generator))])
        recent = Points.join([self.recent, events])
        acting = recent.times + self.delays.feature.longest > self.clock[recent.sequences]
        self.recent = recent.take(acting.nonzero()[:, 0])
        self.pending = pending.take((pending.times > self.clock[pending.sequences]).nonzero()[:, 0])
