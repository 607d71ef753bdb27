"""Which layout of the statistics suits some events."""

from __future__ import annotations

import torch

from memip_torch.events import Events, sequence_sizes
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.dense import DenseStatistics
from memip_torch.model.statistics.sparse import SparseStatistics
from memip_torch.model.statistics.tiled import for_device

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
def build_statistics(
    chunk: Chunk, coordinates: Coordinates, layout: str, dtype: torch.dtype = torch.float64
) -> Statistics:
    """The statistics at the chunk's scored events."""
    sparse = layout == "sparse" and isinstance(coordinates.features[-1], Excitation)
    return SparseStatistics(chunk, coordinates) if sparse else for_device(DenseStatistics.of(chunk, coordinates, dtype))
