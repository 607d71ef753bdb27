"""Work on several chunks at once.

A chunk fits the cache, and torch gains next to nothing from splitting so small an operation among cores. Giving each
core its own chunk nearly doubles the speed on two.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_WORKERS = 4  # more would queue for Python's lock, so further cores are shared out among these
_THREAD = threading.local()  # marks the workers: they have their share of the cores already, and start no pool


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], device: torch.device) -> Iterator[Result]:
    """`map`, without gradients, on as many cores as torch may use. Results keep their order."""
    threads = torch.get_num_threads()
    inference = torch.is_inference_mode_enabled()
    # Once the main thread has ended, Python starts no more work in a pool.
    worthwhile = device.type == "cpu" and min(threads, len(items)) > 1 and threading.main_thread().is_alive()
    if not worthwhile or getattr(_THREAD, "is_worker", False) or (pool := _pool(threads, os.getpid())) is None:
        return map(work, items)

    def run(item: Item) -> Result:
        with torch.inference_mode(inference), torch.no_grad():
            return work(item)

    return _in_order(pool, run, items, 2 * min(threads, MOST_WORKERS))


def _in_order(
    pool: ThreadPoolExecutor, run: Callable[[Item], Result], items: Sequence[Item], ahead: int
) -> Iterator[Result]:
    """Unlike `pool.map`, it holds only a few results that have not been asked for yet."""
    pending = deque(pool.submit(run, item) for item in items[:ahead])
    for item in items[ahead:]:
        result = pending.popleft().result()
        pending.append(pool.submit(run, item))
        yield result
    while pending:
        yield pending.popleft().result()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor | None:
    """One for each `process`, since threads don't survive a fork."""
    if not torch.backends.openmp.is_available():
        return None  # only OpenMP counts torch's threads for each of ours apart
    workers = min(threads, MOST_WORKERS)
    pool = ThreadPoolExecutor(workers, "memip")
    ready = threading.Barrier(workers)
    lock = threading.Lock()

    def take_a_share(_: int) -> None:
        _THREAD.is_worker = True
        with lock:
            torch.get_num_threads()  # a thread's first call would otherwise undo the next line
            torch.set_num_threads(threads // workers)
        ready.wait()

    list(pool.map(take_a_share, range(workers)))
    torch.set_num_threads(threads)  # the default for new threads, which the workers have just overwritten
    return pool
