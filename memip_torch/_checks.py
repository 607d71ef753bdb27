"""Checks of single arguments."""

import math
from numbers import Real
from typing import Any

from memip_torch.errors import InputError


def check_positive(value: Any, name: str, zero_allowed: bool = False) -> None:
    try:
        fine = (
            not isinstance(value, str | bool) and math.isfinite(value) and (value >= 0 if zero_allowed else value > 0)
        )
    except (TypeError, ValueError):
        fine = False
    if not fine:
        raise InputError(f"{name} must be a finite number {'from' if zero_allowed else 'above'} 0, got {value!r}.")


def check_share(value: Any, name: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not a percentage; got {value!r}.")


def check_count(value: Any, name: str) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise InputError(f"{name} must be a whole number from 1, got {value!r}.")
