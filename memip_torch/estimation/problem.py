"""From a candidate, which is a choice of all settings, to its objective, its start, its score and its layer."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.estimation.design import Design, Protocols
from memip_torch.estimation.integrals import clipping_costs
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.prior import Prior, ridge
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.basis import Basis, harmonic_frequencies
from memip_torch.model.coordinates import Coordinates, join
from memip_torch.model.inputs import shaped
from memip_torch.model.layer import HawkesExpBasis

FLOORS = (0.1, 0.03, 0.01, 1e-3, 1e-4)  # the floors tried, as shares of each type's mean rate
_SCORED_CURVES = 1.5e6  # (stretch, type) pairs on which a score measures what clipping costs


@dataclass(frozen=True)
class Candidate:
    rates: tuple[float, ...]
    baseline_rates: tuple[float, ...] = (0.0,)
    kind: str = "relaxed"
    softness: float = 0.1  # the softplus's scale, as a share of a typical rate
    penalty: float = 1.0
    depth: int | None = None  # on the path over orders, how many of the rates are in use; 0 is a Poisson process
    prior_name: str = "ridge"
    prior: Prior | None = field(default=None, compare=False, repr=False)  # a learned one replaces the ridge

    @property
    def order(self) -> int:
        return len(self.rates[: self.depth])


class Problem:
    """Training events, perhaps validation events, and the caller's settings.

    `whole` holds all the events there are. It fixes the units, so that a point means the same on any part of them.
    """

    def __init__(self, train: Events, validation: Events | None, whole: Events, settings: Settings, protocols: Protocols, budget: float) -> None:
        self.train, self.validation, self.whole = train, validation, whole
        self.settings, self.protocols, self.budget = settings, protocols, budget
        self._designs: dict[tuple[tuple[float, ...], ...], list[Design]] = {}

    @cached_property
    def horizon(self) -> float:
        """The longest time that a baseline's clock runs."""
        origin = self.whole.start if self.settings.origin is None else self.settings.origin
        return float((self.whole.end - origin).max())

    @cached_property
    def mean_rates(self) -> Tensor:
        """`[d]`: events per unit of time. A type that never occurs counts as half an event."""
        return _mean_rates(self.whole, self.protocols.skip_first)

    def designs(self, candidate: Candidate) -> list[Design]:
        """The training design and the validation one, if any. Those of the last two bases are kept."""
        key = candidate.rates, candidate.baseline_rates
        designs = self._designs.pop(key, None)
        if designs is None:
            for old in list(self._designs)[:-1]:
                del self._designs[old]
            rates, baseline_rates = (self.train.times.new_tensor(values) for values in key)
            frequencies = harmonic_frequencies(self.settings.period, self.settings.harmonics, rates)
            basis = Basis(rates, baseline_rates, frequencies, self.settings.origin)
            coordinates = Coordinates.of(basis, self.train.num_types, self.horizon)
            parts = [(self.train, 1.0)] if self.validation is None else [(self.train, 0.4), (self.validation, 0.1)]
            designs = [Design(events, coordinates, self.protocols, share * self.budget) for events, share in parts]
        self._designs[key] = designs
        return designs

    def forget(self) -> None:
        """Free the statistics."""
        self._designs.clear()

    def objective(self, candidate: Candidate, tilt: float = 0.0) -> Objective:
        design = self.designs(candidate)[0]
        coordinates, occurs = design.coordinates, design.counts > 0
        edges = (coordinates.split(design.exposure)[1][..., 0] > 0) & occurs[:, None]
        if self.settings.mask is not None:
            edges &= self.settings.mask
        free = occurs[:, None].repeat(1, coordinates.size)
        baselines, kernels = coordinates.split(free)
        kernels &= edges[..., None]
        if candidate.depth is not None:
            kernels[..., candidate.depth :] = False
            if self.settings.baseline_rates is None:
                baselines[:, max(candidate.depth, 1) : coordinates.baseline_size - 2 * len(coordinates.basis.frequencies)] = False
        prior = candidate.prior
        if prior is None and candidate.penalty > 0:
            prior = ridge(coordinates, self.mean_rates, candidate.penalty)
        level = self._link_scale(candidate) if candidate.kind == "softplus" else tilt * self.mean_rates
        return Objective(design, candidate.kind, level, prior and prior.restricted_to(edges), free, self.settings.hessian == "whole")

    def poisson(self, candidate: Candidate) -> Tensor:
        """`[d, P]`: no kernels, and each type's own mean rate. It is feasible."""
        coordinates = self.designs(candidate)[0].coordinates
        z = _mean_rates(self.train, self.protocols.skip_first)
        if candidate.kind == "softplus":
            scale = self._link_scale(candidate)
            z = z + scale * (-(-z / scale).expm1()).log()
        slowest = coordinates.from_baseline[:, coordinates.basis.baseline_rates.argmin()]
        return join(z[:, None] * slowest, z.new_zeros(len(z), len(z), coordinates.order))

    def score(self, candidate: Candidate, x: Tensor) -> tuple[float, float]:
        """The exact log-likelihood of the validation events, and the floor (see `FLOORS`) that goes with it."""
        design, everyone = self.designs(candidate)[1], torch.ones_like(x[:, 0], dtype=torch.bool)
        if candidate.kind == "softplus":
            objective = Objective(design, "softplus", self._link_scale(candidate), None, everyone[:, None])
            return -float(objective(x, everyone).value.sum()), 0.0
        # A floor of zero would make every score minus infinity, and the choice blind.
        floors = torch.stack([self._floor(share).maximum(1e-9 * self.mean_rates) for share in FLOORS])
        scores = floors.new_zeros(len(floors))
        for statistics in design.statistics():
            scores += statistics.apply(x, list(range(len(x)))).maximum(floors[:, statistics.targets]).log().sum(1)
        scores = design.total(scores) - (design.exposure * x).sum() - clipping_costs(design, x, floors, _SCORED_CURVES)
        # Of floors that score alike take the highest: it is the better insurance against the next surprise.
        choice = int((scores >= scores.max() - 0.5).int().argmax())
        return float(scores[choice]), FLOORS[choice]

    def layer(self, candidate: Candidate, coordinates: Coordinates, x: Tensor, floor: float) -> HawkesExpBasis:
        """The model at `x`. If the baseline has more rates than the kernels, theirs are padded, with zero weights."""
        settings, events = self.settings, self.whole
        rates = list(candidate.rates[: settings.order or max(candidate.order, 1)])
        baseline_rates = candidate.baseline_rates
        if candidate.depth is not None and settings.baseline_rates is None:
            baseline_rates = baseline_rates[: len(rates)]
        used, size = len(rates), len(baseline_rates)
        rates += [max(rates) * (1 + k / used) for k in range(1, size - used + 1)]
        soft = candidate.kind == "softplus"
        layer = HawkesExpBasis(
            events.num_types,
            rates=x.new_tensor(rates),
            baseline_rates=x.new_tensor(baseline_rates),
            link="softplus" if soft else "relu",
            link_scale=self._link_scale(candidate) if soft else 1.0,
            floor=0.0 if soft else self._floor(floor),
            repeats=settings.repeats,
            origin=settings.origin,
            period=settings.period,
            harmonics=settings.harmonics,
            type_names=events.type_names,
            time_unit=events.time_unit,
        )
        baselines, kernels = coordinates.weights(x)
        layer.X.data.zero_()
        layer.X.data[:, 0, :size], layer.X.data[:, 1:, :used] = baselines[:, :size], kernels[..., :used]
        layer.cycle.data.copy_(baselines[:, len(candidate.baseline_rates) :])
        return layer

    def _link_scale(self, candidate: Candidate) -> Tensor:
        # It goes as the root of a type's rate, as the ridge's unit does, so that rare types get no sharper a corner.
        return self._per_type("link_scale", candidate.softness * (self.mean_rates * self.mean_rates.mean()).sqrt())

    def _floor(self, share: float) -> Tensor:
        return self._per_type("floor", share * self.mean_rates)

    def _per_type(self, name: str, default: Tensor) -> Tensor:
        given = getattr(self.settings, name)
        return default if given is None else shaped(given, name, tuple(default.shape), "one per type", default)


def _mean_rates(events: Events, skip_first: bool) -> Tensor:
    counts = torch.bincount(events.types[events.scored(skip_first)], minlength=events.num_types)
    since = events.start if events.scored_from is None else events.scored_from
    return counts.double().clamp_min(0.5) / (events.end - since).sum()
