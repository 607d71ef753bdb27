"""Check what is passed to the layer, and bring it to the layer's types, unit and device."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.transforms import holds_for_any


def numbered_names(count: int) -> list[str]:
    return [str(u) for u in range(count)]


def check_events(events: object) -> None:
    if not isinstance(events, Events):
        raise InputError(f"Expected Events, got {type(events).__name__}. Use Events.from_arrays or read_events.")


def matched(events: Events, type_names: list[str], time_unit: str | None) -> Events:
    """`events`, in their present order, with types numbered as in `type_names` and time in `time_unit`.

    Types match by name. Where one side has only numbers for names, and the names don't match, they match by position.
    """
    check_events(events)
    if time_unit and events.time_unit:
        events = events.in_unit(time_unit)
    if events.type_names == type_names:
        return events
    numbers, index = numbered_names(events.num_types), {name: u for u, name in enumerate(type_names)}
    unnamed = numbers in (events.type_names, type_names)
    if unnamed and events.num_types <= len(type_names) and not index.keys() >= set(events.type_names):
        return replace(events, type_names=type_names)
    types = events.types.new_tensor([index.get(name, -1) for name in events.type_names])[events.types]
    if (types < 0).any():
        events.with_types(type_names)  # raises, naming the type
    return replace(events, types=types, type_names=type_names)


def unpadded(batch: Any, num_types: int, start: Any, end: Any, marks: Any) -> tuple[Events, Tensor]:
    """The events of a padded `(times, types, mask)`, and each one's place `[N]` in the flattened batch."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise InputError(f"Expected Events or a padded batch (times, types, mask), got {type(batch).__name__}.")
    times, types, mask = (*batch, None)[:3]
    events = Events.from_padded(times, types, mask, 0.0 if start is None else start, end, num_types, marks=marks)
    if mask is None:
        places = torch.arange(len(events), device=events.device)
    else:
        places = torch.as_tensor(mask, device=events.device).flatten().nonzero()[:, 0]
    return events, places if events.input_rows is None else places[events.input_rows]


def shaped(values: Any, name: str, shape: tuple[int, ...], meaning: str, like: Tensor) -> Tensor:
    """Finite float64 `values`, broadcast to `shape` on the device of `like`."""
    tensor = as_floats(values, name).to(like.device)
    try:
        tensor = tensor.expand(shape)
    except RuntimeError:
        raise InputError(f"{name} must have shape {shape}, {meaning}; got {tuple(tensor.shape)}.") from None
    if holds_for_any(~tensor.isfinite()):
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return tensor


def time_grid(values: Any, like: Tensor) -> Tensor:
    times = torch.atleast_1d(as_floats(values, "t")).to(like.device)
    if times.ndim != 1 or times.isnan().any():
        raise InputError(f"t must be a flat list of times without NaN, got shape {tuple(times.shape)}.")
    return times
