"""What drives what: the events that one event adds, and each kernel's integral, its two parts and its time scale."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from memip_torch._checks import check_positive
from memip_torch._text import duration, label, number, paragraph, probability, short_duration, shown_names
from memip_torch.analysis.causes.contributions import interacts
from memip_torch.analysis.edges.effects import effects, possible_part
from memip_torch.analysis.edges.headline import headline
from memip_torch.analysis.edges.kernels import MOSTLY, BinnedKernels, lags_holding
from memip_torch.analysis.edges.ties import tied_shares
from memip_torch.analysis.edges.verdicts import Verdict, has_two_readings, is_claimed, verdicts
from memip_torch.analysis.metrics import Model, as_seen_by
from memip_torch.analysis.spreadsheets import number_cells, text_cell, write_csv
from memip_torch.baselines.mmel import MMEL
from memip_torch.errors import InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.events import Events
from memip_torch.model.basis import decayed
from memip_torch.model.features.delays import Delays
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.links import link_class
from memip_torch.simulation.dynamics import radius

if TYPE_CHECKING:
    from memip_torch.analysis.inference.uncertainty import Uncertainty

_ROWS_SHOWN = 15
_MIXED = 0.25  # an edge has both signs if the smaller part is this share of its size
_LEAST_NOTABLE = 1e-3  # of the strongest edge: a prior leaves absent edges far below this, but not at zero
BELOW_MINUS_ONE = "An effect below -1 may overstate: the first prevented event could have prevented the others."


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """Matrices are `[target, source]`. `effect` counts events; the others describe the kernels.

    Kernels act on `z`, before the link. Their integrals are counts only where the link is straight: under a clip or a
    softplus they can be many times the `effect`, and under `link="exp"` they are in log-rate times time.

    Attributes:
        net: the kernel's integral: `exciting + inhibiting`.
        exciting: the integral of the positive part.
        inhibiting: that of the negative part: zero or below.
        time_scale: the lag that holds 63% of the effect, or else of the kernel: 1 / r for exp(-r s), and 0 for no
            kernel.
        effect: the events that one source event adds directly, or prevents, on average.
        by_lag: [B, target, source]: the same within each band of lag.
        lags: [B + 1]: the bands' edges.
        max_lag: if given, `effect` is of the bands up to it.
        log_rates: whether the kernels act on the log of the rate.
        ties: the share of the target's events at a time of the source's, if chance can't explain it.
        steps: bool: whether the source is a step of a process that has to come before the target.
        tick: the step of the events' clock, if it is coarse. The data say nothing of shorter lags.
    """

    type_names: list[str]
    net: Tensor
    exciting: Tensor
    inhibiting: Tensor
    time_scale: Tensor
    time_unit: str | None = None
    effect: Tensor | None = None
    by_lag: Tensor | None = None
    lags: Tensor | None = None
    max_lag: float | None = None
    log_rates: bool = False
    _gain: Tensor | None = None  # the events that a unit of an integral is worth, if the kernels are all there is
    ties: Tensor | None = None
    steps: Tensor | None = None
    _unlimited: Tensor | None = None  # the effect over all lags, before it is held to the events that there are
    _counts: Tensor | None = None  # [d]: those events
    tick: float | None = None

    @property
    def absolute(self) -> Tensor:
        return self.exciting - self.inhibiting

    @cached_property
    def parts(self) -> tuple[Tensor, Tensor]:
        """The positive and the negative part of `effect`, over the bands of lag; without bands, the kernels'."""
        if self.by_lag is None or self.lags is None:
            return self.exciting, self.inhibiting
        counted = self.by_lag[self.lags[:-1] < (self.max_lag or math.inf)]
        return counted.clamp_min(0).sum(0), counted.clamp_max(0).sum(0)

    @property
    def sizes(self) -> Tensor:
        """By which edges are ranked: the two `parts` without their signs.

        Prevented events can be many, and would bury the excitation. They enter as the chance of at least one.
        """
        return self.parts[0] - (self.parts[1] if self.by_lag is None else self.parts[1].expm1())

    def in_all(self, per_event: Tensor) -> Tensor:
        """A `[target, source]` figure times the source's events, if those are known."""
        return per_event if self._counts is None else per_event * self._counts.clamp_min(1)

    @cached_property
    def is_mixed(self) -> Tensor:
        """Which edges excite at some lags and inhibit at others, both to a fair extent."""
        up = self.parts[0]
        down = -self.parts[1]
        return up.minimum(down) > _MIXED * (up + down)

    @cached_property
    def spectral_radius(self) -> float:
        """Of the absolute integrals. Below 1 a plain Hawkes process is sure to be stable; above, it may well be."""
        return radius(self.absolute)

    @cached_property
    def branching_ratio(self) -> float | None:
        """The spectral radius of the positive effects, over all lags. Below 1 a burst dies out.

        Unlike `effect` it counts the events that are still to come when a record ends, so it can exceed 1.
        """
        whole = self.effect if self._unlimited is None else self._unlimited
        return None if whole is None else radius(whole.clamp_min(0))

    def effect_bounds(self, uncertainty: Uncertainty) -> tuple[Tensor, Tensor]:
        """An approximate interval on `effect`: that of the net integral, scaled by the events that a unit of it gave.

        So it holds the effect with a drift in the baseline and without. An excitation's is cut to what the target's
        events allow. It is NaN with `max_lag` or interactions, for the `steps` of a process, and for an effect
        below -1 or cut to the events that could have come: there the integral is of something else.
        """
        self.check(uncertainty)
        if self.effect is None or self._gain is None or self.max_lag is not None:
            return torch.full_like(self.net, math.nan), torch.full_like(self.net, math.nan)
        centre = self.effect if self._unlimited is None else self._unlimited
        gain = self._gain.masked_fill(self.effect < -1, math.nan)
        lower = centre + gain * (uncertainty.lower - self.net)
        upper = centre + gain * (uncertainty.upper - self.net)
        # Part of an integral may lie beyond the windows, and its doubt can't turn the sign of the rest.
        lower = lower.clamp_min(0).where((uncertainty.lower >= 0) & ~self.is_mixed, lower)
        upper = upper.clamp_max(0).where((uncertainty.upper <= 0) & ~self.is_mixed, upper)
        if self._counts is not None:
            counts = self._counts.clamp_min(1)
            quantile = NormalDist().inv_cdf((1 + uncertainty.level) / 2)
            all_of_them = counts[:, None] / counts * (1 + quantile / counts[:, None].sqrt())
            is_cut = (centre > 0) & (centre <= all_of_them)  # above that, the record is still growing
            lower, upper = (bound.clamp(-all_of_them, all_of_them).where(is_cut, bound) for bound in (lower, upper))
        return lower.minimum(self.effect), upper.maximum(self.effect)

    def strongest(self, count: int, uncertainty: Uncertainty | None = None) -> list[tuple[int, int]]:
        """Up to `count` `(target, source)` pairs, by falling `sizes`. Those of size zero are left out.

        With `uncertainty` the significant edges come first, and the undecided ones next.
        """
        return _ranked(self, self.sizes, count, uncertainty)

    def to_csv(self, path: str | os.PathLike[str], uncertainty: Uncertainty | None = None) -> None:
        """Write a row for each edge, the strongest first. A cell is empty where `uncertainty` has no figure.

        A name that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        order = self.sizes.flatten().argsort(descending=True, stable=True)
        size = len(self.net)

        def cells(matrix: Tensor) -> list[str]:
            return number_cells(matrix.flatten()[order])

        names = [text_cell(name) for name in self.type_names]
        columns = {
            "source": [names[v] for v in (order % size).tolist()],
            "target": [names[u] for u in (order // size).tolist()],
            **{name: cells(getattr(self, name)) for name in ("net", "exciting", "inhibiting")},
            "time_scale": cells(self.time_scale.where(self.time_scale > 0, math.nan)),
            "time_unit": [text_cell(self.time_unit or "")] * len(order),
        }
        if uncertainty is not None:
            self.check(uncertainty)
            columns |= {"net_lower": cells(uncertainty.lower), "net_upper": cells(uncertainty.upper)}
            columns |= {"p_value": cells(uncertainty.p_values), "q_value": cells(uncertainty.q_values)}
        if self.effect is not None:
            columns["effect"] = cells(self.effect)
            if uncertainty is not None:
                lower, upper = self.effect_bounds(uncertainty)
                columns |= {"effect_lower": cells(lower), "effect_upper": cells(upper)}
        if uncertainty is not None:
            words = [verdict.words for verdict in Verdict]
            columns["verdict"] = [words[code] for code in verdicts(self, uncertainty).flatten()[order].tolist()]
        if self.ties is not None:
            columns["tied_share"] = cells(self.ties)
        write_csv(path, columns)

    def check(self, uncertainty: Uncertainty | None) -> None:
        """Refuse the uncertainty of another model."""
        if uncertainty is not None and getattr(uncertainty, "type_names", None) != self.type_names:
            raise InputError("The uncertainty is of a model with other types. Pass that of the same fit.")

    def __repr__(self) -> str:
        return self.describe()

    def describe(self, uncertainty: Uncertainty | None = None) -> str:
        """The strongest edges as text. With `uncertainty` each has its q-value, and the answer in words follows."""
        answer = paragraph(headline(self, uncertainty))
        if not (edges := notable_edges(self, _ROWS_SHOWN, uncertainty)):
            return answer
        found = verdicts(self, uncertainty)
        names = shown_names(self.type_names)
        title, columns = self._figures(edges, has_two_readings(uncertainty))
        if uncertainty:
            columns["q"] = [_test_cell(Verdict(int(found[e])), float(uncertainty.q_values[e])) for e in edges]
        sources, targets = ([label(names[edge[end]]) for edge in edges] for end in (1, 0))
        lines = [title, *_aligned({"source": sources, "target": targets} | columns)]
        if (weaker := int((self.sizes > 0).sum()) - len(edges)) > 0:
            lines.append(f"... and {weaker:,} weaker")
        if self.by_lag is not None and self.effect is not None and any(self.effect[edge] < -1 for edge in edges):
            lines.append(BELOW_MINUS_ONE)
        if uncertainty and (found == Verdict.SIGNIFICANT).any():
            rate = 100 * uncertainty.false_discovery_rate
            lines.append(f"* significant at a false-discovery rate of {rate:g}%. Those come first.")
        if any(found[edge] == Verdict.UNDECIDED for edge in edges):
            lines.append("? undecided: influence if the outside rate was steady, and perhaps none if it drifted.")
        has_news = uncertainty is not None or (found != Verdict.UNTESTED).any()
        return "\n".join([*lines, "", answer] if has_news else lines)

    def _figures(self, edges: list[tuple[int, int]], if_steady: bool) -> tuple[str, dict[str, list[str]]]:
        """The title of the table in `describe`, and its columns of figures."""

        def cells(matrix: Tensor) -> list[str]:
            return [number(float(matrix[edge])) for edge in edges]

        scales = {"time scale": [short_duration(float(self.time_scale[edge]), self.time_unit) for edge in edges]}
        if self.effect is None:
            title = f"Kernel integrals, {'in log-rate times time' if self.log_rates else 'before the link'}. "
            columns = {name: cells(getattr(self, name)) for name in ("net", "exciting", "inhibiting")}
            return title + "influence(model, events) counts the events that they add.", columns | scales
        title = "Effect: target events added by one source event"
        columns = {"effect": cells(self.effect)}
        if self.max_lag is not None:  # the other figures are of all lags
            return f"{title} within {duration(self.max_lag, self.time_unit)}", columns
        if self._gain is not None:  # with interactions one type takes another's place, which is no growth
            title += f" (branching ratio {self.branching_ratio:.3g}{', if the outside rate was steady' * if_steady})"
        columns["log-rate integral" if self.log_rates else "kernel integral"] = cells(self.net)
        return title, columns | scales


def _test_cell(verdict: Verdict, q: float) -> str:
    if verdict in (Verdict.SIGNIFICANT, Verdict.NOT_SIGNIFICANT):
        return probability(q) + " *" * (verdict == Verdict.SIGNIFICANT)
    return {Verdict.UNTESTED: "untested", Verdict.UNDECIDED: "undecided ?"}.get(verdict, verdict.words)


def _aligned(columns: dict[str, list[str]]) -> list[str]:
    """Lines of a table whose first two columns are names."""
    padded = []
    for place, (header, cells) in enumerate(columns.items()):
        width = max(map(len, [header, *cells]))
        padded.append([cell.ljust(width) if place < 2 else cell.rjust(width) for cell in (header, *cells)])
    return ["  ".join(row) for row in zip(*padded, strict=True)]


@torch.no_grad()
def influence(model: Model, events: Events | None = None, *, max_lag: float | None = None) -> Influence:
    """What drives what: the events that one event of each type adds to each other, and the kernels' integrals.

    `effect` is averaged over a bounded sample of the events, and over the lags that their windows hold. The effects on
    a type never add up to more events than it has. `net` is exact. Its two parts come from the signs of exact integrals
    over fine bins of lag, and are right to about 0.1% of the absolute integral. Delays count as part of a kernel.

    Args:
        model: a layer, such as `result.model`, or an MMEL model.
        events: usually those that were fitted. Without them `effect` is `net` if the model is linear, and otherwise
            None.
        max_lag: count only the effects up to this lag, in the model's unit of time. By default, all.

    Returns:
        An `Influence`, whose matrices are `[target, source]`. Print it for the strongest edges.
    """
    table = _integrals(model)
    events = None if events is None else as_seen_by(model, events)
    if max_lag is not None:
        check_positive(max_lag, "max_lag")
    if events is None or not len(events) or isinstance(model, MMEL):
        if max_lag is not None:
            raise InputError("max_lag needs a layer and some events: influence(result.model, events, max_lag=...).")
        return replace(table, effect=table.net, _gain=torch.ones_like(table.net)) if _is_linear(model, table) else table
    description, weights = model.parts()
    found = effects(description, weights, events, max_lag)
    ties = tied_shares(events)
    # The model has no term for a lag of zero. What is missing just after a tie has come with it, and was not prevented.
    by_bin = found.by_bin.clamp_min(0).where(ties > 0, found.by_bin)
    bands = torch.searchsorted(found.lags, found.edges[:-1], right=True) - 1
    by_lag = by_bin.new_zeros(len(found.lags) - 1, *ties.shape).index_add_(0, bands, by_bin)
    whole = by_lag.sum(0)
    within = by_lag[found.lags[:-1] < (max_lag or math.inf)].sum(0)
    possible = possible_part(whole, within, events, found.prevented)
    kept = possible.where(whole < 0, possible.ceil())  # what a record's end has cut off is still growth
    return replace(
        table,
        time_scale=_time_scales(by_bin, found.edges, table.time_scale),
        effect=within * possible,
        by_lag=by_lag * possible,
        lags=found.lags,
        max_lag=max_lag,
        ties=ties,
        steps=found.steps,
        tick=clock_step(events),
        _gain=None if any(map(interacts, description.features)) else found.gain.where(kept == 1, math.nan),
        _unlimited=whole * kept,
        _counts=events.counts().cpu().double(),
    )


def _time_scales(by_bin: Tensor, edges: Tensor, of_kernels: Tensor) -> Tensor:
    """The lags that hold most of the effects. The kernel's own is more precise, and stays if it is in the same bin."""
    scales, bins = lags_holding(MOSTLY, by_bin.flatten(1).T, edges)
    scales, bins = scales.view_as(of_kernels), bins.view_as(of_kernels)
    agree = (edges[bins] < of_kernels) & (of_kernels <= edges[bins + 1])
    return of_kernels.where(agree | (scales == 0), scales)


def notable_edges(table: Influence, count: int, uncertainty: Uncertainty | None = None) -> list[tuple[int, int]]:
    """The edges that account for the most events, without those that are next to nothing and stand in no reading."""
    notable = (table.sizes > _LEAST_NOTABLE * table.sizes.max()) | is_claimed(verdicts(table, uncertainty))
    return _ranked(table, table.in_all(table.sizes) * notable, count, uncertainty)


def _ranked(table: Influence, sizes: Tensor, count: int, uncertainty: Uncertainty | None) -> list[tuple[int, int]]:
    if uncertainty is not None:
        found = verdicts(table, uncertainty)
        sizes = sizes + (is_claimed(found).long() + (found > Verdict.UNDECIDED)) * sizes.max()
    largest, edges = sizes.flatten().topk(min(count, sizes.numel()))
    return [divmod(edge, len(sizes)) for edge in edges[largest > 0].tolist()]


def rates_in_use(model: HawkesExpBasis) -> list[float]:
    """The rates at which some kernel has a weight. A layer lists spare ones if its baseline has more."""
    return model.rates[model.X[:, 1:].flatten(0, 1).any(0)].tolist()


def _is_linear(model: Model, table: Influence) -> bool:
    """Whether the intensity is the plain sum whatever happens, so that an integral is a count."""
    if not model.repeats or table.inhibiting.any():
        return False
    if isinstance(model, MMEL):
        return True
    description, weights = model.parts()
    if any(not isinstance(feature, Delays) for feature in model.features) or not description.link.is_linear:
        return False
    rates = description.baseline.rates
    times = torch.logspace(-3, 3, 61, dtype=rates.dtype, device=rates.device)[:, None] / rates.where(rates > 0, 1)
    lowest = (weights[0][:, 0] @ decayed(rates[:, None], times.flatten())).amin(1)
    swing = model.cycle.double().unflatten(1, (2, model.harmonics)).norm(dim=1).sum(1)
    return bool((lowest - swing >= description.link.floor).all())


def _integrals(model: Model) -> Influence:
    kernels = BinnedKernels.of(model)
    figures = kernels.edges.new_zeros(3, model.num_types, model.num_types)
    for source in range(model.num_types):
        areas = kernels.areas(source)
        scales, _ = lags_holding(MOSTLY, areas, kernels.edges)
        figures[..., source] = torch.stack([areas.clamp_min(0).sum(1), areas.clamp_max(0).sum(1), scales])
    exciting, inhibiting, scales = figures.cpu()
    log_rates = isinstance(model, HawkesExpBasis) and not link_class(model.link).is_additive
    names = list(model.type_names)
    return Influence(names, exciting + inhibiting, exciting, inhibiting, scales, model.time_unit, log_rates=log_rates)
