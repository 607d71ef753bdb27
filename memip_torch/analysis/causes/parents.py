"""Find an event's parent among the earlier events of one type, without going through them all."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.analysis.causes.contributions import Kernels
from memip_torch.analysis.edges.kernels import fine_lags
from memip_torch.model.basis import decayed
from memip_torch.model.memory import numbers_at_once

_LONGEST_CHAIN = 64  # of ever larger events. Random sizes make one of about the logarithm of their number.


@dataclass(frozen=True, eq=False)
class Claims:
    """`n` claims, each of one source type on one event. Tensors are `[n]`."""

    row: Tensor  # of the event
    source: Tensor
    share: Tensor  # the probability that an event of that type is the parent
    per_height: Tensor  # how much of it an event gets for each unit of its kernel's height
    bonus: Tensor  # how much more goes to the latest one, for what no kernel shows
    latest: Tensor  # its place
    undone: Tensor  # how much the oldest events lose of theirs, to inhibition that has cancelled them

    def __getitem__(self, index: Tensor | tuple[Tensor, ...]) -> Claims:
        return Claims(*(getattr(self, field.name)[index] for field in fields(self)))


class ParentSearch:
    """Places are those of the `kernels`."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels, self.events = kernels, kernels.events
        self._peaks = _peaks(kernels)
        self._larger = [] if kernels.sizes is None else [_next_larger(kernels, step) for step in (-1, 1)]

    def likeliest(self, claims: Claims) -> tuple[Tensor, Tensor]:
        """The place of each claim's likeliest parent, and its probability.

        It is the latest event, or next to a lag at which the kernel peaks or steps. With marks it may lie further from
        there, but only if it is larger than all the events in between.
        """
        times = self.events.times[claims.row]
        first = self._first(claims)
        weights = self.weights(claims)
        cut = (claims.undone > 0).nonzero()[:, 0]
        oldest, remainder = self.oldest_standing(claims[cut])
        first[cut] = oldest + 1
        best = claims.latest.clone()
        highest = torch.linalg.vecdot(weights, self.kernels.left_of(best, times)) + claims.bonus
        wins = (remainder > highest[cut]) & (oldest < best[cut])
        best[cut[wins]], highest[cut[wins]] = oldest[wins], remainder[wins]

        def consider(index: Tensor, places: Tensor, chains: list[Tensor]) -> None:
            for _ in range(_LONGEST_CHAIN):
                is_earlier = (places >= first[index]) & (places < claims.latest[index])
                index, places = index[is_earlier], places[is_earlier]
                chances = torch.linalg.vecdot(weights[index], self.kernels.left_of(places, times[index]))
                wins = chances > highest[index]
                highest.scatter_reduce_(0, index, chances, "amax")
                wins &= chances == highest[index]
                best.scatter_reduce_(0, index[wins], places[wins], "amax", include_self=False)
                if not chains or not len(index):
                    return
                places = chains[0][places]

        everyone = torch.arange(len(best), device=best.device)
        consider(everyone, claims.latest - 1, self._larger[:1])
        consider(cut, first[cut], self._larger[1:])
        for lags in self._peaks[self.events.types[claims.row], claims.source].T:
            index = lags.isfinite().nonzero()[:, 0]
            rows = self.kernels.rows_before(self.events.sequences[claims.row[index]], times[index] - lags[index])
            after_peak = self.kernels.first_place(claims.source[index], rows)
            consider(index, after_peak - 1, self._larger[:1])
            consider(index, after_peak, self._larger[1:])
        if self.kernels.delays is not None:
            found = self.kernels.delayed(claims.latest, times)
            is_held = found.bounds.diff() < 0
            entry, knot = (pad(is_held, (1, 0)) | pad(is_held, (0, 1))).nonzero().unbind(1)
            consider(found.moment[entry], found.bounds[entry, knot] - 1, self._larger[:1])
            consider(found.moment[entry], found.bounds[entry, knot], self._larger[1:])
        return best, highest.minimum(claims.share)

    def oldest_standing(self, claims: Claims) -> tuple[Tensor, Tensor]:
        """The place of the oldest event that is not wholly undone, and what is left of its kernel's part."""
        places = self.drawn(claims, torch.zeros_like(claims.share))
        sums = self.kernels.sums_at(places, self.events.times[claims.row])
        return places, torch.linalg.vecdot(self.weights(claims), sums) - claims.undone

    def drawn(self, claims: Claims, uniform: Tensor) -> Tensor:
        """The place of a random parent: by bisection, the first at which the running sum passes a `uniform` part."""
        times = self.events.times[claims.row]
        weights = self.weights(claims)
        low = self._first(claims)
        high = claims.latest
        wanted = claims.undone + uniform * claims.share
        while (low < high).any():
            middle = (low + high) // 2
            passes = torch.linalg.vecdot(weights, self.kernels.sums_at(middle, times)) > wanted
            high = middle.where(passes, high)
            low = low.where(passes, middle + 1).minimum(high)
        return high

    def weights(self, claims: Claims) -> Tensor:
        """`[n, M]`: those of the kernels, scaled to give probabilities."""
        return self.kernels.weights[self.events.types[claims.row], claims.source] * claims.per_height[:, None]

    def _first(self, claims: Claims) -> Tensor:
        """The place of the source's first event in the sequence."""
        opening_rows = torch.searchsorted(self.events.sequences, self.events.sequences[claims.row])
        return self.kernels.first_place(claims.source, opening_rows)


def _peaks(kernels: Kernels) -> Tensor:
    """`[target, source, m]`: the lags above 0 at which the average event's exponentials peak; then NaN."""
    rates, size = kernels.rates, kernels.events.num_types
    weights = kernels.weights[..., : kernels.order] * (1 if kernels.sizes is None else kernels.sizes.mean(0))
    lags = fine_lags(rates, size)
    functions = decayed(rates[:, None], lags)
    most = len(rates.unique()) // 2  # a sum of K exponentials turns at most K - 1 times
    peaks = rates.new_full((size * size, most), math.nan)
    by_edge = weights.flatten(0, 1)
    can_turn = ((by_edge > 0).any(1) & (by_edge < 0).any(1)).nonzero()[:, 0]
    for edges in can_turn.split(max(numbers_at_once(rates.device) // len(lags), 1)):
        heights = by_edge[edges] @ functions
        inner = heights[:, 1:-1]
        tops, where = (inner * ((inner > heights[:, :-2]) & (inner >= heights[:, 2:]))).topk(most)
        peaks[edges] = lags[where + 1].where(tops > 0, math.nan)
    return peaks[:, peaks.isfinite().any(0)].unflatten(0, (size, size))


def _next_larger(kernels: Kernels, step: int) -> Tensor:
    """`[place]`: the nearest place in the direction of `step` whose kernels have a larger integral, or one beyond all.

    It is found by pointer jumping, and may be of another type or sequence.
    """
    assert kernels.sizes is not None
    by_source = kernels.weights[..., : kernels.order].sum(0) / kernels.rates
    integrals = torch.linalg.vecdot(kernels.sizes, by_source[kernels.types])
    integrals = torch.cat([integrals, integrals.new_full((1,), math.inf)])  # at the places -1 and N
    waiting = torch.arange(len(kernels.sizes), device=integrals.device)
    pointers = waiting + step
    for _ in range(_LONGEST_CHAIN):
        waiting = waiting[integrals[pointers[waiting]] <= integrals[waiting]]
        pointers[waiting] = pointers[pointers[waiting]]
    return pointers
