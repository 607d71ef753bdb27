"""Draw the pictures of the README and the guides again, and print the figures that their texts quote.

    python benchmarks/pictures.py [NAME ...] [--folder docs/images]

The real data are in MEMIP_DATA_DIR. The other pictures of the manual come from the commands that stand beside them.
"""

from __future__ import annotations

import argparse
import io
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import chosen
from logs import real_log
from matplotlib.figure import Figure
from networks import SYNAPTIC_LAG, spycon
from PIL import Image

from memip_torch import Events, fit
from memip_torch.analysis import attribution, backtest, check_kernels, influence, plots, uncertainty
from memip_torch.io.datasets import earthquakes

DOTS_PER_INCH = 90
Pictures = dict[str, list[Figure]]  # for each file, the figures that stand side by side in it


def san_jacinto() -> Pictures:
    events = earthquakes().train
    model = fit(events, nonnegative=True, link="relu").model
    table, causes = influence(model, events), attribution(model, events)
    scored = events.scored()
    print(f"{causes.background[scored].mean():.0%} of {scored.sum():,} earthquakes are background.")
    return {
        "earthquakes": [plots.plot_kernels(model, table=table), plots.plot_marks(model, table)],
        "declustering": [plots.plot_background(events, causes)],
    }


def outbreak() -> Pictures:
    train, test = real_log("ebola").split()
    print(found := backtest(fit(train, nonnegative=True).model, test, 14.0))
    return {"outbreak": [plots.plot_backtest(found)]}


def edges(name: str, events: Events, plot: Callable[..., Figure], max_lag: float | None = None) -> Pictures:
    result = fit(events)
    table, sure = influence(result.model, events, max_lag=max_lag), uncertainty(result, max_lag=max_lag)
    print(table.describe(sure))
    return {name: [plot(table, sure)]}


def spikes() -> Pictures:
    return edges("spikes", spycon(Path(os.environ["MEMIP_DATA_DIR"])).events, plots.plot_influence, SYNAPTIC_LAG)


def misfit() -> Pictures:
    """Simulated: six in ten requests are retried after about two seconds, which one exponential can't follow."""
    generator = np.random.default_rng(0)
    requests = generator.uniform(0, 4000, 2000)
    failed = requests[generator.random(len(requests)) < 0.6]
    retries = failed + generator.normal(2.0, 0.15, len(failed))
    names = ["request"] * len(requests) + ["retry"] * len(retries)
    events = Events.from_arrays(np.append(requests, retries), names, end=4003.0, time_unit="s")
    model = fit(events, rates=[0.5], penalty=1.0).model
    return {"misfit": [plots.plot_kernel_check(check_kernels(model, events, [("retry", "request")]))]}


CASES: dict[str, Callable[[], Pictures]] = {
    "san_jacinto": san_jacinto,
    "outbreak": outbreak,
    "spikes": spikes,
    "orders": lambda: edges("orders", real_log("orders"), plots.plot_time_scales),
    "process": lambda: edges("process", real_log("fines"), plots.plot_network),
    "posts": lambda: edges("posts", real_log("mail"), plots.plot_time_scales),
    "misfit": misfit,
}


def side_by_side(figures: list[Figure]) -> Image.Image:
    parts = []
    for figure in figures:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
        parts.append(Image.open(buffer))
    sheet = Image.new("RGB", (sum(part.width for part in parts), max(part.height for part in parts)), "white")
    left = 0
    for part in parts:
        sheet.paste(part, (left, sheet.height - part.height))
        left += part.width
    return sheet


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--folder", type=Path, default=Path("docs/images"))
    options = parser.parse_args()
    for case in chosen(parser, options.cases, CASES):
        print(f"\n{case}")
        for name, figures in CASES[case]().items():
            side_by_side(figures).save(options.folder / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
