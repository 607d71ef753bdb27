"""The model that the fit arrived at, and how it converged."""

from __future__ import annotations

from typing import Any

from memip_torch._text import counted, number, short_duration
from memip_torch.analysis.edges.influence import rates_in_use
from memip_torch.analysis.metrics import Model
from memip_torch.estimation.result import FitResult
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.checks import plot_convergence
from memip_torch.report.parts import Part, Picture, Section, Table


def the_model(model: Model, result: FitResult | None) -> Section:
    if isinstance(model, HawkesExpBasis):
        chosen: dict[str, Any] = {"order": len(rates := rates_in_use(model)), "rates": rates}
        chosen["baseline_rates"] = model.baseline_rates[model.X[:, 0].any(0)].tolist()
        chosen |= {name: getattr(model, name) for name in ("link", "repeats", "origin", "period")}
    else:
        chosen = {"model": "MMEL", **model.settings}
    chosen |= result.chosen if result else {}
    unit = model.time_unit
    rows = [_setting(name, value, unit) for name, value in chosen.items() if value is not None]
    parts: list[Part] = [Table(["setting", "value"], rows, 2)]
    if result is None:
        return Section("The model", "", parts)
    state = "converged" if result.converged else "did not converge"
    steps = counted(len(result.history), "step")
    parts.insert(0, f"The fit {state}, after {steps} in {number(result.seconds)} s. {result.stop_reason}")
    parts.insert(1, _how_it_was_chosen(result))
    if len(result.trials) > 1:
        tried = []
        for trial in result.trials:
            settings = (" ".join(_setting(*pair, unit)) for pair in trial.settings.items() if pair[1] is not None)
            outcome = ["" if trial.score is None else f"{trial.score:.4f}", "yes" * trial.kept]
            tried.append([trial.stage, "; ".join(settings), *outcome, _value(trial.converged), str(trial.steps)])
        header = ["stage", "settings", "score", "kept", "converged", "steps"]
        parts.append(Table(header, tried, 2, f"The {len(tried):,} stages of the fit"))
        parts.append(
            "A score is the log-likelihood per event on held-out events or, without any, Akaike's estimate of it. A "
            "stage is kept if it wins on held-out events or, without any, on the evidence."
        )
    if result.history:
        parts.append(Picture("convergence", plot_convergence(result)))
    return Section("The model", "", parts)


def _how_it_was_chosen(result: FitResult) -> str:
    """What the stages that were run did, in the order in which they come."""
    stages = {trial.stage for trial in result.trials}
    if result._solution.learning is None:
        if stages <= {"path", "warm start", "final"}:
            return "The fit chose nothing: it maximised the likelihood at the rates and the penalty that were given."
        return "Several models were fitted, and the one that best predicted held-out events was kept."
    steps = [
        "Lags at which events bunch too sharply for exponentials got delays." * (result.model.delays is not None),
        "The types are many, so each kept only its likeliest sources." * bool(result.chosen.get("screened")),
        "One wide model was fitted, and its prior was learned by maximising the evidence. That shrinks what the data "
        "don't support towards zero.",
        "Long silences were tried as outages." * ("outages" in stages),
        "Fewer rates were then placed where that model is strongest." * ("narrow" in stages),
        "A last solve left out the unsupported parts, with the prior held fixed." * ("final" in stages),
    ]
    return " ".join(filter(None, steps))


def _setting(name: str, value: Any, time_unit: str | None) -> list[str]:
    """Its name and its value. Rates are given as time scales, and times in the units that people use."""
    if name.endswith("rates"):
        scales = [short_duration(1 / rate, time_unit) if rate else "constant" for rate in value]
        return [name.replace("_", " ").replace("rates", "time scales"), _value(scales)]
    if name in ("period", "support", "tick"):
        return [name, short_duration(value, time_unit)]
    return [name, _value(value) + " of the mean rate" * (name == "floor")]


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_value, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)
