"""The parts of the default fit: the evidence, the sample of moments, and what is pruned or screened."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from processes import exact, exciting, inhibited, integrals, process

from memip_torch import Events, fit, simulate
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.objective.sampled import SampledIntegral
from memip_torch.estimation.priors.relevance import Quadratic, Relevance
from memip_torch.estimation.selection.by_evidence import wide_candidate
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.starts import multiplicative_start
from memip_torch.model.features.screened import ScreenedExcitation
from memip_torch.simulation.process import Process

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")


def regression(weights, size=60):
    """Observations of unit noise, whose log-likelihood is a parabola."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(size, len(weights), generator=generator, dtype=torch.float64)
    outputs = inputs @ weights + torch.randn(size, generator=generator, dtype=torch.float64)
    value = outputs.square().sum()[None] / 2 + size / 2 * math.log(2 * math.pi)
    reach = torch.tensor([math.inf])
    near = Quadratic(0 * weights[None], value, -(outputs @ inputs)[None], (inputs.T @ inputs)[None], reach)
    return inputs, outputs, near


def test_the_evidence_of_a_linear_regression_is_its_marginal_likelihood():
    variances = torch.tensor([2.0, 0.0, 0.3, 1e-4], dtype=torch.float64)
    inputs, outputs, near = regression(torch.tensor([1.0, 0.0, -0.5, 0.0], dtype=torch.float64))
    posterior = Relevance(variances[None], torch.ones(1, 1, 4, dtype=torch.long), variances[None]).posterior(near)
    covariance = inputs * variances @ inputs.T + torch.eye(len(outputs))
    assert posterior.evidence.item() == pytest.approx(
        torch.distributions.MultivariateNormal(0 * outputs, covariance).log_prob(outputs).item(), abs=1e-6
    )
    torch.testing.assert_close(posterior.mean[0], variances * (torch.linalg.solve(covariance, outputs) @ inputs))


def test_a_group_of_weights_that_explains_nothing_shrinks_away():
    _, _, near = regression(torch.tensor([2.0, -2.0, 2.0, 0.0, 0.0, 0.0], dtype=torch.float64), 400)
    ones = torch.ones(1, 6, dtype=torch.float64)
    variances = Relevance(ones, torch.tensor([[[1, 1, 1, 2, 2, 2]]]), 1e6 * ones).learned(near, 30).variances[0]
    assert variances[0] == pytest.approx(4, rel=0.15)
    assert variances[3] < 0.01


def wide_integrals(events):
    problem = checked_problem(events, None, Settings(), False)[0]
    candidate = wide_candidate(problem, None)
    link = replace(candidate.description.link, scale=0.3 * problem.mean_rates)
    candidate = replace(candidate, description=replace(candidate.description, link=link))
    design = problem.design(candidate)
    true = problem.integral(replace(candidate, sampled=False), design)
    return design, link, true, multiplicative_start(design, problem.free(candidate))


@pytest.mark.parametrize("centred", [False, True])
def test_the_sampled_integral_errs_by_less_than_the_counts_noise(centred):
    design, link, true, x = wide_integrals(simulate(inhibited(), 1500.0))
    targets = torch.arange(len(x))
    sampled = SampledIntegral(design, link, torch.full((len(x),), centred)).evaluate(x, targets)[0]
    assert ((sampled - true.evaluate(x, targets)[0]).abs() < 0.3 * design.counts.sqrt()).all()


def test_a_brief_but_deep_dip_is_not_left_to_the_exact_integral_of_z():
    design, link, _, x = wide_integrals(simulate(exciting(), 1000.0))
    design.coordinates.split(x)[-1][0, 0, -1] = -1e4
    adapted = SampledIntegral(design, link, torch.ones(3, dtype=torch.bool)).adapted(x)
    assert adapted.centred.tolist() == [False, True, True]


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


def test_interactions_learn_an_alternation_that_sums_can_only_mimic():
    generator = np.random.default_rng(0)
    train, test = (Events.from_arrays(generator.exponential(1.0, 1500).cumsum(), np.arange(1500) % 2) for _ in range(2))
    result = fit(train, interactions=True)
    assert result.chosen["link"] == "exp"
    assert exact(result.model, test) / len(test) > -1.06  # the truth scores about -1
