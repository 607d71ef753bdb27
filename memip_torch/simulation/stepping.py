"""Thinning one proposal at a time in many sequences, for kernels with any weights, marked or not.

The state is each target's sum of kernels, as the weights of a few exponentials, so a step costs the same however the
weights cancel. The baseline's points are drawn beforehand, and inhibition removes some of them. What the kernels add to
the baseline is drawn under a bound on one fixed grid of lags.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from memip_torch._arrays import sorting_order
from memip_torch.model.basis import decayed
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.marks import Marks
from memip_torch.simulation.background import PiecewiseBackground
from memip_torch.simulation.envelopes import DENSITY, FINEST, above_cells
from memip_torch.simulation.points import Drawn, LimitReached, Points, in_sequences, proposal_limit, uniform
from memip_torch.simulation.scene import Scene
from memip_torch.simulation.watch import Watch

_STATES_AT_ONCE = 1 << 14  # pairs of a sequence and a type


def serves(scene: Scene) -> bool:
    description = scene.description
    kernels = all(type(feature) in (Excitation, Marks) for feature in description.features if feature.reads_events)
    shared = all(signal.sequences is None for signal in scene.covariates)
    return kernels and shared and description.link.is_additive and description.repeats


def sample(scene: Scene, count: int, generator: Generator, limit: int) -> Drawn:
    """The events of `count` sequences, sorted and in absolute time, and their marks."""
    stepper, size = _Stepper(scene), max(_STATES_AT_ONCE // scene.description.num_types, 1)
    parts: list[Drawn] = []
    for first in range(0, count, size):
        room = limit - sum(len(part.times) for part, _ in parts)
        parts += stepper.run(first, min(size, count - first), generator, room)
    return in_sequences(parts)


class _Stepper:
    """Times count from the window's start. `K` is the number of distinct rates."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.link, self.background = scene, scene.description.link, PiecewiseBackground(scene)
        self.span, self.features = scene.end - scene.start, scene.description.summed
        pairs = zip(scene.description.features, scene.weights, strict=True)
        self.kernels = torch.cat([part for feature, part in pairs if feature.reads_events], 2).transpose(0, 1)
        self.rates, which = torch.cat([feature.rates for feature in self.features]).unique(return_inverse=True)
        self.merging = one_hot(which, len(self.rates)).to(self.rates.dtype)  # from the features' rates to the K
        sums = torch.cat([scene.state.sums(feature)[1] for feature in self.features])
        left = decayed(self.rates, scene.start - scene.state.row_times[1])
        self.opening = (self.kernels * sums.T[:, None]).sum(0) @ self.merging * left  # [d, K]
        self.jumps = self.kernels @ self.merging if len(self.features) == 1 else None  # [source, d, K]
        self._lay_grid(2 * DENSITY)

    def _lay_grid(self, density: float) -> None:
        fastest = float(self.rates.max())
        folds, self.density = math.log1p(self.span * fastest), density
        steps = torch.linspace(
            0, folds, math.ceil(density * (folds + 1)), dtype=torch.float64, device=self.rates.device
        )
        self.lags = steps.expm1() / fastest
        self.widths, self.decays = self.lags.diff(), decayed(self.rates[:, None], self.lags)

    def run(self, first: int, count: int, generator: Generator, room: int) -> list[Drawn]:
        rows = torch.arange(count, device=generator.device)
        factors = self.scene.factors_of(first + rows)
        seeds = self.background.immigrants(count, generator, proposal_limit(room))
        # Each sequence's points end with one at the window's end.
        seeds = Points.join([seeds, Points(self.rates.new_full((count,), self.span), torch.zeros_like(rows), rows)])
        seeds = seeds if (order := sorting_order(seeds.sequences, seeds.times)) is None else seeds.take(order)
        waiting = torch.searchsorted(seeds.sequences, rows)
        state, now, counts = self.opening.repeat(count, 1, 1), self.rates.new_zeros(count), torch.zeros_like(rows)
        parts: list[Drawn] = []
        watch, every_type = (
            Watch(0.0, self.span, now, self.scene.most_steps),
            torch.arange(state.shape[1], device=rows.device),
        )
        while len(rows):
            lags, bounds = self._proposals(state, factors, generator)
            times = (now + lags).minimum(seed_times := seeds.times[waiting])
            is_seed, left = times == seed_times, state * decayed(self.rates, (times - now)[:, None, None])
            baselines, at_risk = self.background.at(times)
            alone, whole = self.link(baselines), self.link(baselines + left.sum(2))
            # A point of the baseline stands with the share that inhibition leaves. Any other is of the excess.
            stands = (whole / alone).clamp_max_(1).mul_(factors).where(every_type == seeds.types[waiting, None], 0)
            excess = (whole - alone).clamp_min_(0).mul_(at_risk * factors).div_(bounds[:, None])
            chances = torch.where(is_seed[:, None], stands, excess).cumsum(1)
            if self.density < FINEST and (chances[:, -1] > 1.001).any():
                self._lay_grid(2 * self.density)
                continue
            accepted, types = (uniform(len(rows), generator)[:, None] < chances).max(1)
            going = times < self.span
            places = (accepted & going).nonzero()[:, 0]
            state, now, waiting, types = left, times, waiting + is_seed, types[places]
            marks = self.scene.marks.draw(types, generator) if self.scene.marks and len(places) else None
            if len(places):
                state.index_add_(0, places, self._jumps(types, marks))
            parts.append((Points(times[places] + self.scene.start, types, first + rows[places]), marks))
            if (room := room - len(places)) < 0:
                raise LimitReached
            going &= watch.may_go_on(rows, counts.add_(accepted), now, room)
            if len(kept := going.nonzero()[:, 0]) < len(rows):
                rows, waiting, factors, state, now, counts = (
                    x[kept] for x in (rows, waiting, factors, state, now, counts)
                )
        return parts

    def _proposals(self, state: Tensor, factors: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """`[n]`: the lag to the next point under a bound on the excess, or infinity, and the bound there.

        The link is convex, so a sum of kernels adds most where the baseline is at its ceiling.
        """
        ceiling = self.background.ceiling
        highest = above_cells((state @ self.decays).mT) + ceiling
        bounds = (self.link(highest) - self.link(ceiling)).clamp_min_(0).mul_(factors[:, None]).sum(2)
        hazards = pad((bounds * self.widths).cumsum(1), (1, 0))
        targets = uniform(len(state), generator).neg_().log1p_().neg_()[:, None]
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
