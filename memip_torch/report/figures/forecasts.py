"""A forecast, and past forecasts beside what happened."""

from __future__ import annotations

import math

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from memip_torch._text import duration, label, shown_names
from memip_torch.analysis.forecasts.backtesting import Backtest
from memip_torch.analysis.forecasts.forecasting import Forecast
from memip_torch.report.figures.canvas import BLUE, RED, WIDTH, QuietFigure, add_legend, plain, tidy


def plot_forecast(ahead: Forecast, count: int = 12) -> Figure:
    """Median counts and their intervals.

    Args:
        ahead: what `forecast` returned.
        count: how many types to show, the busiest first.
    """
    shown = ahead.expected.argsort(descending=True, stable=True)[:count].tolist()
    figure = QuietFigure((6.4, 1.1 + 0.26 * len(shown)), layout="constrained")
    axes = tidy(figure.add_subplot())
    rows = range(len(shown))
    axes.hlines(rows, ahead.lower[shown].cpu(), ahead.upper[shown].cpu(), BLUE, linewidth=6, alpha=0.25)
    axes.plot(ahead.median[shown].cpu(), rows, "o", color=BLUE, markersize=5, clip_on=False)
    axes.set_yticks(rows, [label(shown_names(ahead.type_names)[u], 28) for u in shown], **plain())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    horizon = duration(ahead.horizon, ahead.time_unit)
    axes.set_xlabel(f"events in the next {horizon}: median and {100 * ahead.level:g}% interval", **plain())
    return figure


def plot_backtest(test: Backtest, most: float = math.inf) -> Figure:
    """The forecast, its rival and the outcome of the total count at each origin.

    An interval has no top if its highest futures were cut short, or if it reaches `most` (by default infinity).
    """
    figure = QuietFigure((WIDTH, 2.8))
    figure.subplots_adjust(0.09, 0.18, 0.98, 0.86)
    axes = tidy(figure.add_subplot())
    places = torch.arange(1, len(test.origins) + 1, device="cpu")
    observed, lower, upper, held = (x[:, -1].cpu() for x in (test.observed, test.lower, test.upper, test.covered))
    median, previous = test.median[:, -1].cpu(), test.previous[:, -1].cpu()
    top = 1.08 * max(int(observed.max()), int(previous.max()), int(upper.max()), 1)
    name = f"{100 * test.level:g}% interval"
    ends = upper.double().where((test.cut_short.cpu() < (1 - test.level) / 2) & (upper < most), top)
    axes.vlines(places, lower, ends, BLUE, linewidth=min(10, 200 / len(places)), alpha=0.25, label=name)
    axes.plot(places, median, "_", color=BLUE, markersize=10, markeredgewidth=2, label="median", clip_on=False)
    rival = "as in the stretch before"
    axes.plot(places, previous, "D", color="0.4", markerfacecolor="none", markersize=5, label=rival, clip_on=False)
    for rows, colour, marker, name in (held, "k", "o", "observed"), (~held, RED, "X", "observed, outside"):
        if rows.any():
            axes.plot(places[rows], observed[rows], marker, color=colour, markersize=6, label=name, clip_on=False)
    axes.set(xlim=(0.4, len(places) + 0.6), ylim=(0, top))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    order = "time" if len(test.sequences.unique()) == 1 else "sequence and time"
    axes.set_xlabel(f"forecasts of {duration(test.horizon, test.time_unit)}, in order of {order}", **plain())
    axes.set_ylabel("events of all types", **plain())
    add_legend(figure)
    return figure
