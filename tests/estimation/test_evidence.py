"""The parts of the default fit: the evidence, its atoms, the nodes, and what is pruned or screened."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from processes import exact, exciting, inhibited, integrals, process

from memip_torch import Events, fit, simulate
from memip_torch._arrays import GOLDEN
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.objective.curvature import whole_hessians
from memip_torch.estimation.objective.information import NodeCurvature
from memip_torch.estimation.objective.nodes import SharedNodes
from memip_torch.estimation.objective.quadrature import Quadrature, curvature_node_count, node_count
from memip_torch.estimation.priors.atoms import chains, kernel_atoms
from memip_torch.estimation.priors.relevance import OCCAM_WEIGHT, Posterior, Quadratic, Relevance
from memip_torch.estimation.selection.first_prior import first_prior
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.estimation.selection.screening import screened
from memip_torch.estimation.selection.softness import softness_slope, with_softness
from memip_torch.estimation.selection.wide import wide_candidate
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.solving import finished
from memip_torch.estimation.starts import multiplicative_start
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import ScreenedExcitation
from memip_torch.simulation.process import Process

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")


def regression(weights, size=60):
    """Observations of unit noise, whose log-likelihood is a parabola, and coordinates of one row."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(size, len(weights), generator=generator, dtype=torch.float64)
    outputs = inputs @ weights + torch.randn(size, generator=generator, dtype=torch.float64)
    near = Quadratic(0 * weights[None], (outputs @ inputs)[None], (inputs.T @ inputs)[None], torch.ones(1))
    return inputs, outputs, near, Coordinates.plain([Baseline(torch.zeros(len(weights)))], 1)


def test_the_evidence_of_a_linear_regression_is_its_marginal_likelihood():
    inputs, outputs, near, coordinates = regression(torch.tensor([1.0, 0.0, -0.5], dtype=torch.float64))
    atoms = torch.tensor([[1.0, 0, 0, 2], [0, 1, 0, -1], [0, 0, 1, 1]], dtype=torch.float64)
    variances = torch.tensor([[2.0, 1e-8, 0.3, 0.05]], dtype=torch.float64)
    prior = Relevance(variances, variances, torch.ones(2, 1, 4, dtype=torch.long), ((1, 4),), atoms)
    posterior, of_atoms, noise = Posterior(prior, near), inputs @ atoms, torch.eye(60, dtype=torch.float64)
    covariance = of_atoms * variances @ of_atoms.T + noise
    marginal, at_zero = (
        torch.distributions.MultivariateNormal(0 * outputs, x).log_prob(outputs) for x in (covariance, noise)
    )
    expected = marginal - at_zero - (OCCAM_WEIGHT - 1) * covariance.logdet() / 2
    assert posterior.evidence.item() == pytest.approx(expected.item(), abs=1e-6)
    means = variances * (torch.linalg.solve(covariance, outputs) @ of_atoms)
    torch.testing.assert_close(posterior.squares, means.square() / variances)
    torch.testing.assert_close(posterior.parameters, variances * (of_atoms * (covariance.inverse() @ of_atoms)).sum(0))

    x = torch.tensor([[0.3, -0.2, 0.5]], dtype=torch.float64)
    precision = (atoms * variances @ atoms.T).inverse()
    torch.testing.assert_close(prior.evaluate(coordinates, x), ((x @ precision @ x.T)[0] / 2, x @ precision))
    torch.testing.assert_close(prior.blocks(coordinates, x, torch.tensor([True]))[0][0, 0], precision)


def test_the_posterior_of_many_weights_with_and_without_atoms_is_that_of_the_dense_formulas():
    generator = torch.Generator().manual_seed(0)
    inputs, atoms, gradient, spreads = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in ((5, 400, 340), (3, 4), (5, 340), (5, 440))
    )
    prior = Relevance(spreads.exp(), spreads.exp(), torch.ones(2, 5, 440, dtype=torch.long), ((40, 1), (100, 4)), atoms)
    posterior = Posterior(prior, Quadratic(0 * gradient, gradient, inputs.mT @ inputs, torch.ones(5)))
    to_weights = torch.block_diag(torch.eye(40), *[atoms] * 100) * (spreads[:, None] / 2).exp()
    precision = (inputs @ to_weights).mT @ (inputs @ to_weights) + torch.eye(440)
    pull = (gradient[:, None] @ to_weights)[:, 0]
    means = torch.linalg.solve(precision, pull)
    torch.testing.assert_close(posterior.evidence, ((pull * means).sum(1) - OCCAM_WEIGHT * precision.logdet()) / 2)
    torch.testing.assert_close(posterior.squares, means.square())
    torch.testing.assert_close(posterior.parameters, 1 - precision.inverse().diagonal(dim1=1, dim2=2))


def test_a_tenth_of_the_nodes_give_the_hessians_even_of_a_weight_that_three_of_them_see():
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(100, 20_000, generator=generator, dtype=torch.float64)
    matrix[7, 3:] = 0
    curvatures = torch.rand(2, 20_000, generator=generator, dtype=torch.float64)
    coordinates = Coordinates.plain([Baseline(torch.zeros(100))], 2)
    lots = (GOLDEN * torch.arange(20_000.0).double()).frac()
    nodes = SharedNodes(torch.arange(2)[:, None], torch.ones(1, 20_000), coordinates, matrix, lots, torch.ones(20_000))
    whole = whole_hessians(coordinates, nodes.points(curvatures), [0, 1], matrix)
    torch.testing.assert_close(whole, matrix * curvatures[:, None] @ matrix.T)
    thinned = nodes.thinned(curvatures, nodes.diagonals(curvatures), 2000)
    assert (thinned.count_nonzero(1) <= 2000).all()
    ratios = torch.linalg.eigvals(whole.inverse() @ whole_hessians(coordinates, nodes.points(thinned), [0, 1], matrix))
    assert 0.5 < ratios.real.min() < ratios.real.max() < 1.7


def test_the_nodes_that_make_a_hessian_do_not_depend_on_the_memory():
    events, found = simulate(inhibited(), 4000.0), []
    for budget in 1e10, 1e6:
        problem = checked_problem(events, None, Settings(memory_budget=budget, effort=15.0), False)[0]
        candidate = wide_candidate(problem)
        objective = problem.objective(candidate)
        design, x = objective.design, multiplicative_start(objective.design, objective.free)
        assert curvature_node_count(design) < node_count(design)
        found.append(NodeCurvature(design, objective.link, x)(x, torch.ones(len(x), dtype=torch.bool)))
    torch.testing.assert_close(*found)


def test_the_fewer_nodes_of_a_curvature_integrate_every_statistic_under_any_memory():
    events, found = simulate(inhibited(), 4000.0), []
    for budget in 1e10, 1e6:
        problem = checked_problem(events, None, Settings(memory_budget=budget, effort=15.0), False)[0]
        design = problem.design(wide_candidate(problem))
        (nodes,) = Quadrature.of(design).over_fewer_nodes(lambda nodes: nodes, torch.arange(events.num_types))
        assert len(nodes.lots) < 1.1 * curvature_node_count(design) < node_count(design)
        found.append((nodes.weights @ nodes.matrix.T)[0])
    torch.testing.assert_close(*found)
    torch.testing.assert_close(found[0], design.exposure[0], rtol=0.05, atol=0)


@pytest.mark.parametrize("rate", [0.7, 1.9, 4.4])
def test_the_rate_of_order_one_is_found_in_few_trials(rate):
    result = fit(simulate(process([0.3], [[0.6]], [rate]), 10_000.0), order=1)
    assert result.chosen["rates"] == pytest.approx([rate], rel=0.1)
    assert len(result.trials) <= 8


def test_a_group_of_weights_that_explains_nothing_shrinks_away():
    _, _, near, _ = regression(torch.tensor([2.0, -2.0, 2.0, 0.0, 0.0, 0.0], dtype=torch.float64), 400)
    ones = torch.ones(1, 6, dtype=torch.float64)
    prior = Relevance(ones, ones, torch.tensor([[[1, 1, 1, 2, 2, 2]]]), ((1, 6),))
    variances = Posterior(prior, near).improved().prior.variances[0]
    assert variances[0] == pytest.approx(4 / OCCAM_WEIGHT, rel=0.15)
    assert variances[3] < 0.01


def test_a_bump_is_the_density_of_a_sum_of_waits_and_a_mix_of_chains():
    rates = torch.tensor([0.5, 1.3, 2.0, 7.0, 20.0], dtype=torch.float64)
    atoms, lags = kernel_atoms(rates), torch.tensor([0.0, 0.4, 3.0], dtype=torch.float64)
    generator = torch.diag(-rates[:4]) + torch.diag(rates[:3], 1)  # of a walk through the first four waits
    expected = torch.matrix_exp(generator * lags[:, None, None])[:, 0, 3] * rates[3]
    torch.testing.assert_close((-lags[:, None] * rates).exp() @ atoms[:, -2], expected)
    assert torch.linalg.solve(chains(rates), atoms).min() > -1e-12


def wide_integrals(events, **settings):
    problem = checked_problem(events, None, Settings(**settings), False)[0]
    candidate = wide_candidate(problem)
    design = problem.design(candidate)
    on_nodes, true = (problem.integral(replace(candidate, on_nodes=flag), design) for flag in (True, False))
    return design, on_nodes, true, multiplicative_start(design, problem.free(candidate))


@pytest.mark.parametrize("effort", [0.1, 1.0, 1e4], ids=["few nodes", "the usual", "all"])
def test_the_integral_on_nodes_errs_by_far_less_than_the_counts_noise(effort):
    design, on_nodes, true, x = wide_integrals(simulate(inhibited(), 1500.0), effort=effort)
    design.coordinates.split(x)[-1][..., 5] -= 1.0  # so that the link's corner is met
    values = [integral.evaluate(x, torch.arange(2))[0] for integral in (on_nodes, true)]
    assert ((values[0] - (design.exposure * x).sum(1)) > 100).all()
    assert ((values[0] - values[1]).abs() < (0.3 if effort <= 1 else 1e-3) * design.counts.sqrt()).all()


@pytest.mark.parametrize("tick", [None, 0.25])
def test_even_few_nodes_integrate_z_itself_exactly(tick):
    events = simulate(exciting(), 1000.0)
    events = (
        events if tick is None else Events.from_arrays((events.times / tick).floor() * tick, events.types, end=1000)
    )
    design, _, _, x = wide_integrals(events, effort=0.2)
    assert design.protocols.tick == tick
    torch.testing.assert_close(
        Quadrature.of(design).integral(x, lambda _, z: z), (design.exposure * x).sum(1), rtol=2e-4, atol=0
    )


def wide_objective(**settings):
    """On inhibited events, with a point that meets the link's corner."""
    problem = checked_problem(simulate(inhibited(), 500.0), None, Settings(**settings), False)[0]
    candidate = wide_candidate(problem)
    candidate = replace(candidate, prior=first_prior(problem, candidate))
    x = multiplicative_start(problem.design(candidate), problem.free(candidate))
    problem.coordinates(candidate).split(x)[-1][..., 5] -= 1.0
    return problem, candidate, x


@pytest.mark.parametrize("floor", [None, 0.1])
def test_the_slope_in_the_softness_is_that_of_finite_differences(floor):
    problem, candidate, x = wide_objective(floor=floor)
    everyone = torch.ones(2, dtype=torch.bool)
    up, here, down = (problem.objective(with_softness(problem, candidate, s))(x, everyone) for s in (1e-5, 0, -1e-5))
    design = problem.design(candidate)
    near = Quadratic(x, candidate.prior.evaluate(design.coordinates, x)[1], None, torch.ones(2))
    expected = float((down.value - up.value).sum() / 2e-5)
    assert abs(expected) > 10
    assert softness_slope(candidate, design, near, here) + MARGIN == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("settings", [{}, {"floor": 0.1}, {"link": "exp"}, {"layout": "sparse"}])
def test_values_at_many_points_are_those_at_each(settings):
    problem, candidate, x = wide_objective(**settings)
    objective, active = problem.objective(candidate), torch.tensor([False, True])
    points = x[:, None] * torch.tensor([[1.0], [0.5], [-0.1]])
    expected = torch.stack([objective(point, active).value for point in points.unbind(1)], 1)
    torch.testing.assert_close(objective.values(points, active)[1], expected[1])


def test_a_single_exponential_leaves_a_small_model():
    result = fit(simulate(process([0.3], [[0.6]], [2.0]), 8000.0))
    assert result.model.order <= 4
    assert "features" not in result.chosen


def test_a_delayed_answer_is_drawn_with_close_rates():
    truth = Process(
        1, lambda _, __, lag: 0.5 * (-2 * (lag - 2).square()).exp(), lambda _, age: 0.3 + 0 * age, support=5.0
    )
    model = fit(simulate(truth, 8000.0)).model
    lags = torch.linspace(0, 5, 101, dtype=torch.float64)
    heights = model.kernel(lags).flatten()
    assert 1.6 < lags[heights.argmax()] < 2.3
    assert heights.max() > 0.3


def test_a_silence_is_found_to_be_an_outage_and_not_inhibition():
    events = simulate(process([1.0, 1.0], torch.zeros(2, 2), [1.0]), 2000.0)
    heard = (events.times < 800) | (events.times > 1100)
    cut = Events.from_arrays(events.times[heard], events.types[heard], end=2000.0)
    model = fit(cut).model
    assert model.recording.outages.flatten().tolist() == pytest.approx([800, 1100], abs=4)
    assert integrals(model).abs().max() < 0.05


def test_many_types_are_screened_and_keep_a_true_edge():
    generator = np.random.default_rng(0)
    times, types = generator.uniform(0, 500, 12_000), generator.integers(0, 80, 12_000)
    parents = times[types == 3].repeat(generator.poisson(1.0, (types == 3).sum()))
    answers = parents + generator.exponential(0.01, len(parents))
    events = Events.from_arrays(np.append(times, answers), np.append(types, [7] * len(answers)), end=501.0)
    result = fit(events)
    assert result._solution.candidate.description.find(ScreenedExcitation) is not None
    found = integrals(result.model)
    assert found[7, 3] == pytest.approx(1, abs=0.25)
    assert found.abs().flatten().topk(2).values[1] < 0.3


def test_screening_keeps_a_quiet_units_synapse_beside_a_drive_that_busy_units_share():
    generator = np.random.default_rng(0)
    rates = np.append(np.full(20, 30.0), np.ones(60))[:, None] * generator.gamma(1.0, size=100)  # the drive, by second
    types, seconds = np.divmod(np.arange(rates.size).repeat(generator.poisson(rates).ravel()), 100)
    times = seconds + generator.random(len(seconds))
    answers = times[types == 50] + generator.exponential(0.002, (types == 50).sum())
    events = Events.from_arrays(np.append(times, answers), np.append(types, [7] * len(answers)), end=101.0)
    problem = checked_problem(events, None, Settings.of(), False)[0]
    kernels = finished(screened(problem, wide_candidate(problem, 7), None), events.times).description.features[-1]
    heard = kernels.chosen[7].tolist()
    assert 50 in heard
    assert sum(source < 20 for source in heard) >= 8  # and the drive keeps its witnesses


def test_interactions_learn_an_alternation_that_sums_can_only_mimic():
    generator = np.random.default_rng(0)
    train, test = (Events.from_arrays(generator.exponential(1.0, 1500).cumsum(), np.arange(1500) % 2) for _ in range(2))
    result = fit(train, interactions=True)
    assert result.chosen["link"] == "exp"
    assert exact(result.model, test) / len(test) > -1.06  # the truth scores about -1
