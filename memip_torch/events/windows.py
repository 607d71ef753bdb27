"""Check the windows of observation that a user states."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from memip_torch._arrays import as_floats, first_true
from memip_torch.errors import InputError


def checked_windows(times: Tensor, sequences: Tensor, count: int, start: Any, end: Any) -> tuple[Tensor, Tensor]:
    """The checked `[S]` starts and ends. An empty sequence with a missing bound gets a window of length zero."""

    def given(value: Any, name: str) -> Tensor:
        bound = as_floats(value, name).to(times.device)
        if bound.ndim > 1 or bound.numel() not in (1, count):
            raise InputError(f"{name} must be a scalar or one per sequence ({count}), got shape {tuple(bound.shape)}.")
        if not bound.isfinite().all():
            raise InputError(f"{name} must be finite. Pass {name}=None to take it from the events.")
        return bound.expand(count).contiguous()

    if start is None:
        empty = times.new_zeros(count) if end is None else given(end, "end")
        start = empty.scatter_reduce(0, sequences, times, "amin", include_self=False)
    start = given(start, "start")
    end = start.scatter_reduce(0, sequences, times, "amax") if end is None else given(end, "end")
    if (bad := first_true(end < start)) is not None:
        raise InputError(f"Sequence {bad} has end={end[bad].item()} before start={start[bad].item()}. Swap them?")
    inside_all = not len(times) or bool((times.min() >= start.max()) & (times.max() <= end.min()))
    if not inside_all and (row := first_true((times < start[sequences]) | (times > end[sequences]))) is not None:
        raise InputError(
            f"times[{row}] = {times[row].item()} lies outside its window [{start[sequences[row]].item()}, "
            f"{end[sequences[row]].item()}]. Widen start and end, or remove that row."
        )
    return start, end
