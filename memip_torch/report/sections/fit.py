"""Whether the model fits: its scores, and the test of its residuals."""

from __future__ import annotations

from collections.abc import Mapping

from scipy.special import bdtrc

from memip_torch._text import label, listed, number, p_equals, per_unit, percent, probability
from memip_torch.analysis.checks.lags import KernelCheck
from memip_torch.analysis.checks.residuals import GoodnessOfFit, goodness_of_fit
from memip_torch.analysis.metrics import Model
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.checks import plot_kernel_check, plot_qq
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_RESIDUAL_CURVES = 3e6  # (event, type) pairs that the test of fit integrates
_SCORES = {
    "log_likelihood": "log-likelihood per event",
    "zero_intensity_events": "impossible events",
    "log_likelihood_positive": "log-likelihood without them",
    "auc": "AUC of the type",
    "accuracy": "accuracy of the type",
    "pred": "Pred",
    "diff": "Diff",
    "events": "events",
}


def does_it_fit(
    model: Model,
    events: Events,
    held_out: bool,
    skip_first: bool,
    scores: Mapping[str, Mapping[str, float]],
    kernels: KernelCheck | None = None,
) -> Section:
    title = "Does the model fit?"
    parts = _scores(scores, per_unit(model.time_unit))
    tested = _sample(events)
    if not isinstance(model, HawkesExpBasis):
        return Section(title, "There is no test of fit for an MMEL model.", parts)
    if not tested.scored(skip_first).any():
        return Section(title, "Not tested: there are no events to score.", parts)
    check = goodness_of_fit(model, tested, skip_first)
    tests = sorted((p, u) for u, p in enumerate(check.p_values) if p is not None)
    text = (
        "If the model is right, the gaps between a type's events, measured in expected events, are unit exponentials. "
        "The Kolmogorov-Smirnov (KS) distance from that is 0 for a perfect fit. With enough events any approximate "
        "model is rejected, so read the distance and the plots too."
    )
    if not held_out:
        text += " On the events that a model was fitted to, the test is too lenient."
    if tested is not events:
        how = "a random sample of the sequences" if tested.num_sequences < events.num_sequences else "the first part"
        used = sum(map(len, check.residuals))
        scored = int(events.scored(skip_first).sum())
        text += f" To save time the test took {how}: {used:,} of {scored:,} events."
    if check.ties > 0.01 * len(tested):
        text += " Many events repeat a time, and rounded times lower p even when the model is good."
    rows = []
    for p, u in tests[:ROWS]:
        figures = f"{len(check.residuals[u]):,}", number(check.expected[u]), f"{check.statistics[u]:.3f}"
        rows.append([label(check.type_names[u]), *figures, probability(p)])
    caption = "Points on the line mean a good fit." + " The three busiest types, then the worst." * (len(tests) > 6)
    header = ["type" if len(tests) <= ROWS else f"type (the {ROWS} worst)", "events", "expected", "KS distance", "p"]
    parts += [text, Picture("qq", plot_qq(check), caption), Table(header, rows)]
    which = "held-out events" if held_out else "events"
    tied = check.ties / len(tested)
    rejection = _rejection(check, tests, which, tied)
    few = " They are too few to show much." * (sum(map(len, check.residuals)) < 100)
    answer = (
        f"Not exactly. {rejection}"
        if rejection
        else f"No misfit was found on the {which} (p {p_equals(check.p_value)}).{few}"
    )
    if rejection and tied > 0.5:
        answer = f"The gaps can't be tested: {percent(tied)} of the events repeat a time, so any model would fail."
        rejection = ""
        parts = parts[:-3]
    if kernels is None or not kernels.edges:
        return Section(title, answer, parts)
    caption = (
        "The main edges: the target's rate at each lag after a source event, from all causes. Points that leave "
        f"the band show what a kernel misses. From {kernels.events:,} events."
    )
    parts += [Picture("kernel_check", plot_kernel_check(kernels), caption)]
    if not (misfits := kernels.misfits):
        return Section(title, answer, parts)
    which = f"{len(misfits)} of the {len(kernels.edges)} main edges" if len(kernels.edges) > 1 else "the kernel"
    answer = f"Not at every lag: the model has the wrong shape for {which}. {rejection}".strip()
    return Section(title, answer, [*parts, " ".join(map(kernels.describe, misfits))])


def misfit_warnings(kernels: KernelCheck | None) -> list[str]:
    if kernels is None or not kernels.misfits:
        return []
    consequence = "Read that effect's size and lag with care"
    if len(kernels.type_names) > 1:
        consequence += ", and doubt weak edges: what one kernel misses may be credited to other types"
    return [f"A kernel misfits. {kernels.describe(kernels.misfits[0])} {consequence}."]


def _rejection(check: GoodnessOfFit, tests: list[tuple[float, int]], which: str, tied: float) -> str:
    """Why the test of the gaps rejects the model; empty if it does not. A share `tied` makes a distance as large."""
    failed = [u for p, u in tests if p * len(tests) < 0.05]
    doubtful = sum(p < 0.05 for p, _ in tests)
    if failed:
        names = listed([check.type_names[u] for u in failed], 3)
        where = f" for {len(failed):,} of {len(tests):,} types: {names}" if len(tests) > 1 else ""
        distance = check.statistics[failed[0]] or 0  # of the clearest misfit: a rare type's is large by chance
        size = f"The misfit is {'small' if distance < 0.05 else 'clear'}: the KS distance is {distance:.2g}."
        if 2 * tied > distance:
            size = f"The KS distance is {distance:.2g}, but so many times are tied that any model would fail."
        return f"The test on the {which} rejects it (p {p_equals(check.p_value)}){where}. {size}"
    # Under a right model the types' tests are independent, so many mild misfits count too.
    if bdtrc(doubtful - 1, len(tests), 0.05) < 0.005:
        return f"On the {which}, {doubtful:,} of {len(tests):,} types have p < 0.05: too many for chance."
    return ""


def _scores(scores: Mapping[str, Mapping[str, float]], per: str) -> list[Part]:
    keys = [key for key in _SCORES if any(row.get(key) for row in scores.values())]
    keys = [key for key in keys if key != "accuracy" or "auc" in keys]  # one type is always right
    if not keys:
        return []

    def cell(value: float | None) -> str:
        return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4f}"

    rows = [[label(name), *(cell(row.get(key)) for key in keys)] for name, row in scores.items()]
    text = f"Higher scores are better{', except for Diff' * ('diff' in keys)}. Log-likelihoods are for rates {per}."
    return [Table(["model", *(_SCORES[key] for key in keys)], rows), text]


def _sample(events: Events) -> Events:
    """Few enough events to integrate in about a second."""
    share = _RESIDUAL_CURVES / (events.num_types + 10) / (int(events.scored().sum()) + events.num_sequences)
    return sample(events, max(int(share * int(events.scored().sum())), 1))
