"""Time and memory of a fit as the events grow tenfold, for both layouts and both objectives, with a plot.

    python benchmarks/scaling.py [CASE ...] [--events 1000000] [--points 3] [--plot scaling.png] [--device cpu]

Each fit runs to convergence in a new process, after a warm-up. Memory is the growth of the peak during the fit.
The exact objective, whose steps cost far more, is run on fewer events: a tenth when dense, a hundredth when sparse.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from common import (
    Measurement,
    add_fit_flags,
    chosen,
    fixed_settings,
    flags,
    long_sequences,
    measure_fit,
    print_header,
    print_machine,
    print_row,
    short_sequences,
)
from matplotlib.figure import Figure

CASES = {
    "dense": (long_sequences, {"layout": "dense", "objective": "relaxed", "order": 5}),
    "sparse": (partial(short_sequences, 100), {"layout": "sparse", "objective": "relaxed", "order": 3}),
    "dense_exact": (partial(long_sequences, inhibiting=0.3), {"layout": "dense", "objective": "exact", "order": 5}),
    "sparse_exact": (partial(short_sequences, 30, p=0.9), {"layout": "sparse", "objective": "exact", "order": 3}),
}
SHARES = {"dense_exact": 0.1, "sparse_exact": 0.01}  # of --events


def plot(curves: dict[str, dict[int, Measurement]], path: Path) -> None:
    figure = Figure((10, 4.2), layout="constrained")
    measures = {"seconds": lambda found: found.seconds, "memory added (MB)": lambda found: found.growth / 1e6}
    for axes, (label, measure) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        for name, curve in curves.items():
            sizes, values = np.array(list(curve)), np.array([measure(found) for found in curve.values()])
            (line,) = axes.loglog(sizes, values, "o-", label=name.replace("_", ", "))
            axes.loglog(sizes, values[0] * sizes / sizes[0], ":", color=line.get_color(), linewidth=1)
        axes.plot([], [], ":", color="grey", label="in proportion to the events")
        axes.set(xlabel="events", ylabel=label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}; all by default")
    parser.add_argument("--events", type=int, default=1_000_000, help="of the largest fit; the smallest has a tenth")
    parser.add_argument("--points", type=int, default=3, choices=range(2, 11), metavar="N", help="sizes for each case")
    parser.add_argument("--plot", type=Path, default=Path("outputs/scaling.png"))
    add_fit_flags(parser)
    options = parser.parse_args()
    cases = chosen(parser, options.cases, CASES)

    print_machine(options.device)
    print_header("Case", "Events", "Steps", "Seconds", "Memory added (MB)", "Times the first: events, seconds, memory")
    curves: dict[str, dict[int, Measurement]] = {name: {} for name in cases}
    for name, (draw, settings) in cases.items():
        largest = options.events * SHARES.get(name, 1)
        for size in np.geomspace(largest / 10, largest, options.points):
            events = draw(size=size)
            found = measure_fit(events, options.device, fixed_settings(options) | settings)
            curves[name][len(events)] = found
            fewest, first = next(iter(curves[name].items()))
            ratios = len(events) / fewest, found.seconds / first.seconds, found.growth / first.growth
            figures = f"{found.seconds:.2f}", f"{found.growth / 1e6:.0f}", ", ".join(f"{x:.1f}" for x in ratios)
            print_row(name, f"{len(events):,}", found.outcome, *figures)
    plot(curves, options.plot)
    print(f"\nWrote {options.plot}")


if __name__ == "__main__":
    main()
