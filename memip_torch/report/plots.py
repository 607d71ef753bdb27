"""The report's plots. Each returns a matplotlib figure, and touches neither pyplot nor any global setting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from scipy.special import betaincinv
from torch import Tensor

from memip_torch.analysis._text import duration, handy_unit, label, rate_unit, shown_names, type_index, unit_name
from memip_torch.analysis.checks.lags import KernelCheck
from memip_torch.analysis.checks.residuals import GoodnessOfFit
from memip_torch.analysis.edges.influence import Influence, influence, notable_edges
from memip_torch.analysis.edges.kernels import BinnedKernels, Extent, kernel_heights
from memip_torch.analysis.edges.verdicts import Verdict, verdicts
from memip_torch.analysis.forecasts.forecasting import Forecast
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model, type_names
from memip_torch.estimation.result import FitResult
from memip_torch.events import SECONDS_PER_UNIT
from memip_torch.report.canvas import (
    BLUE,
    GREY,
    RED,
    QuietFigure,
    add_legend,
    count_in,
    edge_name,
    log_scale,
    panels,
    plain,
    set_title,
    tick_round_times,
    ticks,
    tidy,
)

LABELLED_TYPES = 30  # with more, a heat map has no room for names
_DECADES = 100.0  # a ratio of lags too large for a linear axis. One exponential has 22 from `early` to `late`.
_SIGNS = {  # in a cell of the heat map: the sign, the marker that stands for it in a large one, and what they mean
    Verdict.SIGNIFICANT: ("*", "*", "significant"),
    Verdict.UNDECIDED: ("?", "$?$", "undecided"),
    Verdict.TIED: ("=", "$=$", "tied in time"),
    Verdict.DOUBLED: ("×", "x", "likely double counting"),
}
Types = Sequence[int | str] | None


def plot_influence(table: Influence, uncertainty: Uncertainty | None = None, *, types: Types = None) -> Figure:
    """A heat map of the effects, or else the net integrals, among `types`. It marks significant and undecided ones."""
    shown = list(range(len(table.net))) if types is None else [type_index(table.type_names, kind) for kind in types]
    net, count = (table.net if table.effect is None else table.effect)[shown][:, shown].numpy(), len(shown)
    meaning = "net integral of the kernel" + ", in log-rate times time" * table.log_rates
    if table.effect is not None:
        meaning = "events added by one source event"
    names = [label(table.type_names[u], 22) for u in shown] if count <= LABELLED_TYPES else []
    # In a large map a few strong edges would leave the others white.
    largest = float(np.abs(net).max()) or 1.0
    limit = largest if count <= 10 else float(np.quantile(np.abs(net), 0.99)) or largest
    if table.by_lag is not None:
        limit = min(limit, colour_limit(net))
    side = min(2.2 + 0.55 * count, 6.4) + 0.05 * max(map(len, names), default=0)
    figure = QuietFigure((side + 1.4, side), layout="constrained")
    axes = figure.add_subplot()
    image = axes.imshow(net, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
    bar = figure.colorbar(image, shrink=0.8, format=ticks(), extend="both" if limit < largest else "neither")
    bar.set_label(f"{meaning}\n(red excites, blue inhibits)", **plain())
    bar.ax.tick_params(labelsize=8)
    axes.set_xlabel("source (the earlier event)", **plain(10))
    axes.set_ylabel("target (the later event)", **plain(10))
    if not names:
        axes.set_title(f"{count:,} types, by number", **plain())
        return figure
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len("".join(names)) > 24 else {}
    )
    axes.set_xticks(range(count), names, **plain(8), **slant)
    axes.set_yticks(range(count), names, **plain(8))
    found = verdicts(table, uncertainty)[shown][:, shown].numpy()
    signs = {verdict: sign for verdict, sign in _SIGNS.items() if (found == verdict).any()}
    colours = np.where(np.abs(net) > 0.6 * limit, "w", "k")
    if count <= 10:
        for (u, v), value in np.ndenumerate(net):
            text = f"{value:.2g}" if 1e-3 <= abs(value) < 100 else f"{value:z.0f}"
            text += signs.get(Verdict(int(found[u, v])), [""])[0]
            axes.text(v, u, text, ha="center", va="center", color=colours[u, v], **plain(10 - count / 3))
    else:
        for verdict, (_, marker, _) in signs.items():
            rows, columns = (found == verdict).nonzero()
            axes.scatter(columns, rows, s=40, c=colours[rows, columns], marker=marker, linewidths=0.5)
    if signs:
        axes.set_title(", ".join(f"({sign}) {meaning}" for sign, _, meaning in signs.values()), loc="right", **plain())
    return figure


def colour_limit(effects: np.ndarray) -> float:
    """The effect that gets the deepest colour. Those below -1 don't set it, or they would leave the others pale."""
    return float(np.abs(effects.clip(-1, None)).max()) or 1.0


@torch.no_grad()
def plot_kernels(
    model: Model,
    uncertainty: Uncertainty | None = None,
    *,
    truth: Model = None,
    edges: Sequence[tuple[int | str, int | str]] | None = None,
    table: Influence | None = None,
) -> Figure:
    """The kernels of these `(target, source)` edges, by default the nine strongest, significant ones first.

    `table` is `influence(model)`, if you have it already.
    """
    table, names, time_unit = table or influence(model), type_names(model), model.time_unit
    pairs = [
        (type_index(names, u), type_index(names, v))
        for u, v in edges or notable_edges(table, 9, uncertainty) or [(0, 0)]
    ]
    binned, scale = BinnedKernels.of(model), float(table.time_scale.max()) or 1.0
    extents = [binned.extent(u, v) or Extent(scale, scale, scale, 0.0, 0.0) for u, v in pairs]
    scales = [extent.scale for extent in extents]
    # If the time scales span decades, within a kernel or between kernels, all panels share a logarithmic axis.
    spread = max(scales) > _DECADES * min(scales) or any(map(_is_wide, extents))
    shortest, longest = min(extent.early for extent in extents) / 3, 3 * max(extent.late for extent in extents)
    size, unit = handy_unit(5 * max(scales), time_unit)
    size_of_rate, per = rate_unit(max(extent.peak for extent in extents), time_unit)
    height = f"height (events {per})"
    if table.log_rates:
        size_of_rate, height = 1.0, "height (change in the log-rate)"
    ticks_name_units = spread and time_unit in SECONDS_PER_UNIT
    figure, grid = panels(len(pairs), "lag since the source event" + f" ({unit})" * (not ticks_name_units), height)
    for axes, (u, v), extent in zip(grid, pairs, extents, strict=True):
        lags = 5 * extent.scale * torch.linspace(0, 1, 200, dtype=torch.float64) ** 2
        count_in(axes.xaxis, size)
        count_in(axes.yaxis, size_of_rate)
        if spread:
            lags = torch.logspace(math.log10(shortest), math.log10(longest), 200, dtype=torch.float64)
            _logarithmic(axes, extent, size_of_rate)
            tick_round_times(axes.xaxis, shortest, longest, time_unit)
        if binned.delays is not None:  # both sides of each step
            steps = binned.delays.lags[v].flatten().cpu()
            steps = steps[(steps > lags[0]) & (steps < lags[-1])]
            lags = torch.cat([lags, steps, steps.nextafter(lags[-1])]).unique()
        true = None
        if truth is not None:
            true = kernel_heights(truth, index_in(truth, names, u), index_in(truth, names, v), lags)
        band = uncertainty.kernel_band(u, v, lags) if uncertainty else None
        draw_curves(axes, lags, kernel_heights(model, u, v, lags), true, uncertainty, band)
        set_title(axes, edge_name(names, u, v, 17 if len(pairs) > 2 else 24))
    figure.text(0.01, 0.99, "source → target", va="top", color=GREY, **plain())
    add_legend(figure)
    return figure


def plot_qq(check: GoodnessOfFit, *, types: Types = None) -> Figure:
    """Rescaled gaps against the unit exponential. By default: the three busiest types, and the worst of the others."""
    if types is None:
        tested = [u for u, p in enumerate(check.p_values) if p is not None]
        busiest = sorted(tested, key=lambda u: -len(check.residuals[u]))[:3]
        types = [*busiest, *sorted(set(tested) - set(busiest), key=lambda u: (check.p_values[u], u))[:3]]
    figure, grid = panels(len(types), "quantile of the unit exponential", "rescaled gap")
    for axes, u in zip(grid, (type_index(check.type_names, kind) for kind in types), strict=True):
        theory, observed = (x.cpu().numpy() for x in check.quantiles(u))
        count, p_value = len(check.residuals[u]), check.p_values[u]
        ranks = -np.expm1(-theory) * count + 0.5
        lower, upper = (-np.log1p(-betaincinv(ranks, count + 1 - ranks, q)) for q in (0.025, 0.975))
        axes.fill_between(theory, lower, upper, color=GREY, alpha=0.18, linewidth=0, label="95% of a right model's")
        axes.plot(theory, theory, color=GREY, linewidth=0.8)
        axes.plot(theory, observed, ".", color=BLUE, markersize=3, label="observed")
        verdict = "no events" if p_value is None else "p < 0.001" if p_value < 1e-3 else f"p = {p_value:.2g}"
        set_title(axes, f"{label(shown_names(check.type_names)[u], 22)} ({verdict})")
    add_legend(figure)
    return figure


def plot_kernel_check(check: KernelCheck) -> Figure:
    """For each edge of a `check_kernels`, the target's rate at each lag after a source event, and the model's.

    The band is what chance allows in 95% of the bins. Those that clearly misfit are red.
    """
    rates = [edge.expected / edge.lags.diff() / max(edge.source_events, 1) for edge in check.edges]
    size_of_rate, per = rate_unit(max((float(rate.max()) for rate in rates), default=1.0), check.time_unit)
    unit = "" if check.time_unit in SECONDS_PER_UNIT else f" ({unit_name(check.time_unit)})"
    figure, grid = panels(len(check.edges), f"lag since the source event{unit}", f"target events {per}")
    for axes, edge, rate in zip(grid, check.edges, rates, strict=True):
        per_count = 1 / (edge.lags.diff() * max(edge.source_events, 1))
        lags = edge.lags.clone()
        lags[0] = lags[0] or lags[1] / 2  # a logarithmic axis has no zero
        middles, observed = (lags[:-1] * lags[1:]).sqrt(), edge.observed * per_count
        # The square root of a count has a variance of a quarter of its dispersion.
        margins = edge.dispersion.sqrt() * NormalDist().inv_cdf(0.975) / 2
        lower, upper = ((edge.expected.sqrt() + side * margins).clamp_min(0).square() * per_count for side in (-1, 1))
        axes.stairs(
            upper, lags, baseline=lower.numpy(), fill=True, color=BLUE, alpha=0.18, linewidth=0, label="95% by chance"
        )
        axes.stairs(rate, lags, baseline=None, color=BLUE, label="expected")
        axes.plot(middles, observed, ".", color="k", markersize=4, label="observed")
        if edge.misfits.any():
            axes.plot(middles[edge.misfits], observed[edge.misfits], "o", color=RED, markersize=4, label="misfit")
        log_scale(axes, "x")
        tick_round_times(axes.xaxis, float(lags[0]), float(lags[-1]), check.time_unit)
        axes.set(xlim=(float(lags[0]), float(lags[-1])), ylim=(0, None))
        count_in(axes.yaxis, size_of_rate)
        if rate.max() > _DECADES * rate[-1] > 0:
            axes.set_ylim(float(rate[-1]) / 5, 2 * float(upper.maximum(observed).max()))
            log_scale(axes, "y", size_of_rate)
        set_title(axes, edge_name(check.type_names, edge.target, edge.source, 17 if len(grid) > 2 else 24))
    add_legend(figure)
    return figure


def plot_forecast(ahead: Forecast, count: int = 12) -> Figure:
    """Median counts and their intervals, for the `count` busiest types."""
    shown = ahead.expected.argsort(descending=True, stable=True)[:count].tolist()
    figure = QuietFigure((6.4, 1.1 + 0.26 * len(shown)), layout="constrained")
    axes, rows = tidy(figure.add_subplot()), range(len(shown))
    axes.hlines(rows, ahead.lower[shown].cpu(), ahead.upper[shown].cpu(), BLUE, linewidth=6, alpha=0.25)
    axes.plot(ahead.median[shown].cpu(), rows, "o", color=BLUE, markersize=5, clip_on=False)
    axes.set_yticks(rows, [label(ahead.type_names[u], 28) for u in shown], **plain())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    horizon = duration(ahead.horizon, ahead.time_unit)
    axes.set_xlabel(f"events in the next {horizon}: median and {100 * ahead.level:g}% interval", **plain())
    return figure


def plot_convergence(result: FitResult) -> Figure:
    """The training log-likelihood and the Newton decrement at each step, over all the stages of the fit."""
    figure, (left, right) = panels(2, "step (each stage starts a new line)", "")
    steps = np.arange(1.0, len(result.history) + 1)
    breaks = np.flatnonzero(np.diff([status.trial for status in result.history])) + 1
    for axes, name in (left, "log_likelihood"), (right, "decrement"):
        values = np.array([getattr(status, name) for status in result.history], dtype=float)
        values[~np.isfinite(values) | ((values <= 0) & (axes is right))] = np.nan
        axes.plot(*(np.insert(x, breaks, np.nan) for x in (steps, values)), ".-", color=BLUE, markersize=3, linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if axes is right and np.isfinite(values).any():
            log_scale(axes, "y")
    set_title(left, "training log-likelihood per event")
    set_title(right, "Newton decrement (0 at the optimum)")
    return figure


def _is_wide(extent: Extent) -> bool:
    return extent.late > _DECADES * extent.early


def index_in(truth: Model, names: list[str], kind: int) -> int:
    """The truth's number for one of the model's types. An only type may go by any name."""
    return 0 if len(names) == len(type_names(truth)) == 1 else type_index(type_names(truth), names[kind])


def draw_curves(
    axes: Axes,
    times: Tensor,
    fitted: Tensor,
    true: Tensor | None,
    uncertainty: Uncertainty | None,
    band: tuple[Tensor, Tensor] | None,
) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(times, fitted, color=BLUE, label="fit")
    if true is not None:
        axes.plot(times, true, "--", color=RED, linewidth=1.2, label="truth")
    if uncertainty and band and band[0].isfinite().any():
        axes.fill_between(times, *band, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * uncertainty.level:g}% band")
    axes.set_xlim(float(times[0]), float(times[-1]))


def _logarithmic(axes: Axes, extent: Extent, size_of_rate: float) -> None:
    """The axis of lags; and that of heights, if a spike would otherwise hide the tail."""
    log_scale(axes, "x")
    if _is_wide(extent):
        tail_height = 0.1 * extent.size / extent.late  # a tenth of the integral lies beyond that lag
        lowest, highest = (math.ceil(math.log10(height / size_of_rate)) for height in (tail_height, extent.peak))
        axes.set_yscale("symlog", linthresh=size_of_rate * 10.0**lowest)
        # None within the linear part, where it would run into the zero.
        powers = size_of_rate * 10.0 ** np.arange(lowest, highest + 2, max(math.ceil((highest - lowest) / 4), 1))
        count_in(axes.yaxis, size_of_rate)
        axes.yaxis.set(major_locator=FixedLocator([*-powers[::-1], 0, *powers]), minor_locator=NullLocator())
