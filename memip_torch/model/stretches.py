"""The stretches of time between events. On each, every `z_u` is a fixed combination of `M = F + K` functions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.basis import Basis, decayed, integrals_after
from memip_torch.model.batches import FEW_TYPES, against, joined, reversed_axes
from memip_torch.model.chunks import Chunk

_BLOCK_ELEMENTS = 1 << 19  # of the largest temporary, so that it stays in the cache


@dataclass(frozen=True, eq=False)
class Stretches:
    """`n` stretches, each field `[n]`. A moment is a stretch of length zero."""

    history: Tensor  # the row of `Chunk.accumulate` that holds the state: 1 + the last event's row, or 0 for none
    windows: Tensor
    begin: Tensor
    length: Tensor
    lag: Tensor  # from the last event to `begin`
    elapsed: Tensor  # from the baseline's origin to `begin`

    @classmethod
    def at(
        cls, chunk: Chunk, history: Tensor, windows: Tensor, begin: Tensor, length: Tensor | None = None
    ) -> Stretches:
        last = torch.cat([chunk.times.new_zeros(1), chunk.times])[history]
        length = torch.zeros_like(begin) if length is None else length
        return cls(history, windows, begin, length, (begin - last) * (history > 0), begin - chunk.origin[windows])

    @classmethod
    def before_events(cls, chunk: Chunk) -> Stretches:
        """The moments just before the chunk's events."""
        history = chunk.first_tied_row * (chunk.first_tied_row > chunk.first_row)
        return cls.at(chunk, history, chunk.windows, chunk.times)[chunk.carried :]

    @classmethod
    def between_events(cls, chunk: Chunk, basis: Basis) -> Stretches:
        """Stretches that tile the chunk's windows. None spans more than half a turn of the fastest harmonic."""
        count = torch.arange(len(chunk.times) + len(chunk.since) + 1, device=chunk.times.device)
        history = torch.cat([torch.zeros_like(count[: len(chunk.since)]), count[1 : len(chunk.times) + 1]])
        windows = torch.cat([count[: len(chunk.since)], chunk.windows])
        opening = chunk.until.index_put((chunk.windows[chunk.opens_window],), chunk.times[chunk.opens_window])
        following = torch.where(chunk.opens_window.roll(-1), chunk.until[chunk.windows], chunk.times.roll(-1))
        begin = torch.cat(
            [chunk.since, torch.where(chunk.times < (since := chunk.since[chunk.windows]), since, chunk.times)]
        )
        length = torch.cat([opening, following]) - begin
        pieces = (length > 0).long()
        if len(basis.frequencies):
            pieces = (length.detach() * basis.frequencies.max() / torch.pi).ceil().long().clamp_min(0)
        whole = torch.repeat_interleave(pieces)
        place = torch.arange(len(whole), device=whole.device) - (pieces.cumsum(0) - pieces)[whole]
        length = length[whole] / pieces[whole]
        return cls.at(chunk, history[whole], windows[whole], begin[whole] + place * length, length)

    def __len__(self) -> int:
        return len(self.begin)

    def __getitem__(self, index: Tensor | slice) -> Stretches:
        if isinstance(index, slice) or index.dtype == torch.bool:
            return Stretches(*(field[index] for field in vars(self).values()))
        return Stretches(*(field.gather(0, index) for field in vars(self).values()))

    def values(self, basis: Basis, offsets: Tensor) -> Tensor:
        """`[n, J, M]`: the baseline functions, then the kernels' exponentials, at `offsets` (`[n, J]`) from `begin`."""
        baselines = basis.baselines(offsets + self.elapsed[:, None], offsets + self.begin[:, None])
        return joined([baselines, reversed_axes(decayed(*against(basis.rates, offsets + self.lag[:, None])))])

    def integrals(self, basis: Basis, offsets: Tensor) -> Tensor:
        """`[n, M]`: the integrals of the same functions from `begin` to `offsets` (`[n]`) after it."""
        baselines = basis.baseline_integrals(self.elapsed, self.begin, offsets)
        return joined([baselines, integrals_after(basis.rates, self.lag, offsets)])

    def coefficients(self, baselines: Tensor, excitation: Tensor) -> Tensor:
        """`[n, M, d]`, from `baselines` (`[F, d]`, or `[s, F, d]` by window) and the result of `Chunk.accumulate`."""
        baselines = baselines[self.windows] if baselines.ndim == 3 else baselines.expand(len(self), -1, -1)
        coefficients = torch.cat([baselines, excitation.index_select(0, self.history)], 1)
        if coefficients.shape[2] > FEW_TYPES:
            return coefficients
        return coefficients.flatten(1).T.contiguous().T.view_as(coefficients)

    def spread(self, basis: Basis, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets `[n, J]` at `fractions` (`[J]`) of each stretch in log time, and their derivatives in the fraction.

        In log time every exponential has the same width, so a few points resolve fast and slow rates alike.
        """
        rate = basis.fastest_rate
        span = (self.length * rate).log1p()
        offsets = (fractions[:, None] * span).expm1() / rate
        return offsets.T, ((offsets + 1 / rate) * span).T

    def blocks(self, basis: Basis, density: float, width: int) -> Iterator[tuple[Tensor, int]]:
        """Group the stretches by how many points they need, at `density` points per e-fold of time.

        Yields indices and that number, in blocks that fit the cache when a point takes `width` numbers.
        """
        needed = density * ((self.length.detach() * basis.fastest_rate).log1p() + 0.5)
        grades = (2 * needed.clamp_min(2).log2()).ceil().long()  # round up to a power of sqrt(2)
        for grade, index in enumerate(grades.argsort(stable=True).split(torch.bincount(grades).tolist() or [0])):
            points = round(2 ** (grade / 2))
            if len(index):
                size = max(_BLOCK_ELEMENTS // (max(points, basis.order) * width), 16)
                yield from ((block, points) for block in index.split(size))


def slopes(basis: Basis, values: Tensor) -> Tensor:
    """The derivatives in time of the functions whose `Stretches.values` are given, `[..., M]`."""
    if not len(basis.frequencies):
        return values * -torch.cat([basis.baseline_rates, basis.rates])
    baselines, kernels = values.split([basis.baseline_size, basis.order], -1)
    return joined([basis.baseline_slopes(baselines), kernels * -basis.rates])
