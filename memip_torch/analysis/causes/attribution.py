"""Which event caused which: each event's chance of being background, its likeliest parent, and family trees."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from memip_torch._text import counted, label, percent, shown_names
from memip_torch.analysis.causes.contributions import (
    Kernels,
    background_share,
    heirs,
    intensity_ratio,
    is_background,
    part_of_z,
    standing_share,
    through_interactions,
)
from memip_torch.analysis.causes.parents import Claims, ParentSearch
from memip_torch.analysis.causes.steps import earlier_steps
from memip_torch.analysis.edges.kernels import check_finite
from memip_torch.analysis.spreadsheets import number_cells, text_cell, time_cells, write_csv
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.events.ties import first_of_equals, snapped_times
from memip_torch.model.basis import decayed
from memip_torch.model.description import Description
from memip_torch.model.history.scan import scan_in_place
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.inputs import matched
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.memory import numbers_at_once, require_memory

_QUICK = 3e7  # events times types: some ten seconds
_TYPES_SHOWN = 10
_SOURCES_SHOWN = 3
_LEAST_SHARE = 0.005  # that is worth naming: it rounds to 1%


class FamilyTree(NamedTuple):
    """One random account of which event caused which. Tensors are `[N]`.

    Attributes:
        parent: a row, or -1 for the background.
        root: the row of the background event that began the event's cascade.
        size: how many events that cascade has.
    """

    parent: Tensor
    root: Tensor
    size: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Attribution:
    """Rows are in the order of `events.times`. Rows that the model merges into one event all get its cause.

    Attributes:
        background: [N]: the probability that no earlier event caused this one.
        by_source: [N, d]: that one of each type did. With the background they add up to 1.
        parent: [N]: the row of the likeliest cause, or -1 for the background.
        parent_probability: [N].
        offspring: [N]: the expected number of these events that this one caused directly.
        events: as they were given.
    """

    type_names: list[str]
    background: Tensor
    by_source: Tensor
    parent: Tensor
    parent_probability: Tensor
    offspring: Tensor
    events: Events
    _sharing: _Sharing
    _rows: _Rows

    @property
    def shares(self) -> Tensor:
        """`[target, 1 + source]`: the share of each type's events that is background, and that each type caused.

        NaN for a type without events.
        """
        types = self._rows.types
        size = len(self.type_names)
        outside = self.background.new_zeros(size).index_add_(0, types, self.background)
        caused = self.by_source.new_zeros(size, size).index_add_(0, types, self.by_source)
        return torch.column_stack([outside, caused]) / torch.bincount(types, minlength=size)[:, None]

    def merged(self) -> Attribution:
        """The same with one row for each event as the model counts them, where it merges repeated rows."""
        events = self._sharing.events
        columns = {name: column[self._rows.given] for name, column in vars(self).items() if isinstance(column, Tensor)}
        columns["parent"] = self._rows.seen[columns["parent"]].where(columns["parent"] >= 0, -1)
        same = torch.arange(len(events), device=events.device)
        rows = _Rows(events.types, same, same)
        return Attribution(self.type_names, events=events, _sharing=self._sharing, _rows=rows, **columns)

    @torch.no_grad()
    def sample_tree(self, seed: int = 0) -> FamilyTree:
        """Draw each event's parent with its probability."""
        parent = self._rows.parents(self._sharing.drawn_parents(seed))
        root = torch.arange(len(parent), device=parent.device).where(parent < 0, parent)
        while not (earlier := root[root]).equal(root):  # each round doubles the generations gone back
            root = earlier
        return FamilyTree(parent, root, torch.bincount(root)[root])

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each event, with its sequence, time and type, in the order of the input if that is known.

        `event` numbers the rows from 0, and `parent` is such a number, or -1.
        """
        events = self.events.to("cpu")
        order = torch.arange(len(events)) if events.input_rows is None else events.input_rows.argsort()
        rows = self.parent.cpu()[order]
        parent = order.argsort()[rows].where(rows >= 0, -1).tolist()
        all_times = time_cells(events)
        type_cells = [text_cell(name) for name in events.type_names]
        times = [all_times[row] for row in order.tolist()]
        types = [type_cells[u] for u in events.types[order].tolist()]
        columns = {"event": [str(row) for row in range(len(events))]}
        if events.num_sequences > 1:
            names = [text_cell(str(name)) for name in events.sequence_names or range(events.num_sequences)]
            columns["sequence"] = [names[s] for s in events.sequences[order].tolist()]
        columns |= {
            "time": times,
            "type": types,
            "background": number_cells(self.background.cpu()[order]),
            "parent": [str(row) for row in parent],
            "parent_probability": number_cells(self.parent_probability.cpu()[order]),
            "parent_time": ["" if row < 0 else times[row] for row in parent],
            "parent_type": ["" if row < 0 else types[row] for row in parent],
            "offspring": number_cells(self.offspring.cpu()[order]),
        }
        write_csv(path, columns)

    def __repr__(self) -> str:
        if not len(self.background):
            return "There are no events."
        names = shown_names(self.type_names)
        shares = self.shares
        lines = [f"From outside: {percent(float(self.background.mean()))} of {counted(len(self.background), 'event')}."]
        counts = torch.bincount(self._rows.types, minlength=len(names))
        busiest = counts.argsort(descending=True, stable=True)[: min(_TYPES_SHOWN, int(counts.count_nonzero()))]
        for u in busiest.tolist() if len(names) > 1 else ():
            sources = main_sources(shares[u, 1:], names)
            lines.append(
                f"  {label(names[u])}: {', '.join([f'{percent(float(shares[u, 0]))} from outside', *sources])}"
            )
        return "\n".join(lines)


def main_sources(shares: Tensor, names: list[str]) -> list[str]:
    """Such as "62% from “view”", for the largest of one target's `shares`, `[source]`."""
    values, sources = shares.topk(min(_SOURCES_SHOWN, len(shares)))
    pairs = zip(values.tolist(), sources.tolist(), strict=True)
    return [f"{percent(share)} from “{label(names[v])}”" for share, v in pairs if share >= _LEAST_SHARE]


def is_quick(events: Events) -> bool:
    """Whether a run or a report may attribute these events without being asked to."""
    return len(events) * (events.num_types + 10) <= _QUICK


@torch.no_grad()
def attribution(model: HawkesExpBasis, events: Events) -> Attribution:
    """Share each event among the background and the earlier events, by what each adds to its intensity.

    For a linear model that only excites, these are the exact probabilities of its branching process. Otherwise the
    events of one type first offset one another, and a type that then lowers the intensity gets no share. The cost is in
    proportion to the events times the types.

    Args:
        model: a layer, such as `result.model`, or one that `load` read.
        events: `N` events, fitted or new, whose types are matched to the model's `d` by name.

    Returns:
        An `Attribution`, with a row for each event in the order of `events.times`.
    """
    if not isinstance(model, HawkesExpBasis):
        raise InputError(f"Can't attribute events with a {type(model).__name__}. Pass a layer, such as result.model.")
    check_finite(model)
    seen = model.observed(events)
    remedy = "Take some sequences at a time, with events.select."
    require_memory(16 * len(events) * seen.num_types, seen.device, "The [events, types] result", remedy)
    sharing = _Sharing(*model.parts(), seen)
    rows = _Rows.of(model, events, seen)
    background, by_source, parent, probability, offspring = sharing.causes()
    return Attribution(
        type_names=list(model.type_names),
        background=background[rows.seen],
        by_source=by_source[rows.seen],
        parent=rows.parents(parent),
        parent_probability=probability[rows.seen],
        offspring=torch.zeros_like(rows.seen, dtype=offspring.dtype).index_copy_(0, rows.given, offspring),
        events=events,
        _sharing=sharing,
        _rows=rows,
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    """Between the `N` rows that were given and the `M` events that the model sees, once it has merged any ties."""

    types: Tensor  # [N], in the model's numbering
    seen: Tensor  # [N]: each row's event
    given: Tensor  # [M]: each event's first row

    @classmethod
    def of(cls, model: HawkesExpBasis, events: Events, seen: Events) -> _Rows:
        events = matched(events, model.type_names, model.time_unit).to(seen.device)
        times = snapped_times(events.times, events.sequences, model.recording.snap)
        keys, order = _keys(events, times).sort(stable=True)
        seen_order = _keys(seen, seen.times).argsort(stable=True)
        is_new = first_of_equals(keys) if len(seen) < len(events) else torch.ones_like(keys, dtype=torch.bool)
        seen_rows = torch.empty_like(order).index_copy_(0, order, seen_order[is_new.cumsum(0) - 1])
        return cls(events.types, seen_rows, torch.empty_like(seen_order).index_copy_(0, seen_order, order[is_new]))

    def parents(self, of_seen: Tensor) -> Tensor:
        return self.given[of_seen].where(of_seen >= 0, -1)[self.seen]


def _keys(events: Events, times: Tensor) -> Tensor:
    """`[N]`: equal for the rows of one sequence, time and type."""
    return first_of_equals(events.sequences, times).cumsum(0) * events.num_types + events.types


class _Sharing:
    """The shares of `events`, which are as the model counts them, a chunk at a time."""

    def __init__(self, description: Description, weights: Sequence[Tensor], events: Events) -> None:
        self.description, self.events = description, events
        self.weights = [part.detach().clone() for part in weights]

    def causes(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The fields of an `Attribution`, from `background` to `offspring`."""
        events = self.events
        background, probability, offspring = events.times.new_zeros(3, len(events))
        by_source = events.times.new_zeros(len(events), events.num_types)
        parent = torch.full_like(events.types, -1)
        if not len(events):
            return background, by_source, parent, probability, offspring
        kernels = Kernels(self.description, self.weights, events)
        search = ParentSearch(kernels)
        claimed = _Claimed(search)
        for rows, outside, claims in self._chunks(kernels):
            background[rows], by_source[rows] = outside, claims.share
            parent[rows], probability[rows] = _likeliest(search, outside, claims)
            claims = claims[claims.share > 0]
            claimed.add(claims, claims.latest, 1)
            offspring.index_add_(0, claims.latest, claims.bonus)
            cut = claims[claims.undone > 0]
            oldest, remainder = search.oldest_standing(cut)
            claimed.add(cut, oldest, -1)
            offspring.index_add_(0, oldest, remainder)
        offspring += claimed.by_event()
        return background, by_source, parent, probability, offspring[kernels.places].clamp_min(0)

    def drawn_parents(self, seed: int) -> Tensor:
        """`[N]`: first the parent's type is drawn, and then an event of it."""
        events = self.events
        parent = torch.full_like(events.types, -1)
        if not len(events):
            return parent
        kernels = Kernels(self.description, self.weights, events)
        search = ParentSearch(kernels)
        generator = torch.Generator(events.device).manual_seed(seed)
        uniform = torch.rand(2, len(events), generator=generator, dtype=events.times.dtype, device=events.device)
        for rows, _, claims in self._chunks(kernels):
            sources = (claims.share.cumsum(1) <= uniform[0, rows, None]).sum(1)
            caused = (sources < events.num_types).nonzero()[:, 0]
            claims = claims[caused, sources[caused]]
            parent[claims.row] = kernels.rows[search.drawn(claims, uniform[1, claims.row])]
        return parent

    def _chunks(self, kernels: Kernels) -> Iterator[tuple[slice, Tensor, Claims]]:
        """Rows, their shares of background, `[n]`, and the claims of all types on them, as `[n, d]`."""
        description, events = self.description, self.events
        steps = earlier_steps(events)
        sources = torch.arange(events.num_types, device=events.device)
        width = sum(max(f.shape[0], events.num_types) * f.num_functions for f in description.features)
        width += 0 if kernels.delays is None else kernels.delays.lags[0].numel()
        for plan in description.plan_chunks(events, numbers_at_once(events.device) / width, events.scored()):
            chunk = plan()
            moments = Stretches.before_events(chunk)
            rows = chunk.rows
            times, targets = events.times[rows], events.types[rows]
            latest = kernels.latest(events.sequences[rows], times)
            direct = through_interactions(description, self.weights, moments, targets[:, None])[:, 0] * (latest >= 0)
            event, seen = (latest >= 0).nonzero().unbind(1)  # a short sequence has had few of the types
            sums = kernels.sums_at(latest[event, seen], times[event])
            added = direct.index_put((event, seen), (kernels.weights[targets[event], seen] * sums).sum(1), True)
            background = part_of_z(description, self.weights, chunk, is_background)(moments)
            background = background.gather(1, targets[:, None])[:, 0]
            link = description.link[targets]
            z = background + added.sum(1)

            background = background + (added * steps[targets]).sum(1)
            added = added.clamp_min(0) * ~steps[targets]
            excitation = added.sum(1)
            outside = background_share(link, background, excitation)
            standing = standing_share(intensity_ratio(link, z, background + excitation))[:, None]
            caused = (added * ((1 - outside) / excitation)[:, None]).where(added > 0, 0.0)
            per_height = (caused / (added * standing)).where(added > 0, 0.0)
            inherited = outside[:, None] * heirs(kernels.times_of(latest), steps[targets])

            row = torch.arange(rows.start, rows.stop, device=events.device)[:, None]
            claims = Claims(
                row=row.expand_as(added),
                source=sources.expand_as(added),
                share=caused + inherited,
                per_height=per_height,
                bonus=direct * per_height + inherited,
                latest=latest,
                undone=caused * (1 / standing - 1),
            )
            yield rows, outside * ~inherited.any(1), claims


def _likeliest(search: ParentSearch, background: Tensor, claims: Claims) -> tuple[Tensor, Tensor]:
    """The row of each event's likeliest cause, and its probability, from the `[n, d]` claims.

    No event is likelier than its type. So the strongest claims are searched first, which rules out most others.
    """
    parent = torch.full_like(claims.row[:, 0], -1)
    probability = background
    strongest = claims.source == claims.share.argmax(1, keepdim=True)
    for wanted in strongest, ~strongest:
        open_claims = wanted & (claims.share > probability[:, None])
        places, chances = torch.zeros_like(claims.latest), torch.zeros_like(claims.share)
        places[open_claims], chances[open_claims] = search.likeliest(claims[open_claims])
        highest, source = chances.max(1)
        parent = search.kernels.rows[places.gather(1, source[:, None])[:, 0]].where(highest > probability, parent)
        probability = probability.maximum(highest)
    return parent, probability


class _Claimed:
    """Claims, booked on the running sums, each of which holds an event and all the earlier ones of its type."""

    def __init__(self, search: ParentSearch) -> None:
        self.search = search
        self.decaying = torch.zeros_like(search.kernels.sums)  # [place, K], last place first, to be scanned in place
        self.steps = self.decaying.new_zeros(len(self.decaying) + 1)  # the delays' part, less that of the place before

    def add(self, claims: Claims, places: Tensor, sign: int) -> None:
        kernels = self.search.kernels
        times = kernels.events.times[claims.row]
        weights = sign * self.search.weights(claims)
        decaying = weights[:, : kernels.order] * kernels.decay(places, times)
        self.decaying.index_add_(0, len(self.decaying) - 1 - places, decaying)
        if kernels.delays is not None:
            found = kernels.delayed(places, times)
            heights = (found.heights * weights[found.moment, kernels.order + found.shape, None]).flatten()
            self.steps.index_add_(0, found.bounds[:, 1:].flatten(), heights)
            self.steps.index_add_(0, found.bounds[:, :-1].flatten(), heights, alpha=-1)

    def by_event(self) -> Tensor:
        """`[place]`: each event's part of what was claimed through the sums that hold it."""
        kernels = self.search.kernels
        follows = ~first_of_equals(kernels.types, kernels.sequences)
        gaps = kernels.times.diff(prepend=kernels.times[:1]).masked_fill(~follows, torch.inf)
        totals = scan_in_place(decayed(kernels.rates, gaps.roll(-1).flip(0)[:, None]), self.decaying).flip(0)
        return (totals if kernels.sizes is None else totals.mul_(kernels.sizes)).sum(1) + self.steps.cumsum(0)[:-1]
