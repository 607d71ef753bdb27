"""Multivariate Hawkes processes with signed sums of exponentials, in PyTorch."""

from memip_torch.errors import FitWarning, InputError
from memip_torch.estimation.fit import fit
from memip_torch.estimation.result import FitResult
from memip_torch.events import Events
from memip_torch.io.read import read_events
from memip_torch.model.layer import HawkesExpBasis, load
from memip_torch.simulation.simulate import simulate

__version__ = "1.0.0"
__all__ = [
    "Events",
    "FitResult",
    "FitWarning",
    "HawkesExpBasis",
    "InputError",
    "fit",
    "load",
    "read_events",
    "simulate",
]
