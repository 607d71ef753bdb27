"""Goodness of fit by time rescaling.

On the clock given by a type's integrated intensity, its events are a Poisson process of rate 1 if the model is right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch._text import shown_names, type_index
from memip_torch.analysis.metrics import Model, as_seen_by, in_batches
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis

_ROWS_SHOWN = 20
_TOLERANCE = 1e-3  # bounds each gap's error. The true errors are far smaller still, and the test can't see them.


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """Kolmogorov-Smirnov tests of the rescaled gaps against the unit exponential. Each list has one entry per type.

    Attributes:
        residuals: the rescaled gaps, in order of time.
        expected: the integral of the intensity, to compare with the number of residuals.
        statistics: the Kolmogorov-Smirnov distance; None for a type without scored events.
        ties: events that repeat a time: rounded times make the test reject even a good model.
    """

    type_names: list[str]
    residuals: list[Tensor]
    expected: list[float]
    statistics: list[float | None]
    p_values: list[float | None]
    ties: int

    @property
    def p_value(self) -> float:
        """For the model as a whole: the smallest p-value, with Bonferroni's correction for the number of tests."""
        tested = [p for p in self.p_values if p is not None]
        return min(1.0, len(tested) * min(tested))

    def quantiles(self, kind: int | str, points: int = 200) -> tuple[Tensor, Tensor]:
        """For a QQ plot of one type, by index or name: up to `points` (exponential, observed) quantiles."""
        observed = self.residuals[type_index(self.type_names, kind)].sort().values
        count = len(observed)
        ranks = torch.linspace(0, count - 1, min(points, count), dtype=torch.float64, device=observed.device).round()
        return -(-(ranks + 0.5) / count).log1p(), observed[ranks.long()]

    def __repr__(self) -> str:
        tested = sorted((p, u) for u, p in enumerate(self.p_values) if p is not None)
        names = shown_names(self.type_names)
        width = max(4, *(len(names[u]) for _, u in tested[:_ROWS_SHOWN]))
        lines = [
            f"Time-rescaling test: p = {self.p_value:.3g} over {len(tested):,} types (a small p rejects the model)",
            f"{'type':<{width}}  {'events':>9}  {'expected':>11}  {'KS':>6}  {'p':>9}",
        ]
        for p, u in tested[:_ROWS_SHOWN]:
            counts = f"{len(self.residuals[u]):>9,}  {self.expected[u]:>11,.1f}"
            lines.append(f"{names[u]:<{width}}  {counts}  {self.statistics[u]:>6.3f}  {p:>9.3g}")
        if len(tested) > _ROWS_SHOWN:
            lines.append(f"... and {len(tested) - _ROWS_SHOWN:,} types with larger p")
        if self.ties:
            lines.append(f"{self.ties:,} events repeat a time. Rounded times lower p even when the model is good.")
        return "\n".join(lines)


@torch.no_grad()
def goodness_of_fit(model: Model, events: Events, skip_first: bool = False) -> GoodnessOfFit:
    """Test a model by time rescaling. On the events that it was fitted to, the p-values come out too large.

    Each type's rescaled windows are laid end to end, so a gap may span several sequences. Dropping each window's
    unfinished gap instead would keep too many short ones, and reject the true model on short sequences.

    Args:
        model: a layer, such as `result.model`, or a `Process`.
        events: at best held out. Their types are matched to the model's by name.
        skip_first: take each sequence's first event as history. Pass the fit's `result.skip_first`.

    Returns:
        A `GoodnessOfFit`, with a test for each type and `p_value` for them all.
    """
    from scipy import stats

    if not hasattr(model, "compensator"):
        raise InputError(f"Can't test a {type(model).__name__}. Pass a layer (result.model) or a Process.")
    events = as_seen_by(model, events)
    scored = events.scored(skip_first)
    if not scored.any():
        raise InputError("There are no events to test. Pass other events, or skip_first=False.")
    if skip_first:
        # No scored event can come before a sequence's first, so the clock starts only there.
        first = events.end.scatter_reduce(0, events.sequences, events.times, "amin")
        events = replace(events, scored_from=first if events.scored_from is None else first.maximum(events.scored_from))

    clocks = []
    elapsed = events.times.new_zeros(events.num_types)
    for part in in_batches(events):
        own, totals = (
            model.compensator(part, _TOLERANCE) if isinstance(model, HawkesExpBasis) else model.compensator(part)
        )
        clocks.append(own + (elapsed + totals.cumsum(0) - totals)[part.sequences, part.types])
        elapsed = elapsed + totals.sum(0)
    types, order = events.types[scored].sort(stable=True)
    by_type = torch.cat(clocks)[scored][order].split(torch.bincount(types, minlength=events.num_types).tolist())
    residuals = [clock.diff(prepend=clock.new_zeros(1)).clamp(min=0) for clock in by_type]
    tests = [stats.kstest(gaps.cpu().numpy(), "expon") if len(gaps) else None for gaps in residuals]
    return GoodnessOfFit(
        events.type_names,
        residuals,
        elapsed.tolist(),
        [None if test is None else float(test.statistic) for test in tests],
        [None if test is None else float(test.pvalue) for test in tests],
        events.num_ties,
    )
