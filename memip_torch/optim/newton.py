"""Newton's method with a backtracking line search, and its step where some variables may not go below zero."""

from __future__ import annotations

import logging
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch._progress import tally
from memip_torch.optim.base import Evaluation
from memip_torch.optim.cholesky import factorize
from memip_torch.optim.lbfgs import LBFGS

log = logging.getLogger(__name__)

# A factorisation is kept while each step with it cuts the gap to this share: near the optimum, and far from it.
_REUSE_NEAR, _REUSE_FAR = 0.1, 0.01
_MOST_ROUNDS = 50  # ten are usual; wherever they end, the step is feasible and leads downhill
_SHARES = 20  # of a round's move: the whole, a half, a quarter and so on
_LAST_GAIN = 1e-6  # of the gain so far: a round that adds less is the last


class Newton(LBFGS):
    """Newton steps until `hand_over` is called or a factorisation fails; from then on, those of L-BFGS."""

    _logged: tuple[str, ...] = ()

    def restart(self, x: Tensor, tolerance: float, unsolved: Tensor | None = None) -> None:
        super().restart(x, tolerance, unsolved)
        self.handed_over = False
        self.bounded: Tensor | None = None  # [P] bool: the variables that stay at zero or above
        self._factors: Tensor | None = None

    def hand_over(self, reason: str | None = None) -> None:
        """Let L-BFGS finish the present problems. A `reason` is logged, the first time that it is given."""
        self.handed_over, self._factors = True, None
        self.step_size = torch.ones_like(self.step_size)
        if reason is not None and reason not in self._logged:
            log.info("L-BFGS takes over from Newton: %s.", reason)
            self._logged = (*self._logged, reason)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step and return the values after it, `[d]`."""
        if self.done:
            return super().step(closure)
        current = self._evaluated(closure)
        direction = None if self.handed_over else self._newton_direction(current)
        if direction is None:
            return super().step(closure)
        self.steps += 1
        tally.count_step()
        self.step_size = torch.ones_like(self.step_size)
        self._stop(self.gap < self.tolerance, self.running)
        trying = whole = self.running
        origin = self.x.clone()
        was_taken = True
        while trying.any():
            moved = self._try(closure, direction, trying)[0]
            if trying is whole and moved.equal(whole):  # all took their whole step, as they nearly always do
                break
            self._stop_stalled()
            trying = trying & ~moved & self.running
            was_taken = False
        if current.foresee is not None:
            current.foresee(origin, direction * whole[:, None], was_taken)
        return self._evaluated(closure).value

    def _newton_direction(self, current: Evaluation) -> Tensor | None:
        if self.bounded is not None:
            return self._bounded_direction(current, self.bounded)
        stale = self.running
        if self._factors is None:
            self._factors = torch.diag_embed(torch.ones_like(self.x))
        else:
            direction, gap = self._solve(self._factors, current.gradient)
            needed = torch.where(self.gap < 1, _REUSE_NEAR, _REUSE_FAR) * self.gap
            stale = stale & ~((gap < needed) & (self.step_size == 1))
        if not self.steps or stale.any():
            self._factors[stale], failed = factorize(current.hessian(self.x, stale))
            if failed.any():
                self.hand_over("a Hessian could not be factorised")
                return None
            direction, gap = self._solve(self._factors, current.gradient)
        self.gap = torch.where(self.running, gap, self.gap)
        return direction

    def _bounded_direction(self, current: Evaluation, bounded: Tensor) -> Tensor:
        running = self.running
        direction = torch.zeros_like(self.x)
        least = torch.where(bounded, -self.x.clamp_min(0), -torch.inf)[running]
        direction[running] = bounded_step(current.hessian(self.x, running), current.gradient[running], least)
        self.gap = torch.where(running, -torch.linalg.vecdot(current.gradient, direction) / 2, self.gap)
        return direction

    @staticmethod
    def _solve(factors: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        half = torch.linalg.solve_triangular(factors, gradient[..., None], upper=False)
        return -torch.linalg.solve_triangular(factors.mT, half, upper=True)[..., 0], half.square().sum((1, 2)) / 2


def bounded_step(hessians: Tensor, gradient: Tensor, least: Tensor) -> Tensor:
    """`[a, P]`: the minimum of each quadratic model, among the steps that are at `least`, `[a, P]`, so large.

    It is found by Bertsekas's projected Newton method, which here needs no further look at the data.
    """
    step = torch.zeros_like(gradient)
    value = torch.zeros_like(gradient[:, 0])
    diagonal = hessians.diagonal(dim1=1, dim2=2)
    shares = 0.5 ** torch.arange(_SHARES, dtype=step.dtype, device=step.device)[:, None]
    rows = torch.arange(len(step), device=step.device)
    for _ in range(_MOST_ROUNDS):
        slope = gradient + (hessians @ step[..., None])[..., 0]
        free = step - slope.clamp_min(0) / diagonal > least
        free |= slope <= 0
        reduced = torch.where(free[:, None] & free[..., None], hessians, torch.diag_embed(diagonal))
        move = torch.cholesky_solve(slope[..., None], factorize(reduced, (1e-12, 1e-9, 1e-6))[0]).mT
        tried = (step[:, None] - shares * move).maximum(least[:, None])
        tried = torch.cat([step[:, None], tried], 1)
        values, best = vecdot(tried, gradient[:, None] + tried @ hessians / 2).nan_to_num(torch.inf).min(1)
        step = tried[rows, best]
        gain = value - values
        value = values
        if (gain <= -_LAST_GAIN * value).all():
            break
    return step
