"""From a candidate, which is a choice of all settings, to its objective, its start and its layer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.clock import CLOSING, closed
from memip_torch.estimation.design import Design, Protocols, scored_counts
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.prior import GaussianPrior, ridge
from memip_torch.estimation.scales import Scales
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.basis import Basis, harmonic_frequencies
from memip_torch.model.coordinates import Coordinates, join
from memip_torch.model.inputs import shaped
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.layouts import choose_layout, sources_per_event
from memip_torch.model.links import Link


@dataclass(eq=False)
class Problem:
    """Training events, perhaps validation events, and the caller's settings.

    `whole` holds all the events there are. It fixes the units, so that a point means the same on any part of them.
    """

    train: Events
    validation: Events | None
    whole: Events
    settings: Settings
    protocols: Protocols
    budget: float  # bytes

    def __post_init__(self) -> None:
        self._designs: dict[tuple[tuple[float, ...], ...], list[Design]] = {}

    @cached_property
    def counts(self) -> Tensor:
        """`[d]`: the scored training events of each type."""
        return scored_counts(self.train, self.protocols.skip_first)

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.train, self.protocols.tick)

    @cached_property
    def validation_size(self) -> int:
        return 0 if self.validation is None else int(self.validation.scored(self.protocols.skip_first).sum())

    @cached_property
    def sources_per_event(self) -> float:
        return sources_per_event(self.train)

    @cached_property
    def layout(self) -> str:
        return choose_layout(self.train, self.protocols.layout)

    @cached_property
    def horizon(self) -> float:
        """The longest time that a baseline's clock runs."""
        origin = self.whole.start if self.settings.origin is None else self.settings.origin
        return float((self.whole.end - origin).max())

    @cached_property
    def mean_rates(self) -> Tensor:
        """`[d]`: events per unit of time. A type that never occurs counts as half an event."""
        counts = self.counts if self.whole is self.train else scored_counts(self.whole, self.protocols.skip_first)
        return _mean_rates(counts, self.whole)

    @cached_property
    def repeated(self) -> float:
        """About the share of events whose type has occurred before in their sequence."""
        events = self.whole
        if 10 * events.num_sequences * events.num_types < len(events):
            return 1.0
        return 1 - len((events.sequences * events.num_types + events.types).unique()) / len(events)

    def coordinates(self, candidate: Candidate) -> Coordinates:
        return self.designs(candidate)[0].coordinates

    def designs(self, candidate: Candidate) -> list[Design]:
        """The training design and any validation one. Those of the last two bases are kept, if they are small."""
        key = candidate.rates, candidate.baseline_rates
        designs = self._designs.pop(key, None)
        if designs is None:
            self._designs = dict(list(self._designs.items())[-1:] if len(self.train) < 200_000 else [])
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

    def objective(self, candidate: Candidate) -> Objective:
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
                baselines[
                    :, max(candidate.depth, 1) : coordinates.baseline_size - 2 * len(coordinates.basis.frequencies)
                ] = False
        prior = candidate.prior
        if candidate.penalty > 0 and candidate.pooling is None:
            prior = self.gaussian_prior(candidate).restricted_to(edges)
        level = self.link_scale(candidate) if candidate.kind == "softplus" else 1e-6 * self.mean_rates
        # With positive weights nothing is clipped, and the relaxed integral is the exact one.
        kind = candidate.kind if candidate.pooling is None else "relaxed"
        return Objective(design, kind, level, prior, free, self.settings.hessian == "whole")

    def gaussian_prior(self, candidate: Candidate) -> GaussianPrior:
        if isinstance(candidate.prior, GaussianPrior):
            return candidate.prior
        sequences = self.whole.num_sequences
        return ridge(self.coordinates(candidate), self.mean_rates, self.repeated, sequences, candidate.penalty)

    def poisson(self, candidate: Candidate) -> Tensor:
        """`[d, P]`: no kernels, and each type's own mean rate. It is feasible."""
        coordinates = self.coordinates(candidate)
        z = _mean_rates(self.counts, self.train)
        if candidate.kind == "softplus":
            z = Link("softplus", self.link_scale(candidate), 0 * z).inverse(z)
        slowest = coordinates.from_baseline[:, coordinates.basis.baseline_rates.argmin()]
        return join(z[:, None] * slowest, z.new_zeros(len(z), len(z), coordinates.order))

    def layer(self, solution: Solution) -> HawkesExpBasis:
        """The model. If the baseline has more rates than the kernels, theirs are padded, with zero weights."""
        settings, events, candidate, x = self.settings, self.whole, solution.candidate, solution.x
        rates = list(settings.rates or candidate.rates[: settings.order or max(candidate.order, 1)])
        baseline_rates = candidate.baseline_rates
        if candidate.depth is not None and settings.baseline_rates is None:
            baseline_rates = baseline_rates[: len(rates)]
        baselines, kernels = solution.coordinates.weights(x)
        floor, tick = solution.floor, self.protocols.tick
        if tick is not None and 0 < candidate.order < settings.max_order and settings.leaves_rates_free:
            # The closed kernels dip below zero just after an event.
            kernels, floor = closed(kernels, solution.coordinates.basis.rates, tick), max(floor, 0.01)
            rates.append(CLOSING / tick)
        used, size = len(rates), len(baseline_rates)
        rates += [max(rates) * (1 + k / used) for k in range(1, size - used + 1)]
        soft = candidate.kind == "softplus"
        layer = HawkesExpBasis(
            events.num_types,
            rates=x.new_tensor(rates),
            baseline_rates=x.new_tensor(baseline_rates),
            link="softplus" if soft else "relu",
            link_scale=self.link_scale(candidate) if soft else 1.0,
            floor=self.floor(floor),
            repeats=settings.repeats,
            origin=settings.origin,
            period=settings.period,
            harmonics=settings.harmonics,
            type_names=events.type_names,
            time_unit=events.time_unit,
        )
        layer.X.data.zero_()
        layer.X.data[:, 0, :size], layer.X.data[:, 1:, :used] = baselines[:, :size], kernels[..., :used]
        layer.cycle.data.copy_(baselines[:, len(candidate.baseline_rates) :])
        return layer

    def link_scale(self, candidate: Candidate) -> Tensor:
        # It goes as the root of a type's rate, as the ridge's unit does, so that rare types get no sharper a corner.
        return self._per_type("link_scale", candidate.softness * (self.mean_rates * self.mean_rates.mean()).sqrt())

    def floor(self, share: float) -> Tensor:
        return self._per_type("floor", share * self.mean_rates)

    def _per_type(self, name: str, default: Tensor) -> Tensor:
        given = getattr(self.settings, name)
        return default if given is None else shaped(given, name, tuple(default.shape), "one per type", default)


def _mean_rates(counts: Tensor, events: Events) -> Tensor:
    return counts.double().clamp_min(0.5) / (events.end - events.since).sum()
