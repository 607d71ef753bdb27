"""The paper's tables and figures, each with an account of how the methods were tuned and where they stopped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from memip_torch.simulation.paper import toy_process
from memip_torch.training.experiments.cases import (
    GRID,
    LABELS,
    SELF_TUNING,
    WINDOW,
    Case,
    Cell,
    at,
    memetracker,
    synthetic,
    toy,
    tuned,
)
from memip_torch.training.experiments.plan import Plan

COLOURS = {
    "memip": "#E69F00",
    "memip_prior": "#56B4E9",
    "default": "#0072B2",
    "mmel": "#009E73",
    "exp": "#CC79A7",
    "exp_tuned": "#777777",
}
_SCORES = {"pred": "Pred (higher is better)", "diff": "Diff (lower is better)", "auc": "AUC (higher is better)"}
# MEMIP, MMEL and Exp as Lemonnier and Vayatis (2014) print them, by score, d and p.
_PUBLISHED = {
    ("pred", 300, 1.0): "0.288, 0.261, 0.255",
    ("pred", 300, 0.9): "0.287, 0.261, 0.256",
    ("diff", 300, 1.0): "0.759, 0.807, 0.791",
    ("diff", 300, 0.9): "0.803, 0.839, 0.830",
}
_LONGEST_LAG = 8.0  # drawn; the kernels have all but faded by then
_ENOUGH_TO_TRIM = 5  # draws, of which three are then left


@dataclass(frozen=True)
class Output:
    paragraphs: list[str]  # markdown
    results: Any  # plain values
    figure: Figure | None = None


class Spread(NamedTuple):
    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.3f}" + (f" [{self.low:.3f}, {self.high:.3f}]" if self.low < self.high else "")


def spread(values: Iterable[float]) -> Spread:
    """The mean and the range over draws. As in the paper, the best and the worst are dropped, given enough."""
    ordered = sorted(values)
    kept = ordered[1:-1] if len(ordered) >= _ENOUGH_TO_TRIM else ordered
    return Spread(fmean(kept), kept[0], kept[-1])


def figure1(plan: Plan) -> Output:
    """The kernels and baselines of the two-type toy process, true and fitted."""
    plan.check_methods(SELF_TUNING)
    case = toy(plan)
    cells = {method: tuned(case, method) for method in plan.methods}
    curves = {method: cell.pop("curves") for method, cell in cells.items()}
    rows = [
        [LABELS[method], f"{cell['diff']:.4f}", *(f"{error:.1%}" for error in cell["baseline_errors"])]
        for method, cell in cells.items()
    ]
    fits = {method: [cell] for method, cell in cells.items()}
    paragraphs = [
        "# Figure 1: the toy process",
        _markdown_table(["Method", "Diff", "Baseline 0, relative L2", "Baseline 1, relative L2"], rows),
        f"{plan.realizations:,} realizations. Errors are integrals over [0, {WINDOW:g}].",
        *_about_tuning(plan, fits, case.criterion),
        *_about_stops(plan, fits),
    ]
    return Output(paragraphs, cells, _toy_figure(curves))


def _toy_figure(curves: dict[str, Cell]) -> Figure:
    truth = toy_process()
    figure = Figure((12, 6.4), layout="constrained")
    true = {"kernels": truth.kernel(GRID).numpy(), "baselines": truth.baseline(GRID).numpy()}
    for (target, column), axes in np.ndenumerate(figure.subplots(2, 3)):
        if column < 2:
            kind = "kernels"
            index = np.index_exp[target, column]
            axes.set(title=f"Kernel from type {column} to type {target}", xlabel="lag", xlim=(0, _LONGEST_LAG))
        else:
            kind = "baselines"
            index = np.index_exp[target, :]
            axes.set(title=f"Baseline of type {target}", xlabel="time", xlim=(0, WINDOW))
        axes.axhline(0, color="0.85", linewidth=0.8)
        axes.plot(GRID, true[kind][index], color="0.8", linewidth=6, label="Truth")
        for method, fitted in curves.items():
            style = {"linewidth": 1.8, "zorder": 3} if method == "default" else {"linewidth": 1.2, "linestyle": "--"}
            axes.plot(GRID, np.array(fitted[kind])[index], color=COLOURS[method], label=LABELS[method], **style)
        # The truth sets the scale, so that one wild fit does not flatten the others.
        low = min(true[kind][index].min(), 0)
        high = max(true[kind][index].max(), 0)
        axes.set(ylim=(low - 0.2 * (high - low), high + 0.2 * (high - low)), ylabel="intensity" * (column == 0))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    return figure


def table1(plan: Plan) -> Output:
    return _table(plan, "pred", "# Table 1: Pred, the prediction of the next event's type (higher is better)")


def table2(plan: Plan) -> Output:
    return _table(plan, "diff", "# Table 2: Diff, the error of the kernels (lower is better)")


def _table(plan: Plan, score: str, title: str) -> Output:
    """Pred or Diff on the synthetic family. Both tables score the same fits, so the second comes free."""
    plan.check_methods(SELF_TUNING)
    cells: dict[float, dict[str, list[Cell]]] = {p: {method: [] for method in plan.methods} for p in plan.p}
    # The alpha that predicts best need not give the best kernels, so Exp is also shown at each.
    exp: dict[float, dict[float, list[float]]] = {p: {alpha: [] for alpha in plan.alphas} for p in plan.p}
    # Draw by draw, so that a run which is cut short has finished whole tables of fewer draws.
    for draw in range(plan.seed, plan.seed + plan.draws):
        for p in plan.p:
            case = synthetic(plan, p, draw)
            for method in plan.methods:
                cells[p][method].append(tuned(case, method))
            for alpha in plan.alphas if "exp" in plan.methods else ():
                exp[p][alpha].append(at(case, "memip", alpha, 1)[score])

    rows, results = [], []
    for p, row in cells.items():
        spreads = {method: spread(cell[score] for cell in draws) for method, draws in row.items()}
        rows.append([f"d={plan.d}, p={p:g}", _PUBLISHED.get((score, plan.d, p), "none"), *spreads.values()])
        results += [{"p": p, "method": m, score: spreads[m]._asdict(), "draws": row[m]} for m in plan.methods]
    table = _markdown_table(["Data", "The paper's MEMIP, MMEL, Exp", *map(LABELS.__getitem__, plan.methods)], rows)
    by_method = {method: [cell for row in cells.values() for cell in row[method]] for method in plan.methods}
    notes = [_about_draws(plan), *_about_tuning(plan, by_method, "AUC"), *_about_stops(plan, by_method)]
    if "exp" in plan.methods:
        rows = [[f"d={plan.d}, p={p:g}", *map(spread, row.values())] for p, row in exp.items()]
        notes.append(_markdown_table(["Data", *(f"Exp, alpha {alpha:g}" for alpha in plan.alphas)], rows))
    return Output([title, table, *notes], results)


class _Point(NamedTuple):
    method: str
    varied: str  # "alpha" or "K": the panel
    value: float | None  # None for a method that tunes itself, which is drawn as a level line


_Sweep = dict[_Point, list[Cell]]  # one cell a draw


def sensitivity(plan: Plan) -> Output:
    """Test scores against alpha at a fixed order, and against the order at a fixed alpha."""
    draws = range(plan.seed, plan.seed + plan.draws)
    sweeps = {f"d={plan.d}, p={p:g}": _sweep(plan, (synthetic(plan, p, draw) for draw in draws)) for p in plan.p}
    return _sweep_output(plan, sweeps, ["pred", "diff"], _about_draws(plan))


def memetracker_sensitivity(plan: Plan) -> Output:
    sweeps = {f"{plan.dataset}, {plan.top_types} sites": _sweep(plan, [memetracker(plan)])}
    return _sweep_output(plan, sweeps, ["auc"], "Rates are per hour.")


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


def _sweep_output(plan: Plan, sweeps: dict[str, _Sweep], scores: list[str], note: str) -> Output:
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
                table = _markdown_table([varied, *map(LABELS.__getitem__, plan.methods)], rows)
                paragraphs += [f"## {_SCORES[score].split()[0]} on {data}; {fixed}", table]
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)

    points = [(data, point, cells) for data, sweep in sweeps.items() for point, cells in sweep.items()]
    # A fit that stands in both panels is counted once.
    fits = {m: _distinct(c for _, point, cells in points if point.method == m for c in cells) for m in plan.methods}
    level_exp = [cell for _, point, cells in points if point == ("exp", "K", None) for cell in cells]
    tuning = _about_tuning(plan, {"exp": level_exp} if level_exp else {}, "AUC")
    paragraphs += [note, *tuning, *_about_stops(plan, fits)]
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


def _about_draws(plan: Plan) -> str:
    sizes = f"d={plan.d}, {plan.realizations:,} training and {plan.test_realizations:,} test realizations."
    if plan.draws == 1:
        return f"{sizes} One draw of the parameters."
    dropped = "the best and the worst dropped" if plan.draws >= _ENOUGH_TO_TRIM else "none dropped"
    return f"{sizes} Mean [lowest, highest] of {plan.draws} draws of the parameters, {dropped}."


def _about_tuning(plan: Plan, cells: dict[str, list[Cell]], criterion: str) -> list[str]:
    """A sentence for each of the paper's estimators among `cells`, on how it got its alpha and order."""
    grids = {"memip": f"alpha in {plan.alphas} and K in {plan.orders}", "exp": f"alpha in {plan.alphas}"}
    sentences = []
    for method in (method for method in grids if method in cells):
        picks = Counter(f"alpha {c['chosen']['rates'][0]:g}, K {c['chosen']['order']}" for c in cells[method])
        chosen = "; ".join(pick + f" ({count} fits)" * (count > 1) for pick, count in picks.most_common())
        sentences.append(f"{LABELS[method]} chose {grids[method]} by {criterion} on validation data: {chosen}.")
    return sentences


def _about_stops(plan: Plan, cells: dict[str, list[Cell]]) -> list[str]:
    """A sentence for each method that has fits which did not converge."""
    sentences = []
    for method, fits in cells.items():
        if stopped := [cell for cell in fits if not cell.get("converged", True)]:
            sentence = f"{LABELS[method]}: {len(stopped)} of {len(fits)} fits did not converge"
            if unbounded := fmean(cell["unbounded"] for cell in stopped):
                sentence += f"; in those, {unbounded:.0%} of the targets were found to have no maximum"
            if method in ("memip", "exp"):
                sentence += (
                    ". There is no penalty: a target is stopped once it is proved unbounded, the others soon after or "
                    f"after {plan.max_steps} steps at most, and the last iterate is scored"
                )
            sentences.append(f"{sentence}.")
    return sentences


def _markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])
