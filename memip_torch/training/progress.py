"""Signs of life. They come from a thread, so that they go on while one step, or one file, takes minutes."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from memip_torch._progress import tally

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 5.0  # a user who sees nothing for twice as long suspects a hang


@contextmanager
def every(seconds: float, show: Callable[[float], None]) -> Iterator[None]:
    """Call `show` with the time elapsed, at this interval, until the block ends."""
    began = time.monotonic()
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            show(time.monotonic() - began)

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


class Stage:
    """What a run is doing and how far it has come, for a line every few seconds. No `name` means no line."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name

    def enter(self, name: str) -> None:
        """Without a word, unless it lasts."""
        tally.reset()
        self.name = name

    def begin(self, name: str, details: str = "") -> None:
        self.enter(name)
        log.info("%s", f"{name} {details}".rstrip())

    def pause(self) -> None:
        self.name = None

    @contextmanager
    def shown(self, enabled: bool = True) -> Iterator[None]:
        def show(elapsed: float) -> None:
            if enabled and (name := self.name):
                how_far = ", ".join([*tally.steps(), *tally.shares()])
                log.info("%s ... %.0f s", f"{name}: {how_far}" if how_far else name, elapsed)

        with every(SECONDS_BETWEEN_LINES, show):
            yield
