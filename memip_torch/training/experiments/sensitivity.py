"""The sensitivity figures: test scores against alpha at a fixed order, and against the order at a fixed alpha."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from memip_torch.training.experiments.cases import Case, Cell, memetracker, synthetic
from memip_torch.training.experiments.methods import LABELS, at, tuned
from memip_torch.training.experiments.output import (
    COLOURS,
    Output,
    about_draws,
    about_stops,
    about_tuning,
    markdown_table,
    spread,
)
from memip_torch.training.experiments.plan import Plan

_SCORES = {"pred": "Pred (higher is better)", "diff": "Diff (lower is better)", "auc": "AUC (higher is better)"}


class _Point(NamedTuple):
    method: str
    varied: str  # "alpha" or "K": the panel
    value: float | None  # None for a method that tunes itself, which is drawn as a level line


_Sweep = dict[_Point, list[Cell]]  # one cell a draw


def sensitivity(plan: Plan) -> Output:
    draws = range(plan.seed, plan.seed + plan.draws)
    sweeps = {f"d={plan.d}, p={p:g}": _sweep(plan, (synthetic(plan, p, draw) for draw in draws)) for p in plan.p}
    return _output(plan, sweeps, ["pred", "diff"], about_draws(plan))


def memetracker_sensitivity(plan: Plan) -> Output:
    sweeps = {f"{plan.dataset}, {plan.top_types} sites": _sweep(plan, [memetracker(plan)])}
    return _output(plan, sweeps, ["auc"], "Rates are per hour.")


def _sweep(plan: Plan, cases: Iterable[Case]) -> _Sweep:
    plan.check_methods(LABELS)
    sweep: _Sweep = {}
    for case in cases:
        for method in plan.methods:
            cells: dict[_Point, Cell] = {}
            if method in ("memip", "memip_prior"):
                cells |= {_Point(method, "alpha", a): at(case, method, a, plan.order) for a in plan.alphas}
                cells |= {_Point(method, "K", k): at(case, method, plan.alpha, k) for k in plan.orders}
            elif method == "exp":
                cells |= {_Point(method, "alpha", a): at(case, "memip", a, 1) for a in plan.alphas}
                cells[_Point(method, "K", None)] = tuned(case, method)
            else:
                cells = {_Point(method, varied, None): tuned(case, method) for varied in ("alpha", "K")}
            for point, cell in cells.items():
                sweep.setdefault(point, []).append(cell)
    return sweep


def _output(plan: Plan, sweeps: dict[str, _Sweep], scores: list[str], note: str) -> Output:
    panels: dict[str, tuple[Sequence[float], str]] = {
        "alpha": (plan.alphas, f"MEMIP at K={plan.order}"),
        "K": (plan.orders, f"MEMIP at alpha={plan.alpha:g}"),
    }
    figure = Figure((max(7.5 * len(scores), 10), 3.6 * len(sweeps) + 0.6), layout="constrained")
    grid = iter(figure.subplots(len(sweeps), 2 * len(scores), squeeze=False).flat)
    paragraphs = [f"# Sensitivity to alpha and K: {', '.join(_SCORES[score] for score in scores)}"]
    for data, sweep in sweeps.items():
        for score in scores:
            pair = next(grid), next(grid)
            pair[1].sharey(pair[0])
            pair[0].set(xscale="log", ylabel=_SCORES[score])
            pair[1].set_xticks(plan.orders)
            for axes, (varied, (values, fixed)) in zip(pair, panels.items(), strict=True):
                axes.set(title=f"{data}\n{fixed}", xlabel=varied)
                columns = [_draw(axes, sweep, method, varied, values, score) for method in plan.methods]
                rows = zip((f"{value:g}" for value in values), *columns, strict=True)
                table = markdown_table([varied, *map(LABELS.__getitem__, plan.methods)], rows)
                paragraphs += [f"## {_SCORES[score].split()[0]} on {data}; {fixed}", table]
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)

    points = [(data, point, cells) for data, sweep in sweeps.items() for point, cells in sweep.items()]
    # A fit that stands in both panels is counted once.
    fits = {m: _distinct(c for _, point, cells in points if point.method == m for c in cells) for m in plan.methods}
    level_exp = [cell for _, point, cells in points if point == ("exp", "K", None) for cell in cells]
    paragraphs += [note, *about_tuning(plan, {"exp": level_exp} if level_exp else {}, "AUC"), *about_stops(plan, fits)]
    results = [{"data": data, **point._asdict(), "draws": cells} for data, point, cells in points]
    return Output(paragraphs, results, figure)


def _draw(axes: Axes, sweep: _Sweep, method: str, varied: str, values: Iterable[float], score: str) -> list[str]:
    """Draw one method's mean and range, and return them as text."""
    values = list(values)
    level = sweep.get(_Point(method, varied, None))
    spreads = [spread(cell[score] for cell in level or sweep[_Point(method, varied, value)]) for value in values]
    means, lows, highs = zip(*spreads, strict=True)
    axes.plot(values, means, "--" if level else "o-", color=COLOURS[method], label=LABELS[method], markersize=4)
    axes.fill_between(values, lows, highs, color=COLOURS[method], alpha=0.12, linewidth=0)
    return list(map(str, spreads))


def _distinct(cells: Iterable[Cell]) -> list[Cell]:
    return list({repr(cell): cell for cell in cells}.values())
