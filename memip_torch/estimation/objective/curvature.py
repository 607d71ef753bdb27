"""The sums that curvature is collected in, a sample of the events that stands in for them all, and their duals.

Newton takes whole Hessians, and L-BFGS their diagonal blocks.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from memip_torch._arrays import GOLDEN
from memip_torch._progress import tally
from memip_torch.estimation.objective.design import Design
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.dense import DenseStatistics
from memip_torch.model.statistics.tiled import for_device
from memip_torch.model.threads import in_parallel

_WORTH_A_CORE = 3e6  # multiplications, which take a few times as long as handing them to a thread
_MOST_WAITING = 16  # products that are held back to be shared among the cores, so that statistics don't pile up
_EVENTS_PER_PARAMETER = 150
_LEAST_EVENTS = 30_000  # below which the whole curvature takes no longer
_USUAL_CUTS = 4  # steps that are cut short in a fit that is not jammed, which so stays the paper's plain Newton
_LEAST_KEPT = 0.1  # of a dual in one step, so that it stays positive

Points = tuple[Statistics, Tensor]  # statistics, and the weight [n] of each one's square


def whole_hessians(coordinates: Coordinates, points: Iterable[Points], active: list[int], like: Tensor) -> Tensor:
    """`[a, P, P]`, for the `a` active targets.

    BLAS gains nothing from more cores on so narrow a product, so each core takes whole targets.
    """
    total = like.new_zeros(len(active), coordinates.size, coordinates.size)
    waiting: dict[int, list[Points]] = {}  # by the target's place

    def add(place: int) -> None:
        for statistics, curvatures in waiting[place]:
            statistics.add_gram(total[place, None], curvatures, [active[place]])

    def add_waiting() -> None:
        for done, _ in enumerate(in_parallel(add, list(waiting), total.device), 1):
            tally.note(done, len(waiting), "Hessians")
        waiting.clear()

    for statistics, curvatures in points:
        places = [place for place, target in enumerate(active) if statistics.sizes[target]]
        if total.device.type != "cpu" or len(statistics.targets) * coordinates.size**2 < _WORTH_A_CORE * len(places):
            for_device(statistics).add_gram(total, curvatures, active)
            continue
        for place in places:
            waiting.setdefault(place, []).append((statistics, curvatures))
        if sum(map(len, waiting.values())) >= _MOST_WAITING:
            add_waiting()
    add_waiting()
    return total.tril_().add_(total.tril(-1).mT)


def diagonal_blocks(
    coordinates: Coordinates, points: Iterable[Points], active: list[int], like: Tensor
) -> list[Tensor]:
    """`[a, rows, W, W]` for each feature."""
    blocks = [like.new_zeros(len(active), rows, width, width) for rows, width in coordinates.shapes]
    for statistics, curvatures in points:
        for_device(statistics).add_blocks(blocks, curvatures, active)
    return blocks


def restricted(matrices: Tensor, free: Tensor) -> Tensor:
    """In place: a coordinate that is not `free` gets a row and a column of the identity."""
    matrices.mul_(free[..., None]).mul_(free[..., None, :]).diagonal(dim1=-2, dim2=-1).add_(~free)
    return matrices


@dataclass(frozen=True, eq=False)
class CurvatureSample:
    """A weighted sample of the events' statistics, whose curvature stands in for that of them all."""

    statistics: Statistics
    weights: Tensor  # [n]: how many events each stands for


def is_worth_sampling(design: Design) -> bool:
    """Whether a good sample fits the memory, and is much smaller than the whole."""
    wanted = _events_per_target(design)
    if design.layout == "sparse" or 5 * wanted < _EVENTS_PER_PARAMETER * design.coordinates.size:
        return False
    return bool(design.counts.sum() > max(3 * float(design.counts.clamp_max(wanted).sum()), _LEAST_EVENTS))


def sample_curvature(design: Design) -> CurvatureSample | None:
    """None unless it `is_worth_sampling`. Each target gets about as many events as any other."""
    return design.once(("events", design.dtype), lambda: _sample(design) if is_worth_sampling(design) else None)


def _sample(design: Design) -> CurvatureSample:
    shares = _events_per_target(design) / design.counts
    parts = list(design.over_numbered_statistics(partial(_sampled, shares))) or [_none(design)]
    targets, order = torch.cat([part.statistics.targets for part in parts]).sort(stable=True)
    runs = [part.statistics.columns(target) for target in range(len(shares)) for part in parts]
    statistics = DenseStatistics(design.coordinates, targets, torch.cat(runs, 1))
    return CurvatureSample(for_device(statistics), torch.cat([part.weights for part in parts])[order])


def _events_per_target(design: Design) -> float:
    size = design.coordinates.size
    return min(_EVENTS_PER_PARAMETER * size, design.budget / (64 * size * len(design.counts)))


def _sampled(shares: Tensor, number: int, statistics: Statistics) -> CurvatureSample:
    """Evenly spaced events of one chunk."""
    chances = shares.index_select(0, statistics.targets)
    size = statistics.coordinates.shapes[0][1]
    if size > 1 and statistics.coordinates.frames[0].to_weights is not None:
        # A fast baseline shows only in the few events just after a window opens, so those are all wanted.
        leverage = statistics.columns_at(slice(None), size).square().sum(0)
        chances *= 0.8 + 0.5 * leverage / leverage.mean().clamp_min(size)
    chances.clamp_max_(1)
    # Each chunk starts at another phase, or all would round their few events of a target the same way.
    passed = chances.cumsum(0).add_((0.5 + GOLDEN * number) % 1)
    rows = torch.searchsorted(
        passed, torch.arange(1, int(passed[-1:].sum()) + 1, dtype=passed.dtype, device=passed.device)
    )
    taken = DenseStatistics(statistics.coordinates, statistics.targets[rows], statistics.columns_at(rows))
    return CurvatureSample(taken, 1 / chances[rows])


def _none(design: Design) -> CurvatureSample:
    """For a process that got no chunk."""
    columns = design.counts.new_zeros(design.coordinates.size, 0)
    return CurvatureSample(DenseStatistics(design.coordinates, design.events.types[:0], columns), design.counts[:0])


class Duals:
    """Dual variables, one for each event, which keep Newton's method from jamming against the logarithm's barrier.

    A plain Hessian weighs an event by `1 / z^2`, so it sees an event only once that has nearly lost its intensity, and
    each step is cut short by the next one. A primal-dual step weighs it by `dual / z`. The dual estimates `1 / z` at
    the end of the whole step, and so rises at once for every event that the step would have run into.
    """

    def __init__(self) -> None:
        self._parts: list[Tensor] = []
        self._cuts = 0

    def move(self, parts: Iterable[Statistics], x: Tensor, step: Tensor, was_taken: bool) -> None:
        """By Newton's method on `dual * z = 1`, for a whole `step`, `[d, P]`, from `x`."""
        self._cuts += not was_taken
        if self._cuts <= _USUAL_CUTS:
            return
        everyone = list(range(len(x)))
        moved = []
        for place, part in enumerate(parts):
            z = part.apply(x, everyone)
            duals = self._parts[place] if self._parts else 1 / z
            moved.append(((1 - duals * part.apply(step, everyone)) / z).maximum(_LEAST_KEPT * duals))
        self._parts = moved

    def factors(self, place: int, z: Tensor) -> Tensor | float:
        """What turns the Hessian's weights into the primal-dual ones, in the statistics at this `place`."""
        return self._parts[place] * z if self._parts else 1.0
