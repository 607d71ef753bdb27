"""How much memory there is, and the refusal of what will not fit."""

from __future__ import annotations

from pathlib import Path

import psutil
import torch

from memip_torch.errors import TooLargeError

FEWER_TYPES = (
    "Keep the most frequent types, with events.top_types(1000) or top_types=1000 when reading, or lower the order."
)


def free_memory(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`, within the limits of a container and of `ulimit -v`."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            room.append(int(Path("/sys/fs/cgroup", name).read_text()) - used.rss)
        except (OSError, ValueError):
            continue
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    return max(min(room), 0)


def require_memory(needed: float, device: torch.device, what: str, remedy: str = FEWER_TYPES) -> None:
    """Refuse, before allocating, something that takes `needed` bytes."""
    if needed > 1e8 and needed > (free := free_memory(device)):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )


def keep_freed_memory() -> None:
    """Have glibc reuse temporaries of up to 30 MB, rather than hand them back and fault them in again at every step.

    It raises that threshold by itself to the size of the largest block that has been freed, so free one.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")
