"""The rate of events over time, which shows trends, cycles, bursts and outages before any model is fitted."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from typing import Any

import torch
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, ScalarFormatter
from torch import Tensor
from torch.nn.functional import one_hot

from memip_torch._text import counted, duration, handy_unit, label, per_unit, round_length, shown_names
from memip_torch.analysis.causes.attribution import Attribution
from memip_torch.errors import InputError
from memip_torch.events import SECONDS_PER_UNIT, Events, intervals
from memip_torch.events.clocks import DAY, find_zone
from memip_torch.report.figures.canvas import GREY, WIDTH, QuietFigure, count_in, plain, tidy

_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#999999")  # Okabe and Ito's, for the colour-blind
_FEWEST_BINS, _MOST_BINS = 10, 150  # before their width is rounded down
_SLIVER = 0.2  # of a bin: where a window ends sooner in it, one event would make a huge rate
_MOST_DRAWN_GAPS = 500  # more are painted as one image, which keeps the page small


def plot_rate(events: Events, held_out: Events | None = None) -> Figure:
    """Events per unit of observed time, over all sequences, with the busiest types stacked and the gaps shaded.

    Args:
        events: any events. It needs no model.
        held_out: further events, which are drawn as an outline.
    """
    events = events.to("cpu")
    groups, names = _groups(events)
    layers = one_hot(groups[events.types], len(names)).double()
    return _stacked(events, layers, names, None if held_out is None else held_out.to("cpu"))


def plot_background(events: Events, found: Attribution) -> Figure:
    """The rate of the events that came from outside, under that of all.

    Args:
        events: those that were attributed.
        found: `attribution(model, events)`.
    """
    if len(found.background) != len(events):
        raise InputError(f"The attribution is of {len(found.background):,} events, not of these {len(events):,}.")
    layers = torch.column_stack([found.background, 1 - found.background]).cpu()
    return _stacked(events.to("cpu"), layers, ["from outside (background)", "set off by earlier events"], None)


def _stacked(events: Events, layers: Tensor, names: list[str], held_out: Events | None) -> Figure:
    """`layers`, `[N, len(names)]`, holds each event's share in each layer."""
    parts = [events] if held_out is None else [events, held_out]
    edges, width = _bins(parts)
    # Dates are drawn as days since matplotlib's epoch.
    dated = events.dated and events.time_unit in SECONDS_PER_UNIT
    scale = SECONDS_PER_UNIT[events.time_unit or ""] / DAY if dated else 1.0
    offset = float(dates.date2num(datetime(1970, 1, 1, tzinfo=UTC))) if dated else 0.0
    x = (offset + scale * edges).numpy()
    size, unit = handy_unit(2 * width, events.time_unit)  # of the rates

    figure = QuietFigure((WIDTH, 3.2))
    figure.subplots_adjust(0.09, 0.16, 0.93, 0.82)
    axes = tidy(figure.add_subplot())
    tops = (size * _rates(events, edges, layers)).cumsum(0).numpy()
    keys = []
    for row, name in enumerate(names):
        layer = axes.stairs(tops[row], x, baseline=tops[row - 1] if row else 0, fill=True, color=_COLOURS[row], lw=0)
        keys.append((layer, name))
    if held_out is not None:
        rates = size * _rates(held_out, edges, torch.ones_like(held_out.times)[:, None])[0]
        keys.append((axes.stairs(rates.numpy(), x, baseline=None, color="k", linewidth=0.8), "held out"))
    shading = _shade(axes, parts, scale, offset, edges)
    axes.set(xlim=(x[0], x[-1]), ylim=(0, None))
    axes.set_ylabel(f"events {per_unit(events.time_unit and unit)}" + " observed" * (shading is not None), **plain(10))
    _show_open_sequences(axes, events, edges, x)  # first, since its twin axes reset the ticks of time
    _time_axis(axes, events, dated, f"in bins of {duration(width, events.time_unit)}")

    handles, texts = zip(*keys, *([] if shading is None else [(shading, "not observed")]), strict=True)
    legend = figure.legend(handles, ["name"] * len(texts), loc="upper center", ncols=4, frameon=False)
    for entry, text in zip(legend.get_texts(), texts, strict=True):  # a legend would drop a name such as "_x"
        entry.set(text=text, **plain())
    return figure


def _bins(parts: list[Events]) -> tuple[Tensor, float]:
    """Edges at multiples of a round width, so that times rounded to a clock fall evenly, and that width."""
    low = min(float(part.since.min()) for part in parts)
    high = max(float(part.end.max()) for part in parts)
    high = high if high > low else low + 1
    events = parts[0]
    wanted = (high - low) / min(max(math.sqrt(len(events)), _FEWEST_BINS), _MOST_BINS)
    steps = events.times.unique().diff()
    tick = float(steps.min()) if len(steps) > _FEWEST_BINS else 0.0  # narrower bins would be empty in turns
    width = round_length(max(wanted, tick), events.time_unit)
    # A bin at either end is at least half as wide as the others: in a sliver one event would make a huge rate.
    first = math.ceil(low / width + 0.5)
    last = math.floor(high / width - 0.5)
    return torch.tensor([low, *(k * width for k in range(first, last + 1)), high], dtype=torch.float64), width


def _groups(events: Events) -> tuple[Tensor, list[str]]:
    """The layer of each type, `[d]`, and the layers' names. If colours run out, the last holds all the rarer types."""
    order = events.counts().argsort(descending=True, stable=True)
    names = [label(shown_names(events.type_names)[u], 24) for u in order[: len(_COLOURS)].tolist()]
    if len(order) > len(_COLOURS):
        names[-1] = counted(len(order) - len(_COLOURS) + 1, "other type")
    return order.argsort().clamp_max(len(_COLOURS) - 1), names


def _rates(events: Events, edges: Tensor, layers: Tensor) -> Tensor:
    """`[layer, bin]` scored events per unit of observed time; NaN in a bin that was not observed."""
    scored = events.scored()
    bins = len(edges) - 1
    # The shift keeps an event on an edge in the later bin, however the two were rounded.
    inner = edges[1:-1] - 1e-6 * edges.diff()[1:]
    places = torch.bucketize(events.times[scored], inner, right=True)
    counts = layers.new_zeros(bins, layers.shape[1]).index_add_(0, places, layers[scored]).T
    within = edges.clamp(events.since.min(), events.end.max())
    observed = within.diff()
    if events.gaps is not None:
        observed = observed - intervals.covered(events.gaps, within[:-1], within[1:])
    is_seen = (observed > 1e-6 * edges.diff()) & (within.diff() > _SLIVER * edges.diff().clamp_max(within.diff().max()))
    return (counts / observed).where(is_seen, math.nan)


def _shade(axes: Axes, parts: list[Events], scale: float, offset: float, edges: Tensor) -> object | None:
    gaps = intervals.union(*(None if part.gaps is None else part.gaps.clamp(edges[0], edges[-1]) for part in parts))
    if gaps is None:
        return None
    spans = [(offset + scale * start, scale * (end - start)) for start, end in gaps.tolist()]
    look: dict[str, Any] = {"color": GREY, "alpha": 0.2, "linewidth": 0, "rasterized": len(spans) > _MOST_DRAWN_GAPS}
    return axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **look)


def _time_axis(axes: Axes, events: Events, dated: bool, bins: str) -> None:
    if dated:
        unit = events.time_zone or "UTC"
        zone = find_zone(unit)
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=9)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, zone, usetex=False))
    else:
        size, unit = handy_unit(max(map(abs, axes.get_xlim())), events.time_unit)
        axes.xaxis.set(major_locator=AutoLocator(), major_formatter=ScalarFormatter())
        if size != 1:
            count_in(axes.xaxis, size)
    axes.set_xlabel(f"time ({unit}), {bins}", **plain(10))


def _show_open_sequences(axes: Axes, events: Events, edges: Tensor, x: Any) -> None:
    """Where sequences come and go, the total rate follows their number, so draw that beside it."""
    opened = torch.searchsorted(events.since.sort().values, edges[1:])
    closed = torch.searchsorted(events.end.sort().values, edges[:-1], right=True)
    count = (opened - closed).clamp_min(0)
    if events.num_sequences > 1 and len(count[count > 0].unique()) > 1:
        right = tidy(axes.twinx())
        right.stairs(count.numpy(), x, baseline=None, color=GREY, linewidth=1, linestyle=":")
        right.set_ylim(0, None)
        right.set_ylabel("sequences open (dotted)", color=GREY, **plain())
