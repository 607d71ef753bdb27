"""The record of the fits that were tried. Replaying it is how an interrupted fit resumes."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.solving import Steps
from memip_torch.model.plain import from_plain, to_plain

Work = Callable[[Solution | None], Steps[Solution]]  # from where an interrupted run of it had got to, if anywhere


@dataclass(frozen=True)
class Trial:
    """One set of settings that was fitted."""

    stage: str
    settings: dict[str, Any]
    score: float | None  # per event: the validation log-likelihood or, without such events, Akaike's estimate of it
    kept: bool  # whether it beat the fit that it was compared with
    converged: bool
    steps: int
    seconds: float


class Trials:
    def __init__(self, saved: list[dict[str, Any]], interrupted: Solution | None, device: torch.device) -> None:
        self.finished: list[Trial] = []
        self.journal: list[dict[str, Any]] = []  # tensors and plain values
        self.stage, self.steps = "", 0
        self.leader: Solution | None = None  # the fit to fall back on if the run ends here
        self.unfinished: Solution | None = None  # where the present trial can be taken up again
        self.best_score: float | None = None  # the leader's, per event
        self._saved, self._interrupted, self._device = saved, interrupted, device

    def run(self, problem: Problem, stage: str, work: Work) -> Steps[Solution]:
        """Do one trial, or replay it."""
        solution = yield from self.challenge(problem, stage, work, lambda _: True)
        assert solution is not None
        return solution

    def challenge(
        self, problem: Problem, stage: str, work: Work, wins: Callable[[Solution], bool]
    ) -> Steps[Solution | None]:
        """The same for a trial that is kept only if it `wins`."""
        self.stage = stage
        index = len(self.journal)
        # The events and the settings are the same, so the stages are. A later release goes on from where they part.
        if index < len(self._saved) and (entry := self._saved[index])["trial"]["stage"] == stage:
            self.steps += entry["trial"]["steps"]
            solution = from_plain(entry["solution"], self._device)
        else:
            began = time.perf_counter()
            steps, interrupted = self.steps, self._interrupted
            self._saved, self._interrupted = [], None
            found = yield from work(interrupted)
            solution = found if wins(found) else None
            self.unfinished = None
            seconds = time.perf_counter() - began
            outcome = solution is not None, bool(found.converged.all()), self.steps - steps, seconds
            trial = Trial(stage, found.candidate.described(), score_per_event(problem, found), *outcome)
            entry = {"trial": asdict(trial), "solution": to_plain(solution, keep_tensors=True)}
        self.journal.append(entry)
        self.finished.append(Trial(**entry["trial"]))
        if solution is not None:
            self.lead(problem, solution)
        return solution

    def keep(self, problem: Problem, solution: Solution) -> None:
        """Note where the present trial can be taken up again. The first trial's is also the fit to fall back on."""
        self.unfinished = solution
        if not self.journal:
            self.lead(problem, solution)

    def lead(self, problem: Problem, solution: Solution) -> None:
        """Make this the fit to fall back on."""
        self.leader = solution
        if (score := score_per_event(problem, solution)) is not None:
            self.best_score = score


def score_per_event(problem: Problem, solution: Solution) -> float | None:
    if problem.validation is not None and math.isfinite(solution.score):
        return solution.score / max(problem.validation_size, 1)
    if problem.validation is None and solution.learning is not None and math.isfinite(solution.learning.predicted):
        return solution.learning.predicted / problem.size
    return None
