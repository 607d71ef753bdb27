"""What may be said of each edge. The summary, the table, the report and the plots all go by this."""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from memip_torch.analysis.edges.influence import Influence
    from memip_torch.analysis.inference.uncertainty import Uncertainty

IF_STEADY = "if the outside rate was steady; the data can't rule out that the rate drifted instead"
_LEAST_NEXT = 0.05  # events. A model leaves some rate for a step before its turn, which goes to the earlier steps.


class Verdict(IntEnum):
    """From the weakest claim to the strongest."""

    UNTESTED = 0
    NOT_SIGNIFICANT = 1
    TIED = 2  # the two types occur together, and the kernel shows no more than that
    DOUBLED = 3  # the same within a tiny lag on either side, as when one spike is counted for two units
    UNDECIDED = 4
    NEXT_STEP = 5  # of a process: the effect holds the baseline, and has no test
    SIGNIFICANT = 6

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    Verdict.UNTESTED: "not tested",
    Verdict.NOT_SIGNIFICANT: "not significant",
    Verdict.TIED: "tied in time",
    Verdict.DOUBLED: "likely double counting",
    Verdict.UNDECIDED: "only if the outside rate was steady",
    Verdict.NEXT_STEP: "next in the process",
    Verdict.SIGNIFICANT: "significant",
}


def verdicts(table: Influence, sure: Uncertainty | None) -> Tensor:
    """`[target, source]`: a `Verdict` for each edge."""
    found = torch.full_like(table.net, Verdict.UNTESTED, dtype=torch.long)
    if sure is not None:
        table.check(sure)
        found[sure.p_values.isfinite()] = Verdict.NOT_SIGNIFICANT
        found[sure.undecided] = Verdict.UNDECIDED
        found[sure.significant] = Verdict.SIGNIFICANT
        if sure.doubled is not None:
            found[sure.doubled] = Verdict.DOUBLED
    excites = is_claimed(found) & (table.net > 0)
    if table.steps is not None and table.effect is not None:
        is_next = table.steps & (table.effect >= _LEAST_NEXT)
        found[table.steps & ~(is_next & excites)] = Verdict.UNTESTED
        found[is_next & (found != Verdict.SIGNIFICANT)] = Verdict.NEXT_STEP
        excites |= is_next
    if table.ties is not None:
        found[(table.ties > 0) & ~excites] = Verdict.TIED
    return found


def has_two_readings(sure: Uncertainty | None) -> bool:
    """Whether the data were also read with a drift. The model and its effects are then those of a steady baseline."""
    return sure is not None and sure._steady_q_values is not None


def is_claimed(found: Tensor) -> Tensor:
    """Which of these verdicts say that the source affects the target, in one reading at least."""
    return found >= Verdict.UNDECIDED
