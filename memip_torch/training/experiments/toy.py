"""Figure 1: the kernels and baselines of the two-type toy process, true and fitted."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from memip_torch.simulation.paper import toy_process
from memip_torch.training.experiments.cases import GRID, WINDOW, Cell, toy
from memip_torch.training.experiments.methods import LABELS, SELF_TUNING, tuned
from memip_torch.training.experiments.output import COLOURS, Output, about_stops, about_tuning, markdown_table
from memip_torch.training.experiments.plan import Plan

_LONGEST_LAG = 8.0  # drawn; the kernels have all but faded by then


def figure1(plan: Plan) -> Output:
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
        markdown_table(["Method", "Diff", "Baseline 0, relative L2", "Baseline 1, relative L2"], rows),
        f"{plan.realizations:,} realizations. Errors are integrals over [0, {WINDOW:g}].",
        *about_tuning(plan, fits, case.criterion),
        *about_stops(plan, fits),
    ]
    return Output(paragraphs, cells, _figure(curves))


def _figure(curves: dict[str, Cell]) -> Figure:
    truth = toy_process()
    figure = Figure((12, 6.4), layout="constrained")
    true = {"kernels": truth.kernel(GRID).numpy(), "baselines": truth.baseline(GRID).numpy()}
    for (target, column), axes in np.ndenumerate(figure.subplots(2, 3)):
        if column < 2:
            kind, index = "kernels", np.index_exp[target, column]
            axes.set(title=f"Kernel from type {column} to type {target}", xlabel="lag", xlim=(0, _LONGEST_LAG))
        else:
            kind, index = "baselines", np.index_exp[target, :]
            axes.set(title=f"Baseline of type {target}", xlabel="time", xlim=(0, WINDOW))
        axes.axhline(0, color="0.85", linewidth=0.8)
        axes.plot(GRID, true[kind][index], color="0.8", linewidth=6, label="Truth")
        for method, fitted in curves.items():
            style = {"linewidth": 1.8, "zorder": 3} if method == "default" else {"linewidth": 1.2, "linestyle": "--"}
            axes.plot(GRID, np.array(fitted[kind])[index], color=COLOURS[method], label=LABELS[method], **style)
        # The truth sets the scale, so that one wild fit does not flatten the others.
        low, high = min(true[kind][index].min(), 0), max(true[kind][index].max(), 0)
        axes.set(ylim=(low - 0.2 * (high - low), high + 0.2 * (high - low)), ylabel="intensity" * (column == 0))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    return figure
