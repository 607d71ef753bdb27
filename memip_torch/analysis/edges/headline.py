"""What drives what, in a few plain sentences: the first lines of the summary and of the report."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from memip_torch._text import counted, duration, first_pairs, listed, listed_pairs, number, percent
from memip_torch.analysis.edges.verdicts import IF_STEADY, Verdict, has_two_readings, is_claimed, verdicts

if TYPE_CHECKING:
    from memip_torch.analysis.causes.attribution import Attribution
    from memip_torch.analysis.edges.influence import Influence
    from memip_torch.analysis.inference.uncertainty import Uncertainty

_LEAST_HEADLINE = 0.01  # of the largest effect: one of the other sign that is smaller is no headline
_SHARED_CAUSE = "A cause that is not in the data, and comes and goes, would look like excitation too."


def headline(table: Influence, sure: Uncertainty | None) -> str:
    """It says "No influence" only if every edge was tested, and none stands in either reading."""
    found = verdicts(table, sure)
    sentences = [
        _significant(table, sure, found == Verdict.SIGNIFICANT),
        _next_step(table, found == Verdict.NEXT_STEP),
        _undecided(table, found == Verdict.UNDECIDED),
        _SHARED_CAUSE if ((found == Verdict.SIGNIFICANT) & (_values(table) > 0)).any() else "",
        "" if is_claimed(found).any() else _unclaimed(table, sure, found),
        _doubled(table, found == Verdict.DOUBLED),
        _tied(table),
    ]
    return " ".join(filter(None, sentences))


def outside_share(causes: Attribution, table: Influence, sure: Uncertainty | None) -> str:
    """How much is background, with as much doubt as the edges have."""
    found = verdicts(table, sure)
    share = float(causes.background.mean())
    text = f"Of {counted(len(causes.background), 'event')}, {percent(share)} came from outside"
    if (found == Verdict.UNDECIDED).any():
        return f"{text}, {IF_STEADY}."
    if sure is not None and not is_claimed(found).any():
        return f"{text}, as fitted. No edge is established, so all of them may have come from outside."
    if has_two_readings(sure):
        return f"{text}, if the outside rate was steady; more, if it drifted."
    return f"{text}, and the model credits the rest to earlier events." if share < 1 else f"{text}."


def tied_pairs(table: Influence) -> list[tuple[int, int]]:
    """Each pair of tied types once, the most often tied first. The first type has the larger share of such events."""
    if table.ties is None:
        return []
    ties = table.ties
    leads = (ties > ties.T) | ((ties == ties.T) & (ties > 0)).triu()
    order = ties[leads].argsort(descending=True, stable=True)
    return [(one, other) for one, other in leads.nonzero()[order].tolist()]


def _values(table: Influence) -> Tensor:
    return table.net if table.effect is None else table.effect


def _significant(table: Influence, sure: Uncertainty | None, edges: Tensor) -> str:
    if sure is None or not edges.any():
        return ""
    if not (table.sizes * edges).any():
        return "The tests find influence, but the fit set those kernels to zero, so its size is not known."
    # A kernel that excites early and inhibits late can be significant while the sign of its sum is in doubt.
    lower, upper = table.effect_bounds(sure)
    is_unclear = table.is_mixed & (lower < 0) & (upper > 0)
    if not (clauses := _strongest(table, edges & ~is_unclear, sure)):
        return "There is influence, but whether it adds or prevents events on balance is unclear: see it by lag."
    return _introduced(table, "significant", clauses)


def _undecided(table: Influence, edges: Tensor) -> str:
    if not (count := int(edges.sum())):
        return ""
    clause = [*_strongest(table, edges), "There is influence"][0]
    others = f" The same holds for {counted(count - 1, 'more edge')}." * (count > 1)
    return f"{'Undecided: ' * (len(edges) > 1)}{clause}, {IF_STEADY}.{others}"


def _next_step(table: Influence, edges: Tensor) -> str:
    if table.ties is None or not edges.any():
        return ""
    target, source = divmod(int(table.in_all(_values(table) * edges).argmax()), len(edges))
    together = [source, *((table.ties[source] > 0) & edges[target]).nonzero()[:, 0].tolist()]
    sources = " or ".join(listed([table.type_names[v]]) for v in together)
    count = number(float(_values(table)[target, together].sum()))
    return (
        "Some steps come in a fixed order, so no test can tell them from the baseline: "
        f"{sources} is followed by {count} of {listed([table.type_names[target]])} on average"
        f"{_when(table, target, source)}."
    )


def _unclaimed(table: Influence, sure: Uncertainty | None, found: Tensor) -> str:
    tested, untested = int((found == Verdict.NOT_SIGNIFICANT).sum()), int((found == Verdict.UNTESTED).sum())
    if tested == found.numel():
        return "No influence was found: " + (
            "the effect is not significant." if tested == 1 else "no edge is significant."
        )
    if tested:
        rest = f" The data can't tell for the {untested:,} that could not be tested." * bool(untested)
        return f"Of {counted(tested, 'edge')} tested, none is significant.{rest}"
    doubt = "" if sure is None else "The data can't tell whether there is influence: no edge could be tested. "
    if not table.sizes.any() and not table.absolute.any():
        return f"{doubt}In this model every kernel is zero."
    clauses = _strongest(table, found == Verdict.UNTESTED)
    return doubt + (
        _introduced(table, "fitted", clauses) if clauses else "No effect adds or prevents events on balance."
    )


def _doubled(table: Influence, edges: Tensor) -> str:
    if not edges.any():
        return ""
    return f"Likely double counting, with a peak on both sides of lag zero: {listed_pairs(edges, table.type_names)}."


def _tied(table: Influence) -> str:
    if table.ties is None or not (pairs := tied_pairs(table)):
        return ""
    names = table.type_names
    clauses = [
        f"{percent(float(table.ties[u, v]))} of {listed([names[u]])} share their time with {listed([names[v]])}"
        for u, v in pairs
    ]
    return f"Tied far more often than by chance, so with no direction: {first_pairs(clauses)}."


def _introduced(table: Influence, kind: str, clauses: list[str]) -> str:
    lead = f"The main {kind} effect{'s' * (len(clauses) > 1)}: " if len(table.net) > 1 else ""
    return lead + " ".join(f"{clause}." for clause in clauses)


def _strongest(table: Influence, edges: Tensor, sure: Uncertainty | None = None) -> list[str]:
    """For each sign, a clause on the edge that accounts for the most events; with `sure`, with its interval."""
    values = torch.where(edges, _values(table), 0.0)
    totals = table.in_all(values.where(values > 0, values.expm1()))  # prevented events count as in `sizes`
    clauses = []
    for sign in 1, -1:
        u, v = divmod(int((sign * totals).argmax()), len(values))
        if sign * totals[u, v] <= _LEAST_HEADLINE * totals.abs().max():
            continue
        clause = _clause(table, u, v) + _when(table, u, v)
        if sure is not None:
            lower, upper = table.effect_bounds(sure)
            clause += _doubt(sure, float(lower[u, v]), float(upper[u, v]), sign)
        clauses.append(clause)
    return clauses


def _doubt(sure: Uncertainty, low: float, high: float, sign: int) -> str:
    condition = ", if the outside rate was steady" * has_two_readings(sure)
    if math.isnan(low):
        return condition
    scope = ", with a drift or without" * has_two_readings(sure)
    return f"{condition} ({100 * sure.level:g}% interval{scope}: {interval_words(low, high, sign)})"


def interval_words(low: float, high: float, sign: int = 1) -> str:
    """An interval on an effect; with a `sign` of -1, on the events prevented.

    It is scaled from a kernel's integral, which goes on falling once the target is switched off. So its ends say
    nothing below -1, nor where they leave even the sign open by a whole event.
    """
    if math.isnan(low):
        return "none"
    if low < 0 < high and high - low > 1:
        return "too wide to tell"
    if low < -1:
        return f"{number(sign * high)} or {'less' if sign > 0 else 'more'}"
    return " to ".join(map(number, sorted([sign * low, sign * high])))


def _clause(table: Influence, target: int, source: int) -> str:
    value = float(_values(table)[target, source])
    names = table.type_names
    verb = "excite" if value > 0 else "inhibit"
    who = f"{listed([names[source]])} {verb}s {'itself' if target == source else listed([names[target]])}"
    count = f"one event {'adds' if value > 0 else 'prevents'}{' up to' * (value < -1)} {number(abs(value))}"
    if len(names) == 1:
        who = f"Events {verb} further events"
        count = f"each {'adds' if value > 0 else 'prevents'}{' up to' * (value < -1)} {number(abs(value))} others"
    return f"{who}, with a net integral of {number(value)}" if table.effect is None else f"{who}: {count} on average"


def _when(table: Influence, target: int, source: int) -> str:
    if table.max_lag is not None:
        return f" within {duration(table.max_lag, table.time_unit)}"
    return f", mostly within {duration(float(table.time_scale[target, source]), table.time_unit)}"
