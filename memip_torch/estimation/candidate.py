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
from memip_torch.model.features.excitation import Excitation, ScreenedExcitation
from memip_torch.model.plain import Plain


@dataclass(frozen=True, eq=False)
class Candidate(Plain):
    description: Description
    relaxed: bool = False  # integrate z rather than the intensity
    on_nodes: bool = False  # integrate on the nodes of a `Quadrature`, whose statistics are kept
    orthonormal: bool = True  # the solver's coordinates; else they are the weights themselves
    prior_name: str = "ridge"
    prior: Prior | None = None  # a learned one, in place of the ridge
    penalty: float | None = 1.0  # the ridge's strength
    depth: int | None = None  # on the path over orders, how many of the rates are in use; 0 is a Poisson process
    softness: float | None = None  # the softplus's scale, as a share of a typical intensity
    pooling: Pooling | None = None  # of a Gamma prior, which is learned while solving
    spread: float | None = None  # of the amplitudes around a common shape, as a share of their mean
    stands_for_clip: bool = False  # whether the softplus only stands in for the clip while the prior is learned
    nonnegative: bool = False  # whether the kernels' coordinates stay at zero or above

    @property
    def rates(self) -> list[float]:
        """Those in use."""
        return self.description.rates[: self.depth].tolist()

    @cached_property
    def order(self) -> int:
        return len(self.rates)

    def described(self) -> dict[str, Any]:
        """The settings as plain values."""
        description = self.description
        further = [feature.name for feature in description.features if not isinstance(feature, Baseline | Excitation)]
        return {
            "order": self.order,
            "rates": self.rates,
            "baseline_rates": description.baseline.rates.tolist(),
            "objective": "relaxed" if self.relaxed else "exact",
            **({"integral": "sampled nodes"} if self.on_nodes else {}),
            **({"screened": True} if description.find(ScreenedExcitation) else {}),
            "link": description.link.name,
            **({"softness": self.softness} if self.softness else {}),
            "penalty": self.penalty if self.prior_name == "ridge" else None,
            "prior": "none" if self.prior_name == "ridge" and not self.penalty else self.prior_name,
            **({"spread": self.spread} if self.spread else {}),
            **(asdict(self.pooling) if self.pooling else {}),
            **({"nonnegative": True} if self.nonnegative else {}),
            **({"features": further} if further else {}),
        }


@dataclass(frozen=True, eq=False)
class Support(Plain):
    """What the evidence says of a model's parts."""

    unsupported: tuple[str, ...]  # the features that it does not need
    used: tuple[int, ...]  # the places of the rates that it needs
    strengths: Tensor  # [K]: how much the data say of the weights at each rate, in nats of Occam's factor


@dataclass(frozen=True, eq=False)
class Learning(Plain):
    """Where the learning of a prior by evidence stands."""

    dispersion: Tensor  # [d]: by which each target's log-likelihood is divided in the evidence, for tied events
    rounds: int = 0
    last_softness: tuple[float, float] | None = None  # before the link last moved: its softness, and the slope there
    evidence: float = -math.inf  # its log
    predicted: float = -math.inf  # the log-likelihood to expect of as many new events, by Akaike's estimate
    settled: bool = False  # whether the weights reached their optimum, and the evidence stopped rising
    support: Support | None = None  # once the learning has ended


@dataclass(frozen=True, eq=False)
class Solution(Plain):
    candidate: Candidate
    x: Tensor  # [d, P]
    converged: Tensor  # [d] bool
    unbounded: Tensor  # [d] bool
    score: float = -math.inf  # the validation log-likelihood
    floor: float = 0.0  # as a share of each type's typical intensity
    learning: Learning | None = None
    ceiling: Tensor | None = None  # [d]: the intensity above which the layer's log link turns linear

    @property
    def has_converged(self) -> bool:
        """Whether the weights and any learned prior have both settled."""
        return bool(self.converged.all()) and (self.learning is None or self.learning.settled)

    @property
    def support(self) -> Support:
        """Only for a solution whose prior was learned by evidence."""
        assert self.learning is not None
        assert self.learning.support is not None
        return self.learning.support
