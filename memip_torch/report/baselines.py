"""The plot of the baselines, with any cycle, profile, drift or level."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memip_torch._checks import check_positive
from memip_torch.analysis._text import handy_unit, label, rate_unit, shown_names, type_index
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model, type_names
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.canvas import add_legend, count_in, panels, set_title
from memip_torch.report.plots import Types, draw_curves, index_in

_POINTS, _POINTS_IN_A_CYCLE = 400, 168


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
    """The baselines of `types`, by default the six highest, over the `span` of time after their origin.

    They are drawn after the link, as the rates that there would be without any history. `start` is as in
    `layer.baseline`. Averaged over the length of a cycle, they show a drift alone.
    """
    check_positive(span, "span")
    names = type_names(model)
    size, unit = handy_unit(span, model.time_unit)
    times = span * torch.linspace(0, 1, _POINTS, dtype=torch.float64)
    if average_over is None:
        heights = _rates(model, times, start)
    else:
        check_positive(average_over, "average_over")
        times, phases = times[::7], torch.arange(_POINTS_IN_A_CYCLE, dtype=times.dtype) / _POINTS_IN_A_CYCLE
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
        real = None if true is None else true[index_in(truth, names, u)]
        draw_curves(axes, times, heights[u], real, uncertainty, band)
        count_in(axes.xaxis, size)
        count_in(axes.yaxis, size_of_rate)
        set_title(axes, label(shown_names(names)[u], 32))
    add_legend(figure)
    return figure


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
