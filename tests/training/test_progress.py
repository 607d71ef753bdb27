"""The lines that a long phase prints say how far it has come."""

import logging
import threading

import pytest

from memip_torch import HawkesExpBasis, fit
from memip_torch._progress import tally
from memip_torch.training.progress import Stage


@pytest.fixture
def next_line(monkeypatch, caplog):
    """A function that waits for a line that was begun after the call."""
    monkeypatch.setattr("memip_torch.training.progress.SECONDS_BETWEEN_LINES", 0.01)
    caplog.set_level(logging.INFO, "memip_torch")
    logged = threading.Event()
    monkeypatch.setattr(caplog.handler, "filters", [lambda _: logged.set() or True])

    def next_line():
        for _ in range(3):  # the first may be under way, and the last is not stored yet
            logged.clear()
            assert logged.wait(60)
        return caplog.messages[-1].partition(" ...")[0]

    return next_line


def test_a_pass_over_the_events_shows_its_share(events, next_line):
    plans = HawkesExpBasis(2).parts()[0].plan_chunks(events, len(events) // 4, events.scored())
    stage = Stage()
    with stage.shown():
        stage.begin("Scoring")
        chunk = plans[1]()
        assert next_line() == f"Scoring: {chunk.rows.stop / len(events):.0%} of the events"
        plans[-1]()
        assert next_line() == "Scoring"


def test_nested_loops_show_the_outer_one_first_and_leave_nothing_behind(next_line):
    stage = Stage()
    with stage.shown():
        stage.begin("Writing")
        for section in tally.over(range(4), "sections"):
            for figure in tally.over(range(2), "figures"):
                if (section, figure) == (3, 1):
                    assert next_line() == "Writing: 75% of the sections, 50% of the figures"
        assert next_line() == "Writing"


def test_each_phase_counts_its_own_steps(events, next_line):
    stage = Stage()
    with stage.shown():
        for name in "Comparing", "Testing the edges":
            stage.begin(name)
            result = fit(events, order=1, alpha=1.0, objective="relaxed", penalty=1.0, progress=False)
            assert next_line() == f"{name}: step {len(result.history)}"
