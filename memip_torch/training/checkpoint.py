"""The checkpoint file: Lightning's, holding only tensors and plain values. Reading one runs no code."""

from __future__ import annotations

import io
import json
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.model.layer import HawkesExpBasis, restore
from memip_torch.model.storage import write_atomically

CHECKPOINT_FILE = "checkpoint.ckpt"
ENTRY = "memip_torch"  # our entry among Lightning's: the version, and the estimator's state
VERSION = 3  # format 1 had the layer in our entry rather than in Lightning's state_dict; 3 has a layer of format 3
_TENSORS = "layer."  # the prefix of the layer's tensors in a state dict
_SETTINGS = "layer_settings"  # and the entry that holds its settings, as JSON


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    content = io.BytesIO()
    torch.save(checkpoint, content)
    write_atomically(path, content.getvalue())


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise InputError(f"There is no checkpoint at {path}. A run keeps one as {CHECKPOINT_FILE} in its folder.")
    try:
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # what torch raises depends on where the damage is, and its text advises an unsafe load
        raise InputError(f"{path} is damaged, or is not a checkpoint. Start the run again.") from None
    our_entry(checkpoint, str(path))
    return checkpoint


def our_entry(checkpoint: Any, name: str = "The checkpoint") -> dict[str, Any]:
    entry = checkpoint.get(ENTRY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("version"), int):
        raise InputError(f"{name} was not written by memip-torch. Use the {CHECKPOINT_FILE} of a run.")
    if entry["version"] > VERSION:
        raise InputError(f"{name} has format {entry['version']}, and this release reads up to {VERSION}. Upgrade it.")
    return entry


def checkpoint_layer(checkpoint: dict[str, Any], name: str = "This") -> HawkesExpBasis:
    entry = our_entry(checkpoint)
    try:
        if entry["version"] == 1:
            return restore(entry["layer"]["settings"], entry["layer"]["tensors"])
        if (layer := take_layer(dict(checkpoint["state_dict"]))) is None:
            raise InputError("it holds no model")
        return layer
    except (InputError, KeyError, TypeError, ValueError, RuntimeError, OverflowError, AttributeError) as error:
        raise InputError(f"{name} is a damaged checkpoint ({error}). Start the run again.") from None


def load_checkpoint_model(path: str | os.PathLike[str]) -> HawkesExpBasis:
    """The best layer that a run had found when it wrote this checkpoint."""
    return checkpoint_layer(read_checkpoint(path), str(path))


def layer_entries(layer: HawkesExpBasis, prefix: str = "") -> dict[str, Tensor]:
    """A layer as entries of a module's `state_dict`: tensors only, as tools that copy or move one expect."""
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
