"""Figures that need no pyplot and no global settings, and on which any name stays plain text."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

from memip_torch._text import label, number, round_times, short_duration, shown_names
from memip_torch.events import SECONDS_PER_UNIT

BLUE, RED, PURPLE, GREY = "#2166ac", "#b2182b", "#762a83", "#666666"
ORANGE, GREEN = "#e08214", "#1b7837"
WIDTH = 9.6  # inches
WIDE_RANGE = 100.0  # a ratio too large for a linear axis. Most of one exponential spans a ratio of 22.
Types = Sequence[int | str] | None
_MOST_TICKS = 5
_FALLBACKS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic")


class QuietFigure(Figure):
    """Does not warn of glyphs that the fonts lack. In the report's SVG the browser finds them."""

    def draw(self, renderer: Any) -> None:
        with _any_glyph():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with _any_glyph():
            return super().get_tightbbox(*args, **kwargs)


def plain(size: float = 9) -> dict[str, Any]:
    """The keywords for a text that holds a user's words."""
    return {"parse_math": False, "usetex": False, "fontfamily": _families(), "fontsize": size}


def panels(count: int, x_label: str, y_label: str, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A grid that shares its two labels, with room for a legend on top. Fixed margins halve the time to draw it."""
    columns = 2 if count == 4 else max(min(count, columns), 1)
    rows = max(math.ceil(count / columns), 1)
    width = WIDTH if columns > 1 else 6.4
    height = 0.7 + rows * (2.1 if columns > 2 else 2.7)
    figure = QuietFigure((width, height))
    figure.subplots_adjust(0.95 / width, 0.6 / height, 1 - 0.2 / width, 1 - 0.6 / height, 0.28, 0.42)
    figure.supxlabel(x_label, y=0.08 / height, **plain(10))
    figure.supylabel(y_label, x=0.08 / width, **plain(10))
    grid = [tidy(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]
    for axes in grid:
        for axis in axes.xaxis, axes.yaxis:
            axis.set_label_coords(0, 0)  # or matplotlib measures every tick, to place a label that is empty
    return figure, grid


def set_title(axes: Axes, text: str) -> None:
    """At a fixed height, which spares matplotlib measuring the axes."""
    axes.set_title(text, y=1, **plain())


def edge_name(names: list[str], target: int, source: int, width: int) -> str:
    names = shown_names(names)
    return f"{label(names[source], width)} → {label(names[target], width)}"


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticks())
    return axes


def ticks() -> FuncFormatter:
    return FuncFormatter(lambda value, _: number(value) if abs(value) >= 1e4 else f"{value + 0.0:.5g}")


class _Scaled(Locator):
    """The ticks of another locator, in a unit that is `size` of the data's."""

    def __init__(self, locator: Locator, size: float) -> None:
        self._locator = locator
        self._size = size

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        self._locator.set_axis(self.axis)
        return self._locator.nonsingular(v0, v1)

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = self.axis.get_view_interval()
        return np.asarray(self._locator.tick_values(low / self._size, high / self._size)) * self._size


def count_in(axis: Axis, size: float, locator: Locator | None = None) -> None:
    """Label an axis in another unit, which is `size` of the data's. By default the ticks are evenly spaced."""
    words = ticks()
    axis.set_major_locator(_Scaled(locator or MaxNLocator(4, steps=[1, 2, 5, 10]), size))
    axis.set_major_formatter(FuncFormatter(lambda x, at: words(x / size, at)))


def log_scale(axes: Axes, which: str, size: float = 1.0) -> None:
    """Make the axis "x" or "y" logarithmic, with plain numbers in a unit that is `size` of the data's."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    count_in(axis, size, LogLocator(numticks=_MOST_TICKS))
    axis.set_minor_locator(NullLocator())


def tick_round_times(axis: Axis, low: float, high: float, time_unit: str | None) -> None:
    """Label a logarithmic axis with such times as 10 s and 1 h, if the unit is known and some lie in the range."""
    if time_unit not in SECONDS_PER_UNIT:
        return
    axis.set_major_formatter(FuncFormatter(lambda time, _: short_duration(time, time_unit)))
    if len(inside := round_times(low, high, time_unit)[1:]) > 1:
        axis.set_major_locator(FixedLocator(inside[:: math.ceil(len(inside) / _MOST_TICKS)]))


def add_legend(figure: Figure) -> None:
    """One legend for all panels."""
    entries = {
        name: handle for axes in figure.axes for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if len(entries) > 1:
        figure.legend(entries.values(), entries, loc="upper right", ncols=len(entries), frameon=False, fontsize=9)


def as_svg(figure: Figure) -> bytes:
    """With its text kept as text."""
    buffer = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.image_inline": True, "svg.hashsalt": "memip"}):
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return buffer.getvalue()


@cache
def _families() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _FALLBACKS if name in installed), "sans-serif"]


@contextmanager
def _any_glyph() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield
