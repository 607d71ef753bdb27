"""The two simplest opponents: a Poisson process, and Exp, whose kernels are a single exponential."""

from __future__ import annotations

from typing import Any

from memip_torch.estimation.fit import fit
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.scales import Scales
from memip_torch.events import Events


def fit_poisson(events: Events, *, skip_first: bool | None = None, repeats: bool = True) -> FitResult:
    """A constant rate for each type. `skip_first` and `repeats` are as in `fit`."""
    fixed: dict[str, Any] = {"objective": "relaxed", "penalty": 0.0, "mask": False, "progress": False}
    return fit(events, rates=[Scales.of(events).slowest], skip_first=skip_first, repeats=repeats, **fixed)


def fit_exp(events: Events, validation: Events | None = None, *, tuned: bool = True, **settings: Any) -> FitResult:
    """Order 1, with signed weights and clipping at zero. `settings` are those of `fit`.

    `tuned` chooses the rate, a ridge, the objective and a floor as `fit` does. Otherwise it is the paper's
    baseline: the relaxed objective with no penalty, at `alpha` 1 unless that is given.
    """
    tuning = {"prior": "ridge", "link": "relu", "effort": 2.0, "cycles": False, "levels": False, "outages": False}
    defaults = tuning if tuned else {"alpha": 1.0, "objective": "relaxed", "penalty": 0.0}
    return fit(events, validation, **{"order": 1, **defaults, **settings})
