"""`check_kernels`, against sums over all pairs of events and on logs that NumPy draws."""

import numpy as np
import pytest
import reference
import torch
from model.test_features import case

from benchmarks.pretend_gpu import pretend_gpu
from memip_torch import Events, HawkesExpBasis, InputError, simulate
from memip_torch.analysis import check_kernels, plots, write_report


def layer_of(baselines, integrals, **keywords):
    layer = HawkesExpBasis(len(baselines), rates=[1.0], baseline_rates=[0.0], **keywords)
    layer.X.data[..., 0] = torch.column_stack([torch.tensor(baselines), torch.tensor(integrals)])
    return layer


def requests_and_retries(lags):
    """Half of the requests are retried, after lags with a mean of 1. Returns a model with exponential lags too."""
    random = np.random.default_rng(0)
    requests = random.uniform(0, 10_000, 2000)
    retries = np.r_[requests[:1000] + lags(random, 1000), random.uniform(0, 10_000, 500)]
    events = Events.from_arrays(np.r_[requests, retries], ["<request>"] * 2000 + ["retry"] * 1500, time_unit="s")
    return layer_of([0.2, 0.05], [[0, 0], [0.5, 0]], type_names=events.type_names, time_unit="s"), events


@pytest.mark.parametrize("name", ["sharp delays", "profile with closed hours", "last events", "gaps", "merged ties"])
def test_the_counts_are_sums_over_all_pairs(name):
    layer, events, counted = case(name, "softplus")
    copies = 400  # over which the random nodes average out
    rows = torch.arange(len(events)).repeat(copies)
    shifts = (torch.arange(copies) * events.num_sequences).repeat_interleave(len(events))
    many = Events.from_arrays(
        events.times[rows],
        events.types[rows],
        events.sequences[rows] + shifts,
        events.start.repeat(copies),
        events.end.repeat(copies),
        type_names=events.type_names,
        marks=dict(zip(events.mark_names, events.marks[rows].T, strict=True)),
        gaps=events.gaps,
    )
    edge = check_kernels(layer, many, [(1, 0)]).edges[0]
    observed, expected, total = 0, 0, 0
    for s in range(events.num_sequences):
        own = counted.sequences == s
        sources = counted.times[own & (counted.types == 0)].numpy()
        arrivals = counted.times[own & (counted.types == 1) & counted.scored()].numpy()
        grid = np.arange(events.start[s].item() + 0.005, events.end[s].item(), 0.01)
        if events.gaps is not None:
            grid = grid[
                ~((grid[:, None] > events.gaps[:, 0].numpy()) & (grid[:, None] < events.gaps[:, 1].numpy())).any(1)
            ]
        grid = np.ceil(10 * grid) / 10  # the times are rounded to tenths
        masses = 0.01 * reference.intensity(layer, counted, s, grid)[:, 1]
        lags = (arrivals[:, None] - sources).ravel()
        observed += np.histogram(lags[lags > 0], edge.lags)[0]
        expected += np.histogram((grid[:, None] - sources).ravel(), edge.lags, weights=masses.repeat(len(sources)))[0]
        total += masses.sum()
    copies = edge.source_events / int(counted.counts()[0])
    assert edge.observed.tolist() == pytest.approx((copies * observed).tolist())
    assert edge.expected.numpy() == pytest.approx(expected * edge.target_events / total, rel=0.06, abs=5)


def test_residuals_are_standard_under_the_truth():
    layer = layer_of([0.1, 0.2], [[0.7, 0.0], [0.4, -0.3]])
    check = check_kernels(layer, simulate(layer, 50.0, 300), [(0, 0), (0, 1), (1, 0), (1, 1)])
    assert torch.cat([edge.residuals for edge in check.edges]).std() == pytest.approx(1, abs=0.25)
    assert not check.misfits


def test_counts_that_vary_more_than_poissons_are_no_misfit():
    counts = np.random.default_rng(0).negative_binomial(0.3, 0.3 / 5.3, (2, 600))
    types, days = counts.nonzero()
    events = Events.from_arrays(days.repeat(counts[types, days]), types.repeat(counts[types, days]), end=600.0)
    check = check_kernels(layer_of([5.0, 5.0], [[0, 0], [0, 0]]), events, [(0, 0), (0, 1), (1, 0), (1, 1)])
    assert max(edge.residuals.abs().max() for edge in check.edges) < 3.5


def test_the_report_warns_of_a_fixed_delay_that_the_model_smooths_over(tmp_path):
    layer, events = requests_and_retries(lambda random, count: random.normal(1, 0.05, count))
    check = check_kernels(layer, events)
    (edge,) = check.misfits
    worst = edge.residuals.argmax()
    assert (edge.target, edge.source) == (1, 0)
    assert edge.lags[worst] < 1.05
    assert edge.lags[worst + 1] > 0.95
    assert "misfit" in [line.get_label() for line in plots.plot_kernel_check(check).axes[0].lines]
    write_report(tmp_path / "report.html", layer, events)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"after “&lt;request&gt;”, “retry” came {edge.observed[worst]:,.0f} times" in page
    assert "A kernel misfits" in page
    assert not check_kernels(*requests_and_retries(lambda random, count: random.exponential(1, count))).misfits


def test_no_edges_no_events_a_gpu_and_refusals():
    layer, events = requests_and_retries(lambda random, count: random.exponential(1, count))
    assert not check_kernels(HawkesExpBasis(1), Events.from_arrays([1.0, 2.0])).edges
    assert not check_kernels(layer, events.until(0.0)).edges
    with pytest.raises(InputError, match="result.model"):
        check_kernels("model", events)
    with pytest.raises(InputError, match="no type"):
        check_kernels(layer, events, [("retry", "reply")])
    here = check_kernels(layer, events).edges[0].observed
    with pretend_gpu():
        assert check_kernels(layer.to("cuda"), events).edges[0].observed.tolist() == here.tolist()
