"""One self-contained page that answers: what drives what, how sure that is, whether it fits, and what comes next."""

from __future__ import annotations

import base64
import copy
import os
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import torch

from memip_torch._checks import check_positive
from memip_torch._progress import tally
from memip_torch._text import counted, label, listed, shown_names
from memip_torch.analysis.causes.attribution import Attribution, attribution, is_quick
from memip_torch.analysis.checks.lags import EDGES_CHECKED, check_kernels
from memip_torch.analysis.edges.influence import Influence, influence, notable_edges
from memip_torch.analysis.edges.ties import duplicates_notes
from memip_torch.analysis.forecasts.forecasting import Forecast
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.inference.uncertainty import uncertainty as uncertainty_of
from memip_torch.analysis.metrics import Model, as_seen_by, type_names
from memip_torch.errors import InputError
from memip_torch.estimation.result import FitResult
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.storage import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from memip_torch.report.parts import Section

_LEADS = {"network", "influence", "kernels", "baselines", "rate"}  # the first of these pictures opens the page


@torch.no_grad()
def write_report(
    path: str | os.PathLike[str],
    model: Model,
    events: Events,
    *,
    result: FitResult | None = None,
    test: Events | None = None,
    scores: Mapping[str, Mapping[str, float]] | None = None,
    skip_first: bool | None = None,
    truth: Model = None,
    title: str | None = None,
    notes: Sequence[str] = (),
    uncertainty: Uncertainty | None = None,
    horizon: float | None = None,
    table: Influence | None = None,
    causes: Attribution | None = None,
    forecast: Forecast | None = None,
) -> dict[str, Figure]:
    """Write the report on a layer or an MMEL `model` to the HTML file `path`, and return its figures by name.

    Args:
        events: those that the model was fitted to.
        result: the fit that gave the model. Without it there are no intervals, tests or account of the fit.
        test: held-out events, for the test of fit. Without them it uses `events`.
        scores: a row of the table of scores for each label, as `score` returns it.
        skip_first: take each sequence's first event as history. By default, as the fit did.
        truth: a layer or a `Process` to draw beside the kernels and baselines.
        title: of the page. By default "Hawkes process report".
        notes: warnings to show at the top, beside the fit's own.
        uncertainty: `uncertainty(result)`, if you have it already or want other levels or a `max_lag`.
        horizon: how far ahead to forecast. By default, some tens of events.
        table: `influence(model, events)`, if you have it already.
        causes: `attribution(model, events)`, likewise. It may be of more events, such as these and the held-out ones.
        forecast: one to show, in place of the report's own.
    """
    # These load matplotlib, which takes a while and which the package's other calls don't need.
    from jinja2 import Environment, StrictUndefined

    from memip_torch.report.figures.canvas import as_svg
    from memip_torch.report.sections import certainty, data, fit, selection
    from memip_torch.report.sections.causes import where_events_come_from
    from memip_torch.report.sections.covariates import what_covariates_do
    from memip_torch.report.sections.forecast import what_comes_next
    from memip_torch.report.sections.influence import what_drives_what

    if horizon is not None:
        check_positive(horizon, "horizon")
    if scores is not None and not all(isinstance(row, Mapping) for row in scores.values()):
        raise InputError('scores takes a row for each label, such as {"this model": score(model, test)}.')
    if skip_first is None:
        skip_first = result is not None and result.skip_first
    table = table or influence(model, events, max_lag=getattr(uncertainty, "max_lag", None))
    events = as_seen_by(model, events)
    test = None if test is None else as_seen_by(model, test)
    if uncertainty is None and result is not None:
        uncertainty = uncertainty_of(result)
    table.check(uncertainty)
    if (names := shown_names(type_names(model))) != type_names(model):
        model, events, test, table, uncertainty = (_named(x, names) for x in (model, events, test, table, uncertainty))
    origins = kernels = None
    if isinstance(model, HawkesExpBasis):
        kernels = check_kernels(model, events, notable_edges(table, EDGES_CHECKED, uncertainty), skip_first=skip_first)
        if len(events) and table.sizes.any() and (causes is not None or is_quick(events)):
            causes = (causes or attribution(model, events)).merged()
            origins = where_events_come_from(_named(causes, names), table, uncertainty)
    # Held-out events are the later history if they end later, as the end of a split sequence does.
    latest = test if test is not None and test.end.max() > events.end.max() else events
    tested = events if test is None else test
    writers: list[Callable[[], Section | None]] = [
        lambda: what_drives_what(model, table, uncertainty),
        lambda: certainty.how_sure(model, events, table, uncertainty, truth),
        lambda: origins,
        lambda: what_covariates_do(model, events, uncertainty),
        lambda: fit.does_it_fit(model, tested, test is not None, skip_first, scores or {}, kernels),
        lambda: what_comes_next(model, latest, table, forecast or horizon, test),
        lambda: data.the_data(events, test),
        lambda: selection.the_model(model, result),
    ]
    sections = [section for write in tally.over(writers, "sections") if (section := write()) is not None]
    pictures = [picture for section in sections for picture in section.pictures]
    figures = {picture.name: picture.figure for picture in pictures}
    counts = (len(events), "event"), (events.num_types, "type"), (events.num_sequences, "sequence")
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(template).render(
        title=label(title or "Hawkes process report", 200),
        subtitle="A model of " + " · ".join(counted(*count) for count in counts),
        findings=result.notes if result else [],
        warnings=_warnings(events, result, [notes] if isinstance(notes, str) else notes) + fit.misfit_warnings(kernels),
        unconverged=result is not None and not result.converged,
        lead=next(picture for picture in pictures if picture.name in _LEADS),
        sections=sections,
        images={name: base64.b64encode(as_svg(figures[name])).decode() for name in tally.over(figures, "figures")},
    )
    write_atomically(path, page.encode("utf-8", "replace"))
    return figures


def _named(part: Any, names: list[str]) -> Any:
    """A shallow copy of a model, of events or of an answer, with other names for its types."""
    if part is not None:
        part = copy.copy(part)
        vars(part)["type_names"] = names
    return part


def _warnings(events: Events, result: FitResult | None, notes: Sequence[str]) -> list[str]:
    found = [note for note in notes if result is None or note not in result.notes]
    if result is None and (absent := (events.counts() == 0).nonzero()[:, 0].tolist()):
        found.append(f"There are no events of {listed([events.type_names[u] for u in absent])}.")
    found += duplicates_notes(events)
    noted = result is not None and result.chosen.get("tick")  # the fit has a note on a coarse clock
    if not noted and (ties := events.num_ties) > 0.01 * len(events):
        found.append(f"Tied events, which repeat a time: {ties:,} of {len(events):,}. No effect counts at lag zero.")
    return list(dict.fromkeys(found))
