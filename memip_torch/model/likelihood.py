"""The intensities of one chunk, and the integrals of the paper's two likelihoods. All here is differentiable."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch._checks import check_positive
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
from memip_torch.model.transforms import holds_for_any, in_any_member

_DENSITIES = 3.0, 8.0  # the fewest and the most of Gauss's points per e-fold of time: one for two digits of accuracy
_PIECES = 4  # that an unsettled stretch is cut into, which divides the error at a corner by their square
_MOST_ROUNDS = 18  # of cutting: a piece is then near the resolution of its time
# The pieces of all rounds together are at most so many for each stretch, plus so many.
_PIECES_PER_STRETCH, _SPARE_PIECES = 64, 10_000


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
        """`[n, d]`: the integrals of the intensity, by adaptive quadrature.

        A piece is cut again while its error exceeds `tolerance` of its stretch's integral, or of the mean stretch's.
        """
        check_positive(tolerance, "tolerance")
        if self._stays_positive() or not len(stretches):
            return self.relaxed_integrals(stretches)
        settled = stretches.length.new_zeros(len(stretches), self.past.num_types)
        pieces = stretches
        owners = torch.arange(len(stretches), device=settled.device)
        density = min(max(-math.log10(tolerance) / 2, _DENSITIES[0]), _DENSITIES[1])
        budget = _PIECES_PER_STRETCH * len(stretches) + _SPARE_PIECES
        for _ in range(_MOST_ROUNDS):
            integrals, errors = self._integrals_and_errors(pieces, density)
            totals = settled.index_add(0, owners, integrals)
            sizes = totals.detach().sum(1)
            allowed = tolerance * sizes.maximum(sizes.mean())
            is_unsettled = in_any_member(errors.sum(1) > allowed[owners])
            unsettled = is_unsettled.nonzero()[:, 0]
            if not len(unsettled):
                return totals
            budget -= _PIECES * len(unsettled)
            if budget < 0:
                break
            settled = settled.index_add(0, owners, integrals.masked_fill(is_unsettled[:, None], 0))
            pieces = self._subdivided(pieces[unsettled])
            owners = owners[unsettled].repeat_interleave(_PIECES)
        message = f"The integral of the intensity did not settle to {tolerance:g}. Ask for a looser tolerance."
        warnings.warn(message, FitWarning, stacklevel=2)
        return totals

    def _integrals_and_errors(self, stretches: Stretches, density: float) -> tuple[Tensor, Tensor]:
        """Both `[n, d]`: one pass of the link's quadrature."""
        indices, parts = [], []
        for index, block in in_blocks(self.description.features, stretches, density):
            indices.append(index)
            parts.append(self.description.link.integral_and_error(block, self.coefficients(block.stretches)))
        order = torch.cat(indices).argsort()
        integrals, errors = (self._at_risk(stretches, torch.cat(part)[order]) for part in zip(*parts, strict=True))
        return integrals, errors

    def _subdivided(self, stretches: Stretches) -> Stretches:
        """The pieces of each stretch in turn, equally long in log time."""
        fractions = torch.arange(_PIECES, dtype=torch.float64, device=stretches.begin.device) / _PIECES
        begin, length = stretches.begin[:, None], stretches.length[:, None]
        offsets = Block(self.description.features, stretches).spread(fractions)[0]
        # Far from time zero a piece's beginning is rounded, and its length has to agree with that.
        offsets = ((begin + offsets) - begin).minimum(length).detach()
        whole = stretches[torch.arange(len(stretches), device=begin.device).repeat_interleave(_PIECES)]
        return replace(whole, begin=(begin + offsets).flatten(), length=offsets.diff(append=length).flatten())

    def _stays_positive(self) -> bool:
        """Whether nothing can be clipped, since the paper's features are all there is and no weight is negative."""
        link = self.description.link
        plain = all(type(f) in (Baseline, Excitation) for f in self.description.features)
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
    rates = Intensities(*without_padding(description, weights), chunk)
    stretches = observed_stretches(description, chunk)
    integrals = rates.relaxed_integrals(stretches) if tolerance is None else rates.exact_integrals(stretches, tolerance)
    rows = chunk.scored.nonzero()[:, 0]
    return rates.log_terms(Stretches.before_events(chunk, rows), chunk.types[rows]).sum() - integrals.sum()


def compensator(
    description: Description, weights: Sequence[Tensor], chunk: Chunk, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Within this chunk, the integral of each event's own type up to it, and `[s, d]`, those of whole windows."""
    stretches = observed_stretches(description, chunk)
    integrals = Intensities(*without_padding(description, weights), chunk).exact_integrals(stretches, tolerance)
    totals = integrals.new_zeros(len(chunk.since), chunk.num_types).index_add_(0, stretches.windows, integrals)
    # Book each stretch on the row that closes it. The stretches after a window's last row are closed by none.
    first_rows = torch.searchsorted(chunk.windows, stretches.windows)
    closing = torch.where(stretches.history > 0, stretches.history, first_rows)
    closed = torch.cat([chunk.windows, chunk.windows.new_full((1,), -1)])[closing] == stretches.windows
    steps = integrals.new_zeros(len(chunk.times), chunk.num_types).index_add_(0, closing[closed], integrals[closed])
    running = scan_in_place((~chunk.opens_window).to(steps.dtype)[:, None], steps)
    return running.gather(1, chunk.types[:, None])[chunk.carried :, 0], totals


def without_padding(description: Description, weights: Sequence[Tensor]) -> tuple[Description, list[Tensor]]:
    """The same model with one function for each of the baseline's rates, which a layer pads with zeros."""
    rates, places = description.baseline.rates.unique(return_inverse=True)
    features = replace(description.baseline, rates=rates), *description.features[1:]
    levels = weights[0].new_zeros(*weights[0].shape[:2], len(rates)).index_add(2, places, weights[0])
    return replace(description, features=features), [levels, *weights[1:]]
