"""A candidate, which is a choice of all settings, and its solution."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from memip_torch.estimation.priors.base import Prior
from memip_torch.estimation.priors.gamma import Pooling
from memip_torch.model.description import Description
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.plain import Plain


@dataclass(frozen=True, eq=False)
class Candidate(Plain):
    description: Description
    relaxed: bool = False  # integrate z rather than the intensity
    sampled: bool = False  # integrate on a sample of moments
    orthonormal: bool = True  # the solver's coordinates; else they are the weights themselves
    prior_name: str = "ridge"
    prior: Prior | None = None  # a learned one, in place of the ridge
    penalty: float | None = 1.0  # the ridge's strength
    depth: int | None = None  # on the path over orders, how many of the rates are in use; 0 is a Poisson process
    softness: float | None = None  # the softplus's scale, as a share of a typical intensity
    pooling: Pooling | None = None  # of a Gamma prior, which is learned while solving
    spread: float | None = None  # of the amplitudes around a common shape, as a share of their mean
    used: Tensor | None = None  # [K] bool: the rates that a learned prior has not shrunk away
    dropped: tuple[str, ...] = ()  # the features that it has shrunk away

    @property
    def rates(self) -> list[float]:
        """Those in use."""
        rates = self.description.rates
        return (rates[: self.depth] if self.used is None else rates[self.used]).tolist()

    @cached_property
    def order(self) -> int:
        return len(self.rates)

    def described(self) -> dict[str, Any]:
        """The settings as plain values."""
        description = self.description
        further = [feature.name for feature in description.features if not isinstance(feature, Baseline | Excitation)]
        further = [name for name in further if name not in self.dropped]
        return {
            "order": self.order,
            "rates": self.rates,
            "baseline_rates": description.baseline.rates.tolist(),
            "objective": "relaxed" if self.relaxed else "exact",
            "link": description.link.name,
            **({"softness": self.softness} if self.softness else {}),
            "penalty": self.penalty if self.prior_name == "ridge" else None,
            "prior": "none" if self.prior_name == "ridge" and not self.penalty else self.prior_name,
            **({"spread": self.spread} if self.spread else {}),
            **(asdict(self.pooling) if self.pooling else {}),
            **({"features": further} if further else {}),
        }


@dataclass(frozen=True, eq=False)
class Learning(Plain):
    """Where the learning of a prior by evidence stands."""

    typical: Tensor  # [d]: the intensity at a typical moment, which in bursty data is far below the mean rate
    centred: Tensor  # [d] bool: see `SampledIntegral`
    rounds: int = 0
    evidence: float = -math.inf  # its log, less a price for each factor of the prior that was tuned
    predicted: float = -math.inf  # the log-likelihood to expect of as many new events, by Akaike's estimate
    negative: float = 0.0  # the integral of the negative part of z, in events
    rate_strengths: Tensor | None = None  # [K]: at each rate, the sum over edges of log(1 + variance * information)
    dropped: tuple[str, ...] = ()  # the optional features that the evidence does not support
    ambiguous: tuple[str, ...] = ()  # the kept ones whose work the other features could do about as well


@dataclass(frozen=True, eq=False)
class Solution(Plain):
    candidate: Candidate
    x: Tensor  # [d, P]
    converged: Tensor  # [d] bool
    unbounded: Tensor  # [d] bool
    score: float = -math.inf  # the validation log-likelihood
    floor: float = 0.0  # as a share of each type's typical intensity
    learning: Learning | None = None
