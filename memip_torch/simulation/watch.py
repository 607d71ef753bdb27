"""Stop a run that is speeding up towards its limit of events. Step by step, it would take hours to get there."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from memip_torch.simulation.points import LimitReached

_FIRST_CHECK = 1024  # steps before the pace is judged: a stable process has shorter bursts
_STALLED = 64  # steps at one instant, which show that the intensity has outgrown the clock's precision


class Watch:
    """Follows as many sequences as `like`, `[S]`, has entries, from `start` to `end` or to their `most` events."""

    def __init__(self, start: float, end: float, like: Tensor, most: float) -> None:
        self.most = most
        self.start, self.end, self.steps = start, end, 0
        self.recent, self.times = torch.full_like(like, start), torch.full_like(like, start)
        self.counts = torch.zeros_like(like)  # at `times`: when the steps were half as many

    def may_go_on(self, rows: Tensor, counts: Tensor, now: Tensor, room: float) -> Tensor:
        """After each step, with the sequences still going, their events and times so far, and the events allowed."""
        if math.isinf(self.most):
            self._check_pace(rows, counts, now, room)
        return counts < self.most

    def _check_pace(self, rows: Tensor, counts: Tensor, now: Tensor, room: float) -> None:
        self.steps += 1
        if self.steps % _STALLED:
            return
        if (now == self.recent[rows]).any():
            raise LimitReached(early=True)
        self.recent[rows] = now
        if self.steps.bit_count() == 1:
            earlier, then = self.counts[rows], self.times[rows]
            pace, before = (counts - earlier) / (now - then), earlier / (then - self.start)
            if self.steps >= _FIRST_CHECK and (pace * (self.end - now))[pace > 2 * before].sum() > room:
                raise LimitReached(early=True)
            self.times[rows], self.counts[rows] = now, counts.to(now.dtype)
