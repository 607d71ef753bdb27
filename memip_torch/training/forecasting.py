"""The `forecast` options: continue one sequence of the data, and write the expected counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from memip_torch._checks import check_count, check_share
from memip_torch.analysis.forecasts.forecasting import Forecast, forecast, sequence_index
from memip_torch.analysis.spreadsheets import text_cell, write_csv
from memip_torch.errors import InputError
from memip_torch.model.layer import HawkesExpBasis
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
) -> Callable[[HawkesExpBasis, Path], Forecast] | None:
    """Check the options before any fit. What is returned writes a model's forecast to a path, and returns it."""
    options = _Options(**checked(_Options, config["forecast"], "forecast"))
    if options.horizon is None:
        return None
    if config["model"]["name"] == "mmel":
        raise InputError("MMEL makes no forecasts. Leave out forecast.horizon, or use another model.")
    history = next(events for events in (data.whole, data.test, data.train) if events is not None)
    horizon = duration(options.horizon, (saved and saved.time_unit) or history.time_unit, "forecast.horizon")
    check_count(options.samples, "forecast.samples")
    check_share(options.level, "forecast.level")
    index = int(history.end.argmax()) if options.sequence is None else sequence_index(history, options.sequence)

    def write(model: HawkesExpBasis, path: Path) -> Forecast:
        ahead = forecast(
            model,
            history,
            horizon,
            sequence=index,
            num_samples=options.samples,
            level=options.level,
            seed=config["seed"],
        )
        figures = {"expected": ahead.expected, "lower": ahead.lower, "upper": ahead.upper}
        figures["probability_next"] = ahead.next_type
        figures["median"] = ahead.median
        columns = {title: [f"{x:.10g}" for x in column.tolist()] for title, column in figures.items()}
        write_csv(path, {"type": [text_cell(kind) for kind in ahead.type_names], **columns})
        return ahead

    return write
