"""A drawing of the network: types on a circle, and an arrow for each edge."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from memip_torch._text import counted, label
from memip_torch.analysis.edges.influence import Influence
from memip_torch.analysis.edges.verdicts import Verdict, is_claimed, verdicts
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.report.figures.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, QuietFigure, plain

_MOST_TYPES, _MOST_EDGES = 48, 80  # between different types. With more, no arrow can be followed.
_ALL_SHOWN = 12  # so few are all shown, with or without edges, and their names are level
_NAME_WIDTH = 24  # characters
# Lengths are in inches.
_NODE, _HEAD, _LOOP, _LETTER = 0.08, 0.12, 0.36, 0.075
_LEGEND_ROW, _LEGEND_KEY = 0.2, 0.3


@dataclass(frozen=True)
class _Style:
    name: str
    colour: str
    dashes: str
    marker: str  # the head, as the legend shows it: an arrow, a bar, or none for a link without a direction


_EXCITES, _INHIBITS = _Style("excites", RED, "-", ">"), _Style("inhibits", BLUE, "--", "|")
_BOTH = _Style("both, at different lags", PURPLE, ":", ">")
_MAY_EXCITE = _Style("excites, if the outside rate was steady", ORANGE, "-.", ">")
_MAY_INHIBIT = _Style("inhibits, if the outside rate was steady", ORANGE, "-.", "|")
_NEXT_STEP = _Style(Verdict.NEXT_STEP.words, GREEN, "-", ">")
_TIED, _DOUBLED = _Style(Verdict.TIED.words, GREY, "-", ""), _Style(Verdict.DOUBLED.words, GREY, ":", "")
_STYLES = _EXCITES, _INHIBITS, _BOTH, _NEXT_STEP, _TIED, _DOUBLED, _MAY_EXCITE, _MAY_INHIBIT


def plot_network(table: Influence, uncertainty: Uncertainty | None = None) -> Figure:
    """The significant and the undecided edges, or without tests the non-zero ones, and the links between tied types.

    An edge runs from its source to its target, and is the thicker the larger its effect, or else its absolute integral.
    Of a large network it shows the strongest part.

    Args:
        table: `influence(model, events)`.
        uncertainty: `uncertainty(result)`, to draw only the edges that stand.
    """
    found = verdicts(table, uncertainty)
    is_tested = uncertainty is not None and bool(uncertainty.p_values.isfinite().any())
    arrows = table.sizes * (is_claimed(found) | ((found == Verdict.UNTESTED) & (not is_tested)))
    links = torch.where(found == Verdict.DOUBLED, table.sizes, 0.0 if table.ties is None else table.ties)
    links = links.maximum(links.T).triu()
    sizes = arrows.maximum(links)
    types, edges = _strongest_part(sizes)
    names = [label(table.type_names[u], _NAME_WIDTH) for u in types]
    level = len(types) <= _ALL_SHOWN
    room = _LETTER * max(map(len, names), default=0)
    radius = min(0.95 + 0.08 * len(types), 2.3) if len(types) > 1 else 0.0
    # The first type is on the left, and the others follow clockwise. A lone one has its loop on top.
    angles = math.pi - 2 * math.pi * np.arange(len(types)) / max(len(types), 1) - math.pi / 2 * (len(types) == 1)
    outward = dict(zip(types, np.exp(1j * angles), strict=True))  # points of the plane are complex numbers

    half_width = max(radius + _LOOP + room + 0.2, 2.1)
    half_height = radius * (len(types) > 2) + _LOOP + (0.3 if level else room + 0.1)
    drawn = [(edge, _style(table, found, edge), arrows[edge]) for edge in edges if arrows[edge] > 0]
    drawn += [(e, _DOUBLED if found[e] == Verdict.DOUBLED else _TIED, links[e]) for e in edges if links[e] > 0]
    styles = [style for _, style, _ in drawn]
    keys = [
        Line2D([], [], color=style.colour, ls=style.dashes, marker=style.marker, mew=2, label=style.name)
        for style in _STYLES
        if style in styles
    ]
    columns = 2 if len(keys) > 3 or {_MAY_EXCITE, _MAY_INHIBIT, _DOUBLED} & set(styles) else 3
    widest = sorted(len(style.name) for style in set(styles))[-columns:]
    half_width = max(half_width, (_LETTER * sum(widest) + _LEGEND_KEY * len(widest)) / 2)
    below = 0.1 + _LEGEND_ROW * max(math.ceil(len(keys) / columns), 1)
    figure = QuietFigure((2 * half_width, 2 * half_height + below + 0.3))
    axes = figure.add_axes((0, below / figure.get_figheight(), 1, 2 * half_height / figure.get_figheight()))
    axes.set(xlim=(-half_width, half_width), ylim=(-half_height, half_height))
    axes.set_axis_off()
    for u, name in zip(types, names, strict=True):
        _write_name(axes, name, outward[u], radius + 0.09 + (_LOOP if (u, u) in edges else _NODE), level)
    places = radius * np.array(list(outward.values()), complex)
    axes.scatter(places.real, places.imag, s=(2 * 72 * _NODE) ** 2, c="#333333", linewidths=0, zorder=3)

    paths = [_path(outward[v], outward[u], radius, bool(style.marker)) for (u, v), style, _ in drawn]
    _draw_edges(axes, paths, styles, [math.sqrt(size / sizes.max()) for _, _, size in drawn])
    title = _title(found[is_claimed(found) | (arrows > 0)])
    if (count := sum(bool(style.marker) for style in styles)) < arrows.count_nonzero():
        among = f" among {len(types)} of the {len(sizes):,} types" * (len(types) < len(sizes))
        title = f"{count:,} of the {title}: the strongest{among}"
    figure.text(0.5, 1 - 0.08 / figure.get_figheight(), title, ha="center", va="top", color=GREY, **plain())
    if keys:
        figure.legend(handles=keys, loc="lower center", ncols=columns, frameon=False, fontsize=9, borderaxespad=0.1)
    return figure


def _title(found: torch.Tensor) -> str:
    """`found` holds the verdicts on all the edges that stand or could be drawn."""
    kinds = {
        "significant edge": int((found == Verdict.SIGNIFICANT).sum()),
        "undecided edge": int((found == Verdict.UNDECIDED).sum()),
        "untested edge": int((found == Verdict.UNTESTED).sum()),
        "fixed step": int((found == Verdict.NEXT_STEP).sum()),
    }
    return " and ".join(counted(count, kind) for kind, count in kinds.items() if count)


def _strongest_part(sizes: torch.Tensor) -> tuple[list[int], list[tuple[int, int]]]:
    """The types to show, in their order on the circle, and the `(target, source)` edges among them.

    Edges between types are chosen first. Self-edges are often the strongest, and would crowd them out.
    """
    between = sizes.clone().fill_diagonal_(0)
    shown = torch.zeros(len(sizes), dtype=torch.bool)
    for edge in _largest(between):
        if int(shown.sum()) + int((~shown[list(edge)]).sum()) > _MOST_TYPES:
            break
        shown[list(edge)] = True
    edges = _largest(between * shown * shown[:, None])
    neighbours: dict[int, list[int]] = {}
    for u, v in edges:
        neighbours.setdefault(v, []).append(u)
        neighbours.setdefault(u, []).append(v)

    types: list[int] = []
    waiting = list(neighbours)[::-1]
    while waiting:  # depth first, so that linked types sit side by side
        if (u := waiting.pop()) not in types:
            types.append(u)
            waiting += neighbours[u][::-1]
    own = sizes.diagonal()
    others = [u for u in own.argsort(descending=True, stable=True).tolist() if u not in neighbours]
    types += [u for u in others if own[u] > 0 or len(sizes) <= _ALL_SHOWN][: _MOST_TYPES - len(types)]
    return types, edges + [(u, u) for u in types if own[u] > 0]


def _largest(sizes: torch.Tensor) -> list[tuple[int, int]]:
    values, places = sizes.flatten().topk(min(_MOST_EDGES, sizes.numel()))
    return [divmod(place, len(sizes)) for place in places[values > 0].tolist()]


def _style(table: Influence, found: torch.Tensor, edge: tuple[int, int]) -> _Style:
    excites = table.parts[0][edge] > -table.parts[1][edge]
    if found[edge] == Verdict.NEXT_STEP:
        return _NEXT_STEP
    if found[edge] == Verdict.UNDECIDED:
        return _MAY_EXCITE if excites else _MAY_INHIBIT
    return _BOTH if table.is_mixed[edge] else _EXCITES if excites else _INHIBITS


def _path(source: complex, target: complex, radius: float, is_directed: bool) -> np.ndarray:
    """Points along a Bézier curve between the types that lie in these directions, clear of both their dots."""
    start = radius * source
    end = radius * target
    t = np.linspace(0, 1, 48)
    if source == target:
        first, second = (start + 1.3 * _LOOP * source * (1 + turn) for turn in (0.8j, -0.8j))
    else:
        # Near neighbours' edges bow inwards. All arrows bear left, which parts an edge from its reverse.
        inward = -(start + end) / 2 * min(0.15 + 0.4 * abs(target - source), 0.5)
        bend = inward + 1j * (end - start) / abs(end - start) * 0.22 * is_directed
        if abs(end - start) < 5 * _HEAD:  # too short for a shaft, unless it bows further
            bend -= 0.25 * (source + target) / 2
        first, second = start + (end - start) / 3 + bend, end - (end - start) / 3 + bend
    points = (1 - t) ** 3 * start + 3 * t * (1 - t) * ((1 - t) * first + t * second) + t**3 * end
    return points[(abs(points - start) > _NODE) & (abs(points - end) > 1.3 * _NODE)]


def _draw_edges(axes: Axes, paths: list[np.ndarray], styles: list[_Style], weights: list[float]) -> None:
    """An edge ends in an arrowhead, or in a bar if it inhibits, so that it can be read without colour."""
    shafts, heads = [], []
    for points, style, weight in zip(paths, styles, weights, strict=True):
        if not style.marker:
            shafts.append(_xy(points))
            continue
        tip = points[-1]
        size = _HEAD * (0.6 + 0.5 * weight)
        is_bar = style.marker == "|"
        corners = [0.6j, -0.6j, -0.25 - 0.6j, -0.25 + 0.6j] if is_bar else [0, -1 - 0.42j, -1 + 0.42j]
        base = np.flatnonzero(abs(points - tip) > size * (0.2 if is_bar else 0.7))[-1]
        heads.append(_xy(tip + size * np.array(corners) * (tip - points[base]) / abs(tip - points[base])))
        shafts.append(_xy(points[: base + 1]))
    colours, dashes = [style.colour for style in styles], [style.dashes for style in styles]
    if paths:
        widths = [0.5 + 2 * weight for weight in weights]
        axes.add_collection(LineCollection(shafts, colors=colours, linestyles=dashes, linewidths=widths, alpha=0.7))
        colours = [style.colour for style in styles if style.marker]
        axes.add_collection(PolyCollection(heads, facecolors=colours, linewidths=0, zorder=2.5))


def _write_name(axes: Axes, name: str, outward: complex, distance: float, level: bool) -> None:
    x, y = outward.real, outward.imag
    side = "left" if x >= 0 else "right"
    height, angle = "center", 0.0
    if not level:
        angle = math.degrees(math.atan2(y, x)) + 180 * (x < 0)
    elif abs(y) > 0.8:
        side = "center" if abs(x) < 0.1 else side
        height = "bottom" if y > 0 else "top"
    axes.text(distance * x, distance * y, name, ha=side, va=height, rotation=angle, rotation_mode="anchor", **plain())


def _xy(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], 1)
