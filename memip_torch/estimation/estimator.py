"""The one estimator. `fit` and the Lightning module both call its `step` until it is `done`."""

from __future__ import annotations

import time
import warnings
from dataclasses import asdict
from typing import Any

import torch

from memip_torch.errors import FitWarning, InputError
from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.plan import Outcome, plan
from memip_torch.estimation.result import FitResult, Status
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.solving import Task
from memip_torch.estimation.trials import Trial, Trials
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.memory import keep_freed_memory
from memip_torch.optim.base import Evaluation
from memip_torch.optim.lbfgs import LBFGS
from memip_torch.optim.newton import Newton

_STATE_VERSION = 1
_LARGE_INTEGRAL = 100.0
_STEPS_AFTER_UNBOUNDED = 30  # for the other targets, once the fit as a whole is known to have no maximum


class Estimator:
    """Runs the convex problems of a fit, one optimiser step at a time. `state` is an earlier `state_dict()`.

    With `distributed`, every process of `torch.distributed` passes the same events, and works on its share of them.
    """

    def __init__(
        self,
        events: Events,
        validation: Events | None,
        settings: Settings,
        distributed: bool = False,
        state: dict[str, Any] | None = None,
    ) -> None:
        self._began = time.perf_counter()
        self._problem, self._notes = checked_problem(events, validation, settings, distributed)
        state = self._checked(state)
        keep_freed_memory()
        self._began -= state["seconds"]
        self._trials, self._resume_at = Trials(state["journal"]), state["current"]
        self.history = [Status(**status) for status in state["history"]]
        self.optimizer: LBFGS = (LBFGS if settings.solver == "lbfgs" else Newton)([events.times.new_zeros(1, 1)])
        self._plan = plan(self._problem, self._trials)
        self._task: Task | None = None
        self._outcome: Outcome | None = None
        self._last_step = 0  # of the present task
        self._advance(None)

    @property
    def done(self) -> bool:
        return self._outcome is not None

    @property
    def trials(self) -> list[Trial]:
        return self._trials.finished

    @property
    def status(self) -> Status:
        return self.history[-1]

    @torch.no_grad()
    def step(self, optimizer: Any = None) -> None:
        """One step of `self.optimizer`, called through `optimizer` if that wraps it."""
        task, own = self._task, self.optimizer
        if task is None:
            return

        def closure() -> Evaluation:
            self._trials.work += task.cost * float(own.active.double().mean() + 1) / 2
            return task.objective(own.x, own.active)

        (optimizer or own).step(closure=closure)
        assert own.current is not None
        self._trials.steps += 1
        if own.steps < self._last_step and own.current.unbounded.any():
            self._last_step = min(self._last_step, own.steps + _STEPS_AFTER_UNBOUNDED)
        self.history.append(self._status(task, own.current))
        if own.done or own.steps >= self._last_step:
            coordinates = task.objective.design.coordinates
            self._advance(Solution(task.candidate, coordinates, own.x, own.converged, own.current.unbounded))

    def model(self) -> HawkesExpBasis:
        """The best layer so far; before any trial has ended, the optimiser's present point."""
        if self._outcome is not None:
            return self._problem.layer(self._outcome.solution)
        if self._trials.leader is not None:
            return self._problem.layer(self._trials.leader[1])
        assert self._task is not None
        own = self.optimizer
        return self._problem.layer(
            Solution(self._task.candidate, self._task.objective.design.coordinates, own.x, own.converged, own.converged)
        )

    def result(self) -> FitResult:
        """The finished fit. Warns if it did not converge."""
        if self._outcome is None:
            raise InputError("The fit has not finished. Call step() until done, or take model() for the best so far.")
        solution, problem, notes = self._outcome.solution, self._problem, list(self._notes)
        names, reason = problem.train.type_names, self._outcome.stop_reason
        unbounded = [names[u] for u in solution.unbounded.nonzero()[:, 0].tolist()]
        if dropped := len(solution.candidate.rates) - solution.coordinates.order:
            notes.append(
                f"float64 can't tell {dropped} of the rates from a mix of the others; their weights stay at zero."
            )
        model = self.model()
        used = max(len(solution.candidate.rates), int(model.X[:, 1:].flatten(0, 1).any(0).sum()))
        if (spare := model.order - used) > 0:
            notes.append(
                f"The baselines need {model.order} terms, so the model lists {spare} kernel rates more than it uses."
            )
        if (unseen := _unseen_share(model, problem.horizon)) > 0.25:
            notes.append(
                f"{unseen:.0%} of the kernels' integrals is extrapolated, to lags longer than any window. "
                "Read the kernels rather than their integrals, or give faster rates."
            )
        if (largest := float((model.X.detach()[:, 1:] / model.rates).sum(2).abs().max())) > _LARGE_INTEGRAL:
            notes.append(
                f"Some kernels' integrals are as large as {largest:.3g}. Such a size mostly says that the events rule "
                "something out altogether: read its sign, or give a stronger penalty."
            )
        if not (converged := bool(solution.converged.all())):
            reason = _why_unconverged(solution, unbounded, problem.settings)
            notes.append(reason)
            warnings.warn(reason, FitWarning, stacklevel=3)
        floor = solution.floor if problem.settings.floor is None else None
        chosen = solution.candidate.described() | {"floor": floor, "skip_first": problem.protocols.skip_first}
        chosen |= {} if problem.protocols.tick is None else {"tick": problem.protocols.tick}
        total = self.status.log_likelihood * int(problem.counts.sum())
        seconds = time.perf_counter() - self._began
        return FitResult(
            model,
            converged,
            unbounded,
            reason,
            chosen,
            self.trials,
            self.history,
            notes,
            total,
            seconds,
            problem.train,
            problem.protocols.skip_first,
        )

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values: the trials so far, and the optimiser's point in the present one."""
        return {
            "version": _STATE_VERSION,
            "fingerprint": self._fingerprint(),
            "stops": self._stops(),
            "journal": list(self._trials.journal),
            "current": None
            if self._task is None
            else {"settings": self._task.candidate.described(), "x": self.optimizer.x.clone()},
            "history": [asdict(status) for status in self.history],
            "seconds": time.perf_counter() - self._began,
        }

    @torch.no_grad()
    def _advance(self, solution: Solution | None) -> None:
        """Hand the plan a solution, and set the optimiser to its next problem."""
        self._task = None
        try:
            task = next(self._plan) if solution is None else self._plan.send(solution)
        except StopIteration as finished:
            self._outcome = finished.value
            return
        x, saved, self._resume_at = task.x, self._resume_at, None
        if saved is not None and saved["settings"] == task.candidate.described() and saved["x"].shape == x.shape:
            resumed = saved["x"].to(x.device)
            usable = task.objective.is_feasible(resumed, torch.ones_like(x[:, 0], dtype=torch.bool))
            x = torch.where(usable[:, None], resumed, x)
        self.optimizer.restart(x.clone(), task.tolerance, task.unsolved)
        self.optimizer.whole_hessians = task.method.whole_hessians
        if isinstance(self.optimizer, Newton) and not task.method.newton:
            self.optimizer.hand_over(task.method.reason)
        self._task, self._last_step = task, task.max_steps

    def _status(self, task: Task, current: Evaluation) -> Status:
        own, prior, trials = self.optimizer, task.objective.prior, self._trials
        value = current.value.sum() - (0 if prior is None else prior.evaluate(own.x)[0].sum())
        size = own.step_size.masked_fill(~own.active, 1).min()
        numbers = torch.stack(
            [-value / task.objective.design.counts.sum().clamp_min(1), (2 * own.gap.max()).clamp_min(0).sqrt(), size]
        )
        solver = "newton" if isinstance(own, Newton) and not own.handed_over else "lbfgs"
        likelihood, decrement, step_size = numbers.tolist()
        return Status(
            trials.stage,
            len(trials.finished),
            task.candidate.order,
            solver,
            likelihood,
            decrement,
            step_size,
            trials.best_score,
        )

    def _fingerprint(self) -> dict[str, Any]:
        problem = self._problem
        parts = [events for events in (problem.train, problem.validation) if events is not None]
        sums = [
            [
                len(e),
                e.num_types,
                e.num_sequences,
                int(e.types.sum()),
                int(e.sequences.sum()),
                int((e.times.view(torch.int64) % 1_000_003).sum()),
                int((e.end.contiguous().view(torch.int64) % 1_000_003).sum()),
            ]
            for e in parts
        ]
        return {"events": sums, "settings": problem.settings.defining()}

    def _checked(self, state: dict[str, Any] | None) -> dict[str, Any]:
        if state is None:
            return {"journal": [], "current": None, "history": [], "seconds": 0.0}
        if state["version"] > _STATE_VERSION:
            raise InputError("The checkpoint was written by a later release of memip-torch. Upgrade it.")
        saved, own = state["fingerprint"], self._fingerprint()
        if saved["events"] != own["events"]:
            raise InputError("The checkpoint belongs to a fit of other events. Pass the same ones, or start afresh.")
        for name, value in saved["settings"].items():
            if own["settings"][name] != value:
                raise InputError(
                    f"The checkpoint belongs to a fit with another {name}. Pass the same, or start afresh."
                )
        if state["current"] is None and state["stops"] != self._stops():  # the last problem is taken up again
            *earlier, last = state["journal"]
            return state | {"journal": earlier, "current": {"settings": last["trial"]["settings"], "x": last["x"]}}
        return state

    def _stops(self) -> list[float]:
        return [float(self._problem.settings.tolerance or 0), float(self._problem.settings.max_steps)]


def _unseen_share(model: HawkesExpBasis, horizon: float) -> float:
    areas = model.X.detach()[:, 1:] / model.rates
    beyond = areas @ (-model.rates * horizon).exp()
    return float(beyond.abs().sum() / (beyond.abs().sum() + (areas.sum(2) - beyond).abs().sum()).clamp_min(1e-3))


def _why_unconverged(solution: Solution, unbounded: list[str], settings: Settings) -> str:
    types, unpenalised = len(solution.x), solution.candidate.described()["prior"] == "none"
    if unbounded:
        return (
            f"The relaxed likelihood is unbounded: it has no maximum for {len(unbounded)} of {types} types, such as "
            f'{unbounded[0]!r}. The model is where the solver stopped. Give a penalty above 0, or objective="exact".'
        )
    hint = (
        " Without a penalty the likelihood may be unbounded: give one above 0."
        if unpenalised
        else " Raise max_steps, or the penalty."
    )
    failed = int((~solution.converged).sum())
    return f"The fit did not converge for {failed} of {types} types within {settings.max_steps:,} steps.{hint}"
