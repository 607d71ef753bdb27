"""MMEL's majorise-minimise updates, under given settings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from memip_torch._progress import tally
from memip_torch.baselines.mmel.lags import causes, exposure, in_runs
from memip_torch.events import Events
from memip_torch.model.memory import require_memory
from memip_torch.simulation.pairs import history_ranges

_LEAST_BASELINE_EVENTS = 0.01  # keeps a type that training never saw possible
_LEAST_WEIGHT = 1e-60  # multiplicative updates would never leave zero


@dataclass(frozen=True)
class Settings:
    support: float
    bins: int
    spacing: float
    shapes: int
    smoothing: float


class Statistics(NamedTuple):
    counts: Any  # sparse [n, (target, source, bin)]: the earlier events of each scored event, by bin of lag
    types: Tensor  # [n]
    observed: Tensor  # [d], in supports
    exposed: Tensor  # [d or 1, source, B], in supports
    edges: Tensor  # [B + 1], from 0 to 1


class Iterate(NamedTuple):
    levels: Tensor  # [d]
    amplitudes: Tensor  # [target, source, M]
    shapes: Tensor  # [M, B]


def statistics_of(
    events: Events, support: float, bins: int, spacing: float, skip_first: bool, repeats: bool
) -> Statistics:
    from scipy import sparse

    d = events.num_types
    edges = torch.linspace(0, 1, bins + 1, dtype=torch.float64) ** spacing
    # Grouped by target, a pass over the events stays within one row of the kernels at a time.
    rows = events.scored(skip_first).nonzero()[:, 0]
    types, order = events.types[rows].sort(stable=True)
    times = events.times[rows[order]]
    first, last = history_ranges(events, times, events.sequences[rows[order]], support)
    needed = 24 * int((last - first).clamp(max=d * bins).sum()) + 40 * d * d * bins
    remedy = "Use fewer bins, a shorter support, or the most frequent types (events.top_types)."
    require_memory(needed, events.device, f"MMEL on {len(events):,} events of {d:,} types", remedy)
    index = np.int32 if max(d * d * bins, needed // 24) < 2**31 else np.int64
    blocks = []
    for part in in_runs(last - first + 1):
        owner, cells = causes(events, edges * support, times[part], first[part], last[part])
        columns = (cells + types[part][owner] * (d * bins)).numpy().astype(index)
        starts = np.concatenate([[0], (last[part] - first[part]).cumsum(0).numpy()]).astype(index)
        block = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(starts) - 1, d * d * bins))
        block.sum_duplicates()
        blocks.append(block.copy())
    observed, exposed = exposure(events, edges * support, repeats)
    return Statistics(sparse.vstack(blocks, format="csr"), types, observed / support, exposed / support, edges)


def log_likelihood(statistics: Statistics, iterate: Iterate) -> tuple[float, Tensor]:
    """The log-likelihood, and the `[n]` intensities behind it."""
    levels, amplitudes, shapes = iterate
    intensities = levels[statistics.types] + torch.from_numpy(statistics.counts @ (amplitudes @ shapes).numpy().ravel())
    integral = levels @ statistics.observed + (amplitudes * (statistics.exposed @ shapes.T)).sum()
    return float(intensities.log().sum() - integral), intensities


def iterates(statistics: Statistics, settings: Settings) -> Iterator[tuple[Iterate, float]]:
    """The start and each MM iterate after it, with its penalised loss, which never rises."""
    d = len(statistics.observed)
    weight = settings.smoothing
    edges = statistics.edges
    observed = statistics.observed.clamp(min=1e-9)
    exposed = statistics.exposed
    centres = (edges[1:] + edges[:-1]) / 2
    stiffness = 1 / centres.diff()
    iterate = _start(statistics, settings.shapes, centres)
    while True:
        tally.count_step()
        levels, amplitudes, shapes = iterate
        likelihood, intensities = log_likelihood(statistics, iterate)
        yield (
            iterate,
            weight * float(amplitudes.square().sum() + (shapes.diff().square() * stiffness).sum()) - likelihood,
        )

        inverse = intensities.reciprocal()
        credit = torch.from_numpy(statistics.counts.T @ inverse.numpy()).view(d, d, -1)
        baseline_share = levels * torch.bincount(statistics.types, inverse, minlength=d)
        amplitude_share = amplitudes * (credit @ shapes.T)
        bin_share = shapes * (amplitudes.flatten(0, 1).T @ credit.flatten(0, 1))
        summed = amplitudes if len(exposed) == d else amplitudes.sum(0, keepdim=True)
        bin_exposure = summed.flatten(0, 1).T @ exposed.flatten(0, 1)
        # With a h <= (a^2 h0 / a0 + h^2 a0 / h0) / 2 the two updates are separate, and both use the old values.
        resistance = exposed @ shapes.T + 2 * weight * amplitudes
        iterate = Iterate(
            baseline_share.clamp(min=_LEAST_BASELINE_EVENTS) / observed,
            (amplitudes * amplitude_share / resistance.clamp(min=_LEAST_WEIGHT)).sqrt().clamp(min=_LEAST_WEIGHT),
            _smooth(shapes, bin_exposure / shapes, bin_share, 2 * weight * stiffness),
        )


def _start(statistics: Statistics, count: int, centres: Tensor) -> Iterate:
    """Half of the events go to the baselines and half to the kernels, whose shapes decay at different speeds."""
    d = len(statistics.observed)
    halves = torch.bincount(statistics.types, minlength=d).double().clamp(min=1) / 2
    reach = 0.02 ** ((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    shapes = (-centres / reach[:, None]).exp() + 1e-3
    amplitudes = (halves[:, None] / count / (statistics.exposed @ shapes.T).sum(1).clamp(min=1e-9))[:, None]
    amplitudes = amplitudes.expand(d, d, count)
    # Only the product a h is observed: split it so that the two penalties are equal, which makes their sum least.
    roughness = (shapes.diff().square() / centres.diff()).sum(1).clamp(min=1e-3)
    balance = (roughness / amplitudes.square().sum((0, 1))) ** 0.25
    return Iterate(halves / statistics.observed.clamp(min=1e-9), amplitudes * balance, shapes / balance[:, None])


def _smooth(shapes: Tensor, curvature: Tensor, share: Tensor, coupling: Tensor) -> Tensor:
    """Solve `-2 w h'' + C h = E / h` on `[M, B]` bins with free ends, sweeping the even and the odd bins in turn.

    Each bin moves to the positive root of its own quadratic, which lowers the surrogate however few sweeps are made.
    """
    padded = np.pad(shapes.numpy(), ((0, 0), (1, 1)))
    links = np.pad(coupling.numpy(), 1)
    square = np.maximum(curvature.numpy() + links[:-1] + links[1:], _LEAST_WEIGHT)
    constant = 4 * square * share.numpy()
    for sweep in range(40):
        pull = links[:-1] * padded[:, :-2] + links[1:] * padded[:, 2:]
        root = (pull + np.sqrt(pull * pull + constant)) / (2 * square)
        padded[:, 1:-1][:, sweep % 2 :: 2] = root[:, sweep % 2 :: 2]
    return torch.from_numpy(padded[:, 1:-1]).clamp(min=_LEAST_WEIGHT)
