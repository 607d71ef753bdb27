"""The checked settings of an experiment. conf/experiment/ holds their values and says what they mean."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from omegaconf import OmegaConf

from memip_torch._checks import check_count, check_positive
from memip_torch.errors import InputError
from memip_torch.training.options import suggestion

_COUNTS = {"d", "draws", "realizations", "test_realizations", "top_types", "order", "orders", "max_steps"}
_LISTS = {"methods", "p", "alphas", "orders", "months"}


@dataclass(frozen=True)
class Plan:
    """Each experiment fills in the settings that it uses."""

    given: dict[str, Any]  # the settings that were filled in
    name: str
    size: str
    cache: str
    methods: list[str]
    alphas: list[float]
    orders: list[int]
    max_steps: int
    effort: float
    seed: int = 0
    alpha: float = 1.0
    order: int = 1
    realizations: int = 1
    test_realizations: int = 1
    draws: int = 1
    d: int = 2
    p: list[float] = field(default_factory=list)
    dataset: str = ""
    top_types: int = 2
    months: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Plan:
        """What is null in `config` is taken from its `sizes`, under the chosen `size`."""
        given: Any = OmegaConf.to_container(config, resolve=True) if OmegaConf.is_config(config) else dict(config)
        sizes = given.pop("sizes")
        size = str(given["size"])
        if size not in sizes:
            raise InputError(f"There is no experiment.size={size}. {suggestion(size, sizes)}")
        values = sizes[size] | {name: value for name, value in given.items() if value is not None}
        known = [setting.name for setting in fields(cls)[1:]]
        for name in values.keys() - known:
            raise InputError(f"There is no option experiment.{name}. {suggestion(name, given.keys() & known)}")
        for name in [name for name in given if name not in values]:
            raise InputError(f"experiment.{name} can't be null. Leave it out, or give it a value.")
        values = {name: _checked(name, value) for name, value in values.items()}
        return cls(values, **values)

    def check_methods(self, known: Iterable[str]) -> None:
        for method in self.methods:
            if method not in known:
                raise InputError(f"{self.name} has no method {method}. {suggestion(method, known)}")


def _checked(name: str, value: Any) -> Any:
    if name not in _LISTS:
        return _checked_item(name, value)
    items = list(dict.fromkeys(_checked_item(name, item) for item in (value if isinstance(value, list) else [value])))
    if not items:
        raise InputError(f"experiment.{name} is empty. Give at least one value.")
    return sorted(items) if name in ("alphas", "orders") else items


def _checked_item(name: str, value: Any) -> Any:
    label = f"experiment.{name}"
    if name in _COUNTS:
        check_count(value, label)
        return value
    if name == "seed":
        if type(value) is not int or value < 0:
            raise InputError(f"{label} must be a whole number from 0, got {value!r}.")
        return value
    if name in ("alpha", "alphas", "p", "effort"):
        check_positive(value, label, zero_allowed=name == "p")
        if name == "p" and value > 1:
            raise InputError(f"{label} is a probability, from 0 to 1; got {value}.")
        return float(value)  # so that 1 and 1.0 name the same kept fit
    return str(value)
