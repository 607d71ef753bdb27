"""The paper's Algorithm 1: the statistics `A`, such that `z` at an event is its row of `A` times its target's `x`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from memip_torch.model.coordinates import Coordinates
from memip_torch.model.history.chunks import Chunk

NEGLIGIBLE = 1e-30  # what is left of an event counts as no less, or as 0: subnormal products would be slow

# A Hessian is cut into so many bands, unless they would be too thin for BLAS, or too little work to repay their calls.
_BANDS, _THINNEST_BAND, _BAND_WORK = 10, 40, 2e6
_LONG_RUN = 1500  # terms for each target, above which a call for each is quicker than one scatter
_FEW_TARGETS = 40  # that may each get calls of their own, however short their runs

# From `z` and its targets, or the one target of them all: a term for each, and its slope.
Terms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Statistics(ABC):
    """`A`, `[n, P]`, for `n` moments sorted by target. Methods have to be right only for the `active` targets."""

    def __init__(self, coordinates: Coordinates, targets: Tensor) -> None:
        self.coordinates, self.targets = coordinates, targets
        bounds = torch.searchsorted(targets, torch.arange(coordinates.num_types + 1, device=targets.device))
        self.counts = bounds.diff()
        self.spans = [slice(*ends) for ends in pairwise(bounds.tolist())]

    @cached_property
    def sizes(self) -> list[int]:
        """The `counts` of each target's rows, on the host."""
        return [span.stop - span.start for span in self.spans]

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        """`z`, `[n]`, from `x`, `[d, P]`."""

    @abstractmethod
    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        """`[d, P]`: for each target, the sum of its rows of `A` weighted by `slopes`, `[n]`."""

    @abstractmethod
    def add_blocks(self, blocks: Sequence[Tensor], curvatures: Tensor, active: list[int]) -> None:
        """Add the diagonal blocks of `A' diag(curvatures) A` to `blocks`: `[a, rows, W, W]` for each feature."""

    @abstractmethod
    def columns(self, target: int) -> Tensor:
        """`[P, n_u]`: one target's rows of `A`, transposed."""

    def columns_at(self, rows: Tensor | slice, size: int | None = None) -> Tensor:
        """`[size, len(rows)]`: the first entries, by default all, of any rows of `A`. Only dense layouts have it."""
        raise NotImplementedError

    def sum_terms(self, terms: Terms, x: Tensor, active: list[int]) -> tuple[Tensor, Tensor]:
        """For each target the sum of its `terms`, `[d]`, and the gradient of that in `x`, `[d, P]`."""
        z = self.apply(x, active)
        if not self._are_few(active):
            values, slopes = terms(z, self.targets)
            return self.total(values), self.apply_transposed(slopes, active)
        totals = torch.zeros_like(x[:, 0])
        for _, target, span in self._occupied(active):
            values, z[span] = terms(z[span], self.targets[span][:1])
            totals[target] = values.sum()
        return totals, self.apply_transposed(z, active)

    def add_gram(self, total: Tensor, curvatures: Tensor, active: list[int]) -> None:
        """Add `A' diag(curvatures) A` of each active target to `total`, `[len(active), P, P]`.

        The sum is symmetric, so it has to be right only on the diagonal and below.
        """
        for place, target, span in self._occupied(active):
            columns = self.columns(target).to(total.dtype)
            own = curvatures[span]
            size = len(columns)
            height = max(size // _BANDS, math.ceil(_BAND_WORK / (size * len(own))), _THINNEST_BAND)
            for top in range(0, size, height):
                band = slice(top, top + height)
                total[place, band, : band.stop].addmm_(columns[band] * own, columns[: band.stop].T)

    def total(self, terms: Tensor) -> Tensor:
        """`[d]`: the sum of `terms`, `[n]`, for each target."""
        if self._has_long_runs:
            return torch.stack([part.sum() for part in terms.split(self.sizes)])
        return terms.new_zeros(len(self.spans)).scatter_add_(0, self.targets, terms)

    @property
    def _has_long_runs(self) -> bool:
        return self.targets.device.type == "cpu" and len(self.targets) > _LONG_RUN * len(self.spans)

    def _are_few(self, active: list[int]) -> bool:
        """The last few targets may take hundreds of steps, which should not cost a pass over all the events each."""
        return self.targets.device.type == "cpu" and len(active) <= min(len(self.spans) / 5, _FEW_TARGETS)

    def _occupied(self, active: list[int]) -> Iterator[tuple[int, int, slice]]:
        return ((place, u, span) for place, u in enumerate(active) if (span := self.spans[u]).stop > span.start)


def sorted_by_type(chunk: Chunk, types: Tensor, kept: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A stable sort of numbers up to `d`, with any that are not `kept` last. Narrow numbers sort more quickly."""
    narrow = torch.uint8 if chunk.num_types < 2**8 else torch.int16 if chunk.num_types < 2**15 else torch.int32
    types = types.to(narrow)
    return (types if kept is None else types.masked_fill(~kept, chunk.num_types)).sort(stable=True)
