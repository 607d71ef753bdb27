"""What a caller can fix. Whatever is left at None is chosen by the fit."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch._checks import check_count, check_positive
from memip_torch.errors import InputError
from memip_torch.model.basis import checked_rates
from memip_torch.model.features.base import Feature
from memip_torch.model.links import link_class
from memip_torch.model.plain import to_plain
from memip_torch.model.statistics.layouts import LAYOUTS

_CHOICES: dict[str, tuple[str | bool | None, ...]] = {
    "spacing": (None, "paper", "geometric"),
    "objective": (None, "relaxed", "exact"),
    "prior": ("learned", "ridge"),
    "solver": ("auto", "newton", "lbfgs"),
    "hessian": ("terms", "whole"),
    "initial": ("poisson", "multiplicative"),
    "layout": LAYOUTS,
    "ties": (None, "keep", "merge"),
    "interactions": (False, True),
    "nonnegative": (False, True),
    **dict.fromkeys(("cycles", "drift", "levels", "outages"), (None, False, True)),
}
_RANGES: tuple[tuple[str, Callable[[Tensor], Tensor], str], ...] = (
    ("origin", torch.isfinite, "a finite time"),
    ("link_scale", lambda x: x > 0, "an intensity above 0"),
    ("floor", lambda x: x >= 0, "an intensity of 0 or above"),
)


@dataclass(frozen=True, eq=False)
class Settings:
    """The keywords of `fit`, which documents them."""

    order: int | None = None
    alpha: float | None = None
    rates: Any = None
    baseline_rates: Any = None
    spacing: str | None = None
    max_order: int = 10
    objective: str | None = None
    link: str | None = None
    link_scale: Any = None
    floor: Any = None
    penalty: float | None = None
    prior: str = "learned"
    skip_first: bool | None = None
    repeats: bool = True
    mask: Any = None
    origin: float | None = None
    period: float | None = None
    harmonics: int = 3
    solver: str = "auto"
    hessian: str = "terms"
    initial: str = "poisson"
    path: bool = False
    tolerance: float | None = None
    max_steps: int = 2000
    layout: str = "auto"
    memory_budget: float | None = None
    effort: float = 1.0
    seed: int = 0
    interactions: bool = False
    cycles: bool | None = None
    drift: bool | None = None
    levels: bool | None = None
    outages: bool | None = None
    ties: str | None = None
    features: Any = ()
    nonnegative: bool = False

    @classmethod
    def of(cls, **keywords: Any) -> Settings:
        """Like the constructor, with a suggestion for a mistyped keyword."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            close = ["rates"] if "decay" in name else get_close_matches(name, known, 1)
            raise InputError(
                f"There is no setting {name!r}. "
                + (f"Did you mean {close[0]}?" if close else f"Use {', '.join(known)}.")
            )
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                hint = ' For a softplus fit pass link="softplus".' if getattr(self, name) == "softplus" else ""
                raise InputError(f"{name} must be one of {choices}, got {getattr(self, name)!r}.{hint}")
        object.__setattr__(self, "features", tuple(self.features))
        if not all(isinstance(feature, Feature) for feature in self.features):
            raise InputError("features must be a list of instances of memip_torch.model.features.base.Feature.")
        for name in "order", "max_order", "harmonics", "max_steps":
            if name != "order" or self.order is not None:
                check_count(getattr(self, name), name)
        for name in "alpha", "penalty", "period", "tolerance", "memory_budget", "effort":
            if name == "effort" or getattr(self, name) is not None:
                check_positive(getattr(self, name), name, zero_allowed=name == "penalty")
        if isinstance(self.seed, bool) or not isinstance(self.seed, Integral) or not 0 <= self.seed < 2**63:
            raise InputError(f"seed must be a whole number from 0, got {self.seed!r}.")
        object.__setattr__(self, "seed", int(self.seed))
        for name, allowed, wording in _RANGES:
            if (value := getattr(self, name)) is not None:
                numbers = as_floats(value, name)
                if not (numbers.isfinite() & allowed(numbers)).all():
                    raise InputError(f"{name} must be {wording}, got {value}.")
        order = self.order
        if self.rates is not None:
            object.__setattr__(self, "rates", tuple(checked_rates(self.rates, "rates").tolist()))
            order = len(self.rates)
            if self.order not in (None, order):
                raise InputError(f"order={self.order} disagrees with the {order} rates given. Leave order out.")
        if self.baseline_rates is not None:
            given = checked_rates(self.baseline_rates, "baseline_rates", zero_allowed=True)
            object.__setattr__(self, "baseline_rates", tuple(given.tolist()))
            count = len(given)
            if order is not None and count > order:
                raise InputError(f"There are {count} baseline_rates, more than the order, {order}. Give fewer.")
        if self.alpha is not None and self.rates is None and self.spacing == "geometric":
            raise InputError('alpha sets the paper\'s spacing. With spacing="geometric" leave it out, or give rates.')
        if self.link is not None and not link_class(self.link).is_linear and self.objective == "relaxed":
            raise InputError(f'The relaxed objective belongs to link="relu". For {self.link} use objective="exact".')
        if self.nonnegative and self.interactions:
            raise InputError("interactions=True lets any event lower a rate. Leave it out, or leave out nonnegative.")
        if self.nonnegative and self.solver == "lbfgs":
            raise InputError('nonnegative=True needs Newton\'s method. Leave out solver="lbfgs".')
        if self.link_scale is not None and self.link != "softplus":
            raise InputError('link_scale is the scale of the softplus. Pass link="softplus" with it.')

    @property
    def fixes_link(self) -> bool:
        """Whether the link and the objective are both settled."""
        if self.link == "softplus":
            return self.link_scale is not None
        return self.objective is not None or (self.link is not None and not link_class(self.link).is_linear)

    @property
    def fixes_rates(self) -> bool:
        return self.rates is not None or (self.order is not None and self.alpha is not None)

    @property
    def leaves_rates_free(self) -> bool:
        return self.rates is None and self.order is None and self.alpha is None and self.spacing != "paper"

    @property
    def learns_prior(self) -> bool:
        return self.penalty is None and self.prior == "learned"

    @property
    def is_plain(self) -> bool:
        """With the rates and the penalty given the model is the paper's: nothing is added to it or chosen for it."""
        return self.fixes_rates and self.penalty is not None

    def weighs(self, rival: str) -> bool:
        """Whether this rival of influence may enter the model: "cycles", "drift", "levels", "outages" or "ties"."""
        asked = getattr(self, rival)
        return not (self.is_plain or self.penalty == 0) if asked is None else asked not in (False, "keep")

    def defining(self) -> dict[str, Any]:
        """As plain values, the settings that define the answer, as against the way to it."""
        ways = "solver", "hessian", "initial", "tolerance", "max_steps", "layout", "memory_budget"
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in ways}
        values["features"] = json.dumps(to_plain(self.features))
        return {
            name: v
            if v is None or isinstance(v, str)
            else torch.as_tensor(v, dtype=torch.float64, device="cpu").tolist()
            for name, v in values.items()
        }
