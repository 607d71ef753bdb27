"""Twins are the same events in another unit, order or layout, or on another machine. They get the same model."""

import math

import numpy as np
import pytest
import torch
from processes import exact, exciting, integrals

from benchmarks.random_logs import draw
from memip_torch import Events, InputError, fit, simulate
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")


@pytest.mark.parametrize("seed", [2, 3, 4], ids=["rounded bumps", "twelve rounded sequences", "many sequences"])
def test_twins_get_the_same_model(seed):
    log, generator = draw(seed), np.random.default_rng(seed)
    times, types, sequences, _ = log.simulate(0)
    count, factor, origin = len(log.mu), 60.0, 1000 * log.length
    renamed, reordered = generator.permutation(count), generator.permutation(log.sequences)
    events = Events.from_arrays(times, types, sequences, 0, log.length, count, log.sequences)
    window = origin, origin + factor * log.length, count, log.sequences
    twin = Events.from_arrays(origin + factor * times, renamed[types], reordered[sequences], *window)

    first, threads = fit(events).model, torch.get_num_threads()
    try:
        torch.set_num_threads(3 - min(threads, 2))
        with torch.autocast("cpu", torch.bfloat16):
            second = fit(twin, memory_budget=3e7, layout="sparse").model
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(integrals(second)[renamed][:, renamed], integrals(first), atol=1e-3, rtol=0)
    assert exact(second, twin) / len(twin) + math.log(factor) == pytest.approx(
        exact(first, events) / len(events), abs=1e-4
    )


def test_the_seed_draws_other_nodes_and_hardly_moves_the_fit():
    events = simulate(exciting(), 1500.0)
    first, second = (fit(events, link="softplus", link_scale=0.5, effort=0.3, seed=seed) for seed in (0, 1))
    assert first.chosen["integral"] == "sampled nodes"
    assert 0 < abs(exact(first.model, events) - exact(second.model, events)) < 1


def test_a_checkpoint_is_refused_if_two_events_swap_their_types():
    events, swapped = (Events.from_arrays([1.0, 2.0, 3.0], types, end=4.0) for types in ([0, 1, 0], [0, 0, 1]))
    with pytest.raises(InputError, match="other events"):
        Estimator(swapped, None, Settings(), state=Estimator(events, None, Settings()).state_dict())
