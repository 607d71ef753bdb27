"""The record of a search. Replaying it is how an interrupted fit resumes."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.costs import trial_cost
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scoring import has_few_types, is_close, lead, validation_score
from memip_torch.estimation.solving import Steps, solve

Judge = Callable[[Solution], bool]

_TENSORS = ("x", "converged", "unbounded")


@dataclass(frozen=True)
class Trial:
    """One set of settings that was fitted."""

    stage: str
    settings: dict[str, Any]
    score: float | None  # the validation log-likelihood per event; None for a fit that was not compared
    kept: bool  # whether it beat the fit that it was compared with
    converged: bool
    steps: int
    seconds: float


class Trials:
    def __init__(self, saved: list[dict[str, Any]]) -> None:
        self.finished: list[Trial] = []
        self.journal: list[dict[str, Any]] = []  # tensors and plain values
        self.stage, self.steps, self.work = "", 0, 0.0
        self.leader: tuple[Problem, Solution] | None = None  # the fit to fall back on if the run ends here
        self._saved = saved
        self._tried: set[tuple[int, str]] = set()

    @property
    def best_score(self) -> float | None:
        """The leader's validation log-likelihood per event."""
        return None if self.leader is None else self.leader[1].score / max(self.leader[0].validation_size, 1)

    def fit(
        self,
        problem: Problem,
        candidate: Candidate,
        near: Solution | None,
        stage: str,
        rough: bool = False,
        scored: bool = False,
    ) -> Steps[Solution]:
        """Solve. Unless it is `scored`, the solution inherits the floor of the one `near` it."""
        solution = yield from self._run(problem, candidate, near, stage, rough, (lambda _: True) if scored else None)
        assert solution is not None
        return solution

    def start(
        self, problem: Problem, candidate: Candidate, stage: str, near: Solution | None = None
    ) -> Steps[Solution]:
        """Solve roughly, and score."""
        return self.fit(problem, candidate, near, stage, rough=True, scored=True)

    def challenge(
        self, problem: Problem, best: Solution, candidate: Candidate, stage: str, margin: float, warm: bool = True
    ) -> Steps[Solution]:
        """The candidate's solution if it leads `best` by `margin` nats; else `best`."""

        def wins(solution: Solution) -> bool:
            # A relaxed fit that was stopped early may score well on its way to an absurd optimum.
            running_away = candidate.kind == "relaxed" and best.converged.all() and not solution.converged.all()
            if running_away and problem.settings.penalty is None:
                return False
            self.work += trial_cost(problem, candidate) * is_close(problem, solution.score - best.score)
            return margin == -math.inf or lead(problem, solution, best) > margin

        if candidate.prior is None and (len(problem.train), candidate.key) in self._tried:
            return best
        return (yield from self._run(problem, candidate, best if warm else None, stage, True, wins)) or best

    def _run(
        self, problem: Problem, candidate: Candidate, near: Solution | None, stage: str, rough: bool, keep: Judge | None
    ) -> Steps[Solution | None]:
        """The solution, unless it is not to be kept. Without `keep` it is not scored."""
        self.stage, index = stage, len(self.journal)
        entry = self._saved[index] if index < len(self._saved) else None
        # A later release may search differently, and then goes on from where the two searches part.
        if entry is None or (entry["trial"]["stage"], entry["trial"]["settings"]) != (stage, candidate.described()):
            self._saved = []
            entry, solution = yield from self._solve(problem, candidate, near, rough, keep)
        else:
            self.steps, self.work = self.steps + entry["trial"]["steps"], entry["work"]
            solution = _replayed(problem, candidate, entry)
        self.journal.append(entry)
        self._tried.add((len(problem.train), candidate.key))
        self.finished.append(Trial(**entry["trial"]))
        if solution is not None and math.isfinite(solution.score):
            leads = self.leader is None or self.leader[0] is not problem or solution.score > self.leader[1].score
            self.leader = (problem, solution) if leads else self.leader
        return solution

    def _solve(
        self, problem: Problem, candidate: Candidate, near: Solution | None, rough: bool, keep: Judge | None
    ) -> Steps[tuple[dict[str, Any], Solution | None]]:
        """The journal's entry, and the solution if it is kept."""
        began, steps = time.perf_counter(), self.steps
        solution = yield from solve(problem, candidate, near, rough)
        self.work += trial_cost(problem, candidate)
        score, floor = (-math.inf, near.floor if near else 0.0) if keep is None else validation_score(problem, solution)
        # A rough Gamma prior is of no more use, unless it is to settle close calls, and it is as large as the model.
        if candidate.pooling is not None and rough and not has_few_types(problem):
            solution = replace(solution, candidate=replace(candidate, prior=None))
        solution = replace(solution, score=score, floor=floor)
        kept, converged = keep is None or keep(solution), bool(solution.converged.all())
        per_event = None if keep is None else score / max(problem.validation_size, 1)
        seconds = time.perf_counter() - began
        trial = Trial(self.stage, candidate.described(), per_event, kept, converged, self.steps - steps, seconds)
        entry = {"trial": asdict(trial), "score": score, "floor": floor, "work": self.work}
        if kept:
            entry |= {name: getattr(solution, name) for name in _TENSORS} | {"prior": solution.candidate.saved_prior()}
        return entry, solution if kept else None


def _replayed(problem: Problem, candidate: Candidate, entry: dict[str, Any]) -> Solution | None:
    if "x" not in entry:
        return None
    coordinates = problem.coordinates(candidate)
    tensors = {name: entry[name].to(problem.train.device) for name in _TENSORS}
    candidate = candidate.with_saved_prior(entry["prior"], coordinates)
    return Solution(candidate, coordinates, **tensors, score=entry["score"], floor=entry["floor"])
