"""The one estimator. `fit` and the Lightning module both call its `step` until it is `done`."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import torch

from memip_torch.errors import FitWarning, InputError
from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.export import as_layer, as_solution, floor_share
from memip_torch.estimation.fingerprint import check_fingerprint, fingerprint
from memip_torch.estimation.remarks import remarks, stop_reason
from memip_torch.estimation.result import FitResult, Status
from memip_torch.estimation.rivals.unweighed import unweighed_rivals
from memip_torch.estimation.selection.plan import Outcome, plan
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.solving import Progress, Reached, Task
from memip_torch.estimation.trials import Trial, Trials
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.memory import keep_freed_memory
from memip_torch.model.plain import from_plain, to_plain
from memip_torch.optim.base import Evaluation
from memip_torch.optim.lbfgs import LBFGS
from memip_torch.optim.newton import Newton

_STATE_VERSION = 4
_STEPS_AFTER_UNBOUNDED = 30  # for the other targets, once the fit as a whole is known to have no maximum


class Estimator:
    """Runs the convex problems of a fit, one optimiser step at a time. `state` is an earlier `state_dict()`.

    With `distributed`, every process of `torch.distributed` passes the same events, and works on its share of them.
    A state of an earlier version recorded a search that is no longer made, so the fit goes on from its `model`.
    """

    def __init__(
        self,
        events: Events,
        validation: Events | None,
        settings: Settings,
        distributed: bool = False,
        state: dict[str, Any] | None = None,
        model: HawkesExpBasis | None = None,
    ) -> None:
        self._began = time.perf_counter()
        self._problem, self._notes = checked_problem(events, validation, settings, distributed)
        self._given = events, validation
        if state is not None and state["version"] <= _STATE_VERSION:
            check_fingerprint(state["fingerprint"], self._fingerprint)
        state = self._checked(state)
        keep_freed_memory()
        self._began -= state["seconds"]
        interrupted = from_plain(state["current"], events.device)
        if state["version"] < _STATE_VERSION and model is not None:
            interrupted = as_solution(self._problem, model)
        self._trials = Trials(state["journal"], interrupted, events.device)
        self.history = [Status(**status) for status in state["history"]]
        self.optimizer: LBFGS = (LBFGS if settings.solver == "lbfgs" else Newton)([events.times.new_zeros(1, 1)])
        self._plan = plan(self._problem, self._trials)
        self._task: Task | Progress | None = None
        self._outcome: Outcome | None = None
        self._last_step = 0  # of the present task
        with self._in_full_precision():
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

    def step(self, optimizer: Any = None) -> None:
        """One step of `self.optimizer`, called through `optimizer` if that wraps it."""
        with torch.no_grad(), self._in_full_precision():
            self._step(optimizer)

    def _in_full_precision(self) -> torch.autocast:
        """Lightning's mixed precision would round what the fit keeps in float32."""
        return torch.autocast(self._problem.train.device.type, enabled=False)

    def _step(self, optimizer: Any) -> None:
        task, own = self._task, self.optimizer
        if task is None:
            return
        self._trials.steps += 1
        if isinstance(task, Progress):
            (optimizer or own).step(closure=None)  # Lightning counts a fit's steps by its optimiser's
            self.history.append(self._status(task.solution.candidate.order, task.log_likelihood, math.nan, 1.0))
            self._advance(None)
            return
        (optimizer or own).step(closure=lambda: task.objective(own.x, own.active))
        assert own.current is not None
        if own.steps < self._last_step and own.current.unbounded.any():
            self._last_step = min(self._last_step, own.steps + _STEPS_AFTER_UNBOUNDED)
        self.history.append(self._status(task.candidate.order, *self._measures(task, own.current)))
        if own.done or own.steps >= self._last_step:
            self._advance(Reached(own.x, own.converged, own.current))

    def model(self) -> HawkesExpBasis:
        """The best layer so far; before any trial has ended, the optimiser's present point."""
        solution = self._outcome.solution if self._outcome is not None else self._trials.leader
        if solution is None or (self._outcome is None and self._problem.settings.is_plain):
            solution = self._present()
        return as_layer(self._problem, solution)

    def result(self) -> FitResult:
        """The finished fit. Warns if it did not converge."""
        if self._outcome is None:
            raise InputError("The fit has not finished. Call step() until done, or take model() for the best so far.")
        solution, problem = self._outcome.solution, self._problem
        model = self.model()
        names, protocols = problem.train.type_names, problem.protocols
        unbounded = [names[u] for u in solution.unbounded.nonzero()[:, 0].tolist()]
        notes = [*self._notes, *self._outcome.notes, *remarks(problem, solution, model)]
        reason = stop_reason(solution, unbounded, problem.settings)
        if not (converged := solution.has_converged):
            notes.append(reason)
            warnings.warn(reason, FitWarning, stacklevel=3)
        floor = floor_share(problem, solution) if problem.settings.floor is None else None
        chosen = solution.candidate.described() | {"floor": floor, "skip_first": protocols.skip_first}
        chosen |= {} if protocols.tick is None else {"tick": protocols.tick}
        events = solution.candidate.description.recording.with_outages(problem.train)
        total = self.status.log_likelihood * problem.size
        if solution.candidate.relaxed and problem.settings.floor is not None and model.floor.any():
            # The relaxed likelihood with a floor has no maximum, so the floor was left out until now.
            with torch.no_grad():
                total = float(model.log_likelihood(events, relaxed=True, skip_first=protocols.skip_first))
        all_notes: Any = partial(_with_unweighed, notes, events, model, problem.settings)
        record = self.trials, self.history, all_notes, total, time.perf_counter() - self._began
        fitted = events, protocols.skip_first, solution.trainable(), problem.settings
        return FitResult(model, converged, unbounded, reason, chosen, *record, *fitted)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values: the trials so far, and where the present one has got to."""
        current = None if self._task is None else self._trials.unfinished
        if current is None and isinstance(self._task, Task) and not self._task.candidate.on_nodes:
            current = self._present()
        return {
            "version": _STATE_VERSION,
            "fingerprint": self._fingerprint,
            "stops": self._stops(),
            "journal": list(self._trials.journal),
            "current": to_plain(current, keep_tensors=True),
            "history": [asdict(status) for status in self.history],
            "seconds": time.perf_counter() - self._began,
        }

    @cached_property
    def _fingerprint(self) -> dict[str, Any]:
        return fingerprint(self._problem, *self._given)

    def _present(self) -> Solution:
        assert self._task is not None
        if isinstance(self._task, Progress):
            return self._task.solution
        return self._problem.solution(self._task.candidate, self.optimizer.x.clone())

    @torch.no_grad()
    def _advance(self, reached: Reached | None) -> None:
        """Hand the plan what the optimiser has reached, and set that to the next problem."""
        try:
            task = self._plan.send(reached)
        except StopIteration as finished:
            self._task, self._outcome = None, finished.value
            return
        self._task = task
        if isinstance(task, Task):
            task.begin(self.optimizer)
            self._last_step = task.max_steps
        else:
            self.optimizer.running = torch.zeros_like(self.optimizer.running)

    def _measures(self, task: Task, current: Evaluation) -> list[float]:
        """The log-likelihood per event, the largest decrement, and the smallest step size."""
        own, design = self.optimizer, task.objective.design
        loss = (current.value if current.penalty is None else current.value - current.penalty).sum()
        parts = design.log_exposure - loss, design.counts.sum(), own.gap.max(), own.step_size.where(own.active, 1).min()
        total, count, gap, size = torch.stack(parts).tolist()
        return [total / max(count, 1), math.sqrt(max(2 * gap, 0)), size]

    def _status(self, order: int, likelihood: float, decrement: float, step_size: float) -> Status:
        own, trials = self.optimizer, self._trials
        solver = "newton" if isinstance(own, Newton) and not own.handed_over else "lbfgs"
        if math.isnan(likelihood):  # no solver is at work: keep the last figure, or start from a Poisson process's
            rates = self._problem.mean_rates
            counts = self._problem.counts.double()
            likelihood = self.status.log_likelihood if self.history else float(counts @ rates.log() / counts.sum() - 1)
        decrement = self.status.decrement if math.isnan(decrement) and self.history else decrement
        where = trials.stage or "start", len(trials.finished), order, solver
        return Status(*where, likelihood, 0.0 if math.isnan(decrement) else decrement, step_size, trials.best_score)

    def _checked(self, state: dict[str, Any] | None) -> dict[str, Any]:
        if state is None:
            return {"version": _STATE_VERSION, "journal": [], "current": None, "history": [], "seconds": 0.0}
        if state["version"] > _STATE_VERSION:
            raise InputError("The checkpoint was written by a later release of memip-torch. Upgrade it.")
        if state["version"] < _STATE_VERSION:
            return state | {"journal": [], "current": None}
        if state["current"] is None and state["stops"] != self._stops() and state["journal"]:
            *earlier, last = state["journal"]  # the last problem is taken up again
            return state | {"journal": earlier, "current": last["solution"]}
        return state

    def _stops(self) -> list[float]:
        return [float(self._problem.settings.tolerance or 0), float(self._problem.settings.max_steps)]


def _with_unweighed(notes: list[str], events: Events, model: HawkesExpBasis, settings: Settings) -> list[str]:
    return notes + unweighed_rivals(events, model, settings)
