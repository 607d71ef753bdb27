"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.rivals.unweighed import unweighed_rivals
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.trials import Trial
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis


@dataclass(frozen=True)
class Status:
    """Where a fit stands after one step of its optimiser."""

    stage: str
    trial: int
    order: int
    solver: str  # "newton" or "lbfgs"
    log_likelihood: float  # per training event, of the objective being maximised, without its prior
    decrement: float  # the largest Newton decrement among the targets; L-BFGS estimates it
    step_size: float  # the smallest among the targets still moving
    validation: float | None  # the present best fit's score, as in `Trial`


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    model: HawkesExpBasis
    converged: bool  # whether the final problem was solved to the tolerance, for every target
    unbounded: list[str]  # the targets for which the objective was proved to have no maximum
    stop_reason: str
    chosen: dict[str, Any]  # the final settings
    trials: list[Trial]
    history: list[Status]
    _notes: list[str]
    log_likelihood: float  # the training total, of the objective that was maximised, without its prior
    seconds: float
    events: Events  # that the model was fitted on
    skip_first: bool
    _solution: Solution  # with the description that was fitted, for `uncertainty`
    _settings: Settings

    @cached_property
    def notes(self) -> list[str]:
        """What a user should know of the fit. The checks behind a plain model's warnings run on first use."""
        return [*self._notes, *unweighed_rivals(self.events, self.model, self._settings)]

    def __repr__(self) -> str:
        chosen, state = self.chosen, "converged" if self.converged else "NOT converged"
        return (
            f"FitResult({state}, order {chosen['order']}, {chosen['objective']} objective, {chosen['link']} link, "
            f"prior: {chosen['prior']}, {len(self.trials)} trials in {self.seconds:.1f} s)"
        )
