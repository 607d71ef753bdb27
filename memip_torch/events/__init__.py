"""Events, and what is known of them: windows, gaps, marks, covariates and the local clock."""

from memip_torch.events.calendar import Calendar
from memip_torch.events.clocks import SECONDS_PER_UNIT
from memip_torch.events.covariates import StepSignal
from memip_torch.events.events import Events, sequence_sizes
from memip_torch.events.windows import OpeningHours

__all__ = ["SECONDS_PER_UNIT", "Calendar", "Events", "OpeningHours", "StepSignal", "sequence_sizes"]
