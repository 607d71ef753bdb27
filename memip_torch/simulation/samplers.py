"""Choose among the samplers, and run the chosen one on batches of sequences, within a limit of events.

`ogata` serves every model. The others are fast paths, for kernels under an additive link: `clusters` where little
inhibits, `sweeps` where more does, and `stepping` for marks, levels and large weights that cancel.
`benchmarks/simulation.py --samplers` shows what each is worth.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Generator, Tensor

from memip_torch.errors import InputError
from memip_torch.model.features.delays import Delays
from memip_torch.simulation import clusters, ogata, stepping, sweeps
from memip_torch.simulation.dynamics import Dynamics, LayerDynamics, absolute_radius, radius
from memip_torch.simulation.points import Drawn, LimitReached, Points, in_sequences, proposal_limit
from memip_torch.simulation.scene import Sampler, Scene

EVENT_LIMIT = 50_000_000  # by default: drawing so many takes several GB
_EXPLOSIVE_LIMIT = 1_000_000  # by default for a model that may explode, so that it fails within seconds
_EXPLOSIVE_GROWTH = 10  # and so many more for each event that its baseline is expected to give
_BATCH_SEQUENCES = 8192  # drawn together, at most
_WINDOW_EVENTS = 32  # that a batch leaves room for, in each sequence, within one window of the sweeps
_FERTILE = 3.0  # proposals from one event, above which sweeps take long to settle even in one sequence
_SIDE_BY_SIDE = 8  # sequences that share the cost of one of Ogata's steps well enough to beat such sweeps
_CHEAP_STATE = 30  # types up to which those steps beat them alone, though their state is dense


def draw_scene(scene: Scene, count: int, generator: Generator, limit: int | None) -> Drawn:
    """The events of `count` sequences, sorted and in absolute time, and any marks that had a part in drawing them."""
    if limit is None and math.isfinite(scene.most_events):
        limit = EVENT_LIMIT
    dynamics = LayerDynamics(scene) if LayerDynamics.serves(scene) else None
    sampler = scene.sampler or _quickest(scene, dynamics, count, limit or EVENT_LIMIT)
    if dynamics is None or sampler in ("steps", "ogata"):
        return _draw_stepwise(scene, dynamics, count, generator, limit, sampler)
    points = draw_branching(dynamics, count, generator, limit, scene.sampler)
    return points._replace(times=points.times + scene.start), None


def draw_branching(
    dynamics: Dynamics, count: int, generator: Generator, limit: int | None, sampler: Sampler | None = None
) -> Points:
    """The sorted events of `count` sequences, by clusters or by sweeps. Times count from the window's start."""
    limit = limit or _default_limit(dynamics.repeats and dynamics.spectral_radius() >= 1, dynamics, count)
    size = _batch_size(dynamics, count)
    in_clusters = clusters.suit(dynamics, size, limit) if sampler is None else sampler == "clusters"
    sample = clusters.sample if in_clusters else sweeps.sample

    def batch(first: int, count: int, generator: Generator, room: int) -> Drawn:
        seeds = dynamics.seeds(first, count, generator, proposal_limit(room))
        points = _earliest(sample(dynamics, seeds, count, generator, room).in_order(), dynamics.most_events)
        return points._replace(sequences=points.sequences + first), None

    with _explained(limit, lambda: _verdict(dynamics.spectral_radius())):
        return _in_batches(batch, count, size, generator, limit)[0]


def draw_families(dynamics: Dynamics, count: int, generator: Generator, limit: int | None) -> tuple[Points, Tensor]:
    """The events of `count` realizations of `linear` dynamics, unsorted, and the row of each one's parent, or -1."""
    limit = limit or _default_limit(dynamics.spectral_radius() >= 1, dynamics, count)
    with _explained(limit, lambda: _verdict(dynamics.spectral_radius())):
        seeds = dynamics.seeds(0, count, generator, proposal_limit(limit))
        return clusters.families(dynamics, seeds, generator, limit)


def _draw_stepwise(
    scene: Scene, dynamics: Dynamics | None, count: int, generator: Generator, limit: int | None, sampler: Sampler
) -> Drawn:
    description = scene.description
    growth = math.inf
    cause = "Under the exp link effects multiply, so a burst can feed itself without end."
    if description.link.is_additive:
        growth = absolute_radius(scene.weights[-1], description.rates, scene.weights_of(Delays))
        cause = _verdict(growth) if dynamics or growth >= 1 else "Its marks or other features may make it explode."
    limit = limit or _default_limit(description.repeats and growth >= 1, dynamics, count)
    with _explained(limit, lambda: cause):
        if sampler == "steps":
            return _in_batches(stepping.Stepper(scene).sample, count, stepping.batch_size(scene), generator, limit)
        return _in_batches(partial(ogata.sample, scene), count, ogata.batch_size(scene), generator, limit)


def _in_batches(
    sample: Callable[[int, int, Generator, int], Drawn], count: int, size: int, generator: Generator, room: int
) -> Drawn:
    """`sample` takes the number of a batch's first sequence, how many it has, and the `room` left for events."""
    batches = []
    for first in range(0, count, size):
        points, marks = sample(first, min(size, count - first), generator, room)
        room -= len(points.times)
        if room < 0:
            raise LimitReached
        batches.append((points, marks))
    return in_sequences(batches)


def _quickest(scene: Scene, dynamics: LayerDynamics | None, count: int, limit: int) -> Sampler:
    """Sweeps pay for each proposal that inhibition cancels, while a step of Ogata's costs the same for any weights."""
    if dynamics is None:
        return "steps" if stepping.serves(scene) else "ogata"
    if clusters.suit(dynamics, _batch_size(dynamics, count), limit):
        return "clusters"
    if not dynamics.repeats:
        return "sweeps"
    proposals = dynamics.fertility()
    if math.isfinite(dynamics.most_events) and radius(proposals) >= 1:
        return "steps"  # sweeps can't leave off within a window in which a sequence runs away
    steps_are_cheap = count >= _SIDE_BY_SIDE or len(proposals) <= _CHEAP_STATE
    return "steps" if steps_are_cheap and float(proposals.sum(0).max()) > _FERTILE else "sweeps"


def _batch_size(dynamics: Dynamics, count: int) -> int:
    expected = float(dynamics.background.expected.sum())
    return min(int(sweeps.WINDOW_PROPOSALS / min(max(expected, 1), _WINDOW_EVENTS)), _BATCH_SEQUENCES, count)


def _earliest(points: Points, most: float) -> Points:
    """The first `most` of each sequence's sorted points."""
    if math.isinf(most):
        return points
    sequences = points.sequences
    places = torch.arange(len(sequences), device=sequences.device) - torch.searchsorted(sequences, sequences)
    return points.take((places < most).nonzero()[:, 0])


def _default_limit(may_explode: bool, dynamics: Dynamics | None, count: int) -> int:
    expected = count * float(dynamics.background.expected.sum()) if dynamics else 0
    return int(min(EVENT_LIMIT, _EXPLOSIVE_LIMIT + _EXPLOSIVE_GROWTH * expected)) if may_explode else EVENT_LIMIT


def _verdict(growth: float) -> str:
    verdict = "1 or more, so the process may explode" if growth >= 1 else "below 1, so the process is stable"
    return f"The spectral radius of the kernels' absolute integrals is {growth:.3g}: {verdict}."


@contextmanager
def _explained(limit: int, cause: Callable[[], str]) -> Iterator[None]:
    """Tell the user why a sampler has reached its limit."""
    try:
        yield
    except LimitReached as stop:
        how = "ran away: it was speeding up past" if stop.early else "stopped at"
        raise InputError(
            f"The simulation {how} its limit of {limit:,} events. {cause()} "
            "Shorten the window, draw fewer sequences or raise max_events."
        ) from None
