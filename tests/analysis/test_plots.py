import io
import subprocess
import sys
import warnings
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.dates import num2date

from memip_torch import Events, HawkesExpBasis, InputError, fit, simulate
from memip_torch.analysis import forecast, goodness_of_fit, influence, plots, uncertainty
from memip_torch.report.figures.canvas import as_svg
from memip_torch.simulation.paper import toy_process

NAMES = ["<b>", "$x^$", "=1+1", "_x", "東京\x00"]


@pytest.fixture(scope="module")
def layer():
    layer = HawkesExpBasis(2, order=1, alpha=2.0, type_names=["a", "b"], time_unit="h")
    layer.X.data[..., 0] = torch.tensor([[0.5, 0.4, 0.0], [0.3, 1.0, 0.0]])
    return layer


def texts(figure):
    return ["".join(node.itertext()) for node in ElementTree.fromstring(as_svg(figure)).findall(".//{*}text")]


def curve(axes, name):
    return next(line for line in axes.lines if line.get_label() == name).get_data()


def test_the_heat_map_has_targets_in_rows(layer):
    axes = plots.plot_influence(influence(layer)).axes[0]
    assert np.asarray(axes.images[0].get_array()) == pytest.approx(np.array([[0.2, 0], [0.5, 0]]))
    assert axes.get_xlabel().startswith("source")
    assert axes.get_ylabel().startswith("target")
    assert "events added" in axes.figure.axes[1].get_ylabel()


def test_kernels_come_with_their_bands_and_the_truth(layer):
    result = fit(simulate(layer, 2000.0), order=1, alpha=2.0, objective="relaxed", penalty=1.0, progress=False)
    sure = uncertainty(result)
    figure = plots.plot_kernels(result.model, sure, truth=layer)
    axes = figure.axes[0]
    assert axes.get_title() == "a → b"
    lags, heights = map(np.asarray, curve(axes, "truth"))
    assert heights == pytest.approx(np.exp(-2 * lags))
    assert np.asarray(curve(axes, "fit")[1]) == pytest.approx(result.model.kernel(lags)[1, 0].detach().numpy())
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        sure.kernel_band(1, 0, 0.0)[1].item()
    )
    assert {"height (events per h)", "lag since the source event (h)", "95% band"} <= set(texts(figure))


def test_a_wide_band_does_not_flatten_its_kernel(layer):
    sure = SimpleNamespace(level=0.95, kernel_band=lambda u, v, lags: (-50 + 0 * lags, 50 + 0 * lags))
    assert plots.plot_kernels(layer, sure, edges=[(1, 0)]).axes[0].get_ylim() == pytest.approx((-3, 3), rel=0.01)


def test_a_process_can_be_the_truth():
    truth, model = toy_process(), HawkesExpBasis(2, link="softplus")
    lags, heights = curve(plots.plot_kernels(model, truth=truth, edges=[(1, 0)]).axes[0], "truth")
    assert np.asarray(heights) == pytest.approx(truth.kernel(lags)[1, 0].numpy())
    axes = plots.plot_baselines(model, 20.0, truth=truth, types=["1"]).axes[0]
    times, heights = curve(axes, "truth")
    assert np.asarray(heights) == pytest.approx(truth.baseline(times)[1].numpy())
    assert np.asarray(curve(axes, "fit")[1]) == pytest.approx(np.log1p(np.e))


def test_a_spike_with_a_long_tail_gets_logarithmic_axes():
    model = HawkesExpBasis(1, rates=[0.01, 100.0])
    model.X.data[0, 1] = 0.3 * model.rates
    figure = plots.plot_kernels(model)
    assert figure.axes[0].get_xscale() == "log"
    assert "10" in texts(figure)


@pytest.mark.parametrize(("fast", "scale"), [(10.0, "linear"), (1000.0, "log")])
def test_kernels_decades_apart_share_a_logarithmic_axis_of_lags(fast, scale):
    model = HawkesExpBasis(2, rates=[1.0, fast])
    model.X.data[:, 1] = 0.3 * model.rates.diag()
    grid = plots.plot_kernels(model).axes
    assert [(axes.get_xscale(), axes.get_yscale()) for axes in grid] == [(scale, "linear")] * 2
    assert (grid[0].get_xlim() == grid[1].get_xlim()) == (scale == "log")
    assert min(axes.get_xlim()[0] for axes in grid) < 0.1 / fast
    assert max(axes.get_xlim()[1] for axes in grid) > 4


def drawn_edges(figure):
    """The red and blue of each edge, by the names nearest to its two ends."""
    axes = figure.axes[0]
    dots, shafts = axes.collections[0].get_offsets(), axes.collections[1]

    def name(point):
        return axes.texts[np.linalg.norm(dots - point, axis=1).argmin()].get_text()

    ends = [(name(path.vertices[0]), name(path.vertices[-1])) for path in shafts.get_paths()]
    return dict(zip(ends, ("red" if r > b else "blue" for r, _, b, _ in shafts.get_colors()), strict=True))


def test_the_network_shows_significant_edges_from_source_to_target():
    model = HawkesExpBasis(4, 1, type_names=list("abcd"))
    model.X.data[:, 1:, 0] = torch.tensor([[0.2, 0, 0, 0], [0.5, 0, 0, 0.9], [0, -0.3, 0, 0], [0, 0, 0, 0]])
    table = influence(model)
    significant = (table.absolute > 0) & (table.absolute < 0.8)
    sure = SimpleNamespace(type_names=list("abcd"), significant=significant, p_values=torch.zeros(4, 4))
    sure.undecided, sure.doubled = torch.zeros_like(significant), None
    figure = plots.plot_network(table, sure)
    assert drawn_edges(figure) == {("a", "a"): "red", ("a", "b"): "red", ("b", "c"): "blue"}
    veil = np.asarray(plots.plot_influence(table, sure).axes[0].images[1].get_array())[..., 3]
    assert (veil == 0).tolist() == significant.tolist()
    assert {"3 significant edges", "d", "excites", "inhibits"} <= set(texts(figure))
    assert "4 untested edges" in texts(plots.plot_network(table))


def test_a_large_network_shows_its_strongest_part_and_says_so():
    model = HawkesExpBasis(300, 1)
    model.X.data[:, 1:, 0] = 0.001 * torch.rand(300, 300, generator=torch.Generator().manual_seed(0)) + torch.eye(300)
    model.X.data[7, 1 + 200] = -0.4
    figure = plots.plot_network(influence(model))
    edges = drawn_edges(figure)
    assert edges["200", "7"] == "blue"
    assert len(figure.axes[0].texts) <= 48
    assert f"{len(edges)} of the 90,000 untested edges" in " ".join(texts(figure))


def test_the_rate_is_per_observed_time_on_an_axis_of_dates():
    start = datetime(2024, 3, 1, tzinfo=UTC).timestamp()
    minutes = [m + 0.5 for m in range(1200) if not 310 <= m < 470]
    events = Events.from_arrays([start + 60 * m for m in minutes], start=start, end=start + 72_000, time_unit="s")
    figure = plots.plot_rate(replace(events, dated=True).with_gaps([(start + 60 * 310, start + 60 * 470)]))
    axes = figure.axes[0]
    rates, edges, _ = axes.patches[0].get_data()
    assert axes.get_ylabel() == "events per min observed"
    assert rates[np.isfinite(rates)] == pytest.approx(1.0)
    assert np.isnan(rates).sum() == 7  # the bins of 20 minutes from 320 to 460
    assert num2date(edges[0]).timestamp() == pytest.approx(start, abs=1e-3)
    shaded = axes.collections[0].get_paths()[0].vertices[:, 0]
    assert [f"{num2date(x + 1e-6):%H:%M}" for x in (shaded.min(), shaded.max())] == ["05:10", "07:50"]
    assert "not observed" in texts(figure)


def test_the_axis_keeps_its_dates_beside_the_count_of_open_sequences():
    days = 19_000 + torch.arange(300.0)
    events = Events.from_arrays(days, sequences=torch.arange(300) // 150 * (days % 2).long(), start=None, time_unit="d")
    shown = texts(plots.plot_rate(replace(events, dated=True)))
    assert {"sequences open (dotted)", "Jul"} <= set(shown)


def test_names_stay_text_and_nothing_warns_or_changes_a_setting():
    model = HawkesExpBasis(5, type_names=NAMES, time_unit="$t^$")
    model.X.data[:, 1:, 0] = 0.2 * torch.eye(5)
    events = simulate(model, 30.0)
    settings = matplotlib.rcParams.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for figure in (
            plots.plot_influence(influence(model)),
            plots.plot_network(influence(model)),
            plots.plot_rate(events),
            plots.plot_kernels(model),
            plots.plot_baselines(model, 30.0),
            plots.plot_qq(goodness_of_fit(model, events)),
            plots.plot_forecast(forecast(model, events, 5.0, num_samples=50)),
        ):
            shown = " ".join(texts(figure))
            assert all(name.strip("\x00") in shown for name in NAMES)
        figure.savefig(io.BytesIO(), format="png", bbox_inches="tight")
    assert dict.__eq__(matplotlib.rcParams, settings)


def test_an_unknown_type_is_refused(layer):
    with pytest.raises(InputError, match="no type 'c'"):
        plots.plot_kernels(layer, edges=[("a", "c")])


def test_only_the_plots_load_matplotlib_and_none_loads_pyplot():
    code = (
        "import sys, memip_torch.analysis; assert 'matplotlib' not in sys.modules;"
        "import memip_torch.analysis.plots; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=plots.__file__.rsplit("memip_torch", 1)[0])
