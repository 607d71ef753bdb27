"""The record of a search. Replaying it is how an interrupted fit resumes."""

from __future__ import annotations

import math
import time
from dataclasses import asdict, dataclass
from typing import Any

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.costs import trial_cost
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.solving import Steps, solve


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
        """Solve without scoring. The solution inherits the floor of the one `near` it."""
        solution = yield from self._run(problem, candidate, near, stage, rough, -float("inf") if scored else None)
        assert solution is not None
        return solution

    def start(
        self, problem: Problem, candidate: Candidate, stage: str, near: Solution | None = None
    ) -> Steps[Solution]:
        """Solve roughly, and score."""
        solution = yield from self._run(problem, candidate, near, stage, True, -float("inf"))
        assert solution is not None
        return solution

    def challenge(
        self, problem: Problem, best: Solution, candidate: Candidate, stage: str, margin: float, warm: bool = True
    ) -> Steps[Solution]:
        """The candidate's solution if it scores `margin` nats more than `best`; else `best`."""
        if candidate.prior is None and (len(problem.train), candidate.key) in self._tried:
            return best
        return (
            yield from self._run(problem, candidate, best if warm else None, stage, True, best.score + margin)
        ) or best

    def _run(
        self, problem: Problem, candidate: Candidate, near: Solution | None, stage: str, rough: bool, bar: float | None
    ) -> Steps[Solution | None]:
        self.stage, index, settings = stage, len(self.journal), candidate.described()
        entry = self._saved[index] if index < len(self._saved) else None
        # A later release may search differently, and then goes on from where the two searches part.
        if entry is None or (entry["trial"]["stage"], entry["trial"]["settings"]) != (stage, settings):
            self._saved, began, steps = [], time.perf_counter(), self.steps
            solution = yield from solve(problem, candidate, near, rough)
            self.work += trial_cost(problem, candidate)
            score, floor = (None, near.floor if near else 0.0) if bar is None else problem.score(solution)
            kept = bar is None or score is None or score > bar or bar == -float("inf")
            per_event = None if score is None else score / max(problem.validation_size, 1)
            converged, seconds = bool(solution.converged.all()), time.perf_counter() - began
            trial = Trial(stage, settings, per_event, kept, converged, self.steps - steps, seconds)
            entry = {
                "trial": asdict(trial),
                "events": len(problem.train),
                "score": score,
                "floor": floor,
                "work": self.work,
            }
            if kept:
                entry |= {"x": solution.x, "converged": solution.converged, "unbounded": solution.unbounded}
                entry |= {"prior": None if rough else solution.candidate.saved_prior()}
            candidate = solution.candidate
        else:
            self.steps, self.work = self.steps + entry["trial"]["steps"], entry["work"]
        self.journal.append(entry)
        self._tried.add((len(problem.train), candidate.key))
        self.finished.append(Trial(**entry["trial"]))
        if "x" not in entry:
            return None
        coordinates = problem.coordinates(candidate)
        x, converged_, unbounded = (entry[name].to(problem.train.device) for name in ("x", "converged", "unbounded"))
        score = -float("inf") if entry["score"] is None else entry["score"]
        solution = Solution(
            candidate.with_saved_prior(entry["prior"], coordinates),
            coordinates,
            x,
            converged_,
            unbounded,
            score,
            entry["floor"],
        )
        if math.isfinite(score) and (
            self.leader is None or self.leader[0] is not problem or score > self.leader[1].score
        ):
            self.leader = problem, solution
        return solution
