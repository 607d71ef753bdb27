"""Which layout of the statistics suits some events."""

from __future__ import annotations

import torch

from memip_torch.events import Events, sequence_sizes
from memip_torch.model.chunks import Chunk
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.dense import DenseStatistics
from memip_torch.model.sparse import SparseStatistics
from memip_torch.model.statistics import Statistics

LAYOUTS = ("auto", "dense", "sparse")


def sources_per_event(events: Events) -> float:
    """An upper bound on the mean number of types that have occurred before an event: what the sparse layout stores."""
    lengths = sequence_sizes(events).double()
    growing = lengths.clamp_max(events.num_types)
    return float((growing * (growing - 1) / 2 + (lengths - growing) * events.num_types).sum()) / max(len(events), 1)


def choose_layout(events: Events, asked: str = "auto") -> str:
    """A sparse entry costs about five dense ones."""
    if asked != "auto":
        return asked
    return "sparse" if 5 * (sources_per_event(events) + 1) < events.num_types else "dense"


@torch.no_grad()
def build_statistics(chunk: Chunk, coordinates: Coordinates, layout: str) -> Statistics:
    """Each event counts once, whatever its weight in the `chunk`."""
    return SparseStatistics(chunk, coordinates) if layout == "sparse" else DenseStatistics.of(chunk, coordinates)
