import math
from dataclasses import replace

import pytest
import torch

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.simulation.paper import paper_process, toy_process
from memip_torch.simulation.process import Process

EVENTS = Events.from_arrays([1.0, 2, 2, 4.5, 3, 3.2], [0, 1, 0, 1, 1, 1], [0, 0, 0, 0, 2, 2], [0, 0, 2.5], [6, 1, 5])


@pytest.mark.parametrize("support", [math.inf, 2.0])
def test_intensities_match_a_brute_force(support):
    process = replace(toy_process(), support=support)
    rows = list(zip(EVENTS.times.tolist(), EVENTS.types.tolist(), EVENTS.sequences.tolist(), strict=True))
    expected = [
        process.baseline([t - float(EVENTS.start[s])])[:, 0]
        + sum(process.kernel([t - earlier])[:, v, 0] for earlier, v, r in rows if r == s and earlier < t)
        for t, _, s in rows
    ]
    actual = torch.cat([values for _, values in process.intensities(EVENTS)])
    torch.testing.assert_close(actual, torch.stack(expected).clamp(min=0))


def test_the_intensities_of_a_long_sequence_come_in_pieces_that_fit_together():
    process = Process(1, lambda u, v, lag: (-lag).exp(), lambda u, age: 0 * age)
    steps = torch.arange(1500, dtype=torch.float64)
    pieces = [values for _, values in process.intensities(Events.from_arrays(0.01 * steps))]
    assert len(pieces) > 1
    torch.testing.assert_close(torch.cat(pieces)[:, 0], -(-0.01 * steps).expm1() / math.expm1(0.01))


@pytest.mark.parametrize("step", [0.25, 4e-5], ids=["at once", "in pieces"])
def test_the_compensator_matches_its_closed_form(step):
    process = Process(2, lambda u, v, lag: (1 + u) * (-lag).exp(), lambda u, age: 0.5 * age, step=step)

    def integral(u, s, t):
        past = EVENTS.times[(EVENTS.sequences == s) & (EVENTS.times < t)]
        return float(0.25 * (t - EVENTS.start[s]) ** 2 + (1 + u) * (1 - (past - t).exp()).sum())

    own, totals = process.compensator(EVENTS)
    assert own.tolist() == pytest.approx(list(map(integral, EVENTS.types, EVENTS.sequences, EVENTS.times)))
    assert totals.flatten().tolist() == pytest.approx([integral(u, s, EVENTS.end[s]) for s in range(3) for u in (0, 1)])
    early, late = EVENTS.split(0.4)
    assert process.log_likelihood(early) + process.log_likelihood(late) == pytest.approx(
        float(process.log_likelihood(EVENTS))
    )


def test_the_toy_follows_the_papers_formulas():
    toy, t = toy_process(), 1.3
    wave = [math.cos(2 * math.pi * t / 8), math.sin(2 * math.pi * t / 12)]
    assert toy.baseline([t])[:, 0].tolist() == pytest.approx([(x + 2) / (1 + t) for x in wave])
    assert toy.kernel([t])[0, 1, 0] == pytest.approx(0.3 * (math.cos(2 * math.pi * t / 5) + 2) / (3 * (t + 1) ** 2))
    assert toy.kernel([t])[1, 1, 0] == pytest.approx(-0.45 * (math.sin(2 * math.pi * t / 6) + 2) / (3 * (t + 1) ** 2))


def test_the_papers_family_has_its_stated_ranges():
    process = paper_process(100, p=0.9, seed=3)
    odd = (torch.arange(100)[:, None] + torch.arange(100)) % 2
    heights = process.kernel([0.0])[..., 0] * 3 / (2 + odd)
    assert (heights < 0).double().mean() == pytest.approx(0.1, abs=0.015)
    assert 0.0099 < heights.abs().max() < 0.01
    assert 0.0009 < process.baseline([5.0]).max() < 0.001
    assert torch.equal(process.kernel([1.0]), paper_process(100, p=0.9, seed=3).kernel([1.0]))
    with pytest.raises(InputError, match="between 0 and 1"):
        paper_process(3, p=90)
