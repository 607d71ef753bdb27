"""One order for the names of types and sequences, whatever the format and the order of the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

_INTEGER = re.compile(r"-?[0-9]{1,30}")


def renumber(codes: np.ndarray, labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Sort the distinct `labels`, by value if all are integers, and renumber the `[N]` codes that index them."""
    keys: Sequence = [(int(x), x) for x in labels] if all(map(_INTEGER.fullmatch, labels)) else labels
    order = sorted(range(len(labels)), key=keys.__getitem__)
    rank = np.empty(len(labels), dtype=np.int64)
    rank[order] = np.arange(len(labels))
    return rank[codes], [labels[i] for i in order]


def encode(values: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Codes `[N]` and the sorted names that they index."""
    index: dict[str, int] = {}
    codes = np.fromiter((index.setdefault(x, len(index)) for x in values), np.int64, len(values))
    return renumber(codes, list(index))
