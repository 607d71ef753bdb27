"""Time whole runs of `train.py`, and the default `fit`, in turns with another checkout.

    git worktree add ../other COMMIT
    python benchmarks/release.py ../other [CASE ...] [--turns 3] [--timeout 300] [--cpu-time]

The cases are in three groups. `log/NAME` is a whole run on a real log, and `dataset/NAME` one on a named data set, all
from MEMIP_DATA_DIR. `fit/NAME` is `fit(events)` on a log of `scoreboard.py`. A CASE is a group, a name or a pattern,
such as `log`, `dataset/taxi` or `'fit/seed*'`; --list shows them. Each ratio is the median of the turns' ratios.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

from causes import CAUSES, HAWKES
from common import print_header, print_machine, print_row
from logs import REAL_LOGS, random_events, real_log
from random_logs import draw

from memip_torch import Events

DATASETS = {
    "memetracker": ["dataset=memetracker"],
    "taxi": ["dataset=taxi"],
    "taobao": ["dataset=taobao"],
    "taxi+interactions": ["dataset=taxi", "model.interactions=true"],
    "taobao+interactions": ["dataset=taobao", "model.interactions=true"],
}
WARM_UP = ["dataset.realizations=100", "dataset.test_realizations=50"]  # fills the caches of bytecode and fonts

# It runs in either checkout, so it keeps to the first release's interface. It answers each path with the seconds of a
# fit, by the wall's clock and by the processor's.
WORKER = """
import dataclasses, pickle, sys, time, warnings
from memip_torch import Events, HawkesExpBasis, fit, simulate
warnings.simplefilter("ignore")
fit(simulate(HawkesExpBasis(2), 500.0), progress=False)
for line in sys.stdin:
    with open(line.strip(), "rb") as file:
        given = pickle.load(file)
    events = Events(**{field.name: given[field.name] for field in dataclasses.fields(Events)})
    wall, cpu = time.perf_counter(), time.process_time()
    fit(events, progress=False)
    print(time.perf_counter() - wall, time.process_time() - cpu, flush=True)
"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    score: float = math.nan  # a run's log-likelihood per test event
    finished: bool = True  # or else it was stopped after these seconds

    def __str__(self) -> str:
        return f"{self.seconds:.2f}" if self.finished else f"over {self.seconds:.0f}"


@dataclass(frozen=True)
class Checkout:
    root: Path
    worker: subprocess.Popen[str]
    timeout: float
    cpu_time: bool

    def run(self, arguments: list[str]) -> Timing:
        """A whole run in a new process, from its start to its exit."""
        clock = children_cpu_time if self.cpu_time else time.perf_counter
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "train.py", *arguments, f"hydra.run.dir={folder}"]
            began = clock()
            try:
                ended = subprocess.run(command, capture_output=True, timeout=self.timeout, **inside(self.root))
            except subprocess.TimeoutExpired:
                return Timing(clock() - began, finished=False)
            seconds = clock() - began
            if ended.returncode:
                raise ChildProcessError(f"failed in {self.root}: {ended.stderr.strip().splitlines()[-1]}")
            score = json.loads(Path(folder, "metrics.json").read_text()).get("test/log_likelihood")
        return Timing(seconds, math.nan if score is None else score)

    def fit(self, path: Path) -> Timing:
        print(path, file=self.worker.stdin, flush=True)
        wall, cpu = map(float, self.worker.stdout.readline().split())
        return Timing(cpu if self.cpu_time else wall)


def children_cpu_time() -> float:
    return os.times().children_user + os.times().children_system


def inside(root: Path) -> dict:
    """The keywords for a process that imports the package at `root`, and caches its bytecode as users do."""
    environment = os.environ | {"PYTHONPATH": str(root), "PYTHONDONTWRITEBYTECODE": ""}
    return {"cwd": root, "env": environment, "text": True}


@contextmanager
def opened(root: Path, options: argparse.Namespace) -> Iterator[Checkout]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WORKER], **pipes, **inside(root)) as worker:
        checkout = Checkout(root, worker, options.timeout, options.cpu_time)
        checkout.run(WARM_UP)
        yield checkout


Job = Callable[[Checkout], Timing]
Case = Callable[[Path], Job]  # it may keep its input in the given folder


def whole_run(arguments: list[str], folder: Path) -> Job:
    return lambda checkout: checkout.run(arguments)


def default_fit(make_events: Callable[[], Events], folder: Path) -> Job:
    path = folder / "events.pickle"
    path.write_bytes(pickle.dumps(vars(make_events())))
    return lambda checkout: checkout.fit(path)


def all_cases(first_seed: int, runs: int) -> dict[str, Case]:
    logs = Path(os.environ["MEMIP_DATA_DIR"], "logs").resolve()
    commands = {f"log/{name}": ["dataset=file", f"dataset.path={logs / name}.csv.gz"] for name in REAL_LOGS}
    commands |= {f"dataset/{name}": arguments for name, arguments in DATASETS.items()}
    fitted = {name: lambda name=name: real_log(name).split()[0] for name in REAL_LOGS}
    for seed in range(first_seed, first_seed + runs):
        fitted[f"seed {seed}"] = lambda seed=seed: random_events(draw(seed), 0)[0]
    for name, recipe in (CAUSES | HAWKES).items():
        fitted[name] = lambda recipe=recipe: recipe(first_seed).events
    cases: dict[str, Case] = {name: partial(whole_run, arguments) for name, arguments in commands.items()}
    return cases | {f"fit/{name}": partial(default_fit, make_events) for name, make_events in fitted.items()}


def in_turns(job: Job, ours: Checkout, other: Checkout, turns: int) -> list[tuple[Timing, Timing]]:
    """Our timing and the other's for each turn. A run that had to be stopped is not waited for again."""
    pairs = [(job(ours), job(other))]
    while len(pairs) < turns and all(timing.finished for timing in pairs[-1]):
        pairs.append((job(ours), job(other)))
    return pairs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("cases", nargs="*", default=["*"], help="all by default")
    parser.add_argument("--list", action="store_true", help="only name the chosen cases")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=300.0, help="seconds after which a whole run is stopped")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; use it with one thread")
    parser.add_argument("--seed", type=int, default=1000, help="the first one of the simulated logs")
    parser.add_argument("--runs", type=int, default=48, help="random logs")
    options = parser.parse_args()
    known, cases = all_cases(options.seed, options.runs), {}
    for pattern in options.cases:
        if not (names := [name for name in known if fnmatchcase(name, pattern) or name.startswith(f"{pattern}/")]):
            parser.error(f"no case matches {pattern}; --list shows them")
        cases |= {name: known[name] for name in names}
    if options.list:
        print(*cases, sep="\n")
        return

    print_machine("cpu")
    print_header("Case", "Seconds", "The other's", "Times as fast", "Test score", "Less the other's")
    ratios = defaultdict(list)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ours = stack.enter_context(opened(Path(__file__).resolve().parents[1], options))
        other = stack.enter_context(opened(options.other.resolve(), options))
        for name, case in cases.items():
            try:
                pairs = in_turns(case(folder), ours, other, options.turns)
            except ChildProcessError as error:
                print_row(name, error, "", "", "", "")
                continue
            ratio = median(theirs.seconds / mine.seconds for mine, theirs in pairs)
            ratios[name.partition("/")[0]].append(ratio)
            mine, theirs = (sorted(side, key=lambda x: x.seconds)[len(side) // 2] for side in zip(*pairs, strict=True))
            scores = ("", "") if math.isnan(mine.score) else (f"{mine.score:.4f}", f"{mine.score - theirs.score:+.4f}")
            print_row(name, mine, theirs, f"{ratio:.2f}", *scores)
    print()
    for group, values in ratios.items():
        print(f"{group}: {geometric_mean(values):.2f} times as fast, as the geometric mean of {len(values)} cases.")


if __name__ == "__main__":
    main()
