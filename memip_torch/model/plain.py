"""Frozen dataclasses of tensors that move between devices, and turn into JSON's values and back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events.calendar import Calendar

_DTYPES = {"float64": torch.float64, "int64": torch.int64, "bool": torch.bool}


class Plain:
    """A subclass is known by its name, so reading one back runs no code but its constructor."""

    _classes: ClassVar[dict[str, type]] = {"Calendar": Calendar}

    def __init_subclass__(cls) -> None:
        Plain._classes[cls.__name__] = cls

    def to(self, device: torch.device) -> Self:
        return _mapped(self, lambda tensor: tensor.to(device))

    def trainable(self) -> Self:
        """With copies of any tensors that were made in inference mode, since those can take no part in a gradient."""
        return _mapped(self, lambda tensor: tensor.clone() if tensor.is_inference() else tensor)


def cached_tensor(method: Callable[[Any], Tensor]) -> cached_property[Tensor]:
    """A `cached_property` that can take part in a gradient, even if it was first asked for in inference mode."""
    return cached_property(torch.inference_mode(False)(method))


def to_plain(value: Any, keep_tensors: bool = False) -> Any:
    """`value` as dicts, lists, numbers and text; with `keep_tensors`, tensors too."""
    if isinstance(value, Tensor) and not keep_tensors:
        return {"tensor": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if is_dataclass(value):
        content = {field.name: to_plain(getattr(value, field.name), keep_tensors) for field in fields(value)}
        return {"class": type(value).__name__, "fields": content}
    if isinstance(value, tuple | list):
        return [to_plain(item, keep_tensors) for item in value]
    return value.detach() if isinstance(value, Tensor) else value


def from_plain(value: Any, device: torch.device, copy: bool = False) -> Any:
    """The inverse of `to_plain`. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(from_plain(item, device, copy) for item in value)
    if not isinstance(value, dict):
        return value.to(device, copy=copy) if isinstance(value, Tensor) else value
    if "tensor" in value:
        tensor = torch.tensor(value["tensor"], dtype=_DTYPES[value["dtype"]], device=device)
        if tensor.isnan().any():
            raise InputError("it holds numbers that are not finite")
        return tensor
    if value["class"] not in Plain._classes:
        raise InputError(f"it has a part of the unknown class {value['class']}; import the module that defines it")
    return Plain._classes[value["class"]](**{key: from_plain(x, device, copy) for key, x in value["fields"].items()})


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """`value` with `change` applied to its tensors; the same object if that leaves them all as they are."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, tuple):
        items = tuple(_mapped(item, change) for item in value)
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if not is_dataclass(value):
        return value
    moved = {field.name: _mapped(getattr(value, field.name), change) for field in fields(value)}
    if all(new is getattr(value, name) for name, new in moved.items()):
        return value
    return replace(value, **moved)  # type: ignore[type-var]
