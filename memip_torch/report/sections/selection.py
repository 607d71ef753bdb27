"""The model that the fit arrived at, and how it converged."""

from __future__ import annotations

from typing import Any

from memip_torch.analysis._text import counted, label, number, per_unit
from memip_torch.analysis.edges.influence import rates_in_use
from memip_torch.analysis.metrics import Model
from memip_torch.estimation.result import FitResult
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report import plots
from memip_torch.report.parts import Part, Picture, Section, Table


def the_model(model: Model, result: FitResult | None) -> Section:
    if isinstance(model, HawkesExpBasis):
        chosen: dict[str, Any] = {"order": len(rates := rates_in_use(model)), "rates": rates}
        chosen["baseline_rates"] = model.baseline_rates[model.X[:, 0].any(0)].tolist()
        chosen |= {name: getattr(model, name) for name in ("link", "repeats", "origin", "period")}
    else:
        chosen = {"model": "MMEL", **model.settings}
    chosen |= result.chosen if result else {}
    units = dict.fromkeys(("rates", "baseline_rates"), f" ({per_unit(model.time_unit)})")
    units |= dict.fromkeys(("period", "origin", "support"), f" ({label(model.time_unit or 'time units')})")
    units["floor"] = " (share of the mean rate)"
    rows = [[name + units.get(name, ""), _setting(value)] for name, value in chosen.items() if value is not None]
    parts: list[Part] = [Table(["setting", "value"], rows, 2)]
    if result is None:
        return Section("The model", "", parts)
    state, steps = "converged" if result.converged else "did not converge", counted(len(result.history), "step")
    parts.insert(0, f"The fit {state}, after {steps} in {number(result.seconds)} s. {result.stop_reason}")
    if len(result.trials) > 1:
        tried = []
        for trial in result.trials:
            settings = (f"{name} {_setting(value)}" for name, value in trial.settings.items() if value is not None)
            outcome = ["" if trial.score is None else f"{trial.score:.4f}", "yes" * trial.kept]
            tried.append([trial.stage, "; ".join(settings), *outcome, _setting(trial.converged), str(trial.steps)])
        header = ["stage", f"settings (rates {per_unit(model.time_unit)})", "score", "kept"]
        parts.append(Table([*header, "converged", "steps"], tried, 2, f"The {len(tried):,} stages of the fit"))
        text = "A score is the log-likelihood per event on validation events or, without any, Akaike's estimate of it."
        if chosen.get("prior") == "learned":
            text = (
                "The fit starts from one wide model, learns its prior by maximising the evidence, and drops what the "
                f"data don't support. {text}"
            )
        parts.append(text)
    if result.history:
        parts.append(Picture("convergence", plots.plot_convergence(result)))
    return Section("The model", "", parts)


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)
