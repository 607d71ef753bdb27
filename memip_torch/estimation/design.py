"""One set of events in one basis: its statistics, kept or streamed, and shared out among processes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import torch
import torch.distributed
from torch import Tensor

from memip_torch.estimation.clock import tick_means
from memip_torch.estimation.timeline import Timeline
from memip_torch.events import Events
from memip_torch.model.chunks import Chunk, plan_chunks
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.layouts import build_statistics, choose_layout, sources_per_event
from memip_torch.model.statistics import Statistics
from memip_torch.model.threads import Result, in_parallel

_DENSE_CHUNK = 1 << 21  # numbers
_SPARSE_CHUNK = 1 << 25  # larger, since each sparse chunk costs a pass over all edges
_TIMELINE_CHUNK = 1 << 20
_WORKING_BYTES = 3e8  # of the budget that are left for the chunks being built
_ROOM = threading.Lock()


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Part = TypeVar("Part", bound=_Sized)


@dataclass(frozen=True)
class Protocols:
    """How events count, and where the work is done."""

    skip_first: bool = False
    repeats: bool = True
    layout: str = "auto"
    distributed: bool = False
    tick: float | None = None  # the step that the times were rounded to, if the fit allows for that


class Design:
    """What is built first is kept until the `budget` of bytes is nearly used; the rest is built again at every pass.

    Under `torch.distributed` each process builds only its share of the chunks, and `total` adds up the results.
    """

    def __init__(self, events: Events, coordinates: Coordinates, protocols: Protocols, budget: float) -> None:
        self.events, self.coordinates, self.protocols = events, coordinates, protocols
        self.layout = choose_layout(events, protocols.layout)
        self.budget, self._room = budget, budget - min(_WORKING_BYTES, 0.3 * budget)
        self._kept: dict[tuple[str, int], Any] = {}
        self._rank, self._ranks = 0, 1
        if protocols.distributed:
            self._rank, self._ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()

    @cached_property
    def counts(self) -> Tensor:
        """`[d]`: the scored events of each type."""
        return scored_counts(self.events, self.protocols.skip_first).double()

    @cached_property
    def exposure(self) -> Tensor:
        """`[d, P]`: the relaxed integral of a target's intensity is its row of this, times its `x`."""
        basis, types = self.coordinates.basis, self.events.num_types
        rows = 1 if self.protocols.repeats else types
        baselines = basis.rates.new_zeros(rows, basis.baseline_size)
        kernels = basis.rates.new_zeros(rows, types, basis.order)
        plans = self._event_plans if self.protocols.repeats else self._timeline_plans

        def integrals(index: int) -> tuple[Tensor, Tensor]:
            chunk = plans[index]()
            return (
                chunk.relaxed_integrals(basis) if self.protocols.repeats else Timeline(chunk, basis, False).exposure()
            )

        for baseline, kernel in in_parallel(integrals, self._share(plans), self.events.device):
            baselines += baseline
            kernels += kernel
        return self.total(self.coordinates.statistics(baselines, kernels)).expand(types, -1)

    @cached_property
    def durations(self) -> Tensor:
        """`[d]`: for how long each type could have occurred."""
        events, since = self.events, self.events.since
        durations = (events.end - since).sum().repeat(events.num_types)
        if self.protocols.repeats:
            return durations
        spent = events.end[events.sequences] - events.times.maximum(since[events.sequences])
        return durations.index_add_(0, events.types, -spent)

    @cached_property
    def at_events(self) -> Coordinates:
        """The coordinates as the events see them, which differs on a coarse clock."""
        if self.protocols.tick is None:
            return self.coordinates
        means = tick_means(self.coordinates.basis.rates, self.protocols.tick)
        return replace(self.coordinates, to_kernel=self.coordinates.to_kernel * means[:, None])

    def statistics(self) -> Iterator[Statistics]:
        return map(self._statistics, self._share(self._event_plans))

    def over_statistics(self, work: Callable[[Statistics], Result]) -> Iterator[Result]:
        """`work` on each of `statistics`, several at a time. Sparse chunks are too large for that to pay."""
        return self.over_numbered_statistics(lambda _, statistics: work(statistics))

    def over_numbered_statistics(self, work: Callable[[int, Statistics], Result]) -> Iterator[Result]:
        indices = self._share(self._event_plans)
        if self.layout == "sparse":
            return (work(index, self._statistics(index)) for index in indices)
        return in_parallel(lambda index: work(index, self._statistics(index)), indices, self.events.device)

    def over_timelines(self, work: Callable[[Timeline], Result], nodes: bool, stride: int = 1) -> Iterator[Result]:
        """`work` on every `stride`-th chunk, made ready for integrals; with quadrature `nodes` or without."""

        def run(index: int) -> Result:
            plan, basis, repeats = self._timeline_plans[index], self.coordinates.basis, self.protocols.repeats
            return work(self._kept_or_built(f"nodes={nodes}", index, lambda: Timeline(plan(), basis, repeats, nodes)))

        return in_parallel(run, self._share(self._timeline_plans, stride), self.events.device)

    def thinning(self, curves: float) -> tuple[int, float]:
        """The stride that leaves about this many (stretch, type) pairs, and the factor that makes up for it."""
        stretches = int(self.counts.sum()) + self.events.num_sequences
        chunks = len(self._timeline_plans)
        stride = max(1, min(int(stretches * self.events.num_types / curves), chunks))
        return stride, chunks / len(range(0, chunks, stride))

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
    def _event_plans(self) -> list[Callable[[], Chunk]]:
        if self.layout == "dense":
            size = max(_DENSE_CHUNK / self.coordinates.size, min(32 * self.events.num_types, 4096))
            return self._plans(min(size, 1 << 16), self.coordinates.size)
        per_event = (sources_per_event(self.events) + 1) * (self.coordinates.order + 4)
        return self._plans(_SPARSE_CHUNK / per_event, per_event)

    @cached_property
    def _timeline_plans(self) -> list[Callable[[], Chunk]]:
        per_event = (self.events.num_types + 8) * self.coordinates.basis.order
        return self._plans(min(max(_TIMELINE_CHUNK / per_event, 2 * self.events.num_types), 1 << 14), per_event)

    def _plans(self, size: float, numbers_per_event: float) -> list[Callable[[], Chunk]]:
        # Building a chunk takes a few times its own size.
        size = min(size, max(self.budget / (32 * numbers_per_event), 256), len(self.events) / self._ranks + 1)
        return plan_chunks(self.events, self.coordinates.basis, int(size), self.protocols.skip_first, scored_only=True)

    def _share(self, plans: list[Callable[[], Chunk]], stride: int = 1) -> range:
        return range(0, len(plans), stride)[self._rank :: self._ranks]

    def _statistics(self, index: int) -> Statistics:
        plan = self._event_plans[index]
        return self._kept_or_built("statistics", index, lambda: build_statistics(plan(), self.at_events, self.layout))

    def _kept_or_built(self, kind: str, index: int, build: Callable[[], Part]) -> Part:
        if (part := self._kept.get((kind, index))) is None:
            part = build()
            size = part.nbytes
            with _ROOM:
                if size <= self._room:
                    self._kept[kind, index], self._room = part, self._room - size
        return part


def scored_counts(events: Events, skip_first: bool) -> Tensor:
    """`[d]`: the scored events of each type."""
    if not skip_first and events.scored_from is None:
        return events.counts()
    return events.counts() - torch.bincount(events.types[~events.scored(skip_first)], minlength=events.num_types)
