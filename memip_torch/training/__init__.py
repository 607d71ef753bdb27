"""The Lightning module, its data module and trainer, and the command line. See docs/configuration.md."""

from importlib import import_module
from typing import Any

_HOMES = {
    "EventsDataModule": "module",
    "HawkesModule": "module",
    "Interrupted": "interrupts",
    "load_checkpoint_model": "checkpoint",
    "make_trainer": "trainer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Lightning takes seconds to import, which `--help` and a mistyped option should not wait for."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
