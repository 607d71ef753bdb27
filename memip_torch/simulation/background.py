"""For the fast samplers, the part of a model that reads no events. Times count from the window's start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from memip_torch.events import intervals
from memip_torch.model.basis import decayed
from memip_torch.model.blocks import Block, coefficients, in_blocks
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.envelopes import DENSITY, Steps, cell_bounds, step_envelope
from memip_torch.simulation.points import Points, cumulative, draw, under, uniform
from memip_torch.simulation.scene import Scene

_FINE = 8 * DENSITY  # the grid is laid once and can't be refined later, so it is generous


class SmoothBackground:
    """Baselines with no breakpoints, under the `steps` of an even grid. It asks nothing of them but their values."""

    def __init__(
        self,
        baseline: Callable[[Points], Tensor],
        activate: Callable[[Tensor, Tensor], Tensor],
        steps: Steps,
        lowest: Tensor | None = None,
        gaps: Tensor | None = None,
    ) -> None:
        self.baseline = baseline
        self.activate = activate
        self.steps = steps
        self.gaps = gaps
        self.expected = steps.masses.sum(1)  # [d]: the proposals in a sequence
        self.lowest = steps.lowest if lowest is None else lowest  # [d]: of z

    def immigrants(self, count: int, generator: Generator, limit: int) -> Points:
        """The proposals of the baseline in `count` sequences: Poisson processes of rate `link(mu)`."""
        steps = self.steps
        origins = torch.zeros(count, dtype=torch.int64, device=generator.device)
        sequences, cell = draw(cumulative(steps.masses), origins, steps.heights.numel(), 1.0, generator, limit)
        types, step = cell // steps.heights.shape[1], cell % steps.heights.shape[1]
        points = Points(steps.edges[step].lerp(steps.edges[step + 1], uniform(len(cell), generator)), types, sequences)
        rates = self.activate(self.baseline(points), types)
        points = points.take(under(rates, steps.heights.take(cell), generator).nonzero()[:, 0])
        return points.take(self.at_risk(points, generator))

    def at_risk(self, points: Points, generator: Generator) -> Tensor | slice:
        """Which proposals to keep: those outside the gaps."""
        return slice(None) if self.gaps is None else (~intervals.inside(self.gaps, points.times)).nonzero()[:, 0]


class PiecewiseBackground:
    """Any features that read no events, with gaps and closed hours, under a bound on each piece between breakpoints."""

    def __init__(self, scene: Scene) -> None:
        description = replace(scene.description, repeats=True)  # the samplers see to types that don't repeat
        self.scene = scene
        self.link = description.link
        self.shared = _SharedPart(scene)
        self.baseline = self.shared.baseline
        span = scene.end - scene.start
        like = scene.history.end
        # Even cuts follow slow changes, and halving ones follow what happens just after the start.
        steps = torch.arange(1, 16, dtype=like.dtype, device=like.device)
        whole = self.shared.past.ahead(like, like.new_full((1,), span))
        whole = whole.cut_at(scene.start + span * torch.cat([steps / 16, 0.25**steps]).unique())
        self.pieces = pieces = description.cut(whole, scene.gaps, self.shared.features).nonempty()
        self.highest = like.new_zeros(len(pieces), description.num_types)
        lowest = torch.zeros_like(self.highest)
        for index, block in in_blocks(self.shared.features, pieces, _FINE):
            _, highs, z = cell_bounds(block, self.shared.coefficients(block.stretches), _FINE)
            self.highest[index] = highs.amax(1)
            lowest[index] = z.amin(1) - (highs.amax(1) - z.amax(1))
        factor = description.at_risk(pieces)
        self.exposure = pieces.length[:, None] if factor is None else pieces.length[:, None] * factor
        self.expected = (self.link(self.highest) * self.exposure).sum(0)
        self.lowest = torch.cat([lowest, self.link.floor[None]]).amin(0)
        self.ceiling = torch.cat([self.highest, self.lowest[None]]).amax(0)  # [d]: above z over the whole window

    def at(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """`z`, `[n, d]`, at these times, and the factor on the intensity there, `[n, 1]`."""
        begins, levels, factors = self._table
        index = torch.searchsorted(begins, times, right=True).sub_(1).clamp_min_(0)
        pieces = self.pieces[index]
        offsets = (times - begins[index])[:, None]
        z = (Block(self.shared.features, pieces).values(offsets).mT * levels[index]).sum(1)
        if self.scene.gaps is None:
            return z, factors[index]
        return z, factors[index] * ((offsets >= 0) & (offsets <= pieces.length[:, None]))

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each piece: its beginning, its coefficients and its factor."""
        pieces = self.pieces
        factors = self.exposure / pieces.length[:, None]
        return pieces.begin - self.scene.start, self.shared.coefficients(pieces).contiguous(), factors

    def immigrants(self, count: int, generator: Generator, limit: int) -> Points:
        """The proposals of the baseline in `count` sequences: Poisson processes of rate `link(mu)`."""
        heights = self.link(self.highest)
        d = self.highest.shape[1]
        origins = torch.zeros(count, dtype=torch.int64, device=generator.device)
        sequences, cell = draw(cumulative(heights * self.exposure), origins, heights.numel(), 1.0, generator, limit)
        piece = self.pieces[cell // d]
        times = piece.begin - self.scene.start + piece.length * uniform(len(cell), generator)
        points = Points(times, cell % d, sequences)
        rates = self.link[points.types](self.baseline(points))
        # Rounding can put a point just across a breakpoint, where its bound doesn't hold.
        return points.take((uniform(len(cell), generator) * heights.take(cell) < rates).nonzero()[:, 0])

    def at_risk(self, points: Points, generator: Generator) -> Tensor | slice:
        """Which proposals to keep: none in a gap, and in closed hours the share that the model leaves."""
        gaps = self.scene.gaps
        rhythm = self.scene.description.rhythm
        if gaps is None and rhythm is None:
            return slice(None)
        times = (self.scene.start + points.times).clamp_max(self.scene.end)
        chances = torch.ones_like(times) if rhythm is None else rhythm.exposure[rhythm.calendar.bins(times)]
        if gaps is not None:
            chances = chances * ~intervals.inside(gaps, times)
        return (uniform(len(times), generator) < chances).nonzero()[:, 0]


class _SharedPart:
    """The features that read no events and are the same in all sequences."""

    def __init__(self, scene: Scene) -> None:
        pairs = zip(scene.description.features, scene.weights, strict=True)
        shared = [(feature, part) for feature, part in pairs if not feature.reads_events]
        self.features, self.weights = zip(*shared, strict=True)
        self.start = scene.start
        self.past = StateTable.empty((), scene.description.num_types, scene.history.start, scene.covariates)
        self.coefficients = coefficients(self.features, self.past, self.weights)

    def moments(self, times: Tensor) -> Stretches:
        none = torch.zeros_like(times, dtype=torch.int64)
        return Stretches(self.past, none, none, self.start + times, torch.zeros_like(times))

    def baseline(self, points: Points) -> Tensor:
        """`[n]`: `z` for each point's own type."""
        z = torch.zeros_like(points.times)
        size = numbers_at_once(z.device, cached=True) // sum(part[0].numel() for part in self.weights) + 1
        for low in range(0, len(z), size):
            rows = slice(low, low + size)
            moments = self.moments(points.times[rows])
            for feature, part in zip(self.features, self.weights, strict=True):
                z[rows] += (feature.statistics(moments).flatten(0, 1).T * part.flatten(1)[points.types[rows]]).sum(1)
        return z


def background_of(scene: Scene) -> SmoothBackground | PiecewiseBackground:
    description = scene.description
    if scene.gaps is not None or any(type(feature) not in (Baseline, Cycle) for feature in description.features[:-1]):
        return PiecewiseBackground(scene)
    baseline = description.baseline
    link = description.link
    levels = scene.weights[0][:, 0]
    age = scene.start - (float(scene.history.start[0]) if baseline.origin is None else baseline.origin)

    def trend(times: Tensor) -> Tensor:
        return decayed(baseline.rates, age + times[:, None]) @ levels.T

    # A window may hold more turns of the cycle than a grid could follow, so its amplitude bounds it.
    swing = sum(part[:, 0].unflatten(1, (2, -1)).norm(dim=1).sum(1) for part in scene.weights[1:-1])
    size = len(levels)
    span = scene.end - scene.start
    device = levels.device
    steps = step_envelope(lambda t: link(trend(t) + swing).T, size, span, device, smooth=True)
    lowest = step_envelope(lambda t: (trend(t) - swing).T, size, span, device, smooth=True).lowest
    return SmoothBackground(_SharedPart(scene).baseline, lambda z, types: link[types](z), steps, lowest)
