"""The form of a model, without its weights. The layer, the fit, the simulator and the uncertainty all share it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events import Events, intervals
from memip_torch.model.features.base import DecayedSums, Feature
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.marks import Marks
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.model.history.chunks import ChunkPlan, plan_chunks
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.links import Link
from memip_torch.model.plain import Plain

Kind = TypeVar("Kind", bound=Feature)

_UNNAMED_MARK = re.compile(r"mark(_\d+)?")  # what `as_columns` calls a column that came without a name


@dataclass(frozen=True, eq=False)
class Recording(Plain):
    """What a fit found of how the events were recorded."""

    snap: float = 0.0  # rows this close to the one before are ties that someone spread
    merge: bool = False  # whether tied rows of one type are one event
    outages: Tensor | None = None  # [G, 2]: silences in which nothing was recorded

    def applied(self, events: Events) -> Events:
        """`events` as the model counts them."""
        if self.merge or self.snap:
            events = events.merge_ties(self.snap) if self.merge else events.snapped(self.snap)
        return self.with_outages(events)

    def with_outages(self, events: Events) -> Events:
        """Other events may use the same clock and have no outage, so one counts only if they are silent in it too."""
        if self.outages is None:
            return events
        times = events.times.detach().sort().values
        first, last = self.outages.T.contiguous()
        silent = torch.searchsorted(times, first, right=True) >= torch.searchsorted(times, last)
        return replace(events, gaps=intervals.union(events.gaps, self.outages[silent]))


@dataclass(frozen=True, eq=False)
class Description(Plain):
    """`intensity = at risk * link(sum of the features)`. The baseline is the first feature, any excitation the last."""

    features: tuple[Feature, ...]
    link: Link
    repeats: bool = True
    recording: Recording = Recording()

    @property
    def num_types(self) -> int:
        return len(self.link.floor)

    @property
    def baseline(self) -> Baseline:
        assert isinstance(self.features[0], Baseline)
        return self.features[0]

    @property
    def rates(self) -> Tensor:
        """`[K]`: the kernels' rates; none without an excitation."""
        return self.link.floor[:0] if (excitation := self.find(Excitation)) is None else excitation.rates

    @property
    def summed(self) -> list[DecayedSums]:
        return [feature for feature in self.features if isinstance(feature, DecayedSums)]

    @property
    def rhythm(self) -> Rhythm | None:
        return None if (profile := self.find(Profile)) is None else profile.rhythm

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((feature for feature in self.features if isinstance(feature, kind)), None)

    def cut(self, stretches: Stretches, gaps: Tensor | None, features: Sequence[Feature] | None = None) -> Stretches:
        """The stretches without the `gaps`, cut at the breakpoints of these `features`, by default all."""
        if gaps is not None:
            stretches = stretches.cut_at(gaps.flatten())
            stretches = stretches[~intervals.inside(gaps, stretches.middle)]
        for feature in self.features if features is None else features:
            stretches = feature.cut(stretches)
        return stretches

    def at_risk(self, stretches: Stretches) -> Tensor | None:
        """`[n, d]` or `[n, 1]`: the factor on the intensities outside the gaps. None stands for ones.

        It is 0 for a type that has occurred and does not repeat, and next to 0 in closed hours.
        """
        factor = None if self.repeats else (~stretches.past.seen()[stretches.history]).to(stretches.begin.dtype)
        if (rhythm := self.rhythm) is None or not rhythm.closes:
            return factor
        exposure = rhythm.exposure[rhythm.bins(stretches), None]
        return exposure if factor is None else factor * exposure

    def checked(self, events: Events) -> Events:
        """`events` with the marks in the model's order, if they carry all that the model needs."""
        if (origin := self.baseline.origin) is not None and (events.start < origin).any():
            raise InputError(f"A window starts before origin={origin}. Move the origin back, or leave it out.")
        if (covariates := self.find(Covariates)) is not None:
            for name in set(covariates.names) - set(events.covariate_names):
                raise InputError(
                    f"The model uses the covariate {name!r}, which the events lack. Add it with "
                    "events.with_covariates or events.with_constants."
                )
        if (marks := self.find(Marks)) is None or list(marks.names) == events.mark_names:
            return events
        if not len(events):
            return replace(events, marks=marks.seen[:0], mark_names=list(marks.names))
        if events.marks is not None and set(marks.names) <= set(events.mark_names):
            columns = [events.mark_names.index(name) for name in marks.names]
            return replace(events, marks=events.marks[:, columns], mark_names=list(marks.names))
        unnamed = any(all(map(_UNNAMED_MARK.fullmatch, names)) for names in (events.mark_names, marks.names))
        if len(events.mark_names) == len(marks.names) and unnamed:
            return replace(events, mark_names=list(marks.names))
        has = f"only {', '.join(map(repr, events.mark_names))}" if events.mark_names else "none"
        raise InputError(
            f"The model uses the marks {', '.join(map(repr, marks.names))}, and the events have {has}. Give marks=."
        )

    def plan_chunks(
        self, events: Events, size: float, scored: Tensor, weights: Tensor | None = None, scored_only: bool = False
    ) -> list[ChunkPlan]:
        """See `history.chunks.plan_chunks`."""
        return plan_chunks(events, self.summed, max(int(size), 1), scored, weights, scored_only)

    def stretches_per_event(self, events: Events) -> float:
        """About how many stretches the breakpoints make of the time between two events."""
        breakpoints = sum(len(getattr(feature, "knots", ())) for feature in self.features) * events.num_sequences
        if (rhythm := self.rhythm) is not None:
            breakpoints += int((events.end - events.since).sum() / rhythm.calendar.period * rhythm.calendar.num_bins)
        for signal in events.covariates if self.find(Covariates) else ():
            breakpoints += len(signal.times) * (events.num_sequences if signal.sequences is None else 1)
        after_each = 0.0 if (delays := self.find(Delays)) is None else delays.cuts_per_event(events.counts())
        return 1 + after_each + breakpoints / max(len(events), 1)
