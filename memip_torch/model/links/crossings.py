"""The integral of a clipped intensity: find where `z` crosses the clip, and integrate in closed form in between."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.batches import columns_of, product, rows_of
from memip_torch.model.blocks import Block

_ROUNDS = 12  # of two Newton steps each; nearly every crossing settles in the first or second
_SETTLED = 1e-3  # a last step this small a share of the cell leaves about its fourth power as the integral's error


@dataclass(frozen=True, eq=False)
class Threshold:
    """The line that `z` is compared with: `floor + tilt * (1/2 - share of the stretch gone by)`, both `[d]`.

    Only the estimator tilts it, by a trifle, to round off the corner that a flat `z` meets at the clip.
    """

    floor: Tensor
    tilt: Tensor

    def line(self, length: Tensor, types: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The value at the start of stretches of this `length`, and the slope."""
        return self.floor[types] + self.tilt[types] / 2, -self.tilt[types] / length


@dataclass(frozen=True, eq=False)
class Crossings:
    """The `m` moments at which some `z_u` crosses the threshold within `n` stretches."""

    stretch: Tensor  # [m]
    target: Tensor  # [m]
    offset: Tensor  # [m], from the stretch's beginning
    direction: Tensor  # [m]: 1 upwards, -1 downwards
    steepness: Tensor  # [m]: the absolute slope of z against the threshold
    ends_above: Tensor  # [n, d]: 1 where z ends the stretch above the threshold, else 0


def integral_above(block: Block, coefficients: Tensor, threshold: Threshold, crossings: Crossings) -> Tensor:
    """`[n, d]`: the integral of `max(z - threshold, 0)`, given `coefficients` `[n, M, d]`.

    The integrand is zero at a crossing, so holding the crossings fixed leaves the first derivatives exact. A term of
    value zero gives autograd the curvature that comes from their moving.
    """
    whole = product(block.whole[:, None], coefficients)[:, 0]
    whole = (whole - threshold.floor * block.length[:, None]) * crossings.ends_above
    crossed, offset = block[crossings.stretch], crossings.offset
    height, slope = threshold.line(crossed.length.detach(), crossings.target)
    weights = columns_of(coefficients, crossings.stretch, crossings.target)
    part = (crossed.integrals(offset) * weights).sum(1)
    part = part - offset * (height + slope * offset / 2)
    part = -crossings.direction * part
    if torch.is_grad_enabled():
        z = (crossed.values(offset[:, None])[:, 0] * weights).sum(1)
        part = part + (z - z.detach()).square() / (2 * crossings.steepness.clamp_min(1e-150))
    return whole.index_put((crossings.stretch, crossings.target), part, accumulate=True)


@torch.no_grad()
def find_crossings(block: Block, coefficients: Tensor, threshold: Threshold) -> Crossings:
    """Cut each stretch into cells, and look in each for a change of sign, or a turning point that hides two."""
    grid, values = block.cells
    z = product(values, coefficients)
    ends_above = (z[:, -1] > threshold.floor - threshold.tilt / 2).to(z.dtype)

    # A curve that keeps further from the threshold than half its own range is taken not to reach it.
    lowest, highest = z.amin(1), z.amax(1)
    near = ((lowest + highest) / 2 - threshold.floor).abs() <= highest - lowest + threshold.tilt
    stretch, target = near.nonzero().unbind(1)
    if not len(stretch):
        none = ends_above.new_zeros(0)
        return Crossings(stretch, target, none, none, none, ends_above)
    nearby = block[stretch]
    curves = _Curves(nearby, columns_of(coefficients, stretch, target), *threshold.line(nearby.length, target))
    grid = rows_of(grid, stretch)
    gap = columns_of(z, stretch, target) - torch.addcmul(curves.height[:, None], curves.slope[:, None], grid)
    rise = columns_of(product(block.derivatives(values, 1), coefficients), stretch, target) - curves.slope[:, None]
    above, rising = gap > 0, rise > 0
    crosses = above[:, :-1] != above[:, 1:]
    curve, cell = crosses.nonzero().unbind(1)
    brackets = [(curve, grid[curve, cell], grid[curve, cell + 1], gap[curve, cell], gap[curve, cell + 1])]

    curve, cell = (~crosses & (rising[:, :-1] != above[:, :-1]) & (rising[:, 1:] == above[:, 1:])).nonzero().unbind(1)
    reach = (rise[curve, cell] - rise[curve, cell + 1]).abs() * (grid[curve, cell + 1] - grid[curve, cell])
    within_reach = (gap[curve, cell].abs() < reach).nonzero()[:, 0]
    curve, cell = curve[within_reach], cell[within_reach]
    if len(curve):
        low, high = grid[curve, cell], grid[curve, cell + 1]
        turn = curves[curve].solve(1, low, high, rise[curve, cell], rise[curve, cell + 1])[0]
        depth = curves[curve].derivatives(0, turn)[0]
        dips = ((depth > 0) != above[curve, cell]).nonzero()[:, 0]
        for bracket in (low, turn, gap[curve, cell], depth), (turn, high, depth, gap[curve, cell + 1]):
            brackets.append((curve[dips], bracket[0][dips], bracket[1][dips], bracket[2][dips], bracket[3][dips]))

    curve, low, high, at_low, at_high = (torch.cat(column) for column in zip(*brackets, strict=True))
    offset, steepness = curves[curve].solve(0, low, high, at_low, at_high)
    direction = 2 * (at_high > 0).to(z.dtype) - 1
    return Crossings(stretch[curve], target[curve], offset, direction, steepness, ends_above)


@dataclass(frozen=True, eq=False)
class _Curves:
    """`m` single curves `z - threshold`, each on its own stretch."""

    block: Block
    coefficients: Tensor  # [m, M]
    height: Tensor  # [m], of the threshold
    slope: Tensor  # [m]

    def __getitem__(self, index: Tensor) -> _Curves:
        return _Curves(self.block[index], rows_of(self.coefficients, index), self.height[index], self.slope[index])

    def derivatives(self, degree: int, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The derivative of this `degree` (0 or 1) and the next one, `[m]` each."""
        values = self.block.values(offsets[:, None])[:, 0]
        rise = torch.linalg.vecdot(self.block.derivatives(values, 1), self.coefficients) - self.slope
        if degree == 1:
            return rise, torch.linalg.vecdot(self.block.derivatives(values, 2), self.coefficients)
        return torch.linalg.vecdot(values, self.coefficients) - self.height - self.slope * offsets, rise

    def solve(self, degree: int, low: Tensor, high: Tensor, at_low: Tensor, at_high: Tensor) -> tuple[Tensor, Tensor]:
        """The zero of a derivative between `low` and `high`, and the absolute slope there, by guarded Newton steps."""
        point = low + (high - low) * (at_low / (at_low - at_high)).nan_to_num(0.5)
        zeros, slopes_there = point.clone(), torch.zeros_like(point)
        curves, index, cell = self, torch.arange(len(point), device=point.device), high - low
        for _ in range(_ROUNDS):
            for _ in range(2):
                value, slope = curves.derivatives(degree, point)
                early = (value > 0) == (at_low > 0)
                low, high = torch.where(early, point, low), torch.where(early, high, point)
                guess = point - value / slope
                previous, point = point, torch.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
            zeros[index], slopes_there[index] = point, slope.abs()
            moving = ((point - previous).abs() > _SETTLED * cell).nonzero()[:, 0]
            if not len(moving):
                break
            curves = curves[moving]
            index, cell, point, low, high, at_low = (x[moving] for x in (index, cell, point, low, high, at_low))
        return zeros, slopes_there
