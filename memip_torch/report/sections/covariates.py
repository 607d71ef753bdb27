"""What the covariates do: each one's effect with its interval, and its filter in time."""

from __future__ import annotations

import math

from memip_torch._text import duration, label, listed, number, per_unit, probability
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model
from memip_torch.events import Events
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.covariates import plot_covariates, strongest_responses
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_PASSING = 2.0  # times the lasting effect: a higher peak is the main answer


def what_covariates_do(model: Model, events: Events, sure: Uncertainty | None) -> Section | None:
    if not isinstance(model, HawkesExpBasis):
        return None
    description, weights = model.parts()
    if (feature := description.find(Covariates)) is None:
        return None
    scaled = weights[description.features.index(feature)][..., 0].cpu()  # per standard deviation
    effect = scaled / feature.spreads.cpu()
    tests = None if sure is None else sure.covariates
    order = scaled.abs().flatten().argsort(descending=True, stable=True)[: 2 * ROWS].tolist()
    pairs = [divmod(place, len(feature.names)) for place in order]
    rows = []
    for u, c in pairs:
        rows.append([label(feature.names[c]), label(model.type_names[u]), number(float(effect[u, c]))])
        if tests is not None:
            lower, upper, p = (float(x[u, c]) for x in (tests.lower, tests.upper, tests.p_values))
            rows[-1] += ["none", ""] if math.isnan(p) else [f"{number(lower)} to {number(upper)}", probability(p)]
    unit = f"rate before the link, {per_unit(model.time_unit)}" if description.link.is_additive else "log-rate"
    header = ["covariate", "target", f"effect ({unit})"]
    header += [f"{100 * sure.level:g}% interval", "p"] if sure is not None and tests is not None else []
    (u, c), first = pairs[0], rows[0]
    interval = f" ({header[3]}: {first[3]})" if len(first) > 3 and first[4] else ""
    rate = "rate" if description.link.is_additive else "log-rate"
    answer = (
        f"In the long run, a unit more of {listed([feature.names[c]])} changes the "
        f"{rate} of {listed([model.type_names[u]])} by {first[2]}"
        f"{interval}."
    )
    parts: list[Part] = [Table(header, rows, 2)]
    parts.append(
        "The table's effect and test are those of a value that has held for long, before any knock-on through the "
        "kernels. A target that responds only to changes has none."
    )
    if description.find(CovariateDelays) is not None:
        caption = "The filter weighs the covariate's past. Any part that acts at once is the start of the right curve."
        caption += " Detail that is quicker than a smooth covariate's own changes is averaged out."
        answer = _passing_effect(model, events, rate) + answer
        parts.append(Picture("covariates", plot_covariates(model, events), caption))
    return Section("What do the covariates do?", answer, parts)


def _passing_effect(model: HawkesExpBasis, events: Events, rate: str) -> str:
    """Words for the strongest response, if its peak is more than the lasting effect shows."""
    response = strongest_responses(model, events)[0]
    peak = int(response.step.abs().argmax())
    if response.step[peak].abs() <= _PASSING * response.step[-1].abs():
        return ""
    return (
        f"A rise of one unit in {listed([response.covariate])} changes the {rate} of {listed([response.target])} by "
        f"{number(float(response.step[peak]))} after {duration(float(response.lags[peak]), model.time_unit)}, "
        "and then the effect fades. "
    )
