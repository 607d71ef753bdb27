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
    """What `fit` returns. Pass it to `uncertainty` for intervals and tests.

    Attributes:
        model: the fitted layer.
        converged: whether the weights of every target and any learned prior both settled.
        unbounded: the targets for which the objective was proved to have no maximum.
        stop_reason: why the fit stopped and, if it did not converge, what to do.
        chosen: the final settings. "features" names any parts beside baselines and kernels, and "tick" the step of a
            coarse clock. "screened" says that each target kept a few sources, and "integral" that it was on nodes.
        trials: each model that was fitted, with its score per event: on the validation events, or else Akaike's.
        history: a `Status` for each step of the optimiser.
        notes: what you should know of the data and the fit, with the options that override it.
        log_likelihood: the training total of the objective that was maximised, without its prior.
        seconds: that the fit took.
        events: that the model was fitted on, with repeated rows merged and outages as gaps.
        skip_first: whether each sequence's first event was history only. Score with the same.
    """

    model: HawkesExpBasis
    converged: bool
    unbounded: list[str]
    stop_reason: str
    chosen: dict[str, Any]
    trials: list[Trial]
    history: list[Status]
    notes: list[str]
    log_likelihood: float
    seconds: float
    events: Events
    skip_first: bool
    _solution: Solution  # with the description that was fitted, for `uncertainty`
    _settings: Settings

    def __repr__(self) -> str:
        chosen = self.chosen
        state = "converged" if self.converged else "NOT converged"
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
