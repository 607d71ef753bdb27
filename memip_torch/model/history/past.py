"""What features may ask of the history. A chunk of events answers, and so does the live Markov state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

from torch import Tensor

from memip_torch.events import StepSignal
from memip_torch.model.basis import decayed


class Summed(Protocol):
    """Asks the history to keep, for each type, the sums of `size * exp(-rate * lag)` over its events."""

    @property
    def name(self) -> str: ...

    @property
    def rates(self) -> Tensor:
        """`[K]`, zero or positive."""

    def sizes(self, marks: Tensor | None) -> Tensor | None:
        """`[n, K]`: what events with these `marks`, `[n, m]`, add to each sum. None stands for ones."""


class Past(ABC):
    """The history of `s` windows of observation, as a table of Markov states. Row 0 is the empty history."""

    num_types: int
    start: Tensor  # [s]: when the sequence of each window began
    sequence_numbers: Tensor  # [s]: by which the covariates know each window's sequence
    covariates: tuple[StepSignal, ...]
    row_times: Tensor  # [rows]: when each state holds

    @abstractmethod
    def sums(self, feature: Summed) -> Tensor:
        """`[rows, K, source]`: the feature's decayed sums."""

    @abstractmethod
    def recent(self, rows: Tensor, back: int) -> tuple[Tensor, Tensor]:
        """The type and the time of the last event (`back` 0) or the one before it (1). The type is `d` if none."""

    @abstractmethod
    def seen(self) -> Tensor:
        """`[rows, d]` bool: the types that have occurred."""

    @abstractmethod
    def lately(self, span: float) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The times, types, windows and sizes of at least those events that are within `span` of any stretch.

        None stands for sizes of one.
        """

    def sums_at(self, feature: Summed, rows: Tensor, times: Tensor, sources: Tensor) -> Tensor:
        """`[m, K, n]`: the sums of `sources`, `[m, n]` or `[m, 1]`, in the states `rows` and decayed to `times`."""
        lags = (times - self.row_times[rows]) * (rows > 0)
        return (self.sums(feature)[rows, :, sources] * decayed(feature.rates, lags[:, None])).permute(0, 2, 1)

    def weighted_sums(self, feature: Summed, weights: Tensor) -> Tensor:
        """`[rows, K, a]`: the sums, added over the sources with `weights`, `[source, K, a]`."""
        return (self.sums(feature).transpose(0, 1) @ weights.transpose(0, 1)).transpose(0, 1)

    def weighted_sums_transposed(self, feature: Summed, gradients: Tensor) -> Tensor:
        """`[source, K, a]`: the gradient with respect to the `weights`, from that with respect to the result."""
        return (self.sums(feature).permute(1, 2, 0) @ gradients.transpose(0, 1)).transpose(0, 1)
