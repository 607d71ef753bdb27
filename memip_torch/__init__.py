"""Multivariate Hawkes processes with signed sums of exponentials, in PyTorch."""

from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis, load

__all__ = ["Events", "HawkesExpBasis", "load"]
