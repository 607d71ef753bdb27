"""Where noisy series are heading: Kalman filters for a grid of local-level models, weighed by their evidence.

A level is steady at zero, or moves about zero with some size and memory: roughly, as an Ornstein-Uhlenbeck process,
or smoothly, as the running sum of one. With a long memory these are a random walk and a trend.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

_MEMORIES = (0.5, 2.0, 8.0, 32.0, 128.0, 512.0)  # in steps: from noise to far beyond the series' length
_SIZES = tuple(0.025 * 1.8**step for step in range(9))  # a log rate's standard deviation, up to 2.8


@dataclass(frozen=True, eq=False)
class Levels:
    """What is known of `n` series at their last step, under each of `H` models. A state is a level and its slope."""

    chances: Tensor  # [H, n]: the models' posterior probabilities. Model 0 is the steady one.
    means: Tensor  # [H, n, 2]
    covariances: Tensor  # [H, n, 2, 2]
    transitions: Tensor  # [H, 2, 2]
    noises: Tensor  # [H, 2]: the variances that a step adds

    def paths(self, count: int, steps: int, generator: Generator) -> Tensor:
        """`[count, steps, n]`: the next levels. Each path has a model, a present state and steps of its own."""
        models = torch.multinomial(self.chances.T, count, True, generator=generator).T
        series = torch.arange(models.shape[1], device=models.device)
        shocks = self.means.new_empty(steps + 1, *models.shape, 2).normal_(generator=generator)
        (a, b), (_, c) = self.covariances[models, series].permute(2, 3, 0, 1)
        root = a.clamp_min(1e-300).sqrt()
        first, second = shocks[0].unbind(-1)
        errors = root * first, b / root * first + (c - (b / root) ** 2).clamp_min(0).sqrt() * second
        state, levels = self.means[models, series] + torch.stack(errors, -1), []
        transitions, sizes = self.transitions[models], self.noises[models].sqrt()
        for shock in shocks[1:]:
            state = (transitions * state[..., None, :]).sum(-1) + sizes * shock
            levels.append(state[..., 0])
        return torch.stack(levels, 1)


def filtered(values: Tensor, precisions: Tensor, odds: Tensor) -> Levels:
    """From `values`, `[steps, n]`, with errors of these `precisions`, and prior `odds`, `[n]`, that each moves."""
    grid = [(0.0, 1.0, 0.0), *((size, memory, k) for size in _SIZES for memory in _MEMORIES for k in (0.0, 1.0))]
    size, memory, smooth = values.new_tensor(grid).T[..., None]  # [H, 1] each
    keep = (-1 / memory).exp()
    fade = 1 - keep**2
    # Each starts from its stationary law. a, b and c are the variance of the level, the covariance, and the slope's.
    a = size**2 + torch.zeros_like(odds)
    c = a * smooth * fade**2 / (1 + keep**2)
    b, noises = c * keep / fade, (a[:, :1] * (1 - smooth) * fade, c[:, :1] * fade)
    level, slope, evidence = (torch.zeros_like(a) for _ in range(3))
    for value, precision in zip(values, precisions, strict=True):
        level, slope = keep * level + slope, keep * slope
        a, b, c = keep**2 * a + 2 * keep * b + c + noises[0], keep**2 * b + keep * c, keep**2 * c + noises[1]
        error, widening = value - level, 1 + a * precision
        weight = precision / widening
        evidence -= (error**2 * weight + widening.log()) / 2
        level, slope = level + a * weight * error, slope + b * weight * error
        a, b, c = a / widening, b / widening, c - b * b * weight
    evidence[1:] += odds.log() - math.log(len(grid) - 1)
    transitions = torch.cat([keep, torch.ones_like(keep), torch.zeros_like(keep), keep], 1).view(-1, 2, 2)
    covariances = torch.stack([a, b, b, c], -1).unflatten(-1, (2, 2))
    return Levels(evidence.softmax(0), torch.stack([level, slope], -1), covariances, transitions, torch.cat(noises, 1))
