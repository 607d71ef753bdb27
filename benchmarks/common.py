"""What the benchmarks share: their flags, the d=10 process, timing, and measuring memory in a process of its own."""

from __future__ import annotations

import argparse
import multiprocessing
import platform
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
import torch

from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.simulate import simulate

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


def timed(run: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least seconds that `run` took, and what it returned that time."""
    results = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = run()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        results.append((time.perf_counter() - began, value))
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


def long_sequence(size: float, order: int = len(RATES)) -> Events:
    """One sequence of about `size` events of ten types that excite each other at the rates 1 .. `order`."""
    truth = layer_of(np.full(TYPES, BASELINE), kernel_integrals(order=order), RATES[:order])
    return simulate(truth, size * (1 - BRANCHING) / (TYPES * BASELINE))


def save_events(events: Events, path: Path) -> None:
    torch.save(vars(events), path)


def load_events(path: Path, device: str) -> Events:
    return Events(**torch.load(path, map_location=device, weights_only=True))


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """So that nothing that came before shows in its memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@dataclass
class Memory:
    """In bytes: resident memory on the CPU, or what torch has allocated on a GPU."""

    before: int
    peak: int


@contextmanager
def watching_memory(device: str) -> Iterator[Memory]:
    """The memory in use on entry, and its peak until the exit."""
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        memory = Memory(torch.cuda.memory_allocated(device), 0)
        yield memory
        memory.peak = torch.cuda.max_memory_allocated(device)
        return
    process, done = psutil.Process(), threading.Event()
    memory, earlier_peak = Memory(process.memory_info().rss, 0), _kernel_peak()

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
