"""Slow, plain versions of the model's formulas, and random cases, for the tests to compare with."""

from itertools import pairwise

import numpy as np
import torch
from scipy import optimize

from memip_torch import Events, HawkesExpBasis

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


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
        for part in layer.feature_weights.values():
            part += spread / 3 * torch.randn(part.shape, generator=generator, dtype=torch.float64)
    return layer


class History:
    """One sequence, seen from the times `t`, `[T]`. Each feature's method gives its statistics, `[T, rows, width]`."""

    def __init__(self, events, sequence, t):
        own = events.sequences == sequence
        self.events, self.sequence, self.t, self.age = events, sequence, t, t - events.start[sequence].item()
        self.times, self.types = events.times[own].numpy(), np.eye(events.num_types)[events.types[own].numpy()]
        self.own_marks = None if events.marks is None else events.marks[own].numpy()
        self.earlier = self.times < t[:, None]
        self.count = self.earlier.sum(1)

    def sums(self, rates, sizes=1.0, at=None):
        """`[T, source, K]`, over all pairs of a time and an earlier event."""
        lags = np.abs((self.t if at is None else at)[:, None] - self.times)
        return np.einsum("tjk,jv->tvk", decays(lags, rates) * self.earlier[..., None] * sizes, self.types)

    def recent(self, back):
        """The type, one-hot, and the time of the last event or the one before it; zeros and `t` if there is none."""
        types, times = np.vstack([np.zeros(self.events.num_types), self.types]), np.append(0, self.times)
        place = np.maximum(self.count - back, 0)
        return types[place], np.where(place > 0, times[place], self.t)

    def steps(self, name):
        signal = next(signal for signal in self.events.covariates if name in signal.names)
        own = slice(None) if signal.sequences is None else signal.sequences == self.sequence
        return signal.times[own].numpy(), signal.values[own, signal.names.index(name)].numpy()

    def bins(self, rhythm):
        return np.digitize(self.t % rhythm.calendar.period, rhythm.calendar.edges.numpy()) - 1

    def heights(self, rhythm):
        return np.ones((len(self.t), 1, 1)) if rhythm is None else rhythm.heights.numpy()[self.bins(rhythm), None, None]

    def marks(self, f):
        values = np.clip(self.own_marks, f.seen.numpy().min(0), f.seen.numpy().max(0))[:, f.columns.numpy()]
        values = np.where(f.logarithmic.numpy(), np.log(np.abs(values)), values)
        sizes = np.exp(values * f.growth.numpy() - f.log_means.numpy()) - 1
        return self.sums(f.rates, np.repeat(sizes, len(f.rates) // sizes.shape[1], 1))

    def delays(self, f):
        lags, edges = (self.t[:, None] - self.times)[..., None, None, None], f.lags.numpy()
        heights = (((edges[..., :-1] < lags) & (lags <= edges[..., 1:])) * f.heights.numpy()).sum(-1)
        return np.einsum("tjvk,jv->tvk", heights, self.types)

    def covariates(self, f):
        now = [values[np.maximum(np.digitize(self.t, times) - 1, 0)] for times, values in map(self.steps, f.names)]
        return ((np.stack(now, 1) - f.centres.numpy()) / f.spreads.numpy())[..., None]

    def covariate_delays(self, f):
        unfelt = []
        for times, values in map(self.steps, f.names):
            lags = self.t[:, None] - times[1:]
            unfelt.append(np.einsum("tjk,tj->tk", decays(np.abs(lags), f.rates), (lags >= 0) * -np.diff(values)))
        return np.stack(unfelt, 1) / f.spreads.numpy()[:, None]

    def profile(self, f):
        heights, labels = self.heights(f.rhythm), f.rhythm.labels.numpy()
        return np.hstack([heights - 1, heights * waves(labels.max() + 1)[labels[self.bins(f.rhythm)], :, None]])

    def drift(self, f, clock=None):
        clock, knots = self.age if clock is None else clock, f.knots.numpy()
        places = np.interp(knots, knots[[0, -1]], [-1, 1])
        shapes = [-places, 1.5 * places**2 - 0.5, *waves(len(knots)).T[2:]][: len(knots) - 1]
        lines = [np.interp(clock, knots, shape) for shape in shapes]
        lines += [(clock >= jump) - 0.5 for jump in ([] if f.jumps is None else f.jumps.tolist())]
        return np.stack(lines, 1)[..., None] * self.heights(f.rhythm)

    def shared_drift(self, f):
        return self.drift(f, self.t)

    def level(self, f):
        counts = (self.earlier @ self.types)[..., None] + np.outer(f.mean_rates.numpy(), f.patience.numpy())
        levels = counts / (self.age[:, None, None] + f.patience.numpy()) * self.heights(f.rhythm)
        return levels.sum(1, keepdims=True) if f.pooled else levels

    def last_events(self, f):
        (last, time), (before, earlier) = self.recent(0), self.recent(1)
        gaps = decays(np.abs(time - earlier), f.gap_rates) * (self.count > 1)[:, None]
        return np.hstack([last, before, gaps])[..., None] * decays(self.t - time, f.lag_rates)[:, None]

    def saturations(self, f):
        time = self.recent(0)[1]
        sums = self.sums(f.rates, at=time).transpose(2, 0, 1)
        frozen = np.hstack([*np.log1p(sums), sums[0] / (1 + sums[0].sum(1, keepdims=True))])
        return frozen[..., None] * decays(self.t - time, f.lag_rates)[:, None]


def decays(lags, rates):
    return np.exp(-lags[..., None] * rates.detach().numpy())


def waves(count):
    return np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(1, count)) / count)


def statistics(layer, events, sequence, t):
    """The paper's A at the times `t`: `[T, P]`, for the baseline, any cycle, the further features and the kernels."""
    past = History(events, sequence, t)
    parts = [decays(past.age if layer.origin is None else t - layer.origin, layer.baseline_rates)]
    if layer.period:
        angles = 2 * np.pi * np.outer(t, np.arange(1, layer.harmonics + 1)) / layer.period
        parts += [np.cos(angles), np.sin(angles)]
    parts += [getattr(past, feature.name)(feature) for feature in layer.features] + [past.sums(layer.rates)]
    return np.hstack([part.reshape(len(t), -1) for part in parts])


def signed_sum(layer, events, sequence, t):
    """`[d]`: z at time `t`, summed over every earlier event; `[T, d]` at several times."""
    parts = layer.X[:, 0], layer.cycle, *(layer.feature_weights[f.name] for f in layer.features), layer.X[:, 1:]
    weights = torch.cat([part.detach().flatten(1) for part in parts], 1).numpy()
    return (statistics(layer, events, sequence, np.atleast_1d(t)) @ weights.T).reshape(*np.shape(t), -1)


def contributions(layer, events, sequence, t):
    """The background's part of z, `[T, target]`, and that of each type's events, `[T, target, source]`."""
    past, size = History(events, sequence, t), layer.num_types
    by_source = np.einsum("tvk,uvk->tuv", past.sums(layer.rates), layer.X[:, 1:].detach().numpy())
    for f in layer.features:
        if f.name in ("marks", "delays", "last_events", "saturations"):
            by_row = np.einsum("trk,urk->tur", getattr(past, f.name)(f), layer.feature_weights[f.name].detach().numpy())
            typed = 2 * size if f.name == "last_events" else by_row.shape[2]
            by_source += by_row[..., :typed].reshape(len(t), size, -1, size).sum(2)
            by_source += by_row[..., typed:].sum(2, keepdims=True) * past.recent(0)[0][:, None]
    return signed_sum(layer, events, sequence, t) - by_source.sum(2), by_source


def linked(layer, z):
    scale, floor = layer.link_scale.numpy(), layer.floor.numpy()
    curve = np.exp(z) if layer.link == "exp" else scale * np.logaddexp(0, z / scale)
    if layer.ceiling is not None:
        ceiling = layer.ceiling.numpy()
        curve = np.where(curve > ceiling, ceiling * (1 + z - np.log(ceiling)), curve)
    return np.maximum(z, floor) if layer.link == "relu" else floor + curve


def intensity(layer, events, sequence, t, relaxed=False):
    z = signed_sum(layer, events, sequence, t)
    z = z if relaxed else linked(layer, z)
    past = History(events, sequence, np.atleast_1d(t))
    if not layer.repeats:
        z = z * (past.earlier @ past.types == 0).reshape(z.shape)
    for profile in (feature for feature in layer.features if feature.name == "profile"):
        z = z * profile.rhythm.exposure.numpy()[past.bins(profile.rhythm)].reshape(*np.shape(t), 1)
    return z


def breakpoints(layer, events, sequence, since, until):
    """All the times at which an intensity may jump or bend, and a grid between them."""
    found = [np.linspace(since, until, 30), events.times[events.sequences == sequence].numpy()]
    found += [signal.times.numpy() for signal in events.covariates]
    found += [] if events.gaps is None else [events.gaps.flatten().numpy()]
    for feature in layer.features:
        if "drift" in feature.name:
            found.append(feature.knots.numpy() + events.start[sequence].item() * (feature.name == "drift"))
        if feature.name == "delays":
            found.append(np.add.outer(found[1], feature.lags.unique().numpy()).ravel())
        if feature.name == "profile":
            period, edges = feature.rhythm.calendar.period, feature.rhythm.calendar.edges.numpy()
            found.append(np.add.outer(period * np.arange(since // period, until // period + 1), edges).ravel())
    return np.unique(np.clip(np.concatenate(found), since, until))


def integral(layer, events, sequence, until, relaxed=False):
    """`[d]`, by Gauss's rule between the breakpoints and the corners of the clip."""
    since = (events.start if events.scored_from is None else events.scored_from)[sequence].item()
    if until <= since:
        return np.zeros(layer.num_types)
    knots, floor = breakpoints(layer, events, sequence, since, until), layer.floor.numpy()
    if not relaxed and layer.link != "exp":
        pieces = [np.linspace(low, high, 30) for low, high in pairwise(knots) if high - low > 1e-9]
        grid = np.array([np.clip(piece, piece[0] + 1e-11, piece[-1] - 1e-11) for piece in pieces])
        gaps = (signed_sum(layer, events, sequence, grid.ravel()) - floor).reshape(*grid.shape, -1)
        corners = [
            optimize.brentq(lambda t, u=u: signed_sum(layer, events, sequence, t)[u] - floor[u], *grid[i, j : j + 2])
            for i, j, u in zip(*np.nonzero(gaps[:, :-1] * gaps[:, 1:] < 0), strict=True)
        ]
        knots = np.union1d(knots, corners)
    middles, halves = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
    for low, high in [] if events.gaps is None else events.gaps.tolist():
        halves[(middles > low) & (middles < high)] = 0
    nodes = (middles[:, None] + np.outer(halves, NODES)).ravel()
    return np.outer(halves, WEIGHTS).ravel() @ intensity(layer, events, sequence, nodes, relaxed)


def at_events(function, layer, events):
    """`[N, ...]`: `statistics` or `intensity` just before each event."""
    times = [events.times[events.sequences == s].numpy() for s in range(events.num_sequences)]
    return np.vstack([function(layer, events, s, t) for s, t in enumerate(times) if len(t)])


def log_likelihood(layer, events, relaxed=False, skip_first=False):
    own = at_events(intensity, layer, events)[np.arange(len(events)), events.types.numpy()]
    windows = sum(integral(layer, events, s, end, relaxed).sum() for s, end in enumerate(events.end.tolist()))
    return np.log(own[events.scored(skip_first).numpy()]).sum() - windows
