"""Count the torch calls and the reads back to the host that a GPU would get. It needs none: see pretend_gpu.py.

    python benchmarks/gpu_calls.py [CASE ...] [--events 100000] [--memory 80] [--where]

A call is one that computes something; views are counted apart. The work is done on the CPU, so by default a million
events and the GPU's memory are both scaled down to `--events`, which leaves the chunks as many as they would be.
The peak, of all live tensors, is scaled up again. With fewer events than the default, the fixed part of the budget that
a `Design` sets aside leaves no room to keep what a real card would keep.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from common import chosen, flags, long_sequences, print_header, print_row
from pretend_gpu import PretendGPU, pretend_gpu

from memip_torch import Events, fit
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.selection.by_held_out import given_candidate
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.starts import poisson_start

CASES = {
    "relaxed": {"objective": "relaxed"},
    "softplus": {"link": "softplus", "link_scale": 0.1},
    "exp": {"link": "exp"},
    "relu": {"link": "relu", "objective": "exact", "floor": 1e-3},
    "default": {},
}
RATES = (1.0, 2.0, 3.0)


@contextmanager
def counted(gpu: PretendGPU, where: bool, scale: float, *cells: object) -> Iterator[None]:
    gpu.clear()
    yield
    counts = gpu.calls.total(), gpu.reads.total(), gpu.views
    print_row(*cells, *(f"{count:,}" for count in counts), f"{gpu.peak * scale / 1e9:.1f}")
    if where:
        print(gpu.calls.most_common(25), (+gpu.reads).most_common(12), sep="\n")


@torch.no_grad()
def count_evaluation(name: str, types: int, size: int, memory: float, where: bool) -> None:
    """Of the objective and its gradient, with the statistics built, at a point where `z` often dips below zero."""
    generator = np.random.default_rng(0)
    events = Events.from_arrays(generator.exponential(0.1, size).cumsum(), generator.integers(types, size=size))
    with pretend_gpu(memory) as gpu:
        settings = Settings(rates=RATES, baseline_rates=[0.0], penalty=1.0, **CASES[name])
        problem = checked_problem(events.to("cuda"), None, settings, False)[0]
        objective = problem.objective(given_candidate(problem, RATES))
        coordinates, everyone = objective.design.coordinates, objective.free[:, 0]
        baselines, kernels = coordinates.weights(poisson_start(objective.design, objective.link))
        kernels[..., 0] = -torch.eye(types, device="cuda").roll(1, 0) * baselines[:, 0].abs()
        x, design = coordinates.point([baselines, kernels]), objective.design
        objective(x, everyone)
        chunks = design.event_plans if objective.is_relaxed else design.timeline_plans
        with counted(gpu, where, 1e6 / size, f"One evaluation, {name}", types, len(chunks)):
            objective(x, everyone)


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}; all by default")
    parser.add_argument("--events", type=int, default=100_000, help="that stand for a million")
    parser.add_argument("--memory", type=float, default=80.0, help="of the GPU, in GB")
    parser.add_argument("--types", type=int, nargs="+", default=[10, 300])
    parser.add_argument("--where", action="store_true", help="list the functions that make the most")
    options = parser.parse_args()
    print_header("Work", "Types", "Chunks", "Calls", "Host reads", "Views", "Peak (GB)")
    for name in chosen(parser, options.cases, CASES):
        if name == "default":
            events = long_sequences(40_000)
            with pretend_gpu(1e9 * options.memory) as gpu, counted(gpu, options.where, 1, "A default fit", 10, ""):
                fit(events.to("cuda"))
            continue
        for types in options.types:
            count_evaluation(name, types, options.events, 1e3 * options.memory * options.events, options.where)


if __name__ == "__main__":
    main()
