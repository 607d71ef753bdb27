"""What a fit found besides influence, in plain words, each with the option that overrides it."""

from __future__ import annotations

from dataclasses import replace

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.cycles import coarsened, find_cycle, find_period
from memip_torch.estimation.rivals.outages import describe_outages, find_outages, without_long_outages
from memip_torch.estimation.selection.screening import MOST_SOURCES
from memip_torch.model.features.excitation import ScreenedExcitation
from memip_torch.model.features.profile import Rhythm

_NOTES = {
    "drift": "The baseline changes with the time since the start, so it was given a drift, which keeps its last value "
    "past the data. drift=False leaves it out.",
    "shared_drift": "The baseline changes over the calendar, alike in all sequences, so it was given a drift, which "
    "keeps its last value past the data. drift=False leaves it out.",
    "level": "Some sequences are busier than others, so each was given a level of its own, which is not influence. "
    "levels=False leaves it out.",
}


def find_rivals(problem: Problem) -> list[str]:
    """Give the problem its rhythm, and any outages that the caller insists on. Returns notes on the rhythm."""
    problem.rhythm, notes = _found_rhythm(problem)
    if problem.settings.outages:
        problem.recording = replace(problem.recording, outages=find_outages(problem.train, problem.rhythm))
    return notes


def _found_rhythm(problem: Problem) -> tuple[Rhythm | None, list[str]]:
    """The daily or weekly rhythm of dated events, or that of a clear period in others, and notes on it.

    With `period=` the caller's harmonics draw the cycle, unless it has closing hours or `cycles=True`.
    """
    settings, events, notes = problem.settings, problem.train, []
    if not settings.weighs("cycles"):
        return None, []
    if settings.weighs("outages"):
        events = without_long_outages(events, settings.period)
    found = find_cycle(events, settings.period)
    if found is None and settings.period is None and not events.dated and (period := find_period(events)) is not None:
        found = find_cycle(events, period)
        notes.append(f"The rate has a clear period of {period:.6g}. If you know its exact length, give period=.")
    if found is None or (settings.period is not None and not settings.cycles and bool((found.exposure == 1).all())):
        return None, notes
    rhythm = Rhythm(found.calendar, found.heights, found.labels, found.exposure)
    return coarsened(rhythm, events), notes + found.notes


def found_notes(problem: Problem, solution: Solution) -> list[str]:
    description, events, notes = solution.candidate.description, problem.train, []
    if (outages := description.recording.outages) is not None:
        notes.append(
            f"{describe_outages(events, outages)}, so that was taken as "
            "a gap in observation. outages=False counts it as observed; gaps= states the true gaps."
        )
    for feature in description.features:
        if feature.name in _NOTES:
            notes.append(_NOTES[feature.name])
        if (
            isinstance(feature, ScreenedExcitation)
            and (full := int(feature.listens.all(1).sum()))
            and feature.shape[0] >= MOST_SOURCES
        ):
            notes.append(
                f"With so many types each target keeps its {feature.shape[0]} clearest sources, and {full:,} may "
                "have more. To see weaker edges, fit fewer types (top_types)."
            )
    return notes
