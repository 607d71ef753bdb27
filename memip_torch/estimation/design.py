"""One set of events in one basis: its statistics, kept or streamed, and shared out among processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import torch
import torch.distributed
from torch import Tensor

from memip_torch.estimation.timeline import Timeline
from memip_torch.events import Events
from memip_torch.model.chunks import Chunk, plan_chunks
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.statistics import Statistics, build_statistics, choose_layout, sources_per_event

_DENSE_CHUNK = 1 << 20  # numbers; about what the cache holds
_SPARSE_CHUNK = 1 << 25  # larger, since each sparse chunk costs a pass over all edges
_TIMELINE_CHUNK = 1 << 20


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


class Design:
    """What is built first is kept until `budget` bytes are used; the rest is built again at every pass.

    Under `torch.distributed` each process builds only its share of the chunks, and `total` adds up the results.
    """

    def __init__(self, events: Events, coordinates: Coordinates, protocols: Protocols, budget: float) -> None:
        self.events, self.coordinates, self.protocols = events, coordinates, protocols
        self.layout = choose_layout(events) if protocols.layout == "auto" else protocols.layout
        self._budget, self._room = budget, budget
        self._kept: dict[tuple[str, int], Any] = {}
        self._rank, self._ranks = 0, 1
        if protocols.distributed:
            self._rank, self._ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()

    @cached_property
    def counts(self) -> Tensor:
        """`[d]`: the scored events of each type."""
        scored = self.events.types[self.events.scored(self.protocols.skip_first)]
        return torch.bincount(scored, minlength=self.events.num_types).double()

    @cached_property
    def exposure(self) -> Tensor:
        """`[d, P]`: the relaxed integral of a target's intensity is its row of this, times its `x`."""
        basis, types = self.coordinates.basis, self.events.num_types
        rows = 1 if self.protocols.repeats else types
        baselines = basis.rates.new_zeros(rows, basis.baseline_size)
        kernels = basis.rates.new_zeros(rows, types, basis.order)
        parts: Iterator[tuple[Tensor, Tensor]]
        if self.protocols.repeats:
            parts = (plan().relaxed_integrals(basis) for plan in self._event_plans[self._rank :: self._ranks])
        else:
            plans = self._timeline_plans[self._rank :: self._ranks]
            parts = (Timeline(plan(), basis, False).exposure() for plan in plans)
        for baseline, kernel in parts:
            baselines += baseline
            kernels += kernel
        return self.total(self.coordinates.statistics(baselines, kernels)).expand(types, -1)

    @cached_property
    def durations(self) -> Tensor:
        """`[d]`: for how long each type could have occurred."""
        events = self.events
        since = events.start if events.scored_from is None else events.scored_from
        durations = (events.end - since).sum().repeat(events.num_types)
        if self.protocols.repeats:
            return durations
        spent = events.end[events.sequences] - events.times.maximum(since[events.sequences])
        return durations.index_add_(0, events.types, -spent)

    def statistics(self) -> Iterator[Statistics]:
        return self._parts(
            "statistics", self._event_plans, lambda c: build_statistics(c, self.coordinates, self.layout)
        )

    def timelines(self, nodes: bool, stride: int = 1) -> Iterator[Timeline]:
        """Every `stride`-th chunk, made ready for integrals; with quadrature `nodes` or without."""
        basis, repeats = self.coordinates.basis, self.protocols.repeats
        return self._parts(
            f"timelines {nodes}", self._timeline_plans, lambda c: Timeline(c, basis, repeats, nodes), stride
        )

    def thinning(self, curves: float) -> tuple[int, float]:
        """The stride that leaves about this many (stretch, type) pairs, and the factor that makes up for it."""
        count, events = len(self._timeline_plans), self.events
        stride = max(1, min(int((int(self.counts.sum()) + events.num_sequences) * events.num_types / curves), count))
        return stride, count / len(range(0, count, stride))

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
        size = min(size, max(self._budget / (32 * numbers_per_event), 256), len(self.events) / self._ranks + 1)
        return plan_chunks(self.events, self.coordinates.basis, int(size), self.protocols.skip_first, scored_only=True)

    def _parts(
        self, kind: str, plans: list[Callable[[], Chunk]], build: Callable[[Chunk], Part], stride: int = 1
    ) -> Iterator[Part]:
        for index in range(0, len(plans), stride)[self._rank :: self._ranks]:
            if (part := self._kept.get((kind, index))) is None:
                part = build(plans[index]())
                if part.nbytes <= self._room:
                    self._kept[kind, index], self._room = part, self._room - part.nbytes
            yield part
