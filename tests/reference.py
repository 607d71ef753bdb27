"""Slow, plain versions of the model's formulas, and random cases, for the tests to compare with."""

from itertools import pairwise

import numpy as np
import torch
from scipy import integrate, optimize

from memip_torch import Events, HawkesExpBasis


def random_events(seed, size=40, types=3, sequences=4, shift=0.0, ties=True, end=10.0):
    """Events with ties, an empty sequence, a late window and one type that never occurs."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, 2, sequences + 1).round(1)
    which = rng.choice([s for s in range(sequences + 1) if s != 1], size)
    times = start[which] + rng.uniform(0.1, end - 3, size)
    times = times.round(1) if ties else times
    kinds = rng.integers(types, size=size)
    return Events.from_arrays(times + shift, kinds, which, start + shift, end + shift, types + 1, sequences + 1)


def random_layer(seed, types=4, order=3, alpha=0.7, spread=0.6, **options):
    """A layer whose kernels have both signs, so that `z` often goes below zero."""
    layer, generator = HawkesExpBasis(types, order, alpha, **options), torch.Generator().manual_seed(seed)
    with torch.no_grad():
        layer.X += spread * torch.randn(layer.X.shape, generator=generator, dtype=torch.float64)
        layer.cycle += 0.5 * torch.randn(layer.cycle.shape, generator=generator, dtype=torch.float64)
    return layer


def signed_sum(layer, events, sequence, t):
    """`[d]`: z at time `t`, summed over every earlier event."""
    X, times = layer.X.detach().numpy(), events.times.numpy()
    origin = events.start[sequence].item() if layer.origin is None else layer.origin
    z = X[:, 0] @ np.exp(-layer.baseline_rates.numpy() * (t - origin))
    if layer.period:
        angles = 2 * np.pi * np.arange(1, layer.harmonics + 1) * t / layer.period
        z = z + layer.cycle.detach().numpy() @ np.concatenate([np.cos(angles), np.sin(angles)])
    earlier = (events.sequences.numpy() == sequence) & (times < t)
    decays = np.exp(-np.outer(t - times[earlier], layer.rates.detach().numpy()))
    return z + np.einsum("ujk,jk->u", X[:, 1 + events.types.numpy()[earlier]], decays)


def intensity(layer, events, sequence, t, relaxed=False):
    z, scale = signed_sum(layer, events, sequence, t), layer.link_scale.numpy()
    if not relaxed:
        floor = layer.floor.numpy()
        z = np.maximum(z, floor) if layer.link == "relu" else floor + scale * np.logaddexp(0, z / scale)
    if not layer.repeats:
        z[events.types[(events.sequences == sequence) & (events.times < t)].numpy()] = 0
    return z


def integral(layer, events, sequence, until, relaxed=False):
    """`[d]`, by adaptive quadrature between the events and the corners of the clip."""
    since = (events.start if events.scored_from is None else events.scored_from)[sequence].item()
    knots = sorted(
        {since, *(t for t in [until, *events.times[events.sequences == sequence].tolist()] if since < t <= until)}
    )
    total = np.zeros(layer.num_types)
    for low, high in pairwise(knots):
        grid = np.linspace(np.nextafter(low, high), high, 150)
        gaps = np.array([signed_sum(layer, events, sequence, t) for t in grid]) - layer.floor.numpy()
        corners = [
            optimize.brentq(
                lambda t, u=u: signed_sum(layer, events, sequence, t)[u] - layer.floor[u].item(), *grid[j : j + 2]
            )
            for j, u in zip(*np.nonzero(gaps[:-1] * gaps[1:] < 0), strict=True)
        ]
        total += integrate.quad_vec(
            lambda t: intensity(layer, events, sequence, t, relaxed), low, high, epsrel=1e-10, points=corners
        )[0]
    return total


def log_likelihood(layer, events, relaxed=False, skip_first=False):
    rows = zip(events.times.tolist(), events.types.tolist(), events.sequences.tolist(), strict=True)
    own = np.array([intensity(layer, events, s, t)[u] for t, u, s in rows])[events.scored(skip_first).numpy()]
    windows = sum(integral(layer, events, s, end, relaxed).sum() for s, end in enumerate(events.end.tolist()))
    return np.log(own).sum() - windows
