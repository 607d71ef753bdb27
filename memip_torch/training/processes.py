"""How many processes a run has, and starting the others on this machine."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from memip_torch.errors import FitWarning, InputError

_GRACE_SECONDS = 20
_other_ranks: list[subprocess.Popen[bytes]] = []  # those that this process has started


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_first() -> bool:
    """Whether this is the one process that prints and writes."""
    return os.environ.get("RANK" if under_torchrun() else "MEMIP_RANK", "0") == "0"


def layout(accelerator: str, devices: int | str) -> tuple[str, int, int]:
    """The accelerator, the processes on each machine, and the machines. Never Apple's MPS, which has no float64."""
    if accelerator not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(f"accelerator must be auto, cpu or cuda, got {accelerator!r}: the fit needs float64.")
    gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
    if accelerator in ("cuda", "gpu") and not gpus:
        raise InputError("PyTorch finds no CUDA device here. Use trainer=cpu, or install a build with CUDA.")
    if gpus and (fault := _gpu_fault()) is not None:
        problem = f"PyTorch can't use the GPU here ({fault})."
        remedy = "Update the driver, or install a build of PyTorch for this card."
        if accelerator != "auto" or under_torchrun():  # the other machines would not fall back with this one
            raise InputError(f"{problem} {remedy} Or use trainer=cpu.")
        warnings.warn(f"{problem} The CPU is used instead. {remedy}", FitWarning, stacklevel=2)
        gpus = 0
    nodes = 1
    if under_torchrun():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    elif devices == "auto":
        devices = gpus or 2
    if not isinstance(devices, int) or devices < 1:
        raise InputError(f"devices must be auto or a whole number of at least 1, got {devices!r}.")
    if 0 < gpus < devices:
        raise InputError(f"devices={devices} asks for more than the {gpus} GPUs here. Give fewer, or use the CPU.")
    return "cuda" if gpus else "cpu", devices, nodes


@contextmanager
def process_group(count: int, arguments: list[str]) -> Iterator[None]:
    """Run `count - 1` other ranks of the command line on `arguments`, unless they run already. Tidy up afterwards.

    Lightning's launcher would repeat our whole command in each, and so run every job of a sweep in each job.
    """
    environment = dict(os.environ)
    threads = torch.get_num_threads()
    others = _other_ranks
    finished = threading.Event()
    try:
        if count > 1 and is_first() and not under_torchrun():
            _prepare_environment(count)
            command = [sys.executable, "-P", "-m", "memip_torch.training.cli", *arguments]
            for rank in map(str, range(1, count)):
                # In their own session Ctrl-C does not reach them. They hear of it from us, between two steps.
                variables = os.environ | {"LOCAL_RANK": rank, "MEMIP_RANK": rank}
                others.append(subprocess.Popen(command, env=variables, start_new_session=True))
            threading.Thread(target=_watch, args=(others, finished), daemon=True).start()
        yield
    finally:
        finished.set()
        for process in others:  # they write nothing, so nothing is lost
            process.kill()
            process.wait()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        if others:
            os.environ.clear()
            os.environ.update(environment)
            torch.set_num_threads(threads)
        others.clear()


def exit_at_once(status: int) -> None:
    """End the run from any thread, whatever the main one is doing. Files are replaced atomically, so none is torn."""
    for process in _other_ranks:
        process.kill()
    os._exit(status)


def _gpu_fault() -> str | None:
    """Why a sum fails on the GPU, if it does: `device_count` also counts cards whose driver or design is too old."""
    try:
        # Each process tries its own card, so that none takes memory on another's.
        card = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
        torch.ones(2, dtype=torch.float64, device=f"cuda:{card}").sum().item()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0].partition(". ")[0]
    return None


def _prepare_environment(count: int) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    threads = max(torch.get_num_threads() // count, 1)
    torch.set_num_threads(threads)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), NODE_RANK="0", LOCAL_RANK="0")
    os.environ["OMP_NUM_THREADS"] = str(threads)
    if loopback := {"linux": "lo", "darwin": "lo0"}.get(sys.platform):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
    package_home = Path(__file__).parents[2]
    if (package_home / "train.py").is_file():  # a clone, which need not be installed
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(package_home), os.environ.get("PYTHONPATH")]))


def _watch(others: list[subprocess.Popen[bytes]], finished: threading.Event) -> None:
    """A rank that dies before the group has formed would leave us waiting, deaf to signals, for half an hour."""
    while not finished.wait(1):
        if any(process.poll() for process in others) and not finished.wait(_GRACE_SECONDS):
            print("Error: another process of this run has died. Try fewer trainer.devices.", file=sys.stderr)
            exit_at_once(1)
