"""The paper's kernels: each event adds a signed sum of exponentials of the lag to every target."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.basis import DIED_OUT, decayed
from memip_torch.model.features.base import DecayedSums
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.quadrature import log_grid

_UNSEEN = 100.0  # how much more a kernel's norm, and so a ridge, weighs the lags that no window holds


@dataclass(frozen=True, eq=False)
class Excitation(DecayedSums):
    """`g_uv(s) = sum_k weights[u, v, k] * exp(-rates[k] * s)`."""

    rates: Tensor  # [K], positive
    num_types: int

    name = "excitation"
    is_influence = True

    def samples(self, horizon: float) -> Tensor:
        """The norm is the integral of `g(s)^2 (s + 1 / fastest rate)`.

        It has no unit, and values fast and slow kernels of equal integral alike. No event shows a kernel beyond the
        window, where exponentials that cancel within it would be free to part, so those lags weigh more.
        """
        rates = self.rates
        lags, widths = log_grid(rates.max(), DIED_OUT / rates.min())
        beyond = (lags / (2 / rates.min()).clamp_min(horizon) - 1).mul(16).sigmoid()
        widths = widths * ((lags + 1 / rates.max()) * (1 + _UNSEEN * beyond))
        return decayed(rates, lags[:, None]) * widths.sqrt()[:, None]


@dataclass(frozen=True, eq=False)
class ScreenedExcitation(Excitation):
    """Kernels from a few sources for each target. A fit of many types works with these; its layer has plain ones.

    Row `j` of a target is the kernel from its source `chosen[target, j]`, if it `listens` to that.
    """

    chosen: Tensor  # [d, m], distinct within a target
    listens: Tensor  # [d, m] bool; false for the sources that only pad a row
    p_values: Tensor  # [d, source]: of the screening

    @property
    def shape(self) -> tuple[int, int]:
        return self.chosen.shape[1], len(self.rates)

    def sources(self, like: Tensor) -> Tensor:
        return self.chosen

    def typical_sizes(self, mean_rates: Tensor) -> Tensor:
        return mean_rates[self.chosen, None] / self.rates

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        assert targets is not None
        return moments.past.sums_at(self, moments.history, moments.begin, self.chosen[targets].T)

    def spread_out(self, weights: Tensor) -> Tensor:
        """`[d, source, ...]`, from `[d, m, ...]`, with zeros for the other sources."""
        whole = weights.new_zeros(self.num_types, self.num_types, *weights.shape[2:])
        whole[torch.arange(self.num_types, device=weights.device)[:, None], self.chosen] = weights
        return whole

    def gathered(self, whole: Tensor) -> Tensor:
        """The inverse of `spread_out`. The first axis of `whole` may be 1."""
        targets = torch.arange(self.num_types, device=whole.device)[:, None]
        return whole.expand(self.num_types, *whole.shape[1:])[targets, self.chosen]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        """For all targets at once only."""
        return super().coefficients(past, self.spread_out(weights))

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        return self.gathered(super().pull_back(past, gradients))
