"""The model's own curves: its kernels, how marks scale them, and its baselines."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator
from torch import Tensor

from memip_torch._checks import check_positive
from memip_torch._text import handy_unit, label, rate_unit, shown_names, type_index
from memip_torch.analysis.edges.influence import Influence, influence, notable_edges
from memip_torch.analysis.edges.kernels import BinnedKernels, Extent, kernel_heights
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model, type_names
from memip_torch.errors import InputError
from memip_torch.events import SECONDS_PER_UNIT
from memip_torch.model.basis import decay_integral
from memip_torch.model.features.marks import Marks
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.canvas import (
    BLUE,
    GREY,
    RED,
    WIDE_RANGE,
    Types,
    add_legend,
    count_in,
    edge_name,
    log_scale,
    panels,
    set_title,
    tick_round_times,
)

KERNELS_SHOWN = 9
_RARE_MARKS = 0.01  # of the events, at either end
_HEADROOM = 3  # times a kernel's peak
_POINTS = 400
_POINTS_IN_A_CYCLE = 168


@torch.no_grad()
def plot_kernels(
    model: Model,
    uncertainty: Uncertainty | None = None,
    *,
    truth: Model = None,
    edges: Sequence[tuple[int | str, int | str]] | None = None,
    table: Influence | None = None,
) -> Figure:
    """Kernels against the lag, with any delays.

    Args:
        model: a layer or an MMEL model.
        uncertainty: `uncertainty(result)`, for bands.
        truth: a layer or a `Process` to draw beside it.
        edges: `(target, source)` pairs, by index or name. By default the nine main ones, significant ones first.
        table: `influence(model, events)`, so that no lag below the step of their clock is drawn.
    """
    table = table or influence(model)
    names = type_names(model)
    time_unit = model.time_unit
    pairs = [
        (type_index(names, u), type_index(names, v))
        for u, v in edges or notable_edges(table, KERNELS_SHOWN, uncertainty) or [(0, 0)]
    ]
    binned = BinnedKernels.of(model)
    scale = float(table.time_scale.max()) or 1.0
    extents = [binned.extent(u, v) or Extent(scale, scale, scale, 0.0, 0.0) for u, v in pairs]
    scales = [extent.scale for extent in extents]
    # If the time scales span decades, within a kernel or between kernels, all panels share a logarithmic axis.
    spread = max(scales) > WIDE_RANGE * min(scales) or any(map(_is_wide, extents))
    tick = table.tick or 0.0
    shortest = max(min(extent.early for extent in extents) / 3, tick)
    longest = 3 * max(*(extent.late for extent in extents), tick)
    size, unit = handy_unit(5 * min(scales), time_unit)
    size_of_rate, per = rate_unit(max(extent.peak for extent in extents), time_unit)
    height = f"height (events {per})"
    if table.log_rates:
        size_of_rate, height = 1.0, "height (change in the log-rate)"
    ticks_name_units = spread and time_unit in SECONDS_PER_UNIT
    figure, grid = panels(len(pairs), "lag since the source event" + f" ({unit})" * (not ticks_name_units), height)
    for axes, (u, v), extent in zip(grid, pairs, extents, strict=True):
        lags = tick + 5 * extent.scale * torch.linspace(0, 1, 200, dtype=torch.float64) ** 2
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
            true = kernel_heights(truth, _index_in(truth, names, u), _index_in(truth, names, v), lags)
        band = uncertainty.kernel_band(u, v, lags) if uncertainty else None
        _draw_curves(axes, lags, kernel_heights(model, u, v, lags), true, uncertainty, band)
        if truth is None and not spread and extent.peak:  # a wide band must not flatten the kernel
            axes.set_ylim(*np.clip(axes.get_ylim(), -_HEADROOM * extent.peak, _HEADROOM * extent.peak))
        set_title(axes, edge_name(names, u, v, 17 if len(pairs) > 2 else 24))
    add_legend(figure)
    return figure


@torch.no_grad()
def plot_marks(model: HawkesExpBasis, table: Influence, uncertainty: Uncertainty | None = None) -> Figure:
    """The integrals of the strongest kernels against each mark of the source event, the others at their medians.

    Args:
        model: a layer that was fitted with marks.
        table: `influence(model, events)`.
        uncertainty: `uncertainty(result)`, to put the significant edges first.
    """
    description, weights = model.parts()
    if (marks := description.find(Marks)) is None:
        raise InputError("This model has no marks. Fit events that carry some.")
    columns = marks.columns.unique().tolist()[:6]
    edges = notable_edges(table, 6 // len(columns), uncertainty) or [(0, 0)]
    unit = "log-rate times time" if table.log_rates else "before the link"
    figure, grid = panels(len(columns) * len(edges), "mark of the source event", f"kernel integral ({unit})")
    longest = description.rates.new_tensor(math.inf if table.lags is None else float(table.lags[-1]))
    areas = decay_integral(description.rates, longest)
    for axes, (column, (u, v)) in zip(grid, ((column, edge) for column in columns for edge in edges), strict=True):
        low, high = (float(x) for x in marks.seen[:, column].aminmax())
        logarithmic = bool(marks.logarithmic[marks.columns == column].any())
        values = (np.geomspace if logarithmic else np.linspace)(low, high, 100)
        points = marks.seen.median(0).values.repeat(len(values), 1)
        points[:, column] = points.new_tensor(values)
        by_size = marks.sizes(points) * weights[description.features.index(marks)][u, v]
        integrals = ((weights[-1][u, v] + by_size.unflatten(1, (-1, marks.order)).sum(1)) @ areas).cpu()
        if (delays := model.delays) is not None:  # marks don't scale these
            integrals += float(model.feature_weights[delays.name][u, v] @ delays.areas_until(longest[None])[v, :, 0])
        axes.plot(values, integrals, color=BLUE)
        usual = np.quantile(marks.seen[:, column].cpu(), [_RARE_MARKS, 1 - _RARE_MARKS])
        for ends in (low, usual[0]), (usual[1], high):
            axes.axvspan(*ends, color=GREY, alpha=0.2, linewidth=0)
        if logarithmic:
            log_scale(axes, "x")
        if integrals.max() > WIDE_RANGE * integrals.min() > 0:
            log_scale(axes, "y")
        else:
            axes.axhline(0, color=GREY, linewidth=0.6)
        set_title(axes, f"{edge_name(table.type_names, u, v, 12)}, by {label(marks.names[column], 14)}")
    return figure


@torch.no_grad()
def plot_baselines(
    model: Model,
    span: float,
    uncertainty: Uncertainty | None = None,
    *,
    truth: Model = None,
    types: Types = None,
    start: float | None = None,
    average_over: float | None = None,
) -> Figure:
    """The baselines after the link: the rates that there would be without any history.

    Args:
        model: a layer or an MMEL model.
        span: for how long after the origin to draw them, in the model's unit of time.
        uncertainty: `uncertainty(result)`, for bands.
        truth: a layer or a `Process` to draw beside it.
        types: those to show, by index or name. By default the six highest.
        start: the time at which the sequence begins. By default the origin, or 0.
        average_over: the length of a cycle to average over, which shows a drift alone.
    """
    check_positive(span, "span")
    names = type_names(model)
    size, unit = handy_unit(span, model.time_unit)
    times = span * torch.linspace(0, 1, _POINTS, dtype=torch.float64)
    if average_over is None:
        heights = _rates(model, times, start)
    else:
        check_positive(average_over, "average_over")
        times = times[::7]
        phases = torch.arange(_POINTS_IN_A_CYCLE, dtype=times.dtype) / _POINTS_IN_A_CYCLE
        # Whole cycles from the start, so that every average is over the same phases.
        cycles = (times / average_over).floor()[:, None] + phases
        heights = _rates(model, average_over * cycles.flatten(), start).unflatten(1, cycles.shape).mean(2)
    true = None if truth is None or average_over is not None else _rates(truth, times, start)
    highest = heights.mean(1).argsort(descending=True, stable=True)[:6].sort().values.tolist()
    shown = [type_index(names, kind) for kind in types or highest]
    size_of_rate, per = rate_unit(float(heights[shown].mean(1).max()), model.time_unit)
    figure, grid = panels(len(shown), f"time ({unit})", f"baseline height (events {per})")
    # The bands are for a sequence that starts at the origin.
    banded = average_over is None and (start is None or _rates(model, times, None).allclose(heights, atol=0))
    for axes, u in zip(grid, shown, strict=True):
        band = uncertainty.baseline_band(u, times) if uncertainty and banded else None
        if band:
            low, high = (_linked(model, bound.expand_as(heights), times, start)[u] for bound in band)
            band = low, high
        real = None if true is None else true[_index_in(truth, names, u)]
        _draw_curves(axes, times, heights[u], real, uncertainty, band)
        count_in(axes.xaxis, size)
        count_in(axes.yaxis, size_of_rate)
        set_title(axes, label(shown_names(names)[u], 32))
    add_legend(figure)
    return figure


def _is_wide(extent: Extent) -> bool:
    return extent.late > WIDE_RANGE * extent.early


def _logarithmic(axes: Axes, extent: Extent, size_of_rate: float) -> None:
    """The axis of lags; and that of heights, if a spike would otherwise hide the tail."""
    log_scale(axes, "x")
    if _is_wide(extent):
        tail_height = 0.1 * extent.size / extent.late  # a tenth of the integral lies beyond that lag
        lowest, highest = (math.ceil(math.log10(height / size_of_rate)) for height in (tail_height, extent.peak))
        axes.set_yscale("symlog", linthresh=size_of_rate * 10.0**lowest)
        # None within the linear part, where it would run into the zero.
        powers = size_of_rate * 10.0 ** np.arange(lowest, highest + 2, max(math.ceil((highest - lowest) / 3), 1))
        count_in(axes.yaxis, size_of_rate)
        axes.yaxis.set(major_locator=FixedLocator([*-powers[::-1], 0, *powers]), minor_locator=NullLocator())


def _index_in(truth: Model, names: list[str], kind: int) -> int:
    """The truth's number for one of the model's types. An only type may go by any name."""
    return 0 if len(names) == len(type_names(truth)) == 1 else type_index(type_names(truth), names[kind])


def _draw_curves(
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


def _rates(model: Model, times: Tensor, start: float | None) -> Tensor:
    z = model.baseline(times, start) if isinstance(model, HawkesExpBasis) else model.baseline(times)
    return _linked(model, z, times, start)


def _linked(model: Model, z: Tensor, times: Tensor, start: float | None) -> Tensor:
    """`[d, T]` intensities, which are next to zero in closed hours."""
    if not isinstance(model, HawkesExpBasis):
        return z.clamp_min(0).cpu()
    rates = model.activate(z.T.to(model.X.device)).T
    if (rhythm := model.parts()[0].rhythm) is not None:
        begin = (model.origin or 0.0) if start is None else start
        rates = rates * rhythm.exposure[rhythm.calendar.bins(begin + times.to(rates.device))]
    return rates.cpu()
