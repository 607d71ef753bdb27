"""Dual variables, which keep Newton's method from jamming against the logarithm's barrier.

A plain Hessian weighs an event by `1 / z^2`, so it sees an event only once that has nearly lost its intensity, and each
step is cut short by the next one. A primal-dual step weighs it by `dual / z`. The dual estimates `1 / z` at the end of
the whole step, and so rises at once for every event that the step would have run into.
"""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from memip_torch.model.statistics.base import Statistics

_USUAL_CUTS = 4  # steps that are cut short in a fit that is not jammed, which so stays the paper's plain Newton
_LEAST_KEPT = 0.1  # of a dual in one step, so that it stays positive


class Duals:
    """One for each event that the curvature is summed over. Until they first move they are `1 / z`."""

    def __init__(self) -> None:
        self._parts: list[Tensor] = []
        self._cuts = 0

    def move(self, parts: Iterable[Statistics], x: Tensor, step: Tensor, was_taken: bool) -> None:
        """By Newton's method on `dual * z = 1`, for a whole `step`, `[d, P]`, from `x`."""
        self._cuts += not was_taken
        if self._cuts <= _USUAL_CUTS:
            return
        everyone, moved = list(range(len(x))), []
        for place, part in enumerate(parts):
            z = part.apply(x, everyone)
            duals = self._parts[place] if self._parts else 1 / z
            moved.append(((1 - duals * part.apply(step, everyone)) / z).maximum(_LEAST_KEPT * duals))
        self._parts = moved

    def factors(self, place: int, z: Tensor) -> Tensor | float:
        """What turns the Hessian's weights into the primal-dual ones, in the statistics at this `place`."""
        return self._parts[place] * z if self._parts else 1.0
