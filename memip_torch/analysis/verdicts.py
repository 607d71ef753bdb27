"""What may be said of each edge. The summary, the table, the report and the plots all go by this."""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from memip_torch.analysis.inference.uncertainty import Uncertainty
    from memip_torch.analysis.kernel_integrals import Influence

IF_STEADY = "if the outside rate was steady; the data can't rule out that the rate drifted instead"
_LEAST_FROM_START = 0.01  # events a sequence. Every type has some background, which a smaller effect only repeats.


class Verdict(IntEnum):
    """From the weakest claim to the strongest."""

    UNTESTED = 0
    NOT_SIGNIFICANT = 1
    TIED = 2  # the two types occur together, and the kernel shows no more than that
    DOUBLED = 3  # the same within a tiny lag on either side, as when one spike is counted for two units
    UNDECIDED = 4
    FROM_START = 5  # the source opens the sequences, so its effect is the baseline and has no test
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
    Verdict.FROM_START: "follows the start",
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
    if table.ties is not None:
        excites = (found >= Verdict.UNDECIDED) & (table.net > 0)
        found[(table.ties > 0) & ~excites] = Verdict.TIED
    if table.opening is not None and table.effect is not None:
        found[:, table.opening] = found[:, table.opening].where(
            found[:, table.opening] == Verdict.TIED, Verdict.UNTESTED
        )
        found[table.opening & (table.effect >= _LEAST_FROM_START) & (found != Verdict.TIED)] = Verdict.FROM_START
    return found


def has_two_readings(sure: Uncertainty | None) -> bool:
    """Whether the data were also read with a drift. The model and its effects are then those of a steady baseline."""
    return sure is not None and sure._steady_q_values is not None


def is_claimed(found: Tensor) -> Tensor:
    """Which of these verdicts say that the source affects the target, in one reading at least."""
    return found >= Verdict.UNDECIDED
