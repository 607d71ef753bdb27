"""From cells to files: averages over draws, markdown, and the account of how each method was tuned and stopped."""

from __future__ import annotations

import io
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from memip_torch.model.storage import write_atomically
from memip_torch.training.experiments.cases import Cell
from memip_torch.training.experiments.methods import LABELS
from memip_torch.training.experiments.plan import Plan

COLOURS = {
    "memip": "#E69F00",
    "memip_prior": "#56B4E9",
    "default": "#0072B2",
    "mmel": "#009E73",
    "exp": "#CC79A7",
    "exp_tuned": "#777777",
}
_ENOUGH_TO_TRIM = 5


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


def about_draws(plan: Plan) -> str:
    sizes = f"d={plan.d}, {plan.realizations:,} training and {plan.test_realizations:,} test realizations."
    if plan.draws == 1:
        return f"{sizes} One draw of the parameters."
    dropped = "the best and the worst dropped" if plan.draws >= _ENOUGH_TO_TRIM else "none dropped"
    return f"{sizes} Mean [lowest, highest] of {plan.draws} draws of the parameters, {dropped}."


def about_tuning(plan: Plan, cells: dict[str, list[Cell]], criterion: str) -> list[str]:
    """A sentence for each of the paper's estimators among `cells`, on how it got its alpha and order."""
    grids = {"memip": f"alpha in {plan.alphas} and K in {plan.orders}", "exp": f"alpha in {plan.alphas}"}
    sentences = []
    for method in (method for method in grids if method in cells):
        picks = Counter(f"alpha {c['chosen']['rates'][0]:g}, K {c['chosen']['order']}" for c in cells[method])
        chosen = "; ".join(pick + f" ({count} fits)" * (count > 1) for pick, count in picks.most_common())
        sentences.append(f"{LABELS[method]} chose {grids[method]} by {criterion} on validation data: {chosen}.")
    return sentences


def about_stops(plan: Plan, cells: dict[str, list[Cell]]) -> list[str]:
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


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def write(output: Output, plan: Plan, folder: Path) -> None:
    text = "\n\n".join(output.paragraphs) + "\n"
    record = {"settings": plan.given, "results": output.results}
    files = {"md": text.encode(), "json": json.dumps(record, indent=1).encode()}
    if output.figure is not None:
        output.figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
        files["png"] = picture.getvalue()
    print(f"\n{text}")
    for suffix, content in files.items():
        write_atomically(folder / f"{plan.name}.{suffix}", content)
    print(f"Wrote {', '.join(f'{plan.name}.{suffix}' for suffix in files)} in {folder}")
