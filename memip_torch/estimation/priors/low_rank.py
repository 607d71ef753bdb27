"""The expected amplitudes of the Gamma prior: a low-rank model of counts."""

from __future__ import annotations

import torch
from torch import Tensor


def best_factors(weights: Tensor, pull: Tensor, others: Tensor, ridge: Tensor) -> Tensor:
    """`[d, rank]`: the rows' factors, given the columns' (`others`), under a `ridge` of 1 or `[rank]` numbers."""
    rank = others.shape[1]
    normal = (weights @ (others[:, :, None] * others[:, None]).flatten(1)).unflatten(1, (rank, rank))
    return torch.linalg.solve(normal + torch.diag(ridge.expand(rank)), pull @ others)


class LogBilinear:
    """Means `[d, d]` whose logarithm is a level, plus a row effect, a column effect and a matrix of this rank."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self._sides: list[Tensor] = []  # for rows and for columns, [d, 1 + rank]: the effect, then the factors

    def update(self, counts: Tensor, exposures: Tensor, concentration: float) -> Tensor:
        """Move towards the means that explain negative binomial `counts`, and return them."""
        if not self._sides:
            self._level = ((counts.sum() + 0.5) / exposures.sum()).log()
            self._sides = [torch.zeros_like(counts[:, :1])] * 2
            for sweep in range(9 if self.rank else 4):
                self._sweep(counts, exposures, concentration, add_factors=sweep == 4)
        self._sweep(counts, exposures, concentration)
        return self._logs().exp()

    def _logs(self) -> Tensor:
        rows, columns = self._sides
        return self._level + (rows[:, :1] + columns[:, 0] + rows[:, 1:] @ columns[:, 1:].T).clamp(-15, 15)

    def _sweep(self, counts: Tensor, exposures: Tensor, concentration: float, add_factors: bool = False) -> None:
        """One step of Fisher scoring for the rows, then one for the columns."""
        for side in 0, 1:
            logs = self._logs()
            expected = logs.exp() * exposures
            damping = 1 + expected / concentration
            # Where the count is far above its mean the observed curvature is the larger, and keeps the step short.
            weights = expected / damping * ((concentration + counts) / (concentration + expected)).clamp_min(1)
            slopes = (counts - expected) / damping
            if add_factors and not side:
                left, values, right = torch.linalg.svd(slopes)
                sizes = 0.3 * (values[: self.rank] / weights.mean()).sqrt()
                pairs = zip(self._sides, (left, right.T), strict=True)
                self._sides = [torch.cat([effect, vectors[:, : self.rank] * sizes], 1) for effect, vectors in pairs]
            if side:
                weights, slopes, logs = weights.T, slopes.T, logs.T
            effects, factors = self._sides[1 - side][:, :1], self._sides[1 - side][:, 1:]
            noise = 0.8 * (weights.sum() / len(weights)).sqrt().clamp_min(1e-3)
            ridge = torch.cat([torch.ones_like(effects[0]), noise.expand(factors.shape[1])])
            pull = slopes + weights * (logs - self._level - effects.T)
            wanted = best_factors(weights, pull, torch.cat([torch.ones_like(effects), factors], 1), ridge)
            self._sides[side] = self._sides[side] + (wanted - self._sides[side]).clamp(-1, 1)
