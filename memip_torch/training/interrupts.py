"""Ctrl-C and SIGTERM."""

from __future__ import annotations

import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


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
    numbers = _SIGNALS if _in_main_thread() else ()
    before = {number: signal.signal(number, lambda received, _: handler(received)) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def repeating_signal(number: int, seconds: float) -> Iterator[None]:
    """Send the main thread this signal after `seconds`, unless the block has ended by then."""
    if hasattr(signal, "pthread_kill"):  # which also wakes it from a wait
        timer = threading.Timer(seconds, signal.pthread_kill, (threading.main_thread().ident, number))
    else:
        timer = threading.Timer(seconds, signal.raise_signal, (number,))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@contextmanager
def deadline_after_signal(seconds: float, give_up: Callable[[int], None]) -> Iterator[None]:
    """Call `give_up` from another thread, if the block is still running `seconds` after SIGINT or SIGTERM.

    Python runs a handler only between two calls into a library, and one factorisation or one read can take minutes.
    But it writes the signal's number to the wakeup socket at once.
    """
    if not _in_main_thread():
        yield
        return
    ended = threading.Event()
    reader, writer = socket.socketpair()

    def watch() -> None:
        while (received := reader.recv(1)) and received[0] not in _SIGNALS:
            pass
        if received and not ended.wait(seconds):
            give_up(received[0])

    with reader, writer, ExitStack() as undo:
        writer.setblocking(False)
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        undo.callback(watcher.join)
        undo.callback(writer.shutdown, socket.SHUT_WR)  # wakes it if no signal came
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False))
        undo.callback(ended.set)
        yield


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
