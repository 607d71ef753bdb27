"""A feature is a block of parameters, and the part of `z` that is linear in them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar

import torch
from torch import Tensor

from memip_torch.model.basis import decayed, integrals_after
from memip_torch.model.batches import against, reversed_axes
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.plain import Plain


class Feature(Plain, ABC):
    """On a stretch a feature adds `sum over m and g of functions[m](t) * states[m, g] * weights[g, m]` to `z`.

    The `states` are fixed on the stretch, and may depend on the history. A target's weights have the `shape`
    `(rows, width)`, where the width is the number `M` of functions, or 1 if one weight serves them all.

    A subclass is a frozen dataclass with a `name`, a `shape` and `states`. Its functions are exponentials with the
    given `exponents`, by default a single constant, unless it overrides `functions`, `derivatives` and `integrals`.
    """

    name: ClassVar[str]  # of its weights in a layer
    reads_events: ClassVar[bool] = True  # False if the states don't depend on the events, which makes integrals cheap
    is_influence: ClassVar[bool] = False  # True if each row is the effect of one source's events, as `sources` says

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def states(self, stretches: Stretches) -> Tensor:
        """`[n, M, rows]`, or `[n, 1, rows]` if they are the same for all functions."""

    # The functions of time.

    def exponents(self) -> Tensor | None:
        """`[M]`: the exponentials' rates. None stands for one constant."""
        return None

    @property
    def num_functions(self) -> int:
        return 1 if (rates := self.exponents()) is None else len(rates)

    def fastest_rate(self) -> Tensor | None:
        """One over the shortest time in which a function changes much; None if they are straight."""
        return None if (rates := self.exponents()) is None else rates.detach().max()

    def clock(self, stretches: Stretches) -> Tensor:
        """`[n]`: for how long the exponentials have decayed at each stretch's beginning."""
        return stretches.lag

    def functions(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        """`[n, J, M]`: the functions at `offsets`, `[n, J]`, into the stretches."""
        if (rates := self.exponents()) is None:
            return torch.ones_like(offsets)[..., None]
        return reversed_axes(decayed(*against(rates, offsets + self.clock(stretches)[:, None])))

    def derivatives(self, values: Tensor, degree: int) -> Tensor:
        """`[..., M]`: the functions' first or second derivatives in time, from their `values`."""
        return torch.zeros_like(values) if (rates := self.exponents()) is None else values * (-rates) ** degree

    def integrals(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        """`[n, M]`: the functions' integrals from each stretch's beginning to `offsets`, `[n]`, into it."""
        if (rates := self.exponents()) is None:
            return offsets[:, None]
        return integrals_after(rates, self.clock(stretches), offsets)

    def cut(self, stretches: Stretches) -> Stretches:
        """Cut the stretches at the breakpoints, where the states change without an event."""
        return stretches

    # What a prior needs to know.

    def sources(self, like: Tensor) -> Tensor | None:
        """`[rows]` or `[target, rows]`: the type that each row is about, if rows are about types."""
        return None

    def typical_sizes(self, mean_rates: Tensor) -> Tensor:
        """About how much a weight of 1 adds to `z` at these `mean_rates`, `[d]`. It broadcasts to the `shape`."""
        return mean_rates.new_ones(1, 1)

    def groups(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A weight's prior variance is a factor of its target and row, times one that all targets share.

        These number the two kinds of factor from 0, and broadcast to the `shape`.
        """
        rows, width = (torch.arange(size, device=like.device) for size in self.shape)
        return rows[:, None], width[None]

    def samples(self, horizon: float) -> Tensor | None:
        """`[grid, width]`, whose products give a norm on a row. The solvers' coordinates are orthonormal in it."""
        return None

    # All that follows is derived from the above. A subclass may override it to be quicker.

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        """From the `weights` of `a` targets, `[a, rows, width]`: a function that gives `[n, M, a]` on stretches."""

        def on(stretches: Stretches) -> Tensor:
            combined = self.states(stretches).transpose(0, 1) @ weights.permute(2, 1, 0)
            return combined.transpose(0, 1).expand(-1, self.num_functions, -1)

        return on

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        """`[a, rows, width]`: the transpose of `coefficients`, summed over pairs of stretches and `[n, M, a]`."""
        parts = [self.states(stretches).permute(1, 2, 0) @ part.transpose(0, 1) for stretches, part in gradients]
        total = torch.stack(parts).sum(0).permute(2, 1, 0)
        return total.sum_to_size(len(total), *self.shape)

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        """`[rows, width, n]`: the derivative of `z` in the weights at these moments, for any `targets`, `[n]`."""
        states = self.states(moments).permute(2, 1, 0)
        products = states * self.functions(moments, moments.length[:, None])[:, 0].T
        return products.sum(1, keepdim=True) if self.shape[1] < products.shape[1] else products

    def background(self, moments: Stretches, weights: Tensor) -> Tensor | None:
        """`[n, d]`: the feature's share of the baseline, or None if it has none."""
        if self.reads_events:
            return None
        return self.statistics(moments).flatten(0, 1).T @ weights.flatten(1).T


class DecayedSums(Feature):
    """A feature with a row for each type, whose states are sums over that type's events that decay at the `rates`.

    The history keeps the sums, in chunks and in the live state, so a subclass needs no Markov update of its own.
    """

    rates: Tensor  # [K]
    num_types: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_types, len(self.rates)

    def sizes(self, marks: Tensor | None) -> Tensor | None:
        """`[n, K]`: what events with these `marks` add to each sum. None stands for ones."""
        return None

    def exponents(self) -> Tensor:
        return self.rates

    def states(self, stretches: Stretches) -> Tensor:
        return stretches.past.sums(self).index_select(0, stretches.history)

    def sources(self, like: Tensor) -> Tensor:
        return torch.arange(self.num_types, device=like.device)

    def typical_sizes(self, mean_rates: Tensor) -> Tensor:
        return mean_rates[:, None] / self.rates

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        sums = past.weighted_sums(self, weights.permute(1, 2, 0).contiguous())
        return lambda stretches: sums.index_select(0, stretches.history)

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        by_row = None
        for stretches, part in gradients:
            by_row = part.new_zeros(len(past.row_times), *part.shape[1:]) if by_row is None else by_row
            by_row.index_add_(0, stretches.history, part.contiguous())
        assert by_row is not None
        return past.weighted_sums_transposed(self, by_row).permute(2, 0, 1)

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        return moments.past.sums_at(self, moments.history, moments.begin, self.sources(moments.begin)[:, None])
