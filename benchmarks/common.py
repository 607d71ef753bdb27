"""What the benchmarks share: their flags, the d=10 process, timing, and measuring memory in a process of its own."""

from __future__ import annotations

import argparse
import multiprocessing
import platform
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
import torch

from memip_torch import Events, HawkesExpBasis, fit, simulate
from memip_torch.simulation.paper import paper_process

TYPES, RATES, BASELINE, BRANCHING = 10, np.arange(1.0, 6.0), 0.5, 0.5

T = TypeVar("T")


def flags(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1 ...")
    return parser


def chosen(parser: argparse.ArgumentParser, names: list[str], known: dict[str, T]) -> dict[str, T]:
    """The cases named on the command line, or all of them."""
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no case {unknown[0]}; choose among {', '.join(known)}")
    return {name: known[name] for name in names or known}


def print_machine(device: str) -> None:
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, {device}\n")


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timed(run: Callable[[], T], repeats: int = 1, clock: Callable[[], float] = time.perf_counter) -> tuple[float, T]:
    """The least seconds that `run` took, and what it returned that time."""
    results = []
    for _ in range(repeats):
        began = clock()
        value = run()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        results.append((clock() - began, value))
    return min(results, key=lambda result: result[0])


def layer_of(baselines: Any, integrals: Any, rates: Any, **options: Any) -> HawkesExpBasis:
    """The layer with constant `baselines`, `[d]`, and these `integrals` of its kernels, `[target, source, rate]`."""
    layer = HawkesExpBasis(len(baselines), rates=rates, **options).requires_grad_(False)
    layer.X[:, 0, 0] = torch.from_numpy(np.array(baselines, dtype=float))
    layer.X[:, 1:] = torch.from_numpy(np.array(integrals, dtype=float)) * layer.rates
    return layer


def kernel_integrals(inhibiting: float = 0.0, order: int = len(RATES)) -> np.ndarray:
    """`[target, source, rate]`, with absolute row sums of BRANCHING and this share of the kernels negative."""
    generator = np.random.default_rng(0)
    integrals = generator.random((TYPES, TYPES, order))
    signs = np.where(generator.random((TYPES, TYPES, 1)) < inhibiting, -1, 1)
    return signs * integrals * BRANCHING / integrals.sum((1, 2), keepdims=True)


def long_sequences(size: float, order: int = len(RATES), inhibiting: float = 0.0, sequences: int = 1) -> Events:
    """About `size` events, in all, of ten types that act on each other at the rates 1 .. `order`."""
    baselines, integrals = np.full(TYPES, BASELINE), kernel_integrals(inhibiting, order)
    rate = np.linalg.solve(np.eye(TYPES) - integrals.sum(2), baselines).sum()
    return simulate(layer_of(baselines, integrals, RATES[:order]), size / rate / sequences, sequences)


def short_sequences(types: int, *, size: float = 0, sequences: float = 0, p: float = 1.0) -> Events:
    """The paper's synthetic family: this many `sequences`, or enough of them for about `size` events."""
    truth = paper_process(types, p)
    sequences = sequences or 5000 * size / len(simulate(truth, 20.0, 5000, seed=1))
    return simulate(truth, 20.0, max(round(sequences), 1))


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak: int  # bytes
    growth: int  # of the peak, over what was in use before the fit
    steps: int
    converged: bool
    log_likelihood: float

    @property
    def outcome(self) -> str:
        return f"{self.steps}" if self.converged else f"{self.steps}, not converged"


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--penalty", type=float, default=1.0, help="the strength of the ridge")
    parser.add_argument("--max-steps", type=int, default=2000)


def fixed_settings(options: argparse.Namespace) -> dict[str, Any]:
    """With an order and an objective, these leave `fit` nothing to search for."""
    return {"alpha": 1.0, "link": "relu", "penalty": options.penalty, "max_steps": options.max_steps}


def measure_fit(events: Events, device: str, settings: dict[str, Any]) -> Measurement:
    """Fit in a new process, so that neither the simulation nor an earlier fit shows in the memory."""
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        torch.save(vars(events), path := Path(folder, "events.pt"))
        return pool.submit(_measure_here, path, device, settings).result()


def _measure_here(path: Path, device: str, settings: dict[str, Any]) -> Measurement:
    # A first fit loads parts of torch, at a cost that has nothing to do with the size.
    with warnings.catch_warnings(action="ignore"):
        fit(long_sequences(2000).to(device), progress=False, **settings | {"order": 1, "max_steps": 2})
    events = Events(**torch.load(path, map_location=device, weights_only=True))
    with watching_memory(device) as memory:
        seconds, result = timed(lambda: fit(events, progress=False, **settings))
    growth = max(memory.peak - memory.before, 1)
    return Measurement(seconds, memory.peak, growth, len(result.history), result.converged, result.log_likelihood)


@dataclass
class _Memory:
    """In bytes: resident memory on the CPU, or what torch has allocated on a GPU."""

    before: int
    peak: int


@contextmanager
def watching_memory(device: str) -> Iterator[_Memory]:
    """The memory in use on entry, and its peak until the exit."""
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        memory = _Memory(torch.cuda.memory_allocated(device), 0)
        yield memory
        memory.peak = torch.cuda.max_memory_allocated(device)
        return
    process, done = psutil.Process(), threading.Event()
    memory, earlier_peak = _Memory(process.memory_info().rss, 0), _kernel_peak()

    def sample() -> None:
        while not done.wait(0.01):
            memory.peak = max(memory.peak, process.memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield memory
    finally:
        done.set()
    # Samples can miss a spike. Linux's own record can't, but it says nothing unless it was broken meanwhile.
    memory.peak = max(memory.peak, memory.before, _kernel_peak() if _kernel_peak() > earlier_peak else 0)


def _kernel_peak() -> int:
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)
