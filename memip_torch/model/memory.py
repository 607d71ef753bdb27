"""How much memory there is, and the refusal of what will not fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

from memip_torch.errors import TooLargeError

FEWER_TYPES = (
    "Keep the most frequent types, with events.top_types(1000) or top_types=1000 when reading, or lower the order."
)
CACHED_NUMBERS = 1 << 19  # that a CPU core works on at full speed: 4 MB
_CACHES_PER_CHUNK = 6  # its work then outweighs its calls, and its memory is still used again (`keep_freed_memory`)
_TEMPORARIES = 32  # of the largest size that a GPU's memory has to have room for
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def free_memory(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`, within the limits of a container, a job and `ulimit -v`."""
    if device.type == "cuda":  # the driver counts as taken what torch has freed and keeps for its next tensors
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    room += [limit - used.rss for limit in _cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    return max(min(room), 0)


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of this process's control group and of all above it: SLURM and systemd set a nested one."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 of cgroups names none
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for folder in own, *own.parents:
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_CGROUPS / controller / folder / file).read_text())


def require_memory(needed: float, device: torch.device, what: str, remedy: str = FEWER_TYPES) -> None:
    """Refuse, before allocating, something that takes `needed` bytes."""
    if needed > 1e8 and needed > (free := free_memory(device)):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )


def numbers_at_once(device: torch.device, cached: bool = False) -> int:
    """The one rule for the size of a temporary. On a CPU it is a chunk's, or small enough to stay `cached`.

    On a GPU it is a share of all its memory, since a backward pass has to cut the work as the forward pass did.
    """
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1] // (8 * _TEMPORARIES)
    return int(CACHED_NUMBERS * (1 if cached else _CACHES_PER_CHUNK))


def keep_freed_memory() -> None:
    """Have glibc reuse temporaries of up to 30 MB, rather than hand them back and fault them in again at every step.

    It raises that threshold by itself to the size of the largest block that has been freed, so free one.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")
