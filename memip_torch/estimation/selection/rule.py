"""The one rule by which `fit` makes a discrete choice.

A more elaborate model replaces a simpler one only if it leads by `MARGIN` nats. Models are compared by the
log-likelihood of validation events where there are some, and else by their evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.solving import Steps

MARGIN = 3.0  # odds of twenty to one
SLIGHT = 0.3  # the lead that a model needs over one that is no simpler: enough not to chase noise

Move = Callable[[Candidate, int], Candidate | None]  # a step up (1) or down (-1); None at the end of the range
Challenge = Callable[
    [Solution, Candidate, float], Steps[Solution]
]  # the candidate's solution if it leads, else the first


def lead(challenger: Solution, holder: Solution) -> float:
    """By how many nats the challenger is the better."""
    if math.isfinite(holder.score) or challenger.learning is None or holder.learning is None:
        return challenger.score - holder.score
    return challenger.learning.evidence - holder.learning.evidence


def walk(best: Solution, move: Move, challenge: Challenge, most: int) -> Steps[Solution]:
    """Move upwards for as long as that helps, or else downwards, for at `most` so many steps."""
    origin = best
    for direction in 1, -1:
        for _ in range(most):
            if (candidate := move(best.candidate, direction)) is None:
                break
            before = best
            best = yield from challenge(best, candidate, SLIGHT)
            if best is before:
                break
        if best is not origin:
            break
    return best
