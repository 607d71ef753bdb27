"""Keep the links extracted from MemeTracker's raw posts, so that gigabytes are streamed only once."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from memip_torch.events import Events
from memip_torch.io.formats.memetracker import read_links
from memip_torch.io.published.download import cache_folder

log = logging.getLogger(__name__)

_VERSION = 1  # raise it when the extraction changes
_TENSORS = ("times", "types", "start", "end")


def cached_links(paths: Sequence[Path], top_types: int) -> Events:
    """`read_links`, remembered until a file or `top_types` changes. A damaged cache is rebuilt."""
    key = [_VERSION, top_types, [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]]
    path = cache_folder() / f"links-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.safetensors"
    try:
        events = _load(path)
    except (OSError, SafetensorError, ValueError, KeyError, TypeError):
        events = read_links(paths, top_types)
        _store(events, path)
    log.info(" ".join(events.notes))
    return events


def _load(path: Path) -> Events:
    with safe_open(path, "pt") as file:
        times, types, start, end = map(file.get_tensor, _TENSORS)
        names, notes = json.loads(file.metadata()["labels"])
    events = Events.from_arrays(times, types, None, start, end, type_names=names, time_unit="s")
    return replace(events, dated=True, notes=notes)


def _store(events: Events, path: Path) -> None:
    tensors = {name: getattr(events, name) for name in _TENSORS}
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(save(tensors, {"labels": json.dumps([events.type_names, events.notes])}))
        partial.replace(path)
    except OSError as error:
        log.warning("Can't cache the links in %s (%s). Set MEMIP_CACHE_DIR to a writable folder.", path.parent, error)
