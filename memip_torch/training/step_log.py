"""What the Lightning module logs after each step."""

from __future__ import annotations

import math

from memip_torch.estimation.estimator import Estimator

VALIDATION, BEST_VALIDATION = "val/log_likelihood", "val/best_log_likelihood"


class StepLog:
    """Follows an estimator, which may have been resumed, and tells which of its figures are new."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._trials_seen = estimator, len(estimator.trials)
        self._last_validation = estimator.history[-1].validation if estimator.history else None
        self.scores: dict[str, float] = {}  # the latest validation score, and the best
        for score in [*(trial.score for trial in estimator.trials), *(s.validation for s in estimator.history)]:
            self._note(score)

    def after_step(self) -> dict[str, float]:
        """The step's figures. Those of validation are among them only if the step brought a new score."""
        status, trials = self._estimator.status, self._estimator.trials
        values = {
            "train/log_likelihood": status.log_likelihood,
            "train/decrement": status.decrement,
            "train/step_size": status.step_size,
            "train/order": status.order,
            "train/trial": status.trial,
        }
        finished = [trial.score for trial in trials[self._trials_seen :] if trial.score is not None]
        repeated = status.validation in (self._last_validation, self.scores.get(VALIDATION))
        self._trials_seen, self._last_validation = len(trials), status.validation
        if self._note(finished[-1] if finished else None if repeated else status.validation):
            values |= self.scores
        return {name: value for name, value in values.items() if value is not None and math.isfinite(value)}

    def _note(self, score: float | None) -> bool:
        if score is None or not math.isfinite(score):
            return False
        self.scores = {VALIDATION: score, BEST_VALIDATION: max(score, self.scores.get(BEST_VALIDATION, score))}
        return True
