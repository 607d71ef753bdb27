"""Preconditioned L-BFGS, for problems too large for a Hessian."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch._progress import tally
from memip_torch.optim.base import BatchOptimizer, Evaluation
from memip_torch.optim.cholesky import rough_inverse

_MEMORY = 8
_WALL = 20.0  # times the promised gain
_SOONEST = 3  # steps after which a preconditioner is renewed
_PATIENCE, _WHOLE_PATIENCE = 12, 20  # steps for which one of blocks is kept at most, and one of whole Hessians
_VARIABLES_PER_STEP = 24  # a whole Hessian takes as long as one step for every so many variables


def hessian_cost(variables: int) -> int:
    """About how many steps take as long as a whole Hessian."""
    return max(_SOONEST, variables // _VARIABLES_PER_STEP)


class LBFGS(BatchOptimizer):
    """One evaluation a step. A problem whose step was rejected tries a shorter one while the others move on.

    `torch.optim.LBFGS` won't do: it shares one step size among the problems, and can step to NaN from a barrier.
    """

    def restart(self, x: Tensor, tolerance: float, unsolved: Tensor | None = None) -> None:
        super().restart(x, tolerance, unsolved)
        self.whole_hessians = False  # precondition with the Hessians themselves, rather than with their blocks
        self._pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY if x.numel() > 50_000 else 3 * _MEMORY)
        self._precondition: Callable[[Tensor], Tensor] = torch.clone
        self._rows = self.running.nonzero()[:, 0]  # the problems that the pairs and the preconditioner are kept for
        self._refresh_at = 0
        self._scale = torch.ones_like(self.gap)
        self._calm = torch.zeros_like(self.gap)
        self._moved = self.running

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step and return the values after it, `[d]`."""
        if self.done:
            return None if self.current is None else self.current.value
        before = self._evaluated(closure)
        if self.steps >= self._refresh_at:
            self._refresh(before)
        direction = self._direction(before.gradient)
        self.gap = torch.where(self.running, -vecdot(before.gradient, direction) / 2, self.gap)
        if self.steps == 0 and not self.whole_hessians and self.gap[self._rows].median() < 1:
            self._refresh_at = _PATIENCE  # a warm start
        # The gap is only an estimate here, so it has to stay small for a few steps.
        self._calm = (self._calm + self._moved) * (self.gap < self.tolerance)
        self._stop((self._calm >= (2 if self.whole_hessians else 3)) | (self.gap < 1e-3 * self.tolerance), self.running)
        self.steps += 1
        tally.count_step()
        if not self.done:
            trying, sizes = self.running, self.step_size
            self._moved, tried = self._try(closure, direction, trying)
            # A step that ran into a wall, such as the logarithm's, says nothing of the curvature before it.
            smooth = tried.value - before.value < _WALL * sizes * self.gap + 1
            learned = self._remember(direction * sizes[:, None], tried.gradient - before.gradient, trying & smooth)
            # A rejected step that taught the curvature along it has shortened the next direction already.
            self.step_size = torch.where(learned, 0.7 * sizes, self.step_size)
            self.step_size = torch.where(self._moved, (4 * sizes).clamp_max(1), self.step_size)
            self._stop_stalled()
        return self._evaluated(closure).value

    def _refresh(self, current: Evaluation) -> None:
        """The curvature changes fast at first, and slowly near the optimum. Solved problems are dropped here."""
        least, most = (hessian_cost(self.x.shape[1]), _WHOLE_PATIENCE) if self.whole_hessians else (_SOONEST, _PATIENCE)
        self._refresh_at = self.steps + max(min(self.steps, most), least)
        kept = self.running[self._rows]
        self._rows = self.running.nonzero()[:, 0]
        self._precondition = torch.clone  # frees the old one first
        if self.whole_hessians:
            inverses = rough_inverse(current.hessian(self.x, self.running))
            self._precondition = lambda v: (v[:, None] @ inverses)[:, 0]
            self._pairs.clear()
            return
        self._precondition = current.preconditioner(self.x, self.running)
        for _ in range(0 if kept.all() else len(self._pairs)):
            step, change, inverse = self._pairs.popleft()
            self._pairs.append((step[kept], change[kept], inverse[kept]))

    def _remember(self, step: Tensor, change: Tensor, valid: Tensor) -> Tensor:
        """Returns for which problems the pair says something of the curvature."""
        rows = self._rows
        step = step[rows]
        change = change[rows].masked_fill_(~valid[rows, None], 0)
        curvature = vecdot(step, change)
        length = vecdot(change, self._precondition(change))
        usable = (curvature > 0) & (length > 1e-20 * curvature)
        self._pairs.append((step, change, torch.where(usable, 1 / curvature, 0)[:, None]))
        if not self.whole_hessians:
            scale = (curvature / length).clamp_max(1e3)
            self._scale[rows] = torch.where(usable & self._moved[rows], scale, self._scale[rows])
        return torch.zeros_like(valid).index_copy_(0, rows, usable)

    def _direction(self, gradient: Tensor) -> Tensor:
        direction = gradient[self._rows].neg_()
        shares = []
        for step, change, inverse in reversed(self._pairs):
            shares.append(vecdot(step, direction)[:, None] * inverse)
            direction.addcmul_(shares[-1], change, value=-1)
        direction = self._precondition(direction) * self._scale[self._rows, None]
        for (step, change, inverse), share in zip(self._pairs, reversed(shares), strict=True):
            direction.addcmul_(share - vecdot(change, direction)[:, None] * inverse, step)
        return torch.zeros_like(gradient).index_copy_(0, self._rows, direction)
