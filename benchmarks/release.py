"""The default fit against that of another checkout: seconds, and the held-out log-likelihood per event.

    git worktree add ../other COMMIT
    python benchmarks/release.py ../other [CASE ...] [--seed 0] [--turns 1]

Each checkout fits in a process of its own, in turns, on the same events. The cases are those of `accuracy.py`, six
more (of which only `box` played a part in tuning), and taxi, taobao and Ren et al.'s spikes, from MEMIP_DATA_DIR.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accuracy import Case, draw, zoo
from common import chosen, flags, layer_of, print_header, print_machine, print_row

from memip_torch import Events
from memip_torch.io import datasets
from memip_torch.simulation.process import Process

SIZE = 10_000
FIELDS = "times", "types", "sequences", "start", "end", "type_names", "scored_from"  # that every release's Events has

# Only the first release's interface may be used here. It answers each path on its input with seconds and a score.
WORKER = """
import sys, time, torch
from memip_torch import Events, HawkesExpBasis, fit, simulate
fit(simulate(HawkesExpBasis(2), 500.0), progress=False)
for line in sys.stdin:
    parts, settings = torch.load(line.strip())
    train, validation, *tests = (None if part is None else Events(**part) for part in parts)
    began = time.perf_counter()
    model = fit(train, validation, progress=False, **settings).model
    seconds = time.perf_counter() - began
    with torch.no_grad():
        scores = [float(model.log_likelihood(x, **settings)) / int(x.scored(*settings.values()).sum()) for x in tests]
    print(seconds, sum(scores) / len(scores), flush=True)
"""

Problem = tuple[list[Events | None], dict[str, Any]]  # training, validation and test events; the protocol


def further_cases() -> dict[str, Case]:
    def rebound(target: torch.Tensor, source: torch.Tensor, lag: torch.Tensor) -> torch.Tensor:
        return (target == source) * (0.5 * lag * (-lag).exp() - 1.5 * (-5 * lag).exp())

    def box(target: torch.Tensor, source: torch.Tensor, lag: torch.Tensor) -> torch.Tensor:
        return (target > source) * 0.25 * (lag < 2)

    def ramp(target: torch.Tensor, source: torch.Tensor, lag: torch.Tensor) -> torch.Tensor:
        return (target != source) * 0.06 * (5 - lag).clamp_min(0)

    def echo(target: torch.Tensor, source: torch.Tensor, lag: torch.Tensor) -> torch.Tensor:
        return (target >= source) * (2 * (-10 * lag).exp() + 0.1 * (-(lag - 3).square() / 2).exp())

    chain = 0.7 * np.eye(8, k=-1)[..., None] * np.eye(3)[np.arange(8) % 3]
    mixed = [[[0.5, -0.4], [0.0, 0.2]], [[-0.3, 0.0], [0.4, -0.3]]]
    return {
        "chain": Case(layer_of([0.2] * 8, chain, [0.3, 3.0, 30.0])),
        "excite_then_tire": Case(layer_of([0.8, 0.8], mixed, [8.0, 0.2]), window=300.0),
        "rebound": Case(Process(2, rebound, lambda target, age: 0.7 + 0 * age, support=12.0)),
        "box": Case(Process(3, box, lambda target, age: 0.4 + 0 * age, support=2.5)),
        "ramp": Case(Process(2, ramp, lambda target, age: 0.2 + 0 * age, support=5.0)),
        "echo": Case(Process(2, echo, lambda target, age: 0.3 + 0 * age, support=8.0)),
    }


def simulated(case: Case, seed: int) -> Problem:
    train, tests = draw(case, SIZE, 3, seed)
    return [train, None, *tests], {}


def easytpp(name: str) -> Problem:
    data = datasets.easytpp(name)
    return [data.train, data.validation, data.test], {"skip_first": True}


def spikes() -> Problem:
    rows = np.loadtxt(Path(os.environ["MEMIP_DATA_DIR"], "spikes", "ren_spikes.csv"), delimiter=",", skiprows=1)
    train, test = Events.from_arrays(rows[:, 0], np.unique(rows[:, 1], return_inverse=True)[1]).split()
    return [train, None, test], {}


def start_worker(checkout: Path) -> subprocess.Popen[str]:
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=checkout, stdin=pipe, stdout=pipe, text=True)


def ask(worker: subprocess.Popen[str], path: Path) -> tuple[float, float]:
    print(path, file=worker.stdin, flush=True)
    seconds, score = map(float, worker.stdout.readline().split())
    return seconds, score


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("cases", nargs="*", help="all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--turns", type=int, default=1, help="the medians of so many are shown")
    options = parser.parse_args()
    known = {name: partial(simulated, case, options.seed) for name, case in (zoo(SIZE) | further_cases()).items()}
    known |= {"taxi": partial(easytpp, "taxi"), "taobao": partial(easytpp, "taobao"), "spikes": spikes}

    print_machine("cpu")
    print_header("Case", "Seconds", "The other's", "Times faster", "Score", "Less the other's")
    ratios = []
    with (
        start_worker(Path(__file__).parents[1]) as ours,
        start_worker(options.other) as other,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, build in chosen(parser, options.cases, known).items():
            parts, settings = build()
            plain = [None if part is None else {field: getattr(part, field) for field in FIELDS} for part in parts]
            torch.save((plain, settings), path := Path(folder, "events.pt"))
            turns = np.array([[ask(worker, path) for worker in (ours, other)] for _ in range(options.turns)])
            (seconds, score), (their_seconds, their_score) = np.median(turns, 0)
            ratios.append(float(np.median(turns[:, 1, 0] / turns[:, 0, 0])))
            cells = f"{seconds:.2f}", f"{their_seconds:.2f}", f"{ratios[-1]:.1f}", f"{score:.4f}"
            print_row(name, *cells, f"{score - their_score:+.4f}")
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.1f} times faster.")


if __name__ == "__main__":
    main()
