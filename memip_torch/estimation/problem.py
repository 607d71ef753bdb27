"""The events and the caller's settings, and what they make of a candidate: its design and its objective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.objective.design import Design, Protocols, scored_counts
from memip_torch.estimation.objective.integrals import ExactIntegral, Integral, RelaxedIntegral
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.objective.quadrature import NodeIntegral
from memip_torch.estimation.priors.atoms import chains
from memip_torch.estimation.priors.gaussian import GaussianPrior, RidgeUnits, ridge
from memip_torch.estimation.scales import Scales, typical_rates
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.coordinates import Coordinates, Frame, join
from memip_torch.model.description import Description, Recording
from memip_torch.model.features.base import Feature
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation, ScreenedExcitation
from memip_torch.model.features.level import Level
from memip_torch.model.features.profile import Rhythm
from memip_torch.model.inputs import shaped
from memip_torch.model.links import Link
from memip_torch.model.links.clip import Clip, TiltedClip
from memip_torch.model.statistics.layouts import choose_layout

FINAL_TILT = 1e-6  # of the clip in an exact objective, as a share of the mean rate
_VALIDATION_BUDGET = 0.2  # of the memory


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
    recording: Recording = field(default_factory=Recording)  # already applied to the events, but for its outages
    rhythm: Rhythm | None = None  # that the events were found to follow

    def __post_init__(self) -> None:
        self._designs: list[Design] = []
        self._key: tuple[object, ...] = ()

    @cached_property
    def counts(self) -> Tensor:
        """`[d]`: the scored training events of each type."""
        return scored_counts(self.train, self.protocols.skip_first)

    @cached_property
    def size(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def validation_size(self) -> int:
        return 0 if self.validation is None else int(self.validation.scored(self.protocols.skip_first).sum())

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.train, self.protocols.tick)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether most types are absent from most sequences. Unlike the `layout`, this may decide on a model."""
        return choose_layout(self.train) == "sparse"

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
        """`[d]`: events per unit of time observed, at risk or not: the unit of the priors and the links.

        It is the same on any part of the events. A type that never occurs counts as half an event.
        """
        counts = self.counts if self.whole is self.train else scored_counts(self.whole, self.protocols.skip_first)
        return counts.double().clamp_min(0.5) / self.whole.observed_time().sum()

    @cached_property
    def typical_rates(self) -> Tensor:
        """`[d]`: each type's intensity at a typical moment, which in bursty data is far below its mean rate."""
        return typical_rates(self.whole).minimum(self.mean_rates)

    @cached_property
    def repeated(self) -> float:
        """About the share of events whose type has occurred before in their sequence."""
        events = self.whole
        if 10 * events.num_sequences * events.num_types < len(events):
            return 1.0
        return 1 - len((events.sequences * events.num_types + events.types).unique()) / len(events)

    def tensor(self, values: Sequence[float]) -> Tensor:
        return self.train.times.new_tensor(values)

    def per_type(self, name: str, default: Tensor) -> Tensor:
        """`[d]`: the caller's `floor` or `link_scale`, or else the default."""
        given = getattr(self.settings, name)
        return default if given is None else shaped(given, name, tuple(default.shape), "one per type", default)

    def link(self, kind: type[Link], scale: Tensor | None = None) -> Link:
        """With the caller's scale and floor, if any."""
        ones = torch.ones_like(self.mean_rates)
        return kind(self.per_type("link_scale", ones if scale is None else scale), self.per_type("floor", 0 * ones))

    def describe(
        self, rates: Sequence[float], baseline_rates: Sequence[float], link: Link, further: Sequence[Feature] = ()
    ) -> Description:
        """With the caller's cycle and features."""
        settings, like = self.settings, self.train.times
        cycle = [] if settings.period is None else [Cycle.of(settings.period, settings.harmonics, like)]
        given = [feature.to(like.device) for feature in settings.features]
        kernels = [Excitation(self.tensor(rates), self.train.num_types)] if len(rates) else []
        features = Baseline(self.tensor(baseline_rates), settings.origin), *cycle, *given, *further, *kernels
        return Description(features, link, settings.repeats, self.recording)

    def coordinates(self, candidate: Candidate) -> Coordinates:
        features, types = candidate.description.features, self.train.num_types
        if self._designs and self._key[:3] == (features, candidate.orthonormal, candidate.nonnegative):
            return self._designs[0].coordinates
        if candidate.orthonormal:
            coordinates = Coordinates.orthonormal(features, types, self.horizon)
        else:
            coordinates = Coordinates.plain(features, types)
        if not (candidate.nonnegative and isinstance(kernels := features[-1], Excitation)):
            return coordinates
        # Under a ridge the weights themselves stay positive, as in tick. The learned prior may also draw bumps.
        to_weights = torch.diag(kernels.rates) if candidate.orthonormal else chains(kernels.rates)
        return Coordinates((*coordinates.frames[:-1], Frame(kernels, to_weights, torch.linalg.inv(to_weights))), types)

    def design(self, candidate: Candidate, validation: bool = False) -> Design:
        """Those of the last candidate are kept."""
        description = candidate.description
        key = description.features, candidate.orthonormal, candidate.nonnegative, description.recording
        if key != self._key:
            coordinates = self.coordinates(candidate)
            parts = [(self.train, 1.0)]
            if self.validation is not None:
                parts = [(self.train, 1 - _VALIDATION_BUDGET), (self.validation, _VALIDATION_BUDGET)]
            designs = [Design(x, description, coordinates, self.protocols, share * self.budget) for x, share in parts]
            if self._designs and self._designs[0].description.recording is description.recording:
                for new, old in zip(designs, self._designs, strict=True):
                    new.known = old.known
            self._designs, self._key = designs, key
        return self._designs[validation]

    def forget(self) -> None:
        """Free the statistics."""
        self._designs, self._key = [], ()

    def objective(self, candidate: Candidate) -> Objective:
        design = self.design(candidate)
        free = self.free(candidate)
        prior = candidate.prior
        if prior is None and candidate.penalty and candidate.pooling is None:
            prior = self.ridge(candidate)
        if isinstance(prior, GaussianPrior):
            prior = prior.restricted_to(design.coordinates, free)
        return Objective(
            self.integral(candidate, design), prior, free, self.bounded(candidate), self.settings.hessian == "whole"
        )

    def integral(self, candidate: Candidate, design: Design) -> Integral:
        link = candidate.description.link
        # With positive weights nothing is clipped, and the relaxed integral is the exact one.
        if candidate.relaxed or candidate.pooling is not None:
            return RelaxedIntegral(design, Clip(link.scale, 0 * link.floor))
        if candidate.on_nodes:
            return NodeIntegral(design, link)
        if link.is_linear:
            link = TiltedClip(link.scale, link.floor, FINAL_TILT * self.mean_rates)
        return ExactIntegral(design, link)

    def free(self, candidate: Candidate) -> Tensor:
        """`[d, P]` bool: the coordinates that may move."""
        design = self.design(candidate)
        settings = self.settings
        coordinates = design.coordinates
        targets = torch.arange(self.train.num_types, device=self.train.device)
        free = (design.counts > 0)[:, None].repeat(1, coordinates.size)
        parts = coordinates.features, coordinates.split(free), coordinates.split(design.exposure)
        for feature, part, exposure in zip(*parts, strict=True):
            # A level follows the counts so far, and would do the work of the edges that are masked.
            if settings.mask is not None and (feature.is_influence or (type(feature) is Level and not settings.levels)):
                sources = feature.sources(targets)
                allowed = settings.mask.any(1, True) if sources is None else settings.mask[targets[:, None], sources]
                part &= allowed[..., None]
            if isinstance(feature, Excitation):
                part &= exposure[..., :1] > 0
            if isinstance(feature, Delays):
                part &= feature.heights.any(2)
            if isinstance(feature, ScreenedExcitation):
                part &= feature.listens[..., None]
            if candidate.depth is not None and feature.is_influence:
                part[..., candidate.depth :] = False
            if candidate.depth is not None and isinstance(feature, Baseline) and settings.baseline_rates is None:
                part[..., max(candidate.depth, 1) :] = False
        return free

    def bounded(self, candidate: Candidate) -> Tensor | None:
        """`[P]` bool: the coordinates that may not go below zero, if there are any."""
        if not candidate.nonnegative:
            return None
        coordinates = self.coordinates(candidate)
        parts = [self.mean_rates.new_full(frame.shape, frame.feature.is_influence) for frame in coordinates.frames]
        return join(parts).bool()

    def ridge(self, candidate: Candidate) -> GaussianPrior:
        rates, link = self.mean_rates, candidate.description.link
        changes = rates if link.is_additive else link.unit(rates)
        units = RidgeUnits(rates, changes, self.repeated, self.whole.num_sequences, self.horizon)
        coordinates = self.design(candidate).coordinates
        orthonormal = Coordinates.orthonormal(coordinates.features, coordinates.num_types, self.horizon)
        prior = ridge(orthonormal, units, candidate.penalty or 1.0)
        return prior.in_coordinates(coordinates, orthonormal) if candidate.nonnegative else prior

    def solution(self, candidate: Candidate, x: Tensor) -> Solution:
        """One that no solver has confirmed."""
        none = torch.zeros_like(x[:, 0], dtype=torch.bool)
        return Solution(candidate, x, none, none)

    def part(self, train: Events, validation: Events | None) -> Problem:
        return replace(self, train=train, validation=validation)
