"""How far the work in hand has come. Long loops note it here, and a display reads it from another thread."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TypeVar

Item = TypeVar("Item")


class Tally:
    """The optimisers' steps, and the share that is done of each loop that is under way."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._steps = 0
        self._shares: dict[str, float] = {}

    def count_step(self) -> None:
        self._steps += 1

    def note(self, done: int, total: int, things: str) -> None:
        """A loop has come to number `done` of a `total` of these `things`, such as "events"."""
        if done < total:
            self._shares[things] = done / total
        else:
            self._shares.pop(things, None)

    def over(self, items: Collection[Item], things: str) -> Iterator[Item]:
        """The `items`, noting the share of them that is behind."""
        try:
            for done, item in enumerate(items):
                self.note(done, len(items), things)
                yield item
        finally:
            self._shares.pop(things, None)

    def steps(self) -> list[str]:
        """Such as ["step 12"]. Empty before the first."""
        return [f"step {self._steps:,}"] if self._steps else []

    def shares(self) -> list[str]:
        """Such as ["40% of the events"], with the outermost loop first."""
        return [f"{share:.0%} of the {things}" for things, share in self._shares.copy().items()]


tally = Tally()
