"""The integral of a clipped intensity: find where `z` crosses the clip, and integrate in closed form in between."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.batches import columns_of, product, rows_of
from memip_torch.model.blocks import Block
from memip_torch.model.memory import numbers_at_once

_ROUNDS = 12  # of two Newton steps each; nearly every crossing settles in the first or second
_LAST_STEP = 1e-3  # a last step this small a share of the cell leaves about its fourth power as the integral's error
# Off the CPU, asking whether any have not settled would stall the device, so all take this many steps, which leave
# about 1e-9 of the gradient as its error. A turning point only has to fall between the two crossings that it parts.
_STEPS_TO_CROSSING, _STEPS_TO_TURN = 5, 1


@dataclass(frozen=True, eq=False)
class Threshold:
    """The line that `z` is compared with: `floor + tilt * (1/2 - share of the stretch gone by)`, both `[d]`.

    Only the estimator tilts it, by a trifle, to round off the corner that a flat `z` meets at the clip.
    """

    floor: Tensor
    tilt: Tensor

    def line(self, length: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        """The value at the start of stretches of this `length`, and the slope."""
        tilt = self.tilt[types]
        return self.floor[types].add(tilt, alpha=0.5), -tilt / length


@dataclass(frozen=True, eq=False)
class Curves:
    """`m` single curves `z - threshold`, each on its own stretch."""

    block: Block
    coefficients: Tensor  # [m, M]
    height: Tensor  # [m], of the threshold
    slope: Tensor  # [m]

    @classmethod
    def of(cls, block: Block, coefficients: Tensor, threshold: Threshold, stretch: Tensor, target: Tensor) -> Curves:
        """Those of these pairs of a `stretch` and a `target`, from all the `coefficients`, `[n, M, d]`."""
        own = block[stretch]
        return cls(own, columns_of(coefficients, stretch, target), *threshold.line(own.length.detach(), target))

    def __getitem__(self, index: Tensor | slice) -> Curves:
        return Curves(self.block[index], rows_of(self.coefficients, index), self.height[index], self.slope[index])

    def integrals(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Up to `offsets`: those of the curves, `[m]`, and of the functions, `[m, M]`."""
        functions = self.block.integrals(offsets)
        mean_height = self.height.addcmul(self.slope, offsets, value=0.5)
        return torch.linalg.vecdot(functions, self.coefficients).addcmul(offsets, mean_height, value=-1), functions

    def derivative(self, degree: int, offsets: Tensor, values: Tensor) -> Tensor:
        """The derivative of this `degree`, 0 to 2, at `offsets`, `[m]` or `[J, m]`.

        `values` are the functions there, `[m, M]` or `[m, J, M]`.
        """
        functions = self.block.derivatives(values, degree) if degree else values
        z = torch.linalg.vecdot(functions.transpose(0, -2), self.coefficients)
        if degree == 0:
            return z - self.height.addcmul(self.slope, offsets)
        return z - self.slope if degree == 1 else z

    def at(self, offsets: Tensor, *degrees: int) -> list[Tensor]:
        """The derivatives of these `degrees` at one of the `offsets` each, `[m]`."""
        values = self.block.values(offsets[:, None])[:, 0]
        return [self.derivative(degree, offsets, values) for degree in degrees]

    def solve(self, degree: int, low: Tensor, high: Tensor, at_low: Tensor, at_high: Tensor) -> tuple[Tensor, Tensor]:
        """The zero of a derivative between `low` and `high`, and the slope there, by guarded Newton steps.

        Where the sign does not change it gives some point of the bracket.
        """
        point = low.lerp(high, (at_low / (at_low - at_high)).nan_to_num(0.5).clamp(0, 1))
        positive = at_low > 0
        if point.device.type != "cpu":
            for _ in range(_STEPS_TO_TURN if degree else _STEPS_TO_CROSSING):
                point, low, high, slope = self._step(degree, point, low, high, positive)
            return point, slope
        zeros = point.clone()
        slopes = torch.zeros_like(point)
        curves = self
        index = torch.arange(len(point), device=point.device)
        settled = (_LAST_STEP * (high - low)).masked_fill(positive == (at_high > 0), torch.inf)
        for _ in range(_ROUNDS):
            previous, low, high, _ = curves._step(degree, point, low, high, positive)
            point, low, high, slope = curves._step(degree, previous, low, high, positive)
            zeros[index], slopes[index] = point, slope
            moving = ((point - previous).abs() > settled).nonzero()[:, 0]
            if not len(moving):
                break
            curves = curves[moving]
            index, settled, point, low, high, positive = (
                x[moving] for x in (index, settled, point, low, high, positive)
            )
        return zeros, slopes

    def _step(self, degree: int, point: Tensor, low: Tensor, high: Tensor, positive: Tensor) -> tuple[Tensor, ...]:
        """The next point, the narrower bracket, and the slope at `point`. A step out of the bracket halves it instead.

        `positive` says where the derivative is so at `low`.
        """
        value, slope = self.at(point, degree, degree + 1)
        early = (value > 0) == positive
        low, high = torch.where(early, point, low), torch.where(early, high, point)
        guess = point.addcdiv(value, slope, value=-1)
        return torch.where(guess.clamp(low, high) == guess, guess, low.lerp(high, 0.5)), low, high, slope


@dataclass(frozen=True, eq=False)
class Crossings:
    """`m` moments at which some `z_u` crosses the threshold."""

    stretch: Tensor  # [m]
    target: Tensor  # [m]
    curves: Curves  # without gradients
    offset: Tensor  # [m], from the stretch's beginning
    sign: Tensor  # [m]: 1 downwards, -1 upwards, and 0 for a dip that turned out not to reach the threshold
    slope: Tensor  # [m], of z against the threshold


def integral_above(block: Block, coefficients: Tensor, threshold: Threshold) -> Tensor:
    """`[n, d]`: the integral of `max(z - threshold, 0)`, given `coefficients` `[n, M, d]`. Differentiable.

    The integrand is zero at a crossing, so holding the crossings fixed leaves the first derivatives exact. A term of
    value zero gives autograd the curvature that comes from their moving.
    """
    ends_above, pieces = find_crossings(block, coefficients, threshold)
    total = _whole_integrals(block, coefficients, threshold) * ends_above
    for found in pieces:
        curves = Curves.of(block, coefficients, threshold, found.stretch, found.target)
        part = curves.integrals(found.offset)[0] * found.sign
        if torch.is_grad_enabled():
            (gap,) = curves.at(found.offset, 0)
            part = part + ((gap - gap.detach()) * found.sign).square() / (2 * found.slope.abs().clamp_min(1e-150))
        total = total.index_put((found.stretch, found.target), part, accumulate=True)
    return total


def integral_above_and_gradient(block: Block, coefficients: Tensor, threshold: Threshold) -> tuple[Tensor, Tensor]:
    """The same, and its gradient in the coefficients, `[n, M, d]`, without autograd."""
    ends_above, pieces = find_crossings(block, coefficients, threshold)
    total = _whole_integrals(block, coefficients, threshold).mul_(ends_above)
    gradient = ends_above[:, None] * block.whole[..., None]
    for found in pieces:
        part, slopes = found.curves.integrals(found.offset)
        total.index_put_((found.stretch, found.target), part * found.sign, accumulate=True)
        gradient.mT.index_put_((found.stretch, found.target), slopes * found.sign[:, None], accumulate=True)
    return total, gradient


def _whole_integrals(block: Block, coefficients: Tensor, threshold: Threshold) -> Tensor:
    """`[n, d]`: of `z - threshold`, to which the tilt adds nothing."""
    return product(block.whole[:, None], coefficients)[:, 0].addcmul(threshold.floor, block.length[:, None], value=-1)


@torch.no_grad()
def find_crossings(block: Block, coefficients: Tensor, threshold: Threshold) -> tuple[Tensor, Iterator[Crossings]]:
    """Whether `z` ends each stretch above the threshold, `[n, d]`, and the crossings, in pieces that fit in memory.

    A glance at every stretch and target, a part of the block at a time, marks the pairs that come near the threshold.
    Those of all parts then get a closer look together. The host waits once for the pairs, and once for each piece.
    """
    parts = block.parts or [block]
    floor, tilt = threshold.floor, threshold.tilt
    levels = floor - tilt, floor + tilt, floor.sub(tilt, alpha=0.5)
    pairs = zip(parts, coefficients.split([len(part.length) for part in parts]), strict=True)
    glances = [_glance(part, own, *levels) for part, own in pairs]
    near, ends_above = map(torch.cat, zip(*glances, strict=True)) if block.parts else glances[0]
    size = max(numbers_at_once(near.device) // ((block.points + 1) * coefficients.shape[1]), 1)
    pieces = (piece.unbind(1) for piece in near.nonzero().split(size) if len(piece))
    return ends_above, (_closer_look(block, coefficients, threshold, ends_above, *piece) for piece in pieces)


def _glance(block: Block, coefficients: Tensor, bottom: Tensor, top: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Both `[n, d]`: whether `z` comes near the band from `bottom` to `top`, and whether it ends above `last`.

    A curve that keeps further from the band than half its own range is taken not to reach it.
    """
    z = product(block.cells[1], coefficients)
    lowest = z.amin(1)
    highest = z.amax(1)
    return (lowest.lerp(highest, -0.5) <= top) & (lowest.lerp(highest, 1.5) >= bottom), z[:, -1] > last


@torch.no_grad()
def _closer_look(
    block: Block, coefficients: Tensor, threshold: Threshold, ends_above: Tensor, stretch: Tensor, target: Tensor
) -> Crossings:
    """Cut each pair's stretch into cells, and look in each for a change of sign, or a turning point that hides two."""
    curves = Curves.of(block, coefficients, threshold, stretch, target)
    # A pooled block has no cells of its own to pick from, since only its parts were glanced at.
    offsets, values = curves.block.cells if block.parts else (rows_of(part, stretch) for part in block.cells)
    grid = offsets.T
    gap, rise = (curves.derivative(degree, grid, values) for degree in (0, 1))
    # Where z ends on the threshold, rounding could put it on the other side than the glance did.
    gap[-1].abs_().clamp_min_(torch.finfo(gap.dtype).tiny).mul_(torch.where(ends_above[stretch, target], 1, -1))
    above = gap > 0
    crosses = above[:-1] != above[1:]
    recedes = (rise > 0) == above
    within_reach = gap[:-1].abs() < rise.diff(dim=0).abs() * grid.diff(dim=0)
    turns = recedes[1:] & ~(recedes[:-1] | crosses) & within_reach

    # A bracket for each cell that crosses, then one before each turning point, then one after each.
    brackets = torch.stack([crosses, turns, turns])
    plain, turning, _ = brackets.sum((1, 2)).tolist()
    _, cell, curve = brackets.nonzero_static(size=plain + 2 * turning).unbind(1)
    ends = torch.stack([grid, gap, rise]).unfold(1, 2, 1).movedim(3, 1)[:, :, cell, curve]
    bounds, gaps, rises = ends  # each [2, brackets]: at the low end and at the high one
    curves = curves[curve]
    if turning:
        before = slice(plain, plain + turning)
        after = slice(plain + turning, None)
        dipping = curves[before]
        turn = dipping.solve(1, *bounds[:, before], *rises[:, before])[0]
        ends[:2, 1, before] = ends[:2, 0, after] = torch.stack([turn, *dipping.at(turn, 0)])
    offset, slope = curves.solve(0, *bounds, *gaps)
    sides = (gaps > 0).to(gaps.dtype)
    return Crossings(stretch[curve], target[curve], curves, offset, sides[0] - sides[1], slope)
