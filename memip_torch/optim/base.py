"""What the optimisers share: the closure's result, the test of a step, and the state of each problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

_SUFFICIENT_DECREASE = 1e-4
# A stalled problem has met the noise of its objective if its gap is within so many tolerances, and too small to matter.
_NOISE, _HARMLESS = 100.0, 0.02  # in nats, that is a fifth of a standard error
_VALUE_ROUNDING = 1e-13  # of a value, relative to its size

Foresee = Callable[[Tensor, Tensor, bool], None]  # is told of a point, Newton's step from it, and if all took it whole


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A closure's result for `d` problems in `P` variables. It has to be right only where `optimizer.active` is."""

    value: Tensor  # [d], to be minimised; infinite or NaN outside the feasible set
    gradient: Tensor  # [d, P]
    unbounded: Tensor  # [d] bool: this point proves that the problem has no minimum
    hessian: Callable[[Tensor, Tensor], Tensor]  # at any x [d, P], for the problems flagged in [d]: [flagged, P, P]
    preconditioner: Callable[[Tensor, Tensor], Callable[[Tensor], Tensor]]  # the same; a rough inverse, on [flagged, P]
    penalty: Tensor | None = None  # [d]: the prior's share of `value`, if there is a prior
    foresee: Foresee | None = None
    integral: Tensor | None = None  # [d]: the share of `value` that is the integral of the intensity

    def where(self, taken: Tensor, other: Evaluation) -> Evaluation:
        """This evaluation for the `taken` problems, and `other` for the rest."""

        def share(own: Tensor | None, others: Tensor | None) -> Tensor | None:
            return None if own is None or others is None else torch.where(taken, own, others)

        return replace(
            self,
            penalty=share(self.penalty, other.penalty),
            integral=share(self.integral, other.integral),
            value=torch.where(taken, self.value, other.value),
            gradient=torch.where(taken[:, None], self.gradient, other.gradient),
            unbounded=torch.where(taken, self.unbounded, other.unbounded),
        )


Closure = Callable[[], Evaluation]


class BatchOptimizer(torch.optim.Optimizer):
    """Minimises the rows of one `[d, P]` tensor independently, each with its own step size and its own stop.

    `step(closure)` takes a closure that reads `x` and `active` and returns an `Evaluation`. The start must be feasible.
    A problem stops when `gap`, half its squared Newton decrement, is below `tolerance`.
    """

    def __init__(self, params: Any, tolerance: float = 1e-8) -> None:
        super().__init__(params, {})
        self.restart(self.x, tolerance)

    @property
    def x(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    @property
    def done(self) -> bool:
        return not self.running.any()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Torch's own imports its compiler, which takes seconds."""
        if self.param_groups or len(param_group["params"]) != 1 or param_group["params"][0].ndim != 2:
            raise ValueError("This optimiser takes one [problems, variables] tensor.")
        self.param_groups.append(param_group)

    def restart(self, x: Tensor, tolerance: float, unsolved: Tensor | None = None) -> None:
        """Begin new problems, which may have another size, at `x`. Any that are not `unsolved` count as converged."""
        self.param_groups[0]["params"] = [x]
        self.tolerance, self.steps = tolerance, 0
        self.running = torch.ones(len(x), dtype=torch.bool, device=x.device) if unsolved is None else unsolved
        self.active = self.running  # the problems that the next evaluation is for
        self.converged = ~self.running
        self.gap = x.new_zeros(len(x)).masked_fill_(self.running, torch.inf)
        self.step_size = x.new_ones(len(x))
        self.current: Evaluation | None = None

    def _evaluated(self, closure: Closure) -> Evaluation:
        if self.current is None:
            self.active = torch.ones_like(self.running)
            self.current = closure()
            self.running = self.running & self.current.value.isfinite()
        return self.current

    def _try(self, closure: Closure, direction: Tensor, trying: Tensor) -> tuple[Tensor, Evaluation]:
        """Move the `trying` problems by `step_size * direction` if that lowers them enough.

        Returns which moved, and the evaluation at the point tried.
        """
        before = self._evaluated(closure)
        origin = self.x.clone()
        self.active = trying
        try:
            self.x.copy_(torch.where(trying[:, None], origin.addcmul(self.step_size[:, None], direction), origin))
            after = closure()
        except BaseException:
            self.x.copy_(origin)  # a checkpoint written on an interrupt has to hold a feasible point
            raise
        promised = self.step_size * torch.linalg.vecdot(before.gradient, direction)
        # Written so that NaN and infinity reject the step: the iterates never leave the feasible set.
        enough = before.value.add(promised, alpha=_SUFFICIENT_DECREASE).add_(before.value.abs(), alpha=_VALUE_ROUNDING)
        moved = trying & (after.value <= enough) & (after.value > -torch.inf)
        self.current = after.where(moved, before)
        self.running = self.running & ~self.current.unbounded
        if moved.equal(trying):
            return moved, after
        self.x.copy_(torch.where(moved[:, None], self.x, origin))

        # Next, the minimum of the parabola through what is now known, within bounds.
        parabola = (promised / (2 * (promised - (after.value - before.value)))).clamp(0.1, 0.5)
        shrink = torch.where(after.value.isfinite(), parabola.nan_to_num(0.5), 0.5 - 0.3 * (self.step_size < 0.2))
        self.step_size = torch.where(trying & ~moved, self.step_size * shrink, self.step_size)
        return moved, after

    def _stop(self, stopping: Tensor, converged: Tensor) -> None:
        self.converged = self.converged | (self.running & stopping & converged)
        self.running = self.running & ~stopping

    def _stop_stalled(self) -> None:
        """Where no step helps any more, the gap is at the objective's own noise, or something is wrong."""
        self._stop(
            (self.step_size < 1e-25) | (self.step_size * self.gap < 1e-4 * self.tolerance),
            self.gap < min(_NOISE * self.tolerance, max(_HARMLESS, self.tolerance)),
        )
