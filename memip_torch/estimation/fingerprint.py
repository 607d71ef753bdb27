"""What a checkpoint knows of its fit, so that it is not resumed with other events or settings."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.problem import Problem
from memip_torch.events import Events
from memip_torch.model.inputs import matched

_PRIME = 1_000_003


def fingerprint(problem: Problem, events: Events, validation: Events | None) -> dict[str, Any]:
    """Of the events as they were given. A list may grow at its end: an older one is compared as far as it goes."""
    names = problem.train.type_names
    parts = [events] if validation is None else [events, matched(validation, names, events.time_unit)]
    sums = []
    for part in parts:
        signals = [tensor for signal in part.covariates for tensor in (signal.times, signal.values)]
        floats = part.times, part.end, part.start, part.scored_from, part.marks, part.gaps, *signals
        counts = len(part), len(names), part.num_sequences, int(part.types.sum()), int(part.sequences.sum())
        sums.append([*counts, *map(_checksum, floats), len(signals), _checksum_of_labels(part)])
    return {"events": sums, "settings": problem.settings.defining()}


def check_fingerprint(saved: dict[str, Any], own: dict[str, Any]) -> None:
    if saved["events"] != [new[: len(old)] for new, old in zip(own["events"], saved["events"], strict=False)] or len(
        saved["events"]
    ) != len(own["events"]):
        raise InputError("The checkpoint belongs to a fit of other events. Pass the same ones, or start afresh.")
    for name, value in saved["settings"].items():
        if own["settings"][name] != value:
            raise InputError(f"The checkpoint belongs to a fit with another {name}. Pass the same, or start afresh.")


def _checksum_of_labels(events: Events) -> int:
    """Unlike their sum, it changes if the types change places."""
    places = torch.arange(1, len(events) + 1, device=events.device) % _PRIME
    return int(
        (places * places % _PRIME * (events.types + events.num_types * events.sequences % _PRIME) % _PRIME).sum()
    )


def _checksum(values: Tensor | None) -> int:
    return -1 if values is None else int((values.detach().contiguous().view(torch.int64) % _PRIME).sum())
