"""Tables 1 and 2: Pred and Diff on the synthetic family. They score the same fits, so the second comes free."""

from __future__ import annotations

from memip_torch.training.experiments.cases import Cell, synthetic
from memip_torch.training.experiments.methods import LABELS, SELF_TUNING, at, tuned
from memip_torch.training.experiments.output import (
    Output,
    about_draws,
    about_stops,
    about_tuning,
    markdown_table,
    spread,
)
from memip_torch.training.experiments.plan import Plan

# MEMIP, MMEL and Exp as Lemonnier and Vayatis (2014) print them, by score, d and p.
_PUBLISHED = {
    ("pred", 300, 1.0): "0.288, 0.261, 0.255",
    ("pred", 300, 0.9): "0.287, 0.261, 0.256",
    ("diff", 300, 1.0): "0.759, 0.807, 0.791",
    ("diff", 300, 0.9): "0.803, 0.839, 0.830",
}


def table1(plan: Plan) -> Output:
    return _table(plan, "pred", "# Table 1: Pred, the prediction of the next event's type (higher is better)")


def table2(plan: Plan) -> Output:
    return _table(plan, "diff", "# Table 2: Diff, the error of the kernels (lower is better)")


def _table(plan: Plan, score: str, title: str) -> Output:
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
    table = markdown_table(["Data", "The paper's MEMIP, MMEL, Exp", *map(LABELS.__getitem__, plan.methods)], rows)
    by_method = {method: [cell for row in cells.values() for cell in row[method]] for method in plan.methods}
    notes = [about_draws(plan), *about_tuning(plan, by_method, "AUC"), *about_stops(plan, by_method)]
    if "exp" in plan.methods:
        rows = [[f"d={plan.d}, p={p:g}", *map(spread, row.values())] for p, row in exp.items()]
        notes.append(markdown_table(["Data", *(f"Exp, alpha {alpha:g}" for alpha in plan.alphas)], rows))
    return Output([title, table, *notes], results)
