"""What the background and the earlier events of each type contribute to `z`, and how they share the intensity.

The background alone would give the intensity `link(b)`. The types whose events add `P` to `z` raise that to
`link(b + P)`, and share the rise in proportion to what they add. Inhibition thins all of it alike. The causes of
single events and the average effects are both read from these shares.

Steps that alternate are drawn by huge kernels that cancel: each step switches the next on, and that one switches it off
again. So where inhibition takes away more than it leaves, the excess is taken to undo a type's oldest events.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from memip_torch.events import Events
from memip_torch.model.basis import decayed, integrals_after
from memip_torch.model.batches import product
from memip_torch.model.blocks import ExponentialBlock, coefficients
from memip_torch.model.description import Description
from memip_torch.model.features.base import DecayedSums, Feature
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.interactions import LastEvents
from memip_torch.model.features.level import Level
from memip_torch.model.history.past import Past
from memip_torch.model.history.scan import running_sums
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.links import Link

_LEAST_STANDING = 1e-6  # of a type's excitation: less would be lost in the rounding of its sum


def is_background(feature: Feature) -> bool:
    """Whether no event answers for it. A sequence's level is measured on its events, but is not their doing."""
    return not feature.reads_events or isinstance(feature, Level)


def is_kernel(feature: Feature) -> bool:
    return feature.is_influence and isinstance(feature, DecayedSums | Delays)


def interacts(feature: Feature) -> bool:
    """Whether events act through it in a way that no kernel shows."""
    return not is_background(feature) and not is_kernel(feature)


def heirs(times: Tensor, are_steps: Tensor) -> Tensor:
    """`[..., source]`: the part of the background that goes to each type, whose latest event was at these `times`.

    Earlier steps of a process are netted with the background, and the latest of them answers for the sum.
    """
    times = times.masked_fill(~are_steps, -torch.inf)
    is_last = (times == times.amax(-1, keepdim=True)) & times.isfinite()
    return is_last.to(times.dtype) / is_last.sum(-1, keepdim=True).clamp_min(1)


def background_share(link: Link, background: Tensor, excitation: Tensor) -> Tensor:
    """The part of the intensity that is the background's. An impossible event has no other cause, so it gets 1."""
    return intensity_ratio(link, background, background + excitation).nan_to_num(1.0)


def standing_share(surviving: Tensor) -> Tensor:
    """The part of each type's excitation that is not undone: the intensity `surviving` over the rest, at most 1."""
    left = surviving.nan_to_num(1.0)
    return (left / (1 - left)).clamp(_LEAST_STANDING, 1)


def intensity_ratio(link: Link, z: Tensor, higher: Tensor) -> Tensor:
    """`link(z) / link(higher)`, also where both underflow. NaN where both are zero."""
    return (link.log(z) - link.log(higher)).exp().clamp_max(1)


class DelayedEvents(NamedTuple):
    """The events that lie under the delays' shapes at some moments, for the `m` shapes that have any."""

    moment: Tensor  # [m]
    shape: Tensor  # [m]
    bounds: Tensor  # [m, L + 1]: falling places. Step `k` holds those from `bounds[k + 1]` to before `bounds[k]`.
    heights: Tensor  # [m, L]


class Kernels:
    """The kernels of all events, with any marks. An event's `place` is its rank by type, sequence and time.

    A kernel is a sum of `M` functions of the lag: first `K` exponentials, then the `J` shapes of its source's delays.
    """

    def __init__(self, description: Description, weights: Sequence[Tensor], events: Events) -> None:
        pairs = zip(description.features, weights, strict=True)
        kernels = [(f, part) for f, part in pairs if isinstance(f, DecayedSums) and is_kernel(f)]
        self.events = events
        all_weights = torch.cat([part for _, part in kernels], 2)
        used = all_weights.flatten(0, 1).any(0)
        used[-1] = True  # so that a model without kernels has a rate too
        self.rates = torch.cat([feature.rates for feature, _ in kernels])[used]  # [K]
        self.order = len(self.rates)
        self.weights = all_weights[..., used]  # [target, source, M]
        self.integrals = 1 / self.rates  # [M]
        self.delays = description.find(Delays)
        if self.delays is not None:
            self.weights = torch.cat([self.weights, weights[description.features.index(self.delays)]], 2)
            self.integrals = torch.cat([self.integrals, self.rates.new_ones(self.delays.shape[1])])
        self.types, self.rows = events.types.sort(stable=True)  # [place]
        self.places = self.rows.argsort()  # [row]
        self.times = events.times[self.rows]
        self.sequences = events.sequences[self.rows]
        sizes = _sizes([feature for feature, _ in kernels], events)
        sizes = None if sizes is None else sizes[:, used]
        self.sizes = None if sizes is None else sizes[self.rows]  # [place, K]
        self.sums = running_sums(self.rates, events.times, events.sequences, sizes, self.types, self.rows)
        self._by_type = self.types * len(events) + self.rows
        self._distinct_times, ranks = events.times.unique(return_inverse=True)
        self._by_time = events.sequences * len(self._distinct_times) + ranks

    def rows_before(self, sequences: Tensor, times: Tensor) -> Tensor:
        """How many events come strictly before these moments, those of earlier sequences included."""
        ranks = torch.searchsorted(self._distinct_times, times.contiguous())
        return torch.searchsorted(self._by_time, sequences * len(self._distinct_times) + ranks)

    def first_place(self, types: Tensor, rows: Tensor) -> Tensor:
        """The place of each type's first event from these rows on. The place before it is the last one so far."""
        return torch.searchsorted(self._by_type, (types * len(self.events) + rows).contiguous())

    def latest(self, sequences: Tensor, times: Tensor) -> Tensor:
        """`[n, d]`: the place of each type's last event before these moments, or -1 if the sequence has had none."""
        types = torch.arange(self.events.num_types, device=times.device)[:, None]
        places = self.first_place(types, self.rows_before(sequences, times)) - 1
        return places.where((self.types[places] == types) & (self.sequences[places] == sequences), -1).T

    def times_of(self, places: Tensor) -> Tensor:
        """Minus infinity for the place -1."""
        return self.times[places].masked_fill(places < 0, -torch.inf)

    def sums_at(self, places: Tensor, times: Tensor) -> Tensor:
        """`[..., M]`: what is left at `times` of the events at `places`, and of the earlier ones of their types."""
        sums = self.sums[places] * self.decay(places, times)
        if self.delays is None:
            return sums
        found = self.delayed(places.flatten(), times.expand_as(places).flatten())
        delayed = sums.new_zeros(places.numel(), self.delays.shape[1])
        delayed[found.moment, found.shape] = (found.heights * -found.bounds.diff()).sum(1)
        return torch.cat([sums, delayed.unflatten(0, places.shape)], -1)

    def left_of(self, places: Tensor, times: Tensor) -> Tensor:
        """`[n, M]`: what is left at `times` of the events at `places`, `[n]`, alone."""
        left = self._sized(places, self.decay(places, times))
        if self.delays is None:
            return left
        sources = self.types[places]
        has_passed = self.times_of(places)[:, None, None] < times[:, None, None] - self.delays.lags[sources]
        is_under = has_passed[..., :-1] & ~has_passed[..., 1:]
        return torch.cat([left, (self.delays.heights[sources] * is_under).sum(2)], 1)

    def areas(self, places: Tensor, edges: Tensor, bins: Tensor) -> Tensor:
        """`[n, M]`: the integrals of the functions of the events at `places` over these `bins` of the lag's `edges`."""
        areas = self._sized(places, integrals_after(self.rates, edges[:-1], edges.diff())[bins])
        if self.delays is None:
            return areas
        return torch.cat([areas, self.delays.areas_until(edges).diff()[self.types[places], :, bins]], 1)

    def delayed(self, places: Tensor, times: Tensor) -> DelayedEvents:
        """Among the events at `places`, `[n]`, and the earlier ones of their types, as seen from `times`, `[n]`."""
        assert self.delays is not None
        lags = self.delays.lags
        sources = self.types[places]

        def bounds(moment: Tensor, lags: Tensor) -> Tensor:
            rows = self.rows_before(self.sequences[places[moment], None], times[moment, None] - lags)
            return self.first_place(sources[moment, None], rows).minimum(places[moment, None] + 1)

        # Few shapes have an event under them, so their ends are looked up before their steps.
        is_recent = self.times_of(places)[:, None] >= times[:, None] - lags[sources, :, -1]
        moment, shape = (is_recent & self.weights[..., self.order :].any(0)[sources]).nonzero().unbind(1)
        has_events = bounds(moment, lags[..., [0, -1]][sources[moment], shape]).diff()[:, 0] < 0
        moment, shape = moment[has_events], shape[has_events]
        cells = sources[moment], shape
        return DelayedEvents(moment, shape, bounds(moment, lags[cells]), self.delays.heights[cells])

    def _sized(self, places: Tensor, exponentials: Tensor) -> Tensor:
        return exponentials if self.sizes is None else exponentials * self.sizes[places]

    def decay(self, places: Tensor, times: Tensor) -> Tensor:
        """`[..., K]`: zero for the place -1."""
        return decayed(self.rates, (times - self.times_of(places))[..., None])


def _sizes(features: Sequence[DecayedSums], events: Events) -> Tensor | None:
    """`[N, K]`: what each event adds to the sums of all these features. None stands for ones."""
    parts = [feature.sizes(events.marks) for feature in features]
    if all(part is None for part in parts):
        return None
    ones = [events.times.new_ones(1).expand(len(events), len(feature.rates)) for feature in features]
    return torch.cat([one if part is None else part for one, part in zip(ones, parts, strict=True)], 1)


def part_of_z(
    description: Description, weights: Sequence[Tensor], past: Past, wanted: Callable[[Feature], bool]
) -> Callable[[Stretches], Tensor]:
    """A function that gives `[n, target]` at any moments: what the `wanted` features add to `z`."""
    chosen = [place for place, feature in enumerate(description.features) if wanted(feature)]
    features = [description.features[place] for place in chosen]
    on_stretches = coefficients(features, past, [weights[place] for place in chosen])

    def at(moments: Stretches) -> Tensor:
        values = ExponentialBlock.of(features, moments, 1).values(moments.length[:, None])
        return product(values, on_stretches(moments))[:, 0]

    return at


def through_interactions(
    description: Description, weights: Sequence[Tensor], moments: Stretches, targets: Tensor
) -> Tensor:
    """`[n, a, source]`: what each type adds to the `z` of the `targets`, `[n, a]` or `[1, a]`, besides its kernels."""
    total = moments.begin.new_zeros(1, 1, 1).expand(len(moments), targets.shape[1], description.num_types)
    for feature, part in zip(description.features, weights, strict=True):
        if interacts(feature):
            functions = feature.functions(moments, moments.length[:, None])[:, 0]
            statistics = feature.states(moments).mT * functions[:, None]  # [n, rows, M]
            by_row = (part[targets] * statistics[:, None]).sum(3)
            sources = _sources_of_rows(feature, moments).clamp_max(description.num_types - 1)
            total = total.scatter_add(2, sources[..., None, :].expand_as(by_row), by_row)
    return total


def _sources_of_rows(feature: Feature, moments: Stretches) -> Tensor:
    """`[rows]` or `[n, rows]`: the type that answers for each row. For a row about no type it is the last event's."""
    if (sources := feature.sources(moments.begin)) is not None:
        return sources
    sources = moments.past.recent(moments.history, 0)[0][:, None].repeat(1, feature.shape[0])
    if isinstance(feature, LastEvents):
        sources[:, : 2 * feature.num_types] = torch.arange(feature.num_types, device=sources.device).repeat(2)
    return sources
