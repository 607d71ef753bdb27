"""Stretches in blocks, with the functions of all features side by side: `z` is their product with coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.model.basis import LOG2_E, decay_integral
from memip_torch.model.batches import FEW_TYPES, against, joined, reversed_axes, rows_of
from memip_torch.model.features.base import Feature
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.memory import numbers_at_once
from memip_torch.model.quadrature import gauss_legendre

_SLOWEST = 1e-150  # stands for a rate of zero, which can't be divided by


@dataclass(frozen=True, eq=False)
class Block:
    """`n` stretches, each resolved by about `points` points, and the `M` functions of the `features` on them."""

    features: Sequence[Feature]
    stretches: Stretches
    points: int = 1
    parts: Sequence[Block] = ()  # if it is `pooled`: the blocks that it is made of
    scales: Tensor | None = None  # [n]: the stretches' `_time_scales`, if they are known

    def __getitem__(self, index: Tensor | slice) -> Block:
        scales = None if self.scales is None else self.scales[index]
        return replace(self, stretches=self.stretches[index], parts=(), scales=scales)

    @property
    def length(self) -> Tensor:
        return self.stretches.length

    def values(self, offsets: Tensor) -> Tensor:
        """`[n, J, M]`: the functions at `offsets`, `[n, J]`, into the stretches."""
        return joined([feature.functions(self.stretches, offsets) for feature in self.features])

    def derivatives(self, values: Tensor, degree: int) -> Tensor:
        parts = zip(self.features, by_feature(self.features, values, -1), strict=True)
        return joined([feature.derivatives(part, degree) for feature, part in parts])

    def integrals(self, offsets: Tensor) -> Tensor:
        """`[n, M]`: the functions' integrals up to `offsets`, `[n]`."""
        return joined([feature.integrals(self.stretches, offsets) for feature in self.features])

    @cached_property
    def whole(self) -> Tensor:
        """`[n, M]`: their integrals over the whole stretches."""
        return self.integrals(self.length)

    @cached_property
    def nodes(self) -> tuple[Tensor, Tensor]:
        """The functions at the nodes of a quadrature, `[n, J, M]`, and the nodes' weights, `[n, J]`."""
        fractions, weights = gauss_legendre(self.points, self.length.device)
        offsets, widths = self.spread(fractions)
        return self.values(offsets), widths * weights

    @cached_property
    def cells(self) -> tuple[Tensor, Tensor]:
        """The offsets, `[n, J + 1]`, that cut each stretch into `J` cells, and the functions there, `[n, J + 1, M]`."""
        fractions = torch.linspace(0, 1, self.points + 1, dtype=self.length.dtype, device=self.length.device)
        offsets = self.spread(fractions)[0].detach()
        return offsets, self.values(offsets).detach()

    def spread(self, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets `[n, J]` at `fractions` of each stretch in log time, and their derivatives in the fraction.

        The fractions are `[J]`, or `[J, n]` if each stretch has its own.
        In log time every exponential has the same width, so a few points resolve fast and slow rates alike.
        """
        offsets = (fractions.view(len(fractions), -1) * self.folds).expm1() * self._scales
        return offsets.T, ((offsets + self._scales) * self.folds).T

    @cached_property
    def folds(self) -> Tensor:
        """`[n]`: the stretches' lengths in log time."""
        return (self.length / self._scales).log1p()

    @cached_property
    def _scales(self) -> Tensor:
        return _time_scales(self.features, self.stretches) if self.scales is None else self.scales


@dataclass(frozen=True, eq=False, kw_only=True)
class ExponentialBlock(Block):
    """A fast path for features whose functions are all exponentials: one call serves them all."""

    rates: Tensor  # [M]
    factors: Tensor  # [2, M]: what the first and the second derivative multiply each function by
    logs: Tensor  # [M, n]: of the functions at the stretches' beginnings, to the base 2

    @classmethod
    def of(cls, features: Sequence[Feature], stretches: Stretches, points: int, scales: Tensor | None = None) -> Block:
        """The general block if any function is of another kind."""
        if any(type(feature).functions is not Feature.functions for feature in features):
            return Block(features, stretches, points, scales=scales)
        zero = stretches.length.new_zeros(1)
        rates = [zero if (own := feature.exponents()) is None else own for feature in features]
        logs = [(-LOG2_E * own)[:, None] * f.clock(stretches) for own, f in zip(rates, features, strict=True)]
        all_rates = torch.cat(rates)
        factors = torch.stack([-all_rates, all_rates.square()])
        return cls(features, stretches, points, scales=scales, rates=all_rates, factors=factors, logs=torch.cat(logs))

    def __getitem__(self, index: Tensor | slice) -> Block:
        scales = None if self.scales is None else self.scales[index]
        return replace(
            self, stretches=self.stretches[index], parts=(), scales=scales, logs=rows_of(self.logs.T, index).T
        )

    def values(self, offsets: Tensor) -> Tensor:
        logs = torch.addcmul(self.logs[:, None], *against(self.rates, offsets), value=-LOG2_E)
        return reversed_axes(logs.contiguous().exp2_())

    def derivatives(self, values: Tensor, degree: int) -> Tensor:
        return values * self.factors[degree - 1]

    def integrals(self, offsets: Tensor) -> Tensor:
        return (self.logs.exp2() * decay_integral(self.rates[:, None], offsets)).T


def graded(features: Sequence[Feature], stretches: Stretches, density: float) -> tuple[Block, Tensor]:
    """A block of all the stretches, and `[n]`, the grade that each needs at `density` points per e-fold of time."""
    whole = Block(features, stretches, scales=_time_scales(features, stretches))
    needed = density * (whole.folds.detach() + 0.5)
    return whole, (2 * needed.clamp_min(2).log2()).ceil().long()


def points_of(grade: int) -> int:
    """Grades go up by the root of 2."""
    return round(2 ** (grade / 2))


def in_blocks(features: Sequence[Feature], stretches: Stretches, density: float) -> Iterator[tuple[Tensor, Block]]:
    """Group the stretches by the points they need, at `density` points per e-fold of time. Yields their indices.

    A GPU gives some stretches more points than they need, to have fewer blocks.
    """
    functions = sum(feature.num_functions for feature in features)
    whole, grades = graded(features, stretches, density)
    counts = torch.bincount(grades).tolist() or [0]
    numbers = numbers_at_once(grades.device, cached=True)
    counts = counts if grades.device.type == "cpu" else _in_two_grades(counts)
    for grade, index in enumerate(grades.argsort(stable=True).split(counts)):
        points = points_of(grade)
        size = max(numbers // (max(points, functions // 2) * (stretches.past.num_types + functions)), 16)
        for part in index.split(size) if len(index) else ():
            own = whole[part]
            yield part, ExponentialBlock.of(features, own.stretches, points, own.scales)


def pooled(parts: Sequence[Block], stretches: Stretches) -> Block:
    """One block of the `stretches` of all the `parts` in turn, resolved as finely as the finest of them."""
    features = parts[0].features
    points = max(part.points for part in parts)
    return replace(ExponentialBlock.of(features, stretches, points, _time_scales(features, stretches)), parts=parts)


def _in_two_grades(counts: list[int]) -> list[int]:
    """For a GPU, which wants few blocks: raise each stretch to the top grade, or to the other one that costs least."""
    top = len(counts) - 1
    low = min(range(top + 1), key=lambda grade: sum(counts[: grade + 1]) * (2 ** (grade / 2) - 2 ** (top / 2)))
    raised = [0] * len(counts)
    raised[low] = sum(counts[: low + 1])
    raised[top] += sum(counts[low + 1 :])
    return raised


def _time_scales(features: Sequence[Feature], stretches: Stretches) -> Tensor:
    """`[n]`: the shortest time in which a function changes much, at the beginning of each stretch.

    Exponentials that are quicker than their age have died out, so a stretch long after an event needs few points.
    """
    scales = torch.full_like(stretches.length, 1 / _SLOWEST)
    for feature in features:
        if (rate := feature.fastest_rate()) is not None:
            clock = stretches.quiet if feature.is_influence else feature.clock(stretches)
            age = 0.0 if feature.exponents() is None else clock.detach().clamp_min(0)
            scales = scales.minimum(age + 1 / rate.clamp_min(_SLOWEST))
    return scales


def fastest_rate(features: Sequence[Feature], like: Tensor) -> Tensor:
    rates = [rate for feature in features if (rate := feature.fastest_rate()) is not None]
    return torch.stack([like.new_full((), _SLOWEST), *rates]).max()


def by_feature(features: Sequence[Feature], values: Tensor, axis: int) -> tuple[Tensor, ...]:
    """Split an axis that runs over the `M` functions."""
    return values.split([feature.num_functions for feature in features], axis)


def coefficients(features: Sequence[Feature], past: Past, weights: Sequence[Tensor]) -> Callable[[Stretches], Tensor]:
    """From each feature's weights, `[a, rows, width]`: a function that gives the coefficients `[n, M, a]`."""
    parts = [feature.coefficients(past, part) for feature, part in zip(features, weights, strict=True)]

    def on(stretches: Stretches) -> Tensor:
        if len(weights[0]) > FEW_TYPES or weights[0].device.type != "cpu":
            return torch.cat([part(stretches) for part in parts], 1)
        return torch.cat([part(stretches).permute(1, 2, 0) for part in parts]).contiguous().permute(2, 0, 1)

    return on
