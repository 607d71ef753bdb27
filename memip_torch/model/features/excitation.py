"""The paper's kernels: each event adds a signed sum of exponentials of the lag to every target."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.features.base import DecayedSums
from memip_torch.model.quadrature import log_grid

_UNSEEN = 100.0  # how much more a kernel's norm, and so a ridge, weighs the lags that no window holds
_DIED_OUT = 30.0  # e-folds of the slowest rate, beyond which nothing adds to the norm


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
        lags, widths = log_grid(rates.max(), _DIED_OUT / rates.min())
        beyond = (lags / (2 / rates.min()).clamp_min(horizon) - 1).mul(16).sigmoid()
        widths = widths * ((lags + 1 / rates.max()) * (1 + _UNSEEN * beyond))
        return decayed(rates, lags[:, None]) * widths.sqrt()[:, None]
