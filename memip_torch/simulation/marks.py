"""Marks for simulated events. They are drawn independently of the past."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from memip_torch._arrays import as_columns
from memip_torch.errors import InputError
from memip_torch.model.features.marks import Marks


@dataclass(frozen=True)
class MarkSource:
    names: list[str]
    draw: Callable[[Tensor, Generator], Tensor]  # from the events' types, [n], to their marks, [n, m]


def mark_source(given: Any, feature: Marks | None, device: torch.device) -> MarkSource | None:
    """From the user's function of `(types, generator)` or sample of marks, or else from those that the model saw."""
    if given is None:
        return None if feature is None else _resampled(list(feature.names), feature.seen, seen_shares(feature))
    if not callable(given):
        column = next(iter(given.values()), ()) if isinstance(given, dict) else given
        if isinstance(column, str) or not hasattr(column, "__len__") or not len(column):
            raise InputError("marks must be a function of (types, generator), or a sample of marks to draw from.")
        sample, names = _in_order(given, len(column), feature, device)
        return _resampled(names, sample, torch.ones_like(sample[:, 0]))

    def columns(types: Tensor, generator: Generator) -> tuple[Tensor, list[str]]:
        return _in_order(given(types, generator), len(types), feature, device)

    names = columns(torch.zeros(1, dtype=torch.int64, device=device), Generator(device))[1]
    return MarkSource(names, lambda types, generator: columns(types, generator)[0])


def seen_shares(feature: Marks) -> Tensor:
    """`[sample]`: how often to draw each of the marks that a model kept.

    They include the largest mark of all the training events, which is rarer than the others and may outweigh them all.
    It gets the share at which the sizes average zero, as they did in training.
    """
    sizes = feature.sizes(feature.seen)[:, :: feature.order]
    shares = torch.ones_like(sizes[:, 0])
    for column in sizes.T[sizes.amax(0).argsort(descending=True)]:
        top = column.argmax()
        if shares[top] == 1 and column[top] > 0:
            shares[top] = (1 - shares @ column / column[top]).clamp(0, 1)
    return shares


def _resampled(names: list[str], sample: Tensor, shares: Tensor) -> MarkSource:
    def draw(types: Tensor, generator: Generator) -> Tensor:
        return sample[torch.multinomial(shares, max(len(types), 1), True, generator=generator)[: len(types)]]

    return MarkSource(names, draw)


def _in_order(values: Any, count: int, feature: Marks | None, device: torch.device) -> tuple[Tensor, list[str]]:
    """`[count, m]` marks and their names: the model's, in its order, if it has any."""
    table, names = as_columns(values, "mark", count, "event", device)
    if feature is None:
        return table, names
    wanted = list(feature.names)
    if set(wanted) <= set(names):
        return table[:, [names.index(name) for name in wanted]], wanted
    if len(names) != len(wanted) or isinstance(values, dict):
        raise InputError(f"The model uses the marks {wanted}, and marks= gives {names}. Give one column for each.")
    return table, wanted
