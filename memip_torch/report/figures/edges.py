"""Heat maps of what drives what, and of when."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from memip_torch._text import label, short_duration, shown_names, type_index
from memip_torch.analysis.edges.influence import Influence, notable_edges
from memip_torch.analysis.edges.verdicts import Verdict, verdicts
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.errors import InputError
from memip_torch.report.figures.canvas import QuietFigure, Types, edge_name, plain, ticks
from memip_torch.report.parts import ROWS

LABELLED_TYPES = 30  # with more, a heat map has no room for names
_SIGNS = {  # in a cell of the heat map: the sign, the marker that stands for it in a large one, and what they mean
    Verdict.SIGNIFICANT: ("*", "*", "significant"),
    Verdict.UNDECIDED: ("?", "$?$", "undecided"),
    Verdict.NEXT_STEP: (">", "$>$", "next in the process"),
    Verdict.TIED: ("=", "$=$", "tied in time"),
    Verdict.DOUBLED: ("×", "x", "likely double counting"),
}


def plot_influence(table: Influence, uncertainty: Uncertainty | None = None, *, types: Types = None) -> Figure:
    """A heat map of the effects, or else of the net integrals, with targets in rows.

    Args:
        table: `influence(model, events)`.
        uncertainty: `uncertainty(result)`, to mark the significant and the undecided edges.
        types: those to show, by index or name. By default, all.
    """
    shown = list(range(len(table.net))) if types is None else [type_index(table.type_names, kind) for kind in types]
    net = (table.net if table.effect is None else table.effect)[shown][:, shown].numpy()
    count = len(shown)
    meaning = "net integral of the kernel" + ", in log-rate times time" * table.log_rates
    if table.effect is not None:
        meaning = "events added by one source event"
    names = [label(shown_names(table.type_names)[u], 22) for u in shown] if count <= LABELLED_TYPES else []
    # In a large map a few strong edges would leave the others white.
    largest = float(np.abs(net).max()) or 1.0
    limit = largest if count <= 10 else float(np.quantile(np.abs(net), 0.99)) or largest
    if table.by_lag is not None:
        limit = min(limit, _colour_limit(net))
    side = min(2.2 + 0.55 * count, 6.4) + 0.05 * max(map(len, names), default=0)
    figure = QuietFigure((side + 1.4, side), layout="constrained")
    axes = figure.add_subplot()
    found = verdicts(table, uncertainty)[shown][:, shown].numpy()
    is_pale = found == Verdict.NOT_SIGNIFICANT  # a rare source's effect can be large by chance
    image = axes.imshow(net, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
    axes.imshow(is_pale[..., None] * np.array([0.97, 0.97, 0.97, 0.8]), interpolation="none")  # a veil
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
    signs = {verdict: sign for verdict, sign in _SIGNS.items() if (found == verdict).any()}
    colours = np.where((np.abs(net) > 0.6 * limit) & ~is_pale, "w", "k")
    if count <= 10:
        for (u, v), value in np.ndenumerate(net):
            sign = signs.get(Verdict(int(found[u, v])), [""])[0]
            _write_cell(axes, u, v, value, str(colours[u, v]), 10 - count / 3, sign)
    else:
        for verdict, (_, marker, _) in signs.items():
            rows, columns = (found == verdict).nonzero()
            axes.scatter(columns, rows, s=40, c=colours[rows, columns], marker=marker, linewidths=0.5)
    if signs:
        axes.set_title(", ".join(f"({sign}) {meaning}" for sign, _, meaning in signs.values()), loc="right", **plain())
    return figure


def plot_time_scales(table: Influence, uncertainty: Uncertainty | None = None) -> Figure:
    """The effect of the strongest edges within each band of lag.

    Args:
        table: `influence(model, events)`.
        uncertainty: `uncertainty(result)`, to put the significant edges first.
    """
    if table.by_lag is None or table.lags is None:
        raise InputError("This table has no effects by lag. Make it with influence(layer, events).")
    edges = notable_edges(table, ROWS, uncertainty) or [(0, 0)]
    values = np.stack([table.by_lag[:, u, v].numpy() for u, v in edges])
    names = [edge_name(table.type_names, u, v, 17) for u, v in edges]
    size = 0.6 + 0.08 * max(map(len, names)) + max(0.8 * values.shape[1], 4), 1.1 + 0.3 * len(edges)
    figure = QuietFigure(size, layout="constrained")
    limit = _colour_limit(values)
    axes = figure.add_subplot()
    axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none", aspect="auto")
    for (row, band), value in np.ndenumerate(values):
        _write_cell(axes, row, band, value, "w" if abs(value) > 0.6 * limit else "k", 8)
    lags = ["0", *(short_duration(lag, table.time_unit) for lag in table.lags[1:].tolist())]
    bands = [f"{low} to\n{high}" for low, high in pairwise(lags)]
    axes.set_xticks(range(len(bands)), bands, **plain(8))
    axes.set_yticks(range(len(edges)), names, **plain(8))
    axes.set_xlabel("lag since the source event", **plain(10))
    return figure


def _write_cell(axes: Axes, row: int, column: int, value: float, colour: str, size: float, sign: str = "") -> None:
    """A value of next to nothing stays blank. The layout needn't measure the text, which lies within the axes."""
    if abs(value) >= 1e-3 or sign:
        text = f"{value:.2g}" if 1e-3 <= abs(value) < 100 else f"{value:z.0f}"
        axes.text(column, row, text + sign, ha="center", va="center", color=colour, in_layout=False, **plain(size))


def _colour_limit(effects: np.ndarray) -> float:
    """The effect that gets the deepest colour. Those below -1 don't set it, or they would leave the others pale."""
    return float(np.abs(effects.clip(-1, None)).max()) or 1.0
