"""One call of the layer: check its input, bring that to the layer's types, unit and device, and cut it into chunks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.events.ties import largest_marks, snapped_times
from memip_torch.model import likelihood
from memip_torch.model.description import Description, Recording
from memip_torch.model.features.baseline import Offset
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.history.chunks import ChunkPlan
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.likelihood import Intensities
from memip_torch.model.memory import numbers_at_once
from memip_torch.model.threads import in_parallel
from memip_torch.model.transforms import holds_for_any


def numbered_names(count: int) -> list[str]:
    return [str(u) for u in range(count)]


def check_events(events: object) -> None:
    if not isinstance(events, Events):
        raise InputError(f"Expected Events, got {type(events).__name__}. Use Events.from_arrays or read_events.")


def matched(events: Events, type_names: list[str], time_unit: str | None) -> Events:
    """`events`, in their present order, with types numbered as in `type_names` and time in `time_unit`.

    Types match by name. Where one side has only numbers for names, and the names don't match, they match by position.
    """
    check_events(events)
    if time_unit and events.time_unit:
        events = events.in_unit(time_unit)
    if events.type_names == type_names:
        return events
    numbers = numbered_names(events.num_types)
    index = {name: u for u, name in enumerate(type_names)}
    unnamed = numbers in (events.type_names, type_names)
    if unnamed and events.num_types <= len(type_names) and not index.keys() >= set(events.type_names):
        return replace(events, type_names=type_names)
    types = events.types.new_tensor([index.get(name, -1) for name in events.type_names])[events.types]
    if (types < 0).any():
        events.with_types(type_names)  # raises, naming the type
    return replace(events, types=types, type_names=type_names)


def unpadded(batch: Any, num_types: int, start: Any, end: Any, marks: Any) -> tuple[Events, Tensor]:
    """The events of a padded `(times, types, mask)`, and each one's place `[N]` in the flattened batch."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise InputError(f"Expected Events or a padded batch (times, types, mask), got {type(batch).__name__}.")
    times, types, mask = (*batch, None)[:3]
    events = Events.from_padded(times, types, mask, 0.0 if start is None else start, end, num_types, marks=marks)
    if mask is None:
        places = torch.arange(len(events), device=events.device)
    else:
        places = torch.as_tensor(mask, device=events.device).flatten().nonzero()[:, 0]
    return events, places if events.input_rows is None else places[events.input_rows]


def shaped(values: Any, name: str, shape: tuple[int, ...], meaning: str, like: Tensor) -> Tensor:
    """Finite float64 `values`, broadcast to `shape` on the device of `like`."""
    tensor = as_floats(values, name).to(like.device)
    try:
        tensor = tensor.expand(shape)
    except RuntimeError:
        raise InputError(f"{name} must have shape {shape}, {meaning}; got {tuple(tensor.shape)}.") from None
    if holds_for_any(~tensor.isfinite()):
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return tensor


def time_grid(values: Any, like: Tensor) -> Tensor:
    times = torch.atleast_1d(as_floats(values, "t")).to(like.device)
    if times.ndim != 1 or times.isnan().any():
        raise InputError(f"t must be a flat list of times without NaN, got shape {tuple(times.shape)}.")
    return times


@dataclass(frozen=True)
class Inputs:
    """The layer's keywords of these names."""

    start: Any = None
    end: Any = None
    weights: Any = None
    offset: Any = None
    marks: Any = None
    constants: Any = None


@dataclass(frozen=True, eq=False)
class Prepared:
    description: Description
    weights: list[Tensor]  # [d, rows, width] for each feature
    events: Events
    places: Tensor | None  # [N]: each event's place in a flattened padded batch
    plans: list[ChunkPlan]

    def before_events(self) -> Iterator[tuple[slice, Tensor]]:
        """Slices of the events, and the intensities `[n, d]` just before them."""
        for plan in self.plans:
            chunk = plan()
            yield chunk.rows, Intensities(self.description, self.weights, chunk).at(Stretches.before_events(chunk))

    def at(self, times: Tensor) -> Tensor:
        """`[len(times), d]`: the intensities of the only sequence."""
        earlier = torch.searchsorted(self.events.times.detach(), times.detach().contiguous())
        result = times.new_zeros(len(times), self.description.num_types)
        for plan in self.plans:
            chunk = plan()
            index = ((earlier >= chunk.rows.start) & (earlier <= chunk.rows.stop)).nonzero()[:, 0]
            history = earlier[index] - chunk.rows.start + chunk.carried
            begin = times[index]
            moments = Stretches(chunk, history, torch.zeros_like(index), begin, torch.zeros_like(begin))
            result = result.index_copy(0, index, Intensities(self.description, self.weights, chunk).at(moments))
        return result

    def compensator(self, tolerance: float) -> tuple[Tensor, Tensor]:
        events = self.events
        own = torch.zeros_like(events.times)
        totals = events.times.new_zeros(events.num_sequences, events.num_types)

        def of_chunk(plan: ChunkPlan) -> tuple[slice, slice, Tensor, Tensor]:
            chunk = plan()
            before, within = likelihood.compensator(self.description, self.weights, chunk, tolerance)
            return chunk.rows, chunk.sequences, before, within

        for rows, sequences, before, within in in_parallel(of_chunk, self.plans, events.device):
            own[rows] = before + totals[events.sequences[rows], events.types[rows]]
            totals[sequences] += within
        return own, totals


def prepare(description: Description, weights: list[Tensor], batch: Any, inputs: Inputs, skip_first: bool) -> Prepared:
    """`batch` is `Events` in the model's types and unit, or a padded `(times, types, mask)`."""
    like = weights[0]
    types = description.num_types
    if isinstance(batch, Events):
        if any(given is not None for given in (inputs.start, inputs.end, inputs.marks, inputs.constants)):
            raise InputError(
                "Events carry their own windows, marks and covariates: give those only with a padded batch."
            )
        events = batch.to(like.device)
        places = None
    else:
        events, places = unpadded(batch, types, inputs.start, inputs.end, inputs.marks)
        events, places = events.to(like.device), places.to(like.device)
        if inputs.constants is not None:
            covariates = description.find(Covariates)
            named = covariates is None or isinstance(inputs.constants, dict)
            events = events.with_constants(inputs.constants, None if named or not covariates else covariates.names)
    events = description.recording.with_outages(description.checked(events))
    sizes = inputs.weights
    if sizes is not None:
        if places is not None:
            unchecked = torch.as_tensor(sizes, device=places.device)
            fits = unchecked.shape == (events.num_sequences, len(batch[0][0]))
            sizes = unchecked.flatten()[places] if fits else unchecked[None, None]
        sizes = shaped(sizes, "weights", (len(events),), "one per event (or the shape of a padded batch)", like)
    if inputs.offset is not None:
        offset = shaped(inputs.offset, "offset", (events.num_sequences, types), "[sequences, types]", like)
        first, *others = description.features
        description = replace(description, features=(first, Offset(events.num_sequences), *others))
        weights = [weights[0], offset.T[..., None], *weights[1:]]
    events, counted = _with_ties(events, description.recording)
    scored = events.scored(skip_first)
    if counted is not None:
        scored = scored & counted
        sizes = counted.to(like.dtype) * (1 if sizes is None else sizes)
    numbers = (types + 4) * sum(feature.num_functions for feature in description.features)
    size = max(numbers_at_once(like.device) / (numbers * description.stretches_per_event(events)), 2 * types)
    return Prepared(description, weights, events, places, description.plan_chunks(events, size, scored, sizes))


def _with_ties(events: Events, recording: Recording) -> tuple[Events, Tensor | None]:
    """What `recording.applied` does to ties, with every row kept in its place. `[N]` says which rows count."""
    if recording.snap:
        events = replace(events, times=snapped_times(events.times, events.sequences, recording.snap))
    if not recording.merge or not len(events):
        return events, None
    rows = torch.arange(len(events), device=events.device)
    moves = (events.times.diff(prepend=events.times[:1]) != 0) | (events.sequences.diff(prepend=rows[:1]) != 0)
    group = (moves.cumsum(0) * events.num_types + events.types).unique(return_inverse=True)[1]
    if events.marks is not None:
        events = replace(events, marks=largest_marks(events.marks, group))
    return events, torch.full_like(rows, len(rows)).scatter_reduce_(0, group, rows, "amin")[group] == rows
