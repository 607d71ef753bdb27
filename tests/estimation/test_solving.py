"""Fits with every setting given: each is one concave problem, with one answer however it is reached."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import reference
import torch
from processes import exact, exciting, gap_to_optimum, inhibited, integrals
from scipy.optimize import linprog

from memip_torch import Events, FitWarning, HawkesExpBasis, InputError, fit, simulate
from memip_torch.baselines.exp import fit_poisson
from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.objective.curvature import is_worth_sampling, sample_curvature
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.starts import poisson_start
from memip_torch.model.links.clip import Clip
from memip_torch.simulation.paper import paper_process

PAPER = {"order": 3, "alpha": 1.0, "objective": "relaxed", "penalty": 0.0}


@pytest.fixture(scope="module")
def events():
    return simulate(exciting(), 20.0, 100)


@pytest.fixture(scope="module")
def optimum(events):
    return fit(events, **PAPER, solver="newton")


def test_the_papers_estimator_maximises_the_layers_relaxed_likelihood(events, optimum):
    assert optimum.converged
    assert optimum.model.baseline_rates.tolist() == [0, 1, 2]
    assert optimum.log_likelihood == pytest.approx(exact(optimum.model, events, relaxed=True), abs=1e-7)
    assert abs(gap_to_optimum(optimum.model, events, relaxed=True)) < 1e-6


@pytest.mark.parametrize(
    "way",
    [
        {"solver": "lbfgs"},
        {"solver": "lbfgs", "layout": "sparse"},
        {"layout": "sparse"},
        {"hessian": "whole"},
        {"initial": "multiplicative"},
        {"path": True},
        {"memory_budget": 1e5},
        {"memory_budget": 1e5, "layout": "sparse"},
    ],
    ids=str,
)
def test_every_way_leads_to_the_same_optimum(events, optimum, way):
    result = fit(events, **PAPER, **way)
    assert result.converged
    assert result.log_likelihood == pytest.approx(optimum.log_likelihood, abs=0.01 if "solver" in way else 1e-6)


def test_the_path_rises_through_the_orders(events):
    result = fit(events, **PAPER, path=True)
    assert [trial.settings["order"] for trial in result.trials] == [1, 2, 3]
    reached = list({status.order: status.log_likelihood for status in result.history}.values())
    assert reached == sorted(reached)


@pytest.mark.parametrize("order", [10, 15])
def test_high_orders_do_no_worse_than_the_low_ones_they_contain(events, order):
    settings = PAPER | {"baseline_rates": [0.0], "penalty": 1e-3}
    low, high = fit(events, **settings), fit(events, **settings | {"order": order})
    assert high.converged
    assert high.log_likelihood > low.log_likelihood
    assert exact(high.model, events, relaxed=True) == pytest.approx(high.log_likelihood, abs=0.01)
    assert any("float64" in note for note in high.notes) == (order == 15)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_the_exact_optimum_is_reached_under_heavy_clipping(solver, layout):
    events = simulate(inhibited(), 30.0, 120)
    result = fit(events, order=1, alpha=1.0, objective="exact", link="relu", penalty=0.0, solver=solver, layout=layout)
    assert result.converged
    assert exact(result.model, events, relaxed=True) - exact(result.model, events) > 0.1 * len(events)
    assert abs(gap_to_optimum(result.model, events)) < 0.005
    torch.testing.assert_close(integrals(result.model), integrals(inhibited()), atol=0.25, rtol=0)


def test_the_softplus_optimum_is_the_layers():
    events = simulate(inhibited(), 30.0, 40)
    result = fit(events, order=2, alpha=1.0, link="softplus", link_scale=0.2, penalty=0.0)
    assert result.converged
    assert abs(gap_to_optimum(result.model, events)) < 0.005


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("kind", [{"objective": "exact", "link": "relu"}, {"objective": "relaxed", "solver": "lbfgs"}])
def test_extreme_time_units_give_the_same_optimum(events, kind, factor):
    scaled = Events.from_arrays(events.times * factor, events.types, events.sequences, end=20 * factor)
    here, there = (fit(e, order=2, alpha=1 / f, penalty=1.0, **kind) for e, f in ((events, 1), (scaled, factor)))
    assert there.log_likelihood + len(events) * np.log(factor) == pytest.approx(here.log_likelihood, abs=0.01)


@pytest.mark.parametrize("early", [{"max_steps": 2}, {"tolerance": 50.0}])
def test_a_finished_fit_goes_on_when_resumed_with_a_later_stop(events, optimum, early):
    state = None
    for settings in PAPER | early, PAPER:
        estimator = Estimator(events, None, Settings(**settings), state=state)
        while not estimator.done:
            estimator.step()
        state = estimator.state_dict()
    assert estimator.result().log_likelihood == pytest.approx(optimum.log_likelihood, abs=1e-6)


def test_fits_in_several_threads_leave_each_other_alone(events, optimum):
    with ThreadPoolExecutor(3) as pool:
        reached = list(pool.map(lambda _: fit(events, **PAPER, solver="newton").log_likelihood, range(9)))
    assert reached == pytest.approx([optimum.log_likelihood] * 9, abs=1e-6)


@pytest.mark.parametrize("kind", [{}, {"objective": "exact", "link": "softplus", "link_scale": 0.2, "penalty": 1.0}])
def test_chunks_on_two_threads_give_what_one_gives(events, kind):
    events = events.select(range(20)) if kind else events
    before, reached = torch.get_num_threads(), []
    try:
        for threads in 1, 2:
            torch.set_num_threads(threads)
            with torch.inference_mode():
                reached.append(fit(events, **PAPER | kind, memory_budget=3e5).log_likelihood)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert reached[0] == pytest.approx(reached[1], abs=1e-6)


@pytest.mark.parametrize("rare_source", [False, True])
def test_a_sampled_hessian_leads_to_the_optimum_even_if_it_misses_a_source(rare_source):
    events = simulate(exciting(), 30_000.0)
    if rare_source:  # it acts only on a few events in the middle, which a sample may leave out
        kept = (events.types != 2) | ((events.times - 2000).abs() < 200)
        events = Events.from_arrays(events.times[kept], events.types[kept], end=30_000.0)
    settings = PAPER | {"order": 1, "tolerance": 1e-8}
    problem = checked_problem(events, None, Settings(), False)[0]
    assert is_worth_sampling(relaxed_objective(problem, (0.0,)).design)
    result = fit(events, **settings)
    assert result.converged
    assert abs(gap_to_optimum(result.model, events, relaxed=True)) < 1e-5


def relaxed_objective(problem, baseline_rates):
    return problem.objective(Candidate(problem.describe((1.0,), baseline_rates, problem.link(Clip)), True, penalty=0.0))


def test_a_sample_of_the_curvature_sees_rare_types_and_short_lived_baselines():
    drawn = simulate(exciting(), 1000.0, 50)
    kept = (drawn.types != 2) | (torch.arange(len(drawn)) % 20 == 0)
    events = Events.from_arrays(drawn.times[kept], drawn.types[kept], drawn.sequences[kept], end=1000.0)
    problem = checked_problem(events, None, Settings(), False)[0]
    objective = relaxed_objective(problem, (0.0, 1.0))
    x, everyone = poisson_start(objective.design, objective.link), torch.ones(3, dtype=torch.bool)
    sample = sample_curvature(objective.design)
    assert len(sample.weights) < len(events) / 10
    whole, sampled = objective.hessian(x, everyone), replace(objective, sample=sample).hessian(x, everyone)
    ratios = torch.linalg.eigvals(torch.linalg.solve(whole, sampled)).real
    assert 0.5 < ratios.min() < ratios.max() < 2


def test_chunks_too_small_for_one_sampled_event_still_add_up_to_a_sample():
    events = Events.from_arrays(torch.arange(1, 100_001), end=100_001)
    problem = checked_problem(events, None, Settings(memory_budget=16_000), False)[0]
    sample = sample_curvature(relaxed_objective(problem, (0.0,)).design)
    assert sample.weights.sum().item() == pytest.approx(100_000, rel=0.05)


def test_a_ridge_holds_a_baseline_that_only_one_opening_shows():
    events = simulate(exciting(), 5000.0)
    free, constant = (fit(events, **PAPER | {"penalty": 1.0}, baseline_rates=rates) for rates in (None, [0.0]))
    assert 0 < free.log_likelihood - constant.log_likelihood < 25


def test_poisson_has_its_closed_form(events):
    torch.testing.assert_close(fit_poisson(events).model.X[:, 0, 0], events.counts().double() / 2000)


def is_unbounded(events, target, **basis):
    """By a linear program: is there a direction that lowers the integral, and no event's intensity?"""
    layer = HawkesExpBasis(events.num_types, **basis)
    rows = reference.at_events(reference.statistics, layer, events)[events.types == target]
    slope = torch.autograd.grad(layer.log_likelihood(events, relaxed=True), layer.X)[0][target].flatten()
    exposure = rows.sum(0) - slope.numpy()  # a new layer's intensity is 1
    return linprog(exposure, -rows, np.zeros(len(rows)), bounds=(-1, 1)).fun < -1e-6


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_an_unbounded_problem_is_reported_and_a_penalty_cures_it(solver):
    events = simulate(inhibited(), 30.0, 5)
    with pytest.warns(FitWarning, match="unbounded"):
        result = fit(events, **PAPER, solver=solver)
    assert not result.converged
    assert result.model.X.isfinite().all()
    assert result.unbounded
    assert all(is_unbounded(events, int(name), order=3) for name in result.unbounded)
    assert fit(events, **PAPER | {"penalty": 1.0}, solver=solver).converged


def test_a_bounded_problem_is_not_called_unbounded(events, optimum):
    assert optimum.unbounded == []
    assert not any(is_unbounded(events, target, order=3) for target in range(3))


def test_too_few_steps_are_never_silent(events):
    with pytest.warns(FitWarning, match="did not converge"):
        assert not fit(events, **PAPER, max_steps=2).converged


def test_many_types_go_to_lbfgs_which_says_so_and_matches_newton(caplog):
    events = simulate(paper_process(60), 20.0, 6000)
    settings = PAPER | {"alpha": 0.5, "penalty": 1.0}
    with caplog.at_level(logging.INFO):
        automatic = fit(events, **settings)
    assert "L-BFGS takes over" in caplog.text
    newton = fit(events, **settings, solver="newton")
    assert (automatic.converged, newton.converged) == (True, True)
    torch.testing.assert_close(integrals(automatic.model), integrals(newton.model), atol=2e-3, rtol=0)


def test_a_stronger_ridge_gives_smaller_kernels(events):
    sizes = [fit(events, **PAPER | {"penalty": penalty}).model.kernel([0.5]).norm() for penalty in (1, 100, 1e4)]
    assert sizes[0] > sizes[1] > 10 * sizes[2]


@pytest.mark.parametrize("objective", ["relaxed", "exact"])
def test_masked_edges_are_zero_and_the_others_optimal(events, objective):
    mask = integrals(exciting()) > 0
    layer = fit(events, order=1, alpha=1.0, objective=objective, link="relu", penalty=0.0, mask=mask).model
    layer.log_likelihood(events, relaxed=objective == "relaxed").backward()
    assert (layer.X[:, 1:][~mask] == 0).all()
    assert layer.X.grad[:, 1:][mask].abs().max() < 0.1 < layer.X.grad[:, 1:][~mask].abs().max()


def test_without_repeats_a_rate_is_a_count_over_the_time_at_risk():
    events = Events.from_arrays([1.0, 4.0, 2.0], [0, 1, 0], [0, 0, 1], end=10.0, num_sequences=3)
    rates = fit_poisson(events, repeats=False).model.X[:, 0, 0]
    assert rates.tolist() == pytest.approx([2 / (1 + 2 + 10), 1 / (4 + 10 + 10)], rel=1e-4)
    with pytest.raises(InputError, match="'0' occurs twice in sequence 0"):
        fit(Events.from_arrays([1.0, 2.0], end=3.0), repeats=False)


@pytest.mark.parametrize("link", [{"link": "softplus", "link_scale": 0.1}, {"link": "relu", "objective": "exact"}])
def test_a_given_floor_is_in_the_objective_and_in_the_reported_likelihood(link):
    events = simulate(inhibited(), 30.0, 20)
    result, bare = (fit(events, order=1, alpha=1.0, penalty=0.0, floor=floor, **link) for floor in (0.1, 0.0))
    assert result.model.floor.tolist() == [0.1, 0.1]
    assert result.log_likelihood == pytest.approx(exact(result.model, events), rel=1e-4)
    bare.model.floor.fill_(0.1)
    assert result.log_likelihood > exact(bare.model, events) + 0.1


def test_a_relaxed_fit_with_a_floor_reports_its_layers_likelihood(events):
    result = fit(events, **PAPER, floor=0.35)
    assert result.log_likelihood == pytest.approx(exact(result.model, events, relaxed=True), abs=1e-6)


@pytest.mark.parametrize("name", ["start", "scored_from"])
def test_a_checkpoint_is_refused_with_other_windows(events, name):
    state = Estimator(events, None, Settings(**PAPER)).state_dict()
    other = replace(events, **{name: events.start + (1 if name == "scored_from" else -1)})
    with pytest.raises(InputError, match="other events"):
        Estimator(other, None, Settings(**PAPER), state=state)


def test_an_unknown_link_is_refused(events):
    for call in lambda: fit(events, link="sigmoid"), lambda: HawkesExpBasis(2, link="sigmoid"):
        with pytest.raises(InputError, match=r"link must be one of.*softplus"):
            call()
