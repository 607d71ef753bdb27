"""Hawkes processes with any distribution of lags, drawn by branching."""

import numpy as np


def cascade(seed, end, branching, lags, count=4000):
    """About `count` times, and their types, of which there are three. `lags(rng, n)` draws n lags."""
    rng = np.random.default_rng(seed)
    size = round(count * (1 - branching))
    generations = [(rng.uniform(0, end, size), rng.integers(0, 3, size))]
    while len(generations[-1][0]):
        children = rng.poisson(branching, len(generations[-1][0]))
        times, types = (x.repeat(children) for x in generations[-1])
        times, types = times + lags(rng, len(times)), (types + (rng.random(len(times)) < 0.3)) % 3
        generations.append((times[times < end], types[times < end]))
    return tuple(map(np.concatenate, zip(*generations, strict=True)))
