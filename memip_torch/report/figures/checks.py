"""Whether the model fits, and whether its fit converged."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv

from memip_torch._text import label, p_equals, rate_unit, shown_names, type_index, unit_name
from memip_torch.analysis.checks.lags import KernelCheck
from memip_torch.analysis.checks.residuals import GoodnessOfFit
from memip_torch.estimation.result import FitResult
from memip_torch.events import SECONDS_PER_UNIT
from memip_torch.report.figures.canvas import (
    BLUE,
    GREY,
    RED,
    WIDE_RANGE,
    Types,
    add_legend,
    count_in,
    edge_name,
    log_scale,
    panels,
    set_title,
    tick_round_times,
)


def plot_qq(check: GoodnessOfFit, *, types: Types = None) -> Figure:
    """Rescaled gaps against the unit exponential.

    Args:
        check: `goodness_of_fit(model, events)`.
        types: those to show, by index or name. By default the three busiest, and the worst three of the others.
    """
    if types is None:
        tested = [u for u, p in enumerate(check.p_values) if p is not None]
        busiest = sorted(tested, key=lambda u: -len(check.residuals[u]))[:3]
        types = [*busiest, *sorted(set(tested) - set(busiest), key=lambda u: (check.p_values[u], u))[:3]]
    figure, grid = panels(len(types), "quantile of the unit exponential", "rescaled gap")
    for axes, u in zip(grid, (type_index(check.type_names, kind) for kind in types), strict=True):
        theory, observed = (x.cpu().numpy() for x in check.quantiles(u))
        count = len(check.residuals[u])
        p_value = check.p_values[u]
        ranks = -np.expm1(-theory) * count + 0.5
        lower, upper = (-np.log1p(-betaincinv(ranks, count + 1 - ranks, q)) for q in (0.025, 0.975))
        axes.fill_between(theory, lower, upper, color=GREY, alpha=0.18, linewidth=0, label="95% of a right model's")
        axes.plot(theory, theory, color=GREY, linewidth=0.8)
        axes.plot(theory, observed, ".", color=BLUE, markersize=3, label="observed")
        verdict = "no events" if p_value is None else f"p {p_equals(p_value)}"
        set_title(axes, f"{label(shown_names(check.type_names)[u], 22)} ({verdict})")
    add_legend(figure)
    return figure


def plot_kernel_check(check: KernelCheck) -> Figure:
    """For each edge, the target's rate at each lag after a source event, and the model's.

    The band is what chance allows in 95% of the bins. Those that clearly misfit are red.

    Args:
        check: `check_kernels(model, events)`.
    """
    rates = [edge.expected / edge.lags.diff() / max(edge.source_events, 1) for edge in check.edges]
    size_of_rate, per = rate_unit(max((float(rate.max()) for rate in rates), default=1.0), check.time_unit)
    unit = "" if check.time_unit in SECONDS_PER_UNIT else f" ({unit_name(check.time_unit)})"
    figure, grid = panels(len(check.edges), f"lag since the source event{unit}", f"target events {per}")
    for axes, edge, rate in zip(grid, check.edges, rates, strict=True):
        per_count = 1 / (edge.lags.diff() * max(edge.source_events, 1))
        lags = edge.lags.clone()
        lags[0] = lags[0] or lags[1] / 2  # a logarithmic axis has no zero
        middles = (lags[:-1] * lags[1:]).sqrt()
        observed = edge.observed * per_count
        # The square root of a count has a variance of a quarter of its dispersion.
        margins = edge.dispersion.sqrt() * NormalDist().inv_cdf(0.975) / 2
        lower, upper = ((edge.expected.sqrt() + side * margins).clamp_min(0).square() * per_count for side in (-1, 1))
        axes.stairs(
            upper, lags, baseline=lower.numpy(), fill=True, color=BLUE, alpha=0.18, linewidth=0, label="95% by chance"
        )
        axes.stairs(rate, lags, baseline=None, color=BLUE, label="expected")
        axes.plot(middles, observed, ".", color="k", markersize=4, label="observed")
        if edge.misfits.any():
            axes.plot(middles[edge.misfits], observed[edge.misfits], "o", color=RED, markersize=4, label="misfit")
        log_scale(axes, "x")
        tick_round_times(axes.xaxis, float(lags[0]), float(lags[-1]), check.time_unit)
        highest = float(rate.maximum(observed).max())  # the band of a narrow bin would flatten all else
        axes.set(xlim=(float(lags[0]), float(lags[-1])), ylim=(0, 1.25 * highest or None))
        count_in(axes.yaxis, size_of_rate)
        if rate.max() > WIDE_RANGE * rate[-1] > 0:
            axes.set_ylim(float(rate[-1]) / 5, 2 * highest)
            log_scale(axes, "y", size_of_rate)
        set_title(axes, edge_name(check.type_names, edge.target, edge.source, 17 if len(grid) > 2 else 24))
    add_legend(figure)
    return figure


def plot_convergence(result: FitResult) -> Figure:
    """The training log-likelihood and the Newton decrement at each step, over all the stages of the fit.

    Args:
        result: of `fit(events)`.
    """
    figure, (left, right) = panels(2, "step (each stage starts a new line)", "")
    steps = np.arange(1.0, len(result.history) + 1)
    breaks = np.flatnonzero(np.diff([status.trial for status in result.history])) + 1
    for axes, name in (left, "log_likelihood"), (right, "decrement"):
        values = np.array([getattr(status, name) for status in result.history], dtype=float)
        values[~np.isfinite(values) | ((values <= 0) & (axes is right))] = np.nan
        axes.plot(*(np.insert(x, breaks, np.nan) for x in (steps, values)), ".-", color=BLUE, markersize=3, linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if axes is right and np.isfinite(values).any():
            log_scale(axes, "y")
    set_title(left, "training log-likelihood per event")
    set_title(right, "Newton decrement (0 at the optimum)")
    return figure
