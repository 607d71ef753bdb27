"""Ctrl-C and SIGTERM."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupted(BaseException):
    """A signal stopped the run. Not a `KeyboardInterrupt`, to which Lightning responds by leaving the interpreter."""

    def __init__(self, number: int = signal.SIGINT) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = int(number)


def interrupt(number: int) -> None:
    raise Interrupted(number)


@contextmanager
def handling_signals(handler: Callable[[int], None]) -> Iterator[None]:
    """Pass SIGINT and SIGTERM to `handler`. Python allows this in the main thread only; elsewhere it does nothing."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda received, _: handler(received)) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
