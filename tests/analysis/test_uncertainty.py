import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from benchmarks.calibration import CASES, GIVEN, RATES, Case, measure, network
from memip_torch import Events, FitWarning, HawkesExpBasis, InputError, fit, simulate
from memip_torch.analysis import influence, uncertainty
from memip_torch.analysis.inference import excess
from memip_torch.analysis.inference.maximum import likelihood_ratios
from memip_torch.analysis.inference.uncertainty import _q_values
from memip_torch.analysis.inference.unpenalised import described, problem_of, unpenalised

PLAIN = GIVEN | {"penalty": 0.0, "progress": False}


@pytest.fixture(scope="module")
def events():
    return simulate(network(Case(types=3, density=0.5), seed=1), end=1500.0)


@pytest.fixture(scope="module")
def plain(events):
    return fit(events, **PLAIN)


def test_intervals_cover_and_absent_edges_are_flagged_at_the_stated_rate():
    shares = measure(CASES["strong ridge"], runs=40)
    assert shares["with interval"] == 1
    for name in "integrals", "kernels", "baselines":
        assert 0.92 <= shares[name] <= 0.98, name
    assert 0.03 <= shares["p < 0.05"] <= 0.07
    assert shares["false share"] <= 0.06
    assert shares["found"] > 0.9


def test_a_maximum_near_the_barrier_does_not_overstate_an_absent_edge():
    """The curvature alone gives this edge a p-value of 0.0001."""
    truth = network(Case(), seed=34)
    settings = GIVEN | {"rates": [0.2, 0.6, 2.2, 8.0, 31.0, 120.0], "penalty": 100.0}
    assert influence(truth).net[3, 0] == 0
    assert uncertainty(fit(simulate(truth, 1000.0, seed=34), **settings)).p_values[3, 0] > 0.002


def test_refitted_ratios_are_those_of_fits_with_a_mask(events, plain):
    doubts = torch.tensor([[0, 1, 2], [0, 0, 0], [1, 0, 0]], dtype=torch.float64)
    problem = problem_of(plain)
    model = unpenalised(
        plain._solution, problem, described(plain._solution, problem, RATES, all_rivals=False, smooth=False)
    )
    ratios = likelihood_ratios(model, torch.ones(3, 3, 2, dtype=torch.bool), doubts, 5e10)
    assert torch.equal(ratios.isfinite(), doubts > 0)
    for u, v in doubts.nonzero().tolist():
        mask = torch.ones(3, 3)
        mask[u, v] = 0
        lost = plain.log_likelihood - fit(events, **PLAIN, mask=mask).log_likelihood
        assert ratios[u, v].item() == pytest.approx(2 * lost, abs=0.15)


def test_a_gamma_prior_does_not_flag_absent_edges_in_thin_data():
    case = Case(types=25, density=0.2, strength=0.12, baseline=0.005, end=20.0, sequences=600)
    truth = network(case, seed=0)
    result = fit(simulate(truth, case.end, case.sequences), rates=RATES, objective="relaxed", progress=False)
    sure, absent = uncertainty(result), influence(truth).net == 0
    assert result.chosen["prior"] == "gamma"
    assert (influence(result.model).net[absent] > 0).all()
    assert sure.lower.isnan().double().mean() > 0.9
    assert "events for each parameter" in str(sure)
    assert 0.005 < (sure.p_values[absent] < 0.05).double().mean() < 0.06
    assert sure.significant[absent].sum() <= 0.08 * sure.significant.sum()
    assert sure.significant[~absent].double().mean() > 0.5


@pytest.mark.parametrize("link", [{}, {"link": "softplus", "link_scale": 0.3, "objective": "exact"}])
def test_bands_are_those_of_the_hessian_of_the_layers_likelihood(events, link):
    result = fit(events, **PLAIN | link)
    layer, lags, u, v = result.model, torch.tensor([0.0, 0.3, 2.0], dtype=torch.float64), 1, 2

    def gradient(shift):
        saved = layer.X.data.clone()
        layer.X.data[u].view(-1)[used] += shift
        (slope,) = torch.autograd.grad(layer.log_likelihood(events, relaxed=not link), layer.X)
        layer.X.data.copy_(saved)
        return slope[u].flatten()[used]

    used = [0, *range(2, 8)]  # the baseline's second weight is padding
    steps = 1e-5 * torch.eye(7, dtype=torch.float64)
    covariance = torch.stack([(gradient(-step) - gradient(step)) / 2e-5 for step in steps]).inverse()
    functions = (-lags[:, None] * layer.rates).exp()
    margins = 1.645 * (functions @ covariance[5:, 5:] @ functions.T).diagonal().sqrt()
    sure = uncertainty(result, level=0.9)
    lower, upper = sure.kernel_band(u, v, lags)
    torch.testing.assert_close((upper - lower) / 2, margins, rtol=0.02 if link else 0.01, atol=0)
    torch.testing.assert_close((upper + lower) / 2, layer.kernel(lags)[u, v].detach(), rtol=0, atol=1e-3)
    lower, upper = sure.baseline_band("1", [5.0])
    assert (upper - lower).item() / 2 == pytest.approx(
        1.645 * covariance[0, 0].sqrt().item(), rel=0.02 if link else 0.01
    )


def test_p_values_are_those_of_refitting_without_the_edge(events, plain):
    p_values = uncertainty(plain).p_values
    for v in range(3):
        mask = torch.ones(3, 3, dtype=torch.bool)
        mask[0, v] = False
        masked = fit(events, mask=mask, **PLAIN)
        ratio = 2 * (plain.log_likelihood - masked.log_likelihood)
        assert stats.chi2.isf(float(p_values[0, v]), 2) == pytest.approx(ratio, rel=0.02 if ratio < 10 else 0.15)
    sure = uncertainty(masked)
    assert torch.equal(sure.p_values.isfinite(), mask)
    assert sure.kernel_band(0, 2, [1.0])[0].isnan().all()


def test_neither_the_prior_nor_the_unit_nor_the_order_of_rates_matters(events, plain):
    expected = uncertainty(plain)
    slower = replace(events, times=events.times * 60, end=events.end * 60)
    result = fit(slower, **PLAIN | {"penalty": 3000.0, "rates": [rate / 60 for rate in reversed(RATES)]})
    assert influence(result.model).net.max() < 0.5 * influence(plain.model).net.max()
    found = uncertainty(result)
    net = influence(result.model).net
    assert (net < expected.lower).any()  # so the interval has to be widened to hold the fit
    torch.testing.assert_close(found.lower, expected.lower.minimum(net), rtol=0, atol=0.005)
    torch.testing.assert_close(found.upper, expected.upper.maximum(net), rtol=0, atol=0.005)
    assert torch.equal(found.significant, expected.significant)


def test_rates_that_were_searched_for_widen_the_intervals(events):
    searched = fit(events, order=1, objective="relaxed", penalty=1.0, baseline_rates=[0.0], progress=False)
    given = fit(events, **PLAIN | {"rates": searched.chosen["rates"], "penalty": 1.0})
    wide, narrow = uncertainty(searched), uncertainty(given)
    assert (wide.upper - wide.lower > 1.2 * (narrow.upper - narrow.lower)).all()


def test_q_values_are_benjamini_and_hochbergs():
    p_values = torch.rand(6, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64) ** 3
    p_values[2] = math.nan
    q_values, tested = _q_values(p_values), p_values.isfinite()
    assert torch.equal(q_values.isfinite(), tested)
    assert q_values[tested].numpy() == pytest.approx(stats.false_discovery_control(p_values[tested].numpy()))


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_the_thin_test_is_a_mixtures_likelihood_ratio(monkeypatch, layout):
    monkeypatch.setattr("memip_torch.estimation.objective.design.choose_layout", lambda *_: layout)
    causes, effects = np.array([10.0, 40.0, 70.0]), np.array([10.2, 25.0, 40.1, 41.5, 55.0, 90.0])
    events = Events.from_arrays([*causes, *effects], [0] * 3 + [1] * 6, end=100.0)
    mask = torch.tensor([[False, False], [True, False]])
    sure = uncertainty(fit(events, mask=mask, **PLAIN | {"rates": [1.0], "penalty": 1.0}))
    shape = np.array([np.exp(causes[causes < t] - t).sum() for t in effects]) / 3
    best = optimize.minimize_scalar(lambda p: -np.log(1 - p + p * shape * 100).sum(), bounds=(0, 1))
    assert sure.p_values[1, 0].item() == pytest.approx(stats.chi2.sf(-2 * best.fun, 1), rel=1e-4)
    assert sure.lower.isnan().all()


def test_a_rare_source_gets_no_interval_and_the_others_keep_theirs(events):
    times, types = [*events.times.tolist(), 300.0, 1100.0], [*events.types.tolist(), 3, 3]
    sure = uncertainty(fit(Events.from_arrays(times, types, end=1500.0, num_types=5), **PLAIN | {"penalty": 1.0}))
    assert sure.lower[:3, :3].isfinite().all()
    assert sure.lower[3:].isnan().all()
    assert sure.lower[:, 3:].isnan().all()
    assert sure.p_values[:3, 3].isfinite().all()
    assert not sure.significant[:, 3].any()
    assert all(name in " ".join(sure.notes) for name in ("“3”", "“4”"))


def test_no_figures_from_an_unfinished_or_unbounded_fit(events):
    with pytest.warns(FitWarning):
        unfinished = fit(events, max_steps=1, **PLAIN)
    with pytest.warns(FitWarning):
        unbounded = fit(Events.from_arrays([1.0, 50.0], end=100.0), **PLAIN)
    for result, reason in (unfinished, "did not converge"), (unbounded, "no maximum"):
        sure = uncertainty(result)
        assert reason in str(sure)
        assert torch.stack([sure.lower, sure.p_values]).isnan().all()
        assert not sure.significant.any()
        assert sure.baseline_band(0, [0.0, 1.0])[1].isnan().all()


def test_no_figures_where_clipping_biases_the_relaxed_fit():
    truth = HawkesExpBasis(1, order=1, alpha=1.0)
    truth.X.data[0, 1] = -4.0
    events, settings = simulate(truth, end=3000.0), PLAIN | {"rates": [1.0], "penalty": 1.0}
    sure = uncertainty(fit(events, **settings))
    assert sure.p_values.isnan().all()
    assert 'objective="exact"' in str(sure)
    sure = uncertainty(fit(events, **settings | {"objective": "exact"}), level=0.99)
    assert -5 < sure.lower < -4 < sure.upper < -3


def test_no_interval_on_an_integral_that_outlasts_the_data(events):
    sure = uncertainty(fit(events, **PLAIN | {"rates": [0.002, 2.0], "penalty": 1.0}))
    assert sure.lower.isnan().all()
    assert "too long for the time observed" in str(sure)
    assert sure.kernel_band(0, 0, [0.5])[0].isfinite().all()


def test_work_is_bounded(plain, monkeypatch):
    sure = uncertainty(plain, max_work=1e3)
    assert sure.lower.isnan().all()
    assert "too large" in str(sure)
    assert torch.equal(sure.significant, uncertainty(plain).significant)
    monkeypatch.setattr(excess, "_MOST_PAIRS", 100)
    assert "too many pairs" in str(uncertainty(plain, max_work=1e3))


def test_the_table_takes_the_intervals(plain, tmp_path):
    sure = uncertainty(plain)
    influence(plain.model).to_csv(tmp_path / "table.csv", sure)
    with (tmp_path / "table.csv").open() as file:
        for row in csv.DictReader(file):
            assert float(row["net_lower"]) < float(row["net"]) < float(row["net_upper"])
            expected = sure.q_values[int(row["target"]), int(row["source"])].item()
            assert float(row["q_value"]) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(InputError, match="other types"):
        influence(HawkesExpBasis(2)).to_csv(tmp_path / "table.csv", sure)


def test_refusals(plain):
    with pytest.raises(InputError, match="result of fit"):
        uncertainty(plain.model)
    with pytest.raises(InputError, match="level"):
        uncertainty(plain, level=95)
    with pytest.raises(InputError, match="no type 'x'"):
        uncertainty(plain).kernel_band("x", 0, [1.0])


def test_edges_are_tested_even_if_the_fit_kept_no_kernel():
    random = np.random.default_rng(0)
    result = fit(
        Events.from_arrays(random.uniform(0, 1000, 3000), random.integers(0, 3, 3000), end=1000.0), progress=False
    )
    sure = uncertainty(result)
    assert result.chosen["order"] == 0
    assert ((sure.p_values > 0.001) & (sure.lower <= 0) & (sure.upper >= 0)).all()
    assert sure.covariates is None


@pytest.mark.parametrize("link", ["relu", "exp"])
def test_a_covariates_effect_is_that_of_two_poisson_rates(link):
    random = np.random.default_rng(0)
    low, high, flat = random.uniform(0, 500, 1000), random.uniform(500, 1000, 1500), np.linspace(0.5, 999.5, 1000)
    events = Events.from_arrays(
        np.r_[low, high, flat + random.uniform(-0.4, 0.4, 1000)], [0] * 2500 + [1] * 1000, end=1000.0
    )
    events = events.with_covariates([0.0, 500.0], [10.0, 14.0], names=["heat"])
    found = uncertainty(fit(events, link=link, mask=torch.zeros(2, 2), drift=False, progress=False)).covariates
    effect, error = (1.0, math.sqrt(2500) / 500) if link == "relu" else (math.log(1.5), math.sqrt(1 / 1000 + 1 / 1500))
    assert found.names == ["heat"]
    assert found.effect[0, 0].item() == pytest.approx(effect / 4, rel=0.05)
    bounds = [found.lower[0, 0].item(), found.upper[0, 0].item()]
    assert bounds == pytest.approx([(effect - 1.96 * error) / 4, (effect + 1.96 * error) / 4], rel=0.05)
    assert found.p_values[0, 0] < 1e-10
    assert found.p_values[1, 0] > 0.3


def test_an_edge_that_only_the_marks_show_is_found():
    """Large events excite and small ones inhibit, so the average event does nothing."""
    random = np.random.default_rng(0)
    causes, sizes = np.sort(random.uniform(0, 2000, 1000)), random.choice([-1.0, 1.0], 1000)
    proposed = random.uniform(0, 2000, 8000)
    lags = proposed[:, None] - causes
    effects = proposed[random.uniform(0, 4, 8000) < 1.5 + 0.7 * ((lags > 0) * np.exp(-np.abs(lags))) @ sizes]
    events = Events.from_arrays(
        np.r_[causes, effects],
        [0] * 1000 + [1] * len(effects),
        end=2000.0,
        marks=np.r_[sizes, random.choice([-1.0, 1.0], len(effects))],
    )
    sure = uncertainty(fit(events, progress=False))
    assert sure.significant.nonzero().tolist() == [[1, 0]]
    assert sure.lower[1, 0] < 0.05
    assert sure.upper[1, 0] > -0.05


def test_edges_that_screening_left_out_count_in_the_correction(monkeypatch):
    monkeypatch.setattr("memip_torch.estimation.selection.plan.MANY_WEIGHTS", 10)
    truth = network(Case(types=7, density=0.12, strength=0.4), seed=2)
    sure, real = uncertainty(fit(simulate(truth, end=1500.0), progress=False)), influence(truth).net != 0
    assert "Screening left out" in str(sure)
    assert sure.significant[real].all()
    assert sure.significant[~real].sum() <= 1
    tested = sure.p_values.isfinite()
    expected = stats.false_discovery_control(sure.p_values.nan_to_num(1.0).flatten().numpy())
    assert sure.q_values[tested].numpy() == pytest.approx(expected[tested.flatten()])
