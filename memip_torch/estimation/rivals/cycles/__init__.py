"""Find a daily or weekly rhythm in the rate, closing hours included, or a rhythm of another period.

Types that share a rhythm occur together, and a model without it would call that influence. `search` settles the period
and the clock, with the tests in `significance`, or from the `periodogram` if the events have no dates. The events are
then counted in fine cells of one period (`folding`), the rate is estimated in those (`profile`, by
`smoothing`), and the cells are joined into the `bins` of a calendar.
"""

from memip_torch.estimation.rivals.cycles.bins import FoundCycle
from memip_torch.estimation.rivals.cycles.periodogram import find_period
from memip_torch.estimation.rivals.cycles.search import find_cycle

__all__ = ["FoundCycle", "find_cycle", "find_period"]
