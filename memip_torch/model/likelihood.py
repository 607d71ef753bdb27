"""The intensities of one chunk, and the integrals of the paper's two likelihoods. All here is differentiable."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from memip_torch.errors import FitWarning
from memip_torch.model.batches import product
from memip_torch.model.blocks import Block, coefficients, in_blocks
from memip_torch.model.description import Description
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Past
from memip_torch.model.history.scan import scan_in_place
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.transforms import holds_for_any

_DENSITIES = tuple(2.0**power for power in range(1, 11))  # points per e-fold of time
_CHECKED_CURVES = 30_000  # the accuracy is checked on this many (stretch, type) pairs of a chunk


class Intensities:
    """The intensities of all `d` types given a `past`. `weights` holds a `[d, rows, width]` for each feature."""

    def __init__(self, description: Description, weights: Sequence[Tensor], past: Past) -> None:
        self.description, self.weights, self.past = description, weights, past
        self.coefficients = coefficients(description.features, past, weights)

    def signed_sums(self, moments: Stretches) -> Tensor:
        """`[n, d]`: `z` at these moments."""
        values = Block(self.description.features, moments).values(moments.length[:, None])
        return product(values, self.coefficients(moments))[:, 0]

    def at(self, moments: Stretches) -> Tensor:
        """`[n, d]`: the intensities at these moments."""
        return self._at_risk(moments, self.description.link(self.signed_sums(moments)))

    def log_terms(self, moments: Stretches, types: Tensor) -> Tensor:
        """`[n]`: the log intensities of these `types`, `[n]`, at these moments."""
        values = Block(self.description.features, moments).values(moments.length[:, None])[:, 0]
        own = self.coefficients(moments).gather(2, types[:, None, None].expand(-1, values.shape[1], 1))[..., 0]
        terms = self.description.link[types].log((values * own).sum(1))
        if (factor := self.description.at_risk(moments)) is None:
            return terms
        factor = factor.expand(-1, self.past.num_types).gather(1, types[:, None])[:, 0]
        return (terms + factor.masked_fill(factor == 0, 1).log()).masked_fill(factor == 0, -torch.inf)

    def relaxed_integrals(self, stretches: Stretches) -> Tensor:
        """`[n, d]`: the integrals of `z` itself, in closed form."""
        whole = Block(self.description.features, stretches).whole
        return self._at_risk(stretches, product(whole[:, None], self.coefficients(stretches))[:, 0])

    def exact_integrals(self, stretches: Stretches, tolerance: float) -> Tensor:
        """`[n, d]`: the integrals of the intensity. The points double until the total moves less than `tolerance`."""
        if self._stays_positive():
            return self.relaxed_integrals(stretches)
        step = -(-len(stretches) * self.past.num_types // _CHECKED_CURVES) or 1
        sample = stretches[::step]
        coarse = self.integrals(sample, _DENSITIES[0])
        for density in _DENSITIES[1:]:
            fine = self.integrals(sample, density)
            if not holds_for_any((fine - coarse).abs().sum() > tolerance * fine.sum()):
                # A sample may miss the worst stretches, so it has to pass with room to spare.
                spare = not holds_for_any((fine - coarse).abs().sum() >= 0.1 * tolerance * fine.sum())
                return fine if step == 1 else self.integrals(stretches, density / 2 if spare else density)
            coarse = fine
        message = f"The integral of the intensity did not settle to {tolerance:g}. Ask for a looser tolerance."
        warnings.warn(message, FitWarning, stacklevel=2)
        return self.integrals(stretches, _DENSITIES[-1])

    def integrals(self, stretches: Stretches, density: float) -> Tensor:
        """`[n, d]`: the integrals of the intensity, with `density` points per e-fold of time."""
        result = stretches.length.new_zeros(len(stretches), self.past.num_types)
        if blocks := list(in_blocks(self.description.features, stretches, density)):
            indices, parts = [index for index, _ in blocks], []
            while blocks:  # a block keeps its nodes, so each is let go in turn
                block = blocks.pop(0)[1]
                parts.append(self.description.link.integral(block, self.coefficients(block.stretches)))
            result = result.index_copy(0, torch.cat(indices), torch.cat(parts))
        return self._at_risk(stretches, result)

    def _stays_positive(self) -> bool:
        """Whether nothing can be clipped, since the paper's features are all there is and no weight is negative."""
        link, plain = self.description.link, all(type(f) in (Baseline, Excitation) for f in self.description.features)
        if not (link.is_linear and plain) or link.floor.any():
            return False
        return all(
            part is None or not holds_for_any(part < 0) for part in (*self.weights, getattr(self.past, "weights", None))
        )

    def _at_risk(self, stretches: Stretches, values: Tensor) -> Tensor:
        return values if (factor := self.description.at_risk(stretches)) is None else values * factor


def observed_stretches(description: Description, chunk: Chunk) -> Stretches:
    """The stretches that tile the chunk's observed time."""
    return description.cut(Stretches.between_events(chunk), chunk.events.gaps)


def log_likelihood(
    description: Description, weights: Sequence[Tensor], chunk: Chunk, tolerance: float | None
) -> Tensor:
    """The chunk's share of the exact log-likelihood, or with no `tolerance` of the relaxed one."""
    rates, stretches = Intensities(description, weights, chunk), observed_stretches(description, chunk)
    integrals = rates.relaxed_integrals(stretches) if tolerance is None else rates.exact_integrals(stretches, tolerance)
    rows = chunk.scored.nonzero()[:, 0]
    return rates.log_terms(Stretches.before_events(chunk, rows), chunk.types[rows]).sum() - integrals.sum()


def compensator(
    description: Description, weights: Sequence[Tensor], chunk: Chunk, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Within this chunk, the integral of each event's own type up to it, and `[s, d]`, those of whole windows."""
    stretches = observed_stretches(description, chunk)
    integrals = Intensities(description, weights, chunk).exact_integrals(stretches, tolerance)
    totals = integrals.new_zeros(len(chunk.since), chunk.num_types).index_add_(0, stretches.windows, integrals)
    # Book each stretch on the row that closes it. The stretches after a window's last row are closed by none.
    first_rows = torch.searchsorted(chunk.windows, stretches.windows)
    closing = torch.where(stretches.history > 0, stretches.history, first_rows)
    closed = torch.cat([chunk.windows, chunk.windows.new_full((1,), -1)])[closing] == stretches.windows
    steps = integrals.new_zeros(len(chunk.times), chunk.num_types).index_add_(0, closing[closed], integrals[closed])
    running = scan_in_place((~chunk.opens_window).to(steps.dtype)[:, None], steps)
    return running.gather(1, chunk.types[:, None])[chunk.carried :, 0], totals
