"""Preconditioned L-BFGS, for problems too large for a Hessian."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.optim.base import BatchOptimizer, Evaluation

_MEMORY = 8


class LBFGS(BatchOptimizer):
    """One evaluation a step. A problem whose step was rejected tries a shorter one while the others move on.

    `torch.optim.LBFGS` won't do: it shares one step size among the problems, and can step to NaN from a barrier.
    """

    def restart(self, x: Tensor, tolerance: float) -> None:
        super().restart(x, tolerance)
        self._pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
        self._precondition: Callable[[Tensor], Tensor] | None = None
        self._refresh_at = 0
        self._direction, self._scale = torch.zeros_like(x), torch.ones_like(self.gap)
        self._moved, self._calm = self.running, torch.zeros_like(self.gap)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step and return the values after it, `[d]`."""
        before = self._evaluated(closure)
        direction = self._new_direction(before)
        self._direction = torch.where(self._moved[:, None], direction, self._direction)
        self.step_size = torch.where(self._moved, (4 * self.step_size).clamp_max(1), self.step_size)
        self.gap = torch.where(self.running & self._moved, -vecdot(before.gradient, direction) / 2, self.gap)
        # The gap is only an estimate here, so it has to stay small for a few steps.
        self._calm = (self._calm + self._moved) * (self.gap < self.tolerance)
        self._stop((self._calm >= 3) | (self.gap < 1e-3 * self.tolerance), self.running)
        self.steps += 1
        if not self.done:
            self._moved = self._try(closure, self._direction, self.running)
            self._stop_stalled()
            self._remember(self._direction * (self.step_size * self._moved)[:, None], before.gradient, closure)
        return self._evaluated(closure).value

    def _remember(self, step: Tensor, old_gradient: Tensor, closure: Any) -> None:
        assert self._precondition is not None
        change = self._evaluated(closure).gradient - old_gradient
        curvature, length = vecdot(step, change), vecdot(change, self._precondition(change))
        usable = (curvature > 0) & (length > 1e-20 * curvature)
        self._pairs.append((step, change, torch.where(usable, 1 / curvature, 0)[:, None]))
        self._scale = torch.where(usable, (curvature / length).clamp_max(1e3), self._scale)

    def _new_direction(self, current: Evaluation) -> Tensor:
        if self._precondition is None or self.steps >= self._refresh_at:
            # The curvature changes fast at first, and slowly near the optimum.
            self._precondition = current.preconditioner(self.x, self.running)
            self._refresh_at = self.steps + min(max(self.steps, 3), 20)
        direction, shares = -current.gradient, []
        for step, change, inverse in reversed(self._pairs):
            shares.append(vecdot(step, direction)[:, None] * inverse)
            direction.addcmul_(shares[-1], change, value=-1)
        direction = self._precondition(direction) * self._scale[:, None]
        for (step, change, inverse), share in zip(self._pairs, reversed(shares), strict=True):
            direction.addcmul_(share - vecdot(change, direction)[:, None] * inverse, step)
        return direction
