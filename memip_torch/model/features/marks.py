"""Marks: numbers on an event, such as a magnitude or a volume, that scale its influence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.model.features.base import DecayedSums

_SKEWED = 1.0  # the skewness from which a mark has a tail on the right only, as magnitudes do
_HEAVY = 3.0  # the skewness from which a positive mark counts by its logarithm, as volumes do; an exponential's is 2
_WIDE = 0.5  # and its least spread, over its mean: one main shock makes magnitudes skewed, but not wide
_GROWTH = (0.45, 0.9)  # e-folds per standard deviation: for magnitudes 1 and 2 per unit, which span ETAS's usual range
_POWERS = (0.5, 1.0)  # of a heavy-tailed mark: the square-root law, and an effect in proportion


@dataclass(frozen=True, eq=False)
class Marks(DecayedSums):
    """An event has `q` sizes, `exp(growth * mark) / its mean - 1`, and each has kernels of its own.

    Large events can so have other time scales than small ones. The sizes average zero, which leaves `X` the kernels of
    the average event. A mark beyond the range that was seen counts as the end of that range.
    """

    rates: Tensor  # [q K]: the kernels' rates, once for each size
    num_types: int
    names: tuple[str, ...]  # of the m marks
    columns: Tensor  # [q]: the mark that each size is of
    logarithmic: Tensor  # [q] bool: whether it is of the mark's logarithm
    growth: Tensor  # [q]
    log_means: Tensor  # [q]
    seen: Tensor  # [sample, m]: marks of the training events, the extremes among them, to draw from

    name = "marks"
    is_influence = True

    @classmethod
    def of(cls, marks: Tensor, names: list[str], rates: Tensor, num_types: int, kept: int = 2000) -> Marks | None:
        """Sizes that suit the `marks`, `[N, m]`; None if none of them varies. About `kept` are kept to draw from."""
        sizes = []
        for column, values in enumerate(marks.T):
            if not values.max() > values.min():
                continue
            skewness = float(((values - values.mean()) / values.std()).pow(3).mean())
            if values.min() > 0 and skewness > _HEAVY and values.std() > _WIDE * values.mean():
                sizes += [(column, True, power) for power in _POWERS]
            else:
                steps = _GROWTH if skewness > _SKEWED else (-_GROWTH[1], *_GROWTH)
                # An outlier must not make a size overflow, or dwarf all the others.
                spread = max(float(values.std()), float((values - values.mean()).abs().max()) / 12)
                sizes += [(column, False, step / spread) for step in steps]
        if not sizes:
            return None
        columns, logarithmic, growth = zip(*sizes, strict=True)
        ranks = torch.linspace(0, len(marks) - 1, min(kept, len(marks)), dtype=marks.dtype, device=marks.device)
        rows = torch.cat([marks[:, 0].argsort()[ranks.round().long()], marks.argmin(0)[1:], marks.argmax(0)[1:]])
        shapes = rows.new_tensor(columns), rows.new_tensor(logarithmic).bool(), marks.new_tensor(growth)
        feature = cls(rates.repeat(len(sizes)), num_types, tuple(names), *shapes, 0 * shapes[2], marks[rows])
        return replace(feature, log_means=feature._log_sizes(marks).logsumexp(0) - marks.new_tensor(len(marks)).log())

    @property
    def order(self) -> int:
        return len(self.rates) // len(self.growth)

    def with_rates(self, rates: Tensor) -> Marks:
        return replace(self, rates=rates.repeat(len(self.growth)))

    def sizes(self, marks: Tensor | None) -> Tensor:
        assert marks is not None
        return self._log_sizes(marks).expm1().repeat_interleave(self.order, 1)

    def _log_sizes(self, marks: Tensor) -> Tensor:
        values = marks.clamp(self.seen.amin(0), self.seen.amax(0))[:, self.columns]
        values = torch.where(self.logarithmic, values.masked_fill(~self.logarithmic, 1).log(), values)
        return values * self.growth - self.log_means


@dataclass(frozen=True, eq=False)
class UncentredMarks(Marks):
    """Sizes that are positive and average 1, so that no weights of zero or more can make any event inhibit.

    A fit works with these under `nonnegative=True`. Its layer has centred ones.
    """

    def sizes(self, marks: Tensor | None) -> Tensor:
        return super().sizes(marks) + 1
