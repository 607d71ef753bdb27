"""Delays: parts of kernels that are too sharp for exponentials, such as a timer's, drawn as steps in the lag."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch._arrays import sorting_order
from memip_torch.events import StepSignal
from memip_torch.model.features.base import Feature
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches, pieces

_signals: WeakKeyDictionary[Past, tuple[Delays, StepSignal]] = WeakKeyDictionary()  # the last one asked of each past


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

    @cached_property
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
        signal, moments = self._signal(stretches.past), stretches.middle
        just_before = moments.nextafter(moments.new_full((), -torch.inf))  # a step begins just after its lag
        return signal.values[signal.rows_at(just_before, stretches.windows), None]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        return lambda stretches: self.states(stretches) @ weights.flatten(1).T

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        parts = [part[:, 0].T @ self.states(stretches)[:, 0] for stretches, part in gradients]
        return torch.stack(parts).sum(0).unflatten(1, self.shape)

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        return self.states(moments)[:, 0].T.unflatten(0, self.shape)

    def cut(self, stretches: Stretches) -> Stretches:
        signal = self._signal(stretches.past)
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

    def _signal(self, past: Past) -> StepSignal:
        """The sum of each shape over the events, as steps in time. Its sequences are the windows of the `past`."""
        known = _signals.get(past)
        if known is None or known[0] is not self:
            known = _signals[past] = self, self._summed(past)
        return known[1]

    def _summed(self, past: Past) -> StepSignal:
        times, types, windows, sizes = past.lately(self.longest)
        (rows, width), (sources, shapes, places) = self.shape, self.jumps.nonzero().unbind(1)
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
        steps = changes.new_zeros(rows * width, len(changes)).scatter(0, columns[None], changes[None])
        return StepSignal([self.name], times, steps.cumsum(1).T.contiguous(), windows)
