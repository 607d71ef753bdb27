"""What a fit returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from memip_torch.estimation.candidate import Solution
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
    notes: list[str]  # what a user should know of the fit
    log_likelihood: float  # the training total, of the objective that was maximised, without its prior
    seconds: float
    events: Events  # that the model was fitted on
    skip_first: bool
    _solution: Solution  # with the description that was fitted, for `uncertainty`
    _settings: Settings

    def __repr__(self) -> str:
        chosen, state = self.chosen, "converged" if self.converged else "NOT converged"
        return (
            f"FitResult({state}, order {chosen['order']}, {chosen['objective']} objective, {chosen['link']} link, "
            f"prior: {chosen['prior']}, {len(self.trials)} trials in {self.seconds:.1f} s)"
        )


class _OnFirstUse:
    """Lets `notes` be given as a function, since a plain model's warnings take longer than its fit."""

    def __set__(self, result: FitResult, notes: list[str] | Callable[[], list[str]]) -> None:
        vars(result)["notes"] = notes

    def __get__(self, result: FitResult | None, _: type) -> Any:
        if result is None:
            return self
        if callable(vars(result)["notes"]):
            vars(result)["notes"] = vars(result)["notes"]()
        return vars(result)["notes"]


FitResult.notes = _OnFirstUse()  # type: ignore[assignment]
