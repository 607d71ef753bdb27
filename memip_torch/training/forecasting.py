"""The `forecast` options: continue one sequence of the data, and write the expected counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from memip_torch.analysis.forecasting import forecast
from memip_torch.analysis.kernel_integrals import _spreadsheet_text
from memip_torch.errors import InputError
from memip_torch.model.basis import check_count
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.storage import write_atomically
from memip_torch.training.data import Data
from memip_torch.training.options import checked, duration


@dataclass(frozen=True)
class _Options:
    horizon: Any
    sequence: str | None
    samples: int
    level: float


def prepare_forecast(
    config: dict[str, Any], data: Data, saved: HawkesExpBasis | None
) -> Callable[[HawkesExpBasis, Path], str] | None:
    """Check the options before any fit. What is returned writes a model's forecast to a path, and gives it as text."""
    options = _Options(**checked(_Options, config["forecast"], "forecast"))
    if options.horizon is None:
        return None
    if config["model"]["name"] == "mmel":
        raise InputError("MMEL makes no forecasts. Leave out forecast.horizon, or use another model.")
    history = next(events for events in (data.whole, data.test, data.train) if events is not None)
    horizon = duration(options.horizon, (saved and saved.time_unit) or history.time_unit, "forecast.horizon")
    check_count(options.samples, "forecast.samples")
    if not 0 < options.level < 1:
        raise InputError(f"forecast.level must be between 0 and 1, such as 0.95; got {options.level:g}.")
    names = history.sequence_names or [str(s) for s in range(history.num_sequences)]
    if options.sequence is not None and options.sequence not in names:
        shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
        raise InputError(f"There is no sequence {options.sequence!r} to forecast. Choose among {shown}")
    index = int(history.end.argmax()) if options.sequence is None else names.index(options.sequence)

    def write(model: HawkesExpBasis, path: Path) -> str:
        ahead = forecast(
            model,
            history,
            horizon,
            sequence=index,
            num_samples=options.samples,
            level=options.level,
            seed=config["seed"],
        )
        columns = (ahead.expected, ahead.lower, ahead.upper, ahead.next_type)
        text = "type,expected,lower,upper,probability_next\n"
        for name, *numbers in zip(ahead.type_names, *(column.tolist() for column in columns), strict=True):
            text += ",".join([_spreadsheet_text(name), *(f"{number:.10g}" for number in numbers)]) + "\n"
        write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"))
        which = f"\nThis continues sequence {names[index]}; forecast.sequence picks another." if len(names) > 1 else ""
        return f"{ahead}{which}"

    return write
