"""Multivariate Hawkes processes with signed sums of exponentials (MEMIP), in PyTorch."""

from memip_torch.events import Events

__all__ = ["Events"]
