"""A candidate, which is a choice of all settings, and its solution."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch import Tensor

from memip_torch.estimation.gamma_learning import Pooling
from memip_torch.estimation.prior import GammaPrior, Prior
from memip_torch.model.coordinates import Coordinates


@dataclass(frozen=True)
class Candidate:
    rates: tuple[float, ...]
    baseline_rates: tuple[float, ...] = (0.0,)
    kind: str = "relaxed"
    softness: float = 0.3  # the softplus's scale, as a share of a typical rate
    penalty: float = 1.0
    depth: int | None = None  # on the path over orders, how many of the rates are in use; 0 is a Poisson process
    prior_name: str = "ridge"
    pooling: Pooling | None = None  # of a Gamma prior, which is learned while solving
    spread: float | None = None  # of the amplitudes around a common shape, as a share of their mean
    prior: Prior | None = field(default=None, compare=False, repr=False)  # a learned one replaces the ridge

    @property
    def order(self) -> int:
        return len(self.rates[: self.depth])

    @property
    def key(self) -> str:
        """Equal for candidates that differ only by rounding."""
        return str(
            {name: [f"{x:.6g}" for x in v] if isinstance(v, list) else v for name, v in self.described().items()}
        )

    def described(self) -> dict[str, Any]:
        """The settings as plain values."""
        soft = self.kind == "softplus"
        return {
            "order": self.order,
            "rates": list(self.rates[: self.depth]),
            "baseline_rates": list(self.baseline_rates),
            "objective": "exact" if soft else self.kind,
            "link": "softplus" if soft else "relu",
            **({"softness": self.softness} if soft else {}),
            "penalty": self.penalty if self.prior_name == "ridge" else None,
            "prior": "none" if self.prior_name == "ridge" and not self.penalty else self.prior_name,
            **({"spread": self.spread} if self.spread else {}),
            **(asdict(self.pooling) if self.pooling else {}),
        }

    def saved_prior(self) -> list[Tensor] | None:
        """What a replay can't work out again: a Gamma prior depends on the passes that led to it."""
        return [self.prior.means, self.prior.worths] if isinstance(self.prior, GammaPrior) else None

    def with_saved_prior(self, saved: list[Tensor] | None, coordinates: Coordinates) -> Candidate:
        if self.pooling is None:
            return self
        device = coordinates.to_kernel.device
        return replace(
            self, prior=None if saved is None else GammaPrior(coordinates, saved[0].to(device), saved[1].to(device))
        )


@dataclass(frozen=True, eq=False)
class Solution:
    candidate: Candidate
    coordinates: Coordinates
    x: Tensor  # [d, P]
    converged: Tensor  # [d] bool
    unbounded: Tensor  # [d] bool
    score: float = -float("inf")  # the validation log-likelihood
    floor: float = 0.0  # as a share of each type's mean rate
