"""The experiments of the paper's section 5. Each writes its table or figure, and resumes when run again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from memip_torch.errors import InputError
from memip_torch.training.experiments.output import Output, write
from memip_torch.training.experiments.plan import Plan
from memip_torch.training.experiments.sensitivity import memetracker_sensitivity, sensitivity
from memip_torch.training.experiments.tables import table1, table2
from memip_torch.training.experiments.toy import figure1
from memip_torch.training.options import suggestion

__all__ = ["run_experiment"]

_EXPERIMENTS: dict[str, Callable[[Plan], Output]] = {
    experiment.__name__: experiment for experiment in (figure1, table1, table2, sensitivity, memetracker_sensitivity)
}


def run_experiment(config: Mapping[str, Any], output_dir: Path) -> None:
    """Run the experiment that the `experiment` node describes, and write `NAME.md`, `NAME.json` and any `NAME.png`."""
    plan = Plan.of(config)
    if plan.name not in _EXPERIMENTS:
        raise InputError(f"There is no experiment {plan.name}. {suggestion(plan.name, _EXPERIMENTS)}")
    print(f"Finished fits are kept in {plan.cache} and reused. Delete them there to fit again.", flush=True)
    write(_EXPERIMENTS[plan.name](plan), plan, Path(output_dir))
