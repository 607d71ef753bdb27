"""Find a daily or weekly rhythm in the rate, closing hours included, or a rhythm of another period.

Types that share a rhythm occur together, and a model without it would call that influence. Events are counted in fine
cells of one period (`folding`). `search` tests for a rhythm, and settles its period and its clock; without dates, the
`periodogram` proposes the period. The rate in the cells is then estimated (`profile`), and they are joined into `bins`.
"""

from memip_torch.estimation.rivals.cycles.bins import FoundCycle, coarsened
from memip_torch.estimation.rivals.cycles.periodogram import find_period
from memip_torch.estimation.rivals.cycles.search import find_cycle

__all__ = ["FoundCycle", "coarsened", "find_cycle", "find_period"]
