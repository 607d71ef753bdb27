"""A layer as entries of the Lightning module's `state_dict`: tensors only, as tools that copy or move one expect."""

from __future__ import annotations

import json
from typing import Any

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.model.layer import HawkesExpBasis, restore

_TENSORS = "layer."
_SETTINGS = "layer_settings"  # JSON


def layer_entries(layer: HawkesExpBasis, prefix: str = "") -> dict[str, Tensor]:
    settings = as_tensor(json.dumps(layer.settings()).encode())
    return {**layer.state_dict(prefix=prefix + _TENSORS), prefix + _SETTINGS: settings}


def take_layer(state: dict[str, Any], prefix: str = "") -> HawkesExpBasis | None:
    """The layer that `layer_entries` gave, if `state` holds one. Its entries are removed from `state`."""
    if prefix + _SETTINGS not in state:
        return None
    keys = [key for key in state if key.startswith(prefix + _TENSORS)]
    tensors = {key.removeprefix(prefix + _TENSORS): state.pop(key) for key in keys}
    try:
        return restore(json.loads(as_bytes(state.pop(prefix + _SETTINGS))), tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The state dict is damaged ({error}). Pass the whole of a module's state_dict().") from None


def as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def as_bytes(tensor: Tensor) -> bytes:
    return tensor.cpu().numpy().tobytes()
