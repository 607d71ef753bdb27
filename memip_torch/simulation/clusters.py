"""Draw the linear process that bounds a model, a generation of offspring at a time, and thin it in many lanes at once.

When nothing inhibits or clips, that process is the model itself. Otherwise its kernels are the envelopes, and each of
its points stands with probability intensity / bound. The sorted points are dealt into lanes, which are judged side by
side, each in order and from a guess at its opening state. Lanes whose guess was wrong are judged again. When none is
left, the verdicts are those of sequential thinning.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.history.scan import in_lanes, scan_in_place
from memip_torch.simulation.dynamics import Dynamics, LayerDynamics, radius
from memip_torch.simulation.points import LimitReached, Points, proposal_limit, uniform

_MOST_WASTE = 20.0  # points of the bounding process that may be expected for each one that stands
_CRITICAL = 0.998  # the spectral radius from which its clusters are too erratic in size
_DEPTH = 512  # points in a lane, at first
_STATE = 1 << 16  # numbers in the states of all lanes together
_ROUNDS = 6  # after so many, the lanes are made longer: they are too short for the kernels' memory
_SAME = 1e-12  # states that differ by less are equal but for rounding


def sample(dynamics: Dynamics, seeds: Points, count: int, generator: Generator, room: int) -> Points:
    """The events of `count` sequences, unsorted, given the baseline's proposals `seeds`."""
    if not isinstance(dynamics, LayerDynamics):
        return families(dynamics, seeds, generator, room)[0]
    allowance = proposal_limit(room)
    seeds = Points.join([seeds, dynamics.recall(dynamics.past.copies(count), dynamics.span, generator, allowance)])
    if dynamics.linear:
        # A sequence is cut only after the generation that takes it past its most, which needs some room to spare.
        most = dynamics.most_events
        return families(dynamics, seeds, generator, room if math.isinf(most) else allowance, most)[0]
    return _thinned(dynamics, families(dynamics, seeds, generator, allowance)[0].in_order(), generator)


def families(
    dynamics: Dynamics, seeds: Points, generator: Generator, room: int, most: float = math.inf
) -> tuple[Points, Tensor]:
    """The `seeds` with all their descendants in the bounding process, and the row of each point's parent, or -1.

    A sequence that has its `most` points gets no further generation.
    """
    generations = [seeds]
    parents = [torch.full_like(seeds.types, -1)]
    first = 0
    counts = seeds.sequences.bincount()
    while size := len(generations[-1].times):
        if first + size > room:
            raise LimitReached
        span = dynamics.span
        parent, children = children_of(dynamics, generations[-1], span, span, generator, room - first - size)
        if math.isfinite(most):
            wanted = (counts[children.sequences] < most).nonzero()[:, 0]
            parent = parent[wanted]
            children = children.take(wanted)
            counts += children.sequences.bincount(minlength=len(counts))
        generations.append(children)
        parents.append(first + parent)
        first += size
    return Points.join(generations), torch.cat(parents)


def children_of(
    dynamics: Dynamics, parents: Points, span: float, end: float, generator: Generator, room: int
) -> tuple[Tensor, Points]:
    """The proposals that `parents` make in a window of length `span` that closes at `end`, after each one's parent."""
    parent, children = dynamics.offspring(parents, span, generator, proposal_limit(room))
    inside = (children.times <= end).nonzero()[:, 0]
    return parent[inside], children.take(inside)


def suit(dynamics: Dynamics, sequences: int, limit: int) -> bool:
    """Whether clusters can draw so many `sequences` at once within the `limit` of events, and are the quickest way."""
    if dynamics.linear:
        return True
    if not isinstance(dynamics, LayerDynamics) or dynamics.delays is not None or not dynamics.repeats:
        return False  # lanes carry nothing but decayed sums
    immigrants = float(dynamics.background.expected.sum())
    # Short sequences of many types don't repay a dense state.
    if len(dynamics.bound) > 30 + 10 * immigrants:
        return False
    areas = decay_integral(dynamics.rates, dynamics.rates.new_tensor(dynamics.span))
    children = dynamics.bound @ areas
    if radius(children) >= _CRITICAL:
        return False
    # A chain of types can multiply an event many times, however small the radius.
    descendants = _descendants(children)
    standing = _descendants(dynamics.signed @ areas).clamp_min(1)
    points = float(descendants @ dynamics.background.expected)
    # Strong kernels that reach across many lanes would make each guess overturn the last.
    far = points * areas / dynamics.span > _DEPTH
    small = float((descendants / standing).max()) < _MOST_WASTE and sequences * points < limit
    return small and radius(dynamics.signed.abs() @ (areas * far)) < 0.5


def _descendants(children: Tensor) -> Tensor:
    """`[d]`: the size of a linear process's cluster for each type of its first event, from `[target, source]`."""
    return torch.linalg.inv_ex(torch.diag(children.new_ones(len(children))) - children).inverse.sum(0)


def _thinned(dynamics: LayerDynamics, points: Points, generator: Generator) -> Points:
    """Those of the sorted `points` of the bounding process that stand."""
    past = dynamics.past
    gaps = points.times.diff().masked_fill_(points.sequences.diff() != 0, torch.inf)
    base = dynamics.background.baseline(points)
    bound = dynamics.activate(base, points.types)
    bound += standing_sums(dynamics.bound, dynamics.rates, points.types, gaps, torch.full_like(bound, -torch.inf))
    if len(past.weights):
        left = decayed(dynamics.rates, points.times[:, None])
        for total, kernels in (base, dynamics.signed), (bound, dynamics.bound):
            total += ((kernels[:, past.points.types] * past.weights).sum(1)[points.types] * left).sum(1)
    hurdles = dynamics.link[points.types].inverse(uniform(len(bound), generator) * bound) - base
    sums = standing_sums(dynamics.signed, dynamics.rates, points.types, gaps, hurdles)
    return points.take((sums > hurdles).nonzero()[:, 0])


def standing_sums(kernels: Tensor, rates: Tensor, types: Tensor, gaps: Tensor, hurdles: Tensor) -> Tensor:
    """`[n]`: the sum of the `kernels` over the earlier points that stand: those whose own sum is above their hurdle."""
    used = (kernels != 0).flatten(0, 1).any(0)
    kernels = kernels[..., used]
    rates = rates[used]
    sums = kernels.new_zeros(len(types))
    size = _DEPTH * max(_STATE // max(kernels[0].numel(), 1), 16)
    state = torch.zeros_like(kernels[0])
    for low in range(0, len(types) if len(rates) else 0, size):
        rows = slice(low, low + size)
        depth = min(_DEPTH, math.isqrt(len(types[rows]) // 4) + 1)
        settled = False
        while not settled:
            lanes = _Lanes(kernels, rates, types[rows], gaps[rows], depth)
            sums[rows], after, settled = lanes.settle(state, sums[rows] > hurdles[rows], hurdles[rows])
            depth *= 4
        state = after
    return sums


class _Lanes:
    """`n` points as `[depth, lane]`. `gaps` lead from each point to the next; the last may be missing."""

    def __init__(self, kernels: Tensor, rates: Tensor, types: Tensor, gaps: Tensor, depth: int) -> None:
        self.kernels = kernels
        self.count = len(types)
        self.depth = depth
        self.types = self._dealt(types)
        self.onward = decayed(rates, self._dealt(gaps)[..., None])  # [depth, lane, M]
        self.remaining = self.onward.flip(0).cumprod_(0).flip(0)  # what reaches the next lane

    def settle(self, state: Tensor, guess: Tensor, hurdles: Tensor) -> tuple[Tensor, Tensor, bool]:
        """From the `[d, M]` state before the points: their sums, the state after them, and whether both are final."""
        stands = self._dealt(guess)
        sums = self.onward.new_zeros(self.types.shape)
        hurdles = self._dealt(hurdles, torch.inf)
        assumed = state.new_full((self.types.shape[1], *state.shape), torch.inf)
        for done in range(_ROUNDS + 1):
            states = self._openings(state, stands)
            wrong = ((states[:-1] - assumed).abs() > _SAME).flatten(1).any(1).nonzero()[:, 0]
            if not len(wrong) or done == _ROUNDS:
                break
            assumed[wrong] = states[wrong]
            sums[:, wrong] = self._judge(states[wrong], wrong, hurdles[:, wrong])
            stands = sums > hurdles
        return sums.T.flatten()[: self.count], states[-1], not len(wrong)

    def _openings(self, first: Tensor, stands: Tensor) -> Tensor:
        """`[lane + 1, d, M]`: the state at each lane's first point, and after the last lane."""
        lanes = self.types.shape[1]
        types = len(first)
        states = first.new_zeros(lanes + 1, *first.shape)
        states[0] = first
        places = (self.types + types * torch.arange(1, lanes + 1, device=first.device)).view(-1, 1)
        arrivals = (self.remaining * stands[..., None]).flatten(0, 1)
        states.flatten(0, 1).scatter_add_(0, places.expand_as(arrivals), arrivals)
        return scan_in_place(pad(self.remaining[0], (0, 0, 1, 0))[:, None], states)

    def _judge(self, state: Tensor, lanes: Tensor, hurdles: Tensor) -> Tensor:
        """`[depth, len(lanes)]`: the sums, a step at a time in all these lanes."""
        sums = torch.empty_like(hurdles)
        types = self.types[:, lanes]
        onward = self.onward.index_select(1, lanes)
        places = types[..., None, None].expand(-1, -1, 1, state.shape[2])
        flat = state.flatten(1)
        kernels = self.kernels.flatten(1)
        for total, hurdle, kind, place, decay in zip(sums, hurdles, types, places, onward[:, :, None], strict=True):
            torch.sum(kernels.index_select(0, kind).mul_(flat), 1, out=total)
            state.scatter_add_(1, place, (total > hurdle).to(state.dtype)[:, None, None].expand(place.shape))
            state.mul_(decay)
        return sums

    def _dealt(self, values: Tensor, filler: float = 0) -> Tensor:
        return in_lanes(values, self.depth, self.count, filler)
