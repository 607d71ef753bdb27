"""The model file: safetensors, with the settings as JSON in its header. Reading one runs no code."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from memip_torch.errors import InputError

FORMAT = "memip-torch"
FORMAT_VERSION = 3  # 2 added features and the recording to the settings, and the link "exp"; 3 added its ceiling
MODEL_FILE = "model.safetensors"  # in the folder of a run


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    path = Path(path)
    partial = path.parent / f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Can't write {path}: {reason}. Choose another place.") from None


def write_model(path: str | os.PathLike[str], settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    header = {"format": FORMAT, "version": str(FORMAT_VERSION), "settings": json.dumps(settings)}
    copies = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(copies, header))


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not os.path.isfile(path):
        raise InputError(f"There is no model file at {path}. A run saves one as {MODEL_FILE} in its folder.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            if header.get("format") != FORMAT:
                raise ValueError("another program wrote it")
            # Before anything else, since a later format may lay out the rest differently.
            if (version := int(header["version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade memip-torch."
                )
            settings = json.loads(header["settings"])
            # Copies, since the tensors map the file, which may be overwritten later.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a whole memip-torch model ({error}). Use a file from layer.save.") from None
    return settings, tensors
