"""One set of events under one description: its statistics, kept or streamed, and shared out among processes."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import torch
import torch.distributed
from torch import Tensor

from memip_torch.estimation.clock import as_events_see
from memip_torch.estimation.objective.exposure import exposures, has_closed_form
from memip_torch.estimation.objective.timeline import keeps_states
from memip_torch.events import Events
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.description import Description
from memip_torch.model.history.chunks import Chunk, ChunkPlan
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.layouts import build_statistics, choose_layout, sources_per_event
from memip_torch.model.threads import MOST_WORKERS, Result, in_parallel

# Numbers in a chunk: about what a CPU's cache holds. A sparse one is larger, since each costs a pass over all edges.
_DENSE_CHUNK, _SPARSE_CHUNK, _TIMELINE_CHUNK = 1 << 21, 1 << 25, 1 << 21
# In float32 a pass is so quick that its calls count, and only one target's rows need the cache. So chunks are large:
# 28 MB, just under the size up to which freed memory is used again (see `keep_freed_memory`).
_ROUNDED_CHUNK = 7 << 20
_MOST_CACHED = 1 << 16  # events in a dense chunk, however few their statistics
_EVENTS_PER_TARGET = 384  # in a dense chunk, at least, so that each target's product is worth its call
_WORKING_BYTES = 3e8  # of the budget that are left for the chunks being built
# A GPU holds a chunk's coefficients and their gradient at once, and more copies of them if a feature takes a scan.
_PLAIN_COPIES, _SCANNED_COPIES = 2, 8
_NODE_NUMBERS = 64  # that a stretch may keep for each function at its nodes, which counts if the types are fewer
_COUNTED_NUMBERS = 40  # for each event, in an exposure that has a closed form
_ROOM = threading.Lock()


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Part = TypeVar("Part", bound=_Sized)


@dataclass(frozen=True)
class Protocols:
    """How events count, and where the work is done."""

    skip_first: bool = False
    layout: str = "auto"
    distributed: bool = False
    tick: float | None = None  # the step that the times were rounded to, if the fit allows for that
    seed: int = 0  # of any sample of nodes
    effort: float = 1.0  # times the usual number of nodes


class Design:
    """What is built first is kept until the `budget` of bytes is nearly used; the rest is built again at every pass.

    Under `torch.distributed` each process builds only its share of the chunks, and `total` adds up the results.
    """

    def __init__(
        self,
        events: Events,
        description: Description,
        coordinates: Coordinates,
        protocols: Protocols,
        budget: float,
        keeps: bool = True,
    ) -> None:
        """Only the description's features and its time at risk matter here, not its link."""
        self.events = description.recording.with_outages(description.checked(events))
        self.description, self.coordinates, self.protocols = description, coordinates, protocols
        self.layout = choose_layout(events, protocols.layout)
        self.budget = budget
        self._room = (budget - min(_WORKING_BYTES, 0.3 * budget)) * keeps
        self._kept: dict[tuple[str, int], Any] = {}
        self._derived: dict[Hashable, Any] = {}
        self.known: dict[Hashable, Tensor] = {}  # see `of_events`
        self.dtype = torch.float64  # in which dense statistics are stored
        self._rank, self._ranks = 0, 1
        if protocols.distributed:
            self._rank = torch.distributed.get_rank()
            self._ranks = torch.distributed.get_world_size()

    @cached_property
    def scored(self) -> Tensor:
        return self.events.scored(self.protocols.skip_first)

    @cached_property
    def counts(self) -> Tensor:
        """`[d]`: the scored events of each type."""
        return scored_counts(self.events, self.protocols.skip_first).double()

    @cached_property
    def exposure(self) -> Tensor:
        """`[d, P]`, the paper's `B`: the relaxed integral of a target's intensity is its row of this, times its `x`."""
        description, events, types = self.description, self.events, self.events.num_types
        plain = description.repeats and description.stretches_per_event(events) < 2
        total = self.counts.new_zeros(1, self.coordinates.size)
        if not description.repeats:
            plans = self.timeline_plans
        elif not plain:  # all targets share the work on a stretch
            functions = sum(feature.num_functions for feature in description.features)
            per_event = 2 * functions * description.stretches_per_event(events) + self.coordinates.size
            plans = self.plans(_DENSE_CHUNK / per_event, per_event)
        elif len(events) > self.dense_chunk * events.num_sequences and has_closed_form(description, events):
            plans = self.plans(math.inf, _COUNTED_NUMBERS)
        else:
            plans = self.event_plans
        for part in self.over_chunks(lambda _, plan: exposures(description, plan()), plans):
            rows = max(map(len, part))
            total = total + self.coordinates.statistics([piece.expand(rows, -1, -1) for piece in part])
        return self.total(total.expand(types, -1).contiguous() if self._ranks > 1 else total).expand(types, -1)

    @cached_property
    def durations(self) -> Tensor:
        """`[d]`: for how long each type could have occurred."""
        baseline, events = self.description.baseline, self.events
        if (baseline.rates > 0).all():
            return events.observed_time().sum().expand(events.num_types)
        return self.coordinates.of_weights(self.exposure)[:, baseline.rates.argmin()]

    @cached_property
    def mean_rates(self) -> Tensor:
        """`[d]`: events per unit of time at risk. A type that never occurs counts as half an event."""
        return self.counts.clamp_min(0.5) / self.durations.maximum(1e-6 * self.durations.max())

    @cached_property
    def log_exposure(self) -> Tensor:
        """The constant that closed hours add to the log-likelihood."""
        if (rhythm := self.description.rhythm) is None:
            return self.counts.new_zeros(())
        return rhythm.exposure[rhythm.calendar.bins(self.events.times[self.scored])].log().sum()

    @cached_property
    def at_events(self) -> Coordinates:
        """The coordinates as the events see them, which differs on a coarse clock."""
        if (tick := self.protocols.tick) is None:
            return self.coordinates
        return replace(self.coordinates, frames=tuple(as_events_see(frame, tick) for frame in self.coordinates.frames))

    def once(self, key: Hashable, build: Callable[[], Result]) -> Result:
        """What `build` makes of this design, such as a sample of it. It is kept under the `key`."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def of_events(self, key: Hashable, build: Callable[[], Tensor]) -> Tensor:
        """The same for what depends on the events alone, which designs of the same events may share."""
        if key not in self.known:
            self.known[key] = build()
        return self.known[key]

    def store_as(self, dtype: torch.dtype) -> None:
        """From now on, store dense statistics as `dtype`. See `float32.py`."""
        if dtype != self.dtype:
            self._drop("statistics")
            vars(self).pop("event_plans", None)
            self.dtype = dtype

    def statistics(self) -> Iterator[Statistics]:
        return (self._statistics(index, self.event_plans[index]) for index in self._share(self.event_plans))

    def over_statistics(self, work: Callable[[Statistics], Result]) -> Iterator[Result]:
        """`work` on each of `statistics`, several at a time. Sparse chunks are too large for that to pay."""
        return self.over_numbered_statistics(lambda _, statistics: work(statistics))

    def over_numbered_statistics(self, work: Callable[[int, Statistics], Result]) -> Iterator[Result]:
        if self.layout == "sparse":
            return map(work, self._share(self.event_plans), self.statistics())
        return self.over_chunks(lambda index, plan: work(index, self._statistics(index, plan)), self.event_plans)

    def over_chunks(
        self, work: Callable[[int, ChunkPlan], Result], plans: list[ChunkPlan], stride: int = 1
    ) -> Iterator[Result]:
        """`work` on this process's share of every `stride`-th plan, given with its number."""
        return in_parallel(lambda index: work(index, plans[index]), self._share(plans, stride), self.events.device)

    def over_kept(
        self,
        kind: str,
        build: Callable[[Chunk], Part],
        work: Callable[[Part], Result],
        plans: list[ChunkPlan],
        stride: int = 1,
    ) -> Iterator[Result]:
        """`work` on what `build` makes of each chunk. That is kept under the name `kind`, while there is room."""
        return self.over_chunks(
            lambda i, plan: work(self._kept_or_built(kind, i, lambda: build(plan()))), plans, stride
        )

    def subsample(self, curves: float) -> tuple[int, float]:
        """The stride through `timeline_plans` that leaves about so many (stretch, type) pairs, and its factor."""
        chunks = len(self.timeline_plans)
        stride = max(1, min(int(self.num_stretches * self.events.num_types / curves), chunks))
        return stride, chunks / len(range(0, chunks, stride))

    @cached_property
    def num_stretches(self) -> float:
        events = self.events
        return float(self.counts.sum()) * self.description.stretches_per_event(events) + events.num_sequences

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the processes. Each gets the same bits, so all take the same decisions."""
        if self._ranks > 1:
            tensor = tensor.contiguous()
            torch.distributed.all_reduce(tensor)
        return tensor

    def least(self, tensor: Tensor) -> Tensor:
        """The minimum of `tensor` over the processes."""
        if self._ranks > 1:
            torch.distributed.all_reduce(tensor, torch.distributed.ReduceOp.MIN)
        return tensor

    @cached_property
    def event_plans(self) -> list[ChunkPlan]:
        if self.layout == "dense":
            size = self.dense_chunk if self.dtype == torch.float64 else self._rounded_chunk
            return self.plans(size, self.coordinates.size)
        rows, order = self.coordinates.shapes[-1]
        size = self.coordinates.size
        per_event = (sources_per_event(self.events) + 1) * (order + 4) + size - rows * order
        return self.plans(_SPARSE_CHUNK / per_event, per_event)

    @property
    def dense_chunk(self) -> float:
        """Events in a chunk of dense statistics."""
        size = self.coordinates.size
        if self.events.device.type != "cpu":
            return self._affordable(size)
        cached = min(_DENSE_CHUNK / size, _MOST_CACHED)
        worth_the_calls = min(_EVENTS_PER_TARGET * self.events.num_types, _SPARSE_CHUNK / 2 / size)
        return max(cached, worth_the_calls)

    @cached_property
    def timeline_plans(self) -> list[ChunkPlan]:
        """Chunks for work on every stretch and target."""
        features, types, device = self.description.features, self.events.num_types, self.events.device
        functions = sum(f.num_functions for f in features) * self.description.stretches_per_event(self.events)
        if device.type == "cpu":
            per_event = (types + 8) * functions
            return self.plans(min(max(_TIMELINE_CHUNK / per_event, 2 * types), 1 << 14), per_event)
        scans = sum(feature.reads_events for feature in features) > keeps_states(features, device)
        copies = _SCANNED_COPIES if scans or not self.description.repeats else _PLAIN_COPIES
        return self.plans(math.inf, max(types, _NODE_NUMBERS) * functions * copies / 4)  # `plans` allows for four

    def plans(self, size: float, numbers_per_event: float) -> list[ChunkPlan]:
        """Chunks of as many events as the budget allows; on a CPU, of no more than the `size` that suits its cache."""
        most = min(self._affordable(numbers_per_event), len(self.events) / self._ranks + 1)
        size = min(size, most) if self.events.device.type == "cpu" else most
        return self.description.plan_chunks(self.events, size, self.scored, scored_only=True)

    @property
    def _rounded_chunk(self) -> int:
        """Events in a chunk of float32 statistics: few equal chunks, in a number that the workers can share evenly."""
        numbers = len(self.events) * self.coordinates.size
        count = MOST_WORKERS * math.ceil(numbers / (_ROUNDED_CHUNK * MOST_WORKERS))
        while count > 1 and numbers < count * _DENSE_CHUNK:
            count //= 2
        return math.ceil(len(self.events) / count)

    def _affordable(self, numbers_per_event: float) -> float:
        """Building a chunk takes about four times its own size."""
        return max(self.budget / (32 * numbers_per_event), 256)

    def _share(self, plans: list[ChunkPlan], stride: int = 1) -> range:
        return range(0, len(plans), stride)[self._rank :: self._ranks]

    def _statistics(self, index: int, plan: ChunkPlan) -> Statistics:
        return self._kept_or_built(
            "statistics", index, lambda: build_statistics(plan(), self.at_events, self.layout, self.dtype)
        )

    def _drop(self, kind: str) -> None:
        self._room += sum(self._kept.pop(key).nbytes for key in list(self._kept) if key[0] == kind)

    def _kept_or_built(self, kind: str, index: int, build: Callable[[], Part]) -> Part:
        if (part := self._kept.get((kind, index))) is None:
            part = build()
            size = part.nbytes
            with _ROOM:
                if size <= self._room:
                    self._kept[kind, index] = part
                    self._room = self._room - size
        return part


def scored_counts(events: Events, skip_first: bool) -> Tensor:
    """`[d]`: the scored events of each type."""
    if not skip_first and events.scored_from is None and events.gaps is None:
        return events.counts()
    return events.counts() - torch.bincount(events.types[~events.scored(skip_first)], minlength=events.num_types)
