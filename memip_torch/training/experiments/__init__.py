"""The experiments of the paper's section 5. Each writes its table or figure, and resumes when run again."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from memip_torch.errors import InputError
from memip_torch.model.storage import write_atomically
from memip_torch.training.experiments.output import (
    Output,
    figure1,
    memetracker_sensitivity,
    sensitivity,
    table1,
    table2,
)
from memip_torch.training.experiments.plan import Plan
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
    _write(_EXPERIMENTS[plan.name](plan), plan, Path(output_dir))


def _write(output: Output, plan: Plan, folder: Path) -> None:
    text = "\n\n".join(output.paragraphs) + "\n"
    record = {"settings": plan.given, "results": output.results}
    files = {"md": text.encode(), "json": json.dumps(record, indent=1).encode()}
    if output.figure is not None:
        output.figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
        files["png"] = picture.getvalue()
    print(f"\n{text}")
    for suffix, content in files.items():
        write_atomically(folder / f"{plan.name}.{suffix}", content)
    print(f"Wrote {', '.join(f'{plan.name}.{suffix}' for suffix in files)} in {folder}")
