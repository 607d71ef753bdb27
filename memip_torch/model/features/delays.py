"""Delays: parts of kernels that are too sharp for exponentials, such as a timer's, drawn as steps in the lag."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch._arrays import sorting_order
from memip_torch.events import StepSignal
from memip_torch.model.features.base import Feature
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches, pieces
from memip_torch.model.plain import cached_tensor


class _Jumps(NamedTuple):
    """The `m` moments at which the sum of some shape over the events changes, by window and time."""

    signal: StepSignal  # its values are the changes, and its sequences the windows
    columns: Tensor  # [m]: which of the `source * J` shapes


_signals: WeakKeyDictionary[Past, tuple[Delays, _Jumps]] = WeakKeyDictionary()  # the last one asked of each past


@dataclass(frozen=True, eq=False)
class Delays(Feature):
    """Each source has `J` shapes, and `g_uv(s)` gains `sum_j weights[u, v, j] * shape[v, j](s)`.

    A shape is `heights[v, j, k]` for `lags[v, j, k] < s <= lags[v, j, k + 1]`, and zero elsewhere. It is never
    negative, and its integral is 1, so that a weight is a number of events. A source with fewer has empty shapes.
    """

    lags: Tensor  # [source, J, L + 1], rising from zero or more
    heights: Tensor  # [source, J, L]

    name = "delays"
    is_influence = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.heights.shape[0], self.heights.shape[1]

    @cached_property
    def longest(self) -> float:
        """The lag after which an event no longer matters."""
        return float(self.lags.max())

    @cached_tensor
    def jumps(self) -> Tensor:
        """`[source, J, L + 1]`: by how much each shape changes at its `lags`."""
        return pad(self.heights, (1, 1)).diff()

    def at(self, lags: Tensor) -> Tensor:
        """`[source, J, n]`: the shapes' heights at these `lags`, `[n]`."""
        steps = torch.searchsorted(self.lags, lags.detach().expand(*self.shape, -1).contiguous())
        return pad(self.heights, (1, 1)).gather(2, steps)

    def areas_until(self, lags: Tensor) -> Tensor:
        """`[source, J, n]`: the shapes' integrals up to these `lags`, `[n]`."""
        covered = (lags - self.lags[..., :-1, None]).clamp_min(0).minimum(self.lags.diff()[..., None])
        return (self.heights[..., None] * covered).sum(2)

    def states(self, stretches: Stretches) -> Tensor:
        """`[n, 1, source * J]`: here each shape is a row of its own, and their one function is a constant."""
        signal, columns = self._jumps_in(stretches.past)
        # The jumps may far outnumber the moments, so they are first added up from one moment to the next.
        lasts, places = _last_jumps(signal, stretches).unique(return_inverse=True)
        count = int(lasts[-1]) + 1 if len(lasts) else 0
        cells = columns[:count] * len(lasts) + torch.repeat_interleave(lasts.diff(prepend=lasts.new_full((1,), -1)))
        changes = self.heights.new_zeros(math.prod(self.shape) * len(lasts))
        changes = changes.scatter_add(0, cells, signal.values[:count, 0])
        return changes.view(math.prod(self.shape), len(lasts)).cumsum(1).index_select(1, places).T[:, None]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        """Weighting the jumps before they are added up saves a sum for each shape."""
        signal, columns = self._jumps_in(past)
        sums = (weights.flatten(1).index_select(1, columns) * signal.values[:, 0]).cumsum(1)
        return lambda stretches: sums.index_select(1, _last_jumps(signal, stretches)).T[:, None]

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        parts = [part[:, 0].T @ self.states(stretches)[:, 0] for stretches, part in gradients]
        return torch.stack(parts).sum(0).unflatten(1, self.shape)

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        return self.states(moments)[:, 0].T.unflatten(0, self.shape)

    def cut(self, stretches: Stretches) -> Stretches:
        signal = self._jumps_in(stretches.past).signal
        ends = stretches.begin, stretches.begin + stretches.length
        first, last = (signal.rows_at(times, stretches.windows) + 1 for times in ends)
        return stretches.cut_between(signal.times, first, last, stretches.begin)

    def cuts_per_event(self, counts: Tensor) -> float:
        """How many breakpoints follow the average event, if the types have these `counts`."""
        return float((self.jumps.count_nonzero((1, 2)) * counts).sum() / counts.sum().clamp_min(1))

    def sources(self, like: Tensor) -> Tensor:
        return torch.arange(self.shape[0], device=like.device)

    def typical_sizes(self, mean_rates: Tensor) -> Tensor:
        return mean_rates[:, None]

    def _jumps_in(self, past: Past) -> _Jumps:
        known = _signals.get(past)
        if known is None or known[0] is not self:
            known = _signals[past] = self, self._listed(past)
        return known[1]

    def _listed(self, past: Past) -> _Jumps:
        times, types, windows, sizes = past.lately(self.longest)
        rows, width = self.shape
        sources, shapes, places = self.jumps.nonzero().unbind(1)
        per_source = sources.bincount(minlength=rows)
        event, number = pieces(per_source[types])
        knot = (per_source.cumsum(0) - per_source)[types[event]] + number
        changes = self.jumps[sources, shapes, places][knot] * (1 if sizes is None else sizes[event])

        # Each window opens with a step of nothing. An event's jumps add up to zero, so one running sum serves all.
        openings = len(past.start)
        times = pad(times[event] + self.lags[sources, shapes, places][knot], (openings, 0), value=-torch.inf)
        windows = torch.cat([torch.arange(openings, device=times.device), windows[event]])
        columns, changes = (pad(x, (openings, 0)) for x in ((sources * width + shapes)[knot], changes))
        if (order := sorting_order(windows, times)) is not None:
            times, windows, columns, changes = (x[order] for x in (times, windows, columns, changes))
        return _Jumps(StepSignal([self.name], times, changes[:, None], windows if openings > 1 else None), columns)


def _last_jumps(signal: StepSignal, stretches: Stretches) -> Tensor:
    """`[n]`: the last jump before each stretch's middle. A step begins just after its lag."""
    moments = stretches.middle
    return signal.rows_at(moments.nextafter(moments.new_full((), -torch.inf)), stretches.windows)
