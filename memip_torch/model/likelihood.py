"""The intensities of one chunk, and their relaxed and exact integrals. Everything here is differentiable."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.errors import FitWarning
from memip_torch.model.basis import Basis
from memip_torch.model.batches import product
from memip_torch.model.chunks import Chunk
from memip_torch.model.clipping import Threshold, find_crossings, integral_above
from memip_torch.model.links import Link
from memip_torch.model.quadrature import quadrature
from memip_torch.model.scan import scan_in_place
from memip_torch.model.stretches import Stretches

_DENSITIES = tuple(2.0**power for power in range(1, 11))  # points per e-fold of time
_CHECKED_CURVES = 30_000  # the accuracy is checked on this many (stretch, type) pairs of a chunk


@dataclass(frozen=True, eq=False)
class Intensities:
    """The intensities of all `d` types through one chunk."""

    chunk: Chunk
    basis: Basis
    link: Link
    baselines: Tensor  # [F, d], or [s, F, d] with a term for each window
    kernels: Tensor  # [source, K, target]
    repeats: bool

    @cached_property
    def excitation(self) -> Tensor:
        return self.chunk.accumulate(self.basis.rates, self.kernels)

    @cached_property
    def seen(self) -> Tensor:
        return self.chunk.seen()

    def at(self, moments: Stretches) -> Tensor:
        """`[n, d]`: the intensities at these moments."""
        values = moments.values(self.basis, moments.length[:, None])
        return self._unless_spent(moments, self.link(product(values, self._coefficients(moments))[:, 0]))

    def log_terms(self) -> Tensor:
        """The sum of the log intensities of the scored events."""
        scored = self.chunk.scored[self.chunk.carried :]
        moments, types = Stretches.before_events(self.chunk)[scored], self.chunk.types[self.chunk.carried :][scored]
        baselines = self.baselines.expand(len(self.chunk.since), -1, -1)[moments.windows, :, types]
        coefficients = torch.cat([baselines, self.excitation[moments.history, :, types]], 1)
        z = (moments.values(self.basis, moments.length[:, None])[:, 0] * coefficients).sum(1)
        terms = self.link[types].log(z)
        return (terms if self.repeats else terms.masked_fill(self.seen[moments.history, types], -torch.inf)).sum()

    def relaxed_integrals(self, stretches: Stretches) -> Tensor:
        """`[n, d]`: the integrals of `z` itself, in closed form."""
        integrals = product(stretches.integrals(self.basis, stretches.length)[:, None], self._coefficients(stretches))
        return self._unless_spent(stretches, integrals[:, 0])

    def exact_integrals(self, stretches: Stretches, tolerance: float) -> Tensor:
        """`[n, d]`: the integrals of the intensity. The points double until the total moves less than `tolerance`."""
        if self._stays_positive():
            return self.relaxed_integrals(stretches)
        step = -(-len(stretches) * self.chunk.num_types // _CHECKED_CURVES) or 1
        sample = stretches[::step]
        coarse = self._integrals(sample, _DENSITIES[0])
        for density in _DENSITIES[1:]:
            fine = self._integrals(sample, density)
            if not (fine - coarse).abs().sum() > tolerance * fine.sum():
                # A sample may miss the worst stretches, so it has to pass with room to spare.
                spare = (fine - coarse).abs().sum() < 0.1 * tolerance * fine.sum()
                return fine if step == 1 else self._integrals(stretches, density / 2 if spare else density)
            coarse = fine
        message = f"The integral of the intensity did not settle to {tolerance:g}. Ask for a looser tolerance."
        warnings.warn(message, FitWarning, stacklevel=2)
        return self._integrals(stretches, _DENSITIES[-1])

    def compensator(self, tolerance: float) -> tuple[Tensor, Tensor]:
        """Within this chunk, the integral of each event's own type up to it, and `[s, d]`, those of whole windows."""
        chunk, stretches = self.chunk, Stretches.between_events(self.chunk, self.basis)
        integrals = self.exact_integrals(stretches, tolerance)
        totals = integrals.new_zeros(len(chunk.since), chunk.num_types).index_add_(0, stretches.windows, integrals)
        # Book each stretch on the row that closes it. The stretches after a window's last row are closed by none.
        first_rows = torch.searchsorted(chunk.windows, stretches.windows)
        closing = torch.where(stretches.history > 0, stretches.history, first_rows)
        closed = torch.cat([chunk.windows, chunk.windows.new_full((1,), -1)])[closing] == stretches.windows
        steps = integrals.new_zeros(len(chunk.times), chunk.num_types).index_add_(0, closing[closed], integrals[closed])
        running = scan_in_place((~chunk.opens_window).to(steps.dtype)[:, None], steps)
        return running.gather(1, chunk.types[:, None])[chunk.carried :, 0], totals

    def _stays_positive(self) -> bool:
        """Whether nothing can be clipped, since no weight is negative."""
        if self.link.name != "relu" or len(self.basis.frequencies) or self.link.floor.any():
            return False
        weights = self.baselines, self.kernels, self.chunk.weights
        return all(part is None or bool((part >= 0).all()) for part in weights)

    def _integrals(self, stretches: Stretches, density: float) -> Tensor:
        width = self.chunk.num_types + self.basis.baseline_size + self.basis.order
        blocks = list(stretches.blocks(self.basis, density, width))
        result = self.kernels.new_zeros(len(stretches), self.chunk.num_types)
        if blocks:
            parts = torch.cat([self._block_integrals(stretches[index], points) for index, points in blocks])
            result = result.index_copy(0, torch.cat([index for index, _ in blocks]), parts)
        return self._unless_spent(stretches, result)

    def _block_integrals(self, stretches: Stretches, points: int) -> Tensor:
        coefficients = self._coefficients(stretches)
        if self.link.name == "softplus":
            values, weights = quadrature(self.basis, stretches, points)
            return product(weights[:, None], self.link(product(values, coefficients)))[:, 0]
        floor = Threshold(self.link.floor, torch.zeros_like(self.link.floor))
        crossings = find_crossings(self.basis, stretches, coefficients, floor, points)
        above = integral_above(self.basis, stretches, coefficients, floor, crossings)
        return above + floor.level * stretches.length[:, None]

    def _coefficients(self, stretches: Stretches) -> Tensor:
        return stretches.coefficients(self.baselines, self.excitation)

    def _unless_spent(self, stretches: Stretches, values: Tensor) -> Tensor:
        return values if self.repeats else values.masked_fill(self.seen[stretches.history], 0)
