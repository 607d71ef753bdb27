"""The objective's value against the brute force, and its derivatives against differences."""

from dataclasses import replace

import pytest
import reference
import torch

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.export import as_layer
from memip_torch.estimation.objective.design import Design, Protocols
from memip_torch.estimation.objective.nodes import SharedSample
from memip_torch.estimation.priors.gamma import Pooling
from memip_torch.estimation.selection.by_held_out import solve_any
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.starts import poisson_start
from memip_torch.events import Events
from memip_torch.model import blocks
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.drift import Drift
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.links import link_class

KINDS = ["relaxed", "exact", "softplus"]


@pytest.fixture(autouse=True, params=["few types", "many types"])
def both_ways(request, monkeypatch):
    """The integrals take another way when the types are many."""
    if request.param == "many types":
        monkeypatch.setattr(blocks, "FEW_TYPES", 0)


def case(kind, penalty=0.0, **settings):
    """A problem, its objective, and a feasible point at which `z` often dips below zero between events."""
    events = reference.random_events(1, size=30, types=3).with_types(["0", "1", "2"])
    if settings.get("repeats") is False:
        cells = {
            (s, u): t
            for s, u, t in zip(*(x.tolist() for x in (events.sequences, events.types, events.times)), strict=True)
        }
        sequences, types = zip(*cells, strict=True)
        events = Events.from_arrays(list(cells.values()), types, sequences, events.start, events.end)
    problem, _ = checked_problem(events, events, Settings(floor=0.0, penalty=0.0, **settings), False)
    link = problem.link(link_class("softplus" if kind == "softplus" else "relu"), 0.1 * problem.mean_rates)
    candidate = Candidate(problem.describe((0.7, 2.0), (0.0, 0.5), link), kind == "relaxed", penalty=penalty)
    objective, everyone = problem.objective(candidate), torch.ones(3, dtype=torch.bool)
    noise = torch.randn(objective.free.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x, guard = poisson_start(objective.design, link), problem.objective(replace(candidate, relaxed=True))
    for size in 0.7 ** torch.arange(12):
        x = torch.where(guard.is_feasible(x + 2 * size * noise, everyone)[:, None], x + size * noise, x)
    return problem, candidate, objective, x * objective.free, everyone


@pytest.mark.parametrize(
    "settings",
    [
        {"layout": "dense"},
        {"layout": "sparse", "skip_first": True},
        {"repeats": False},
        {"period": 3.0, "harmonics": 1, "origin": 0.0},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_value_is_minus_the_brute_force_likelihood(kind, settings):
    problem, candidate, objective, x, everyone = case(kind, **settings)
    layer = as_layer(problem, problem.solution(candidate, x))
    expected = reference.log_likelihood(layer, problem.train, kind == "relaxed", problem.protocols.skip_first)
    assert -objective(x, everyone).value.sum().item() == pytest.approx(
        expected, rel=1e-10 if kind == "relaxed" else 1e-3 if kind == "softplus" else 3e-5
    )


@pytest.mark.parametrize(
    "settings", [{"layout": "dense"}, {"layout": "sparse"}, {"repeats": False}, {"hessian": "whole"}], ids=str
)
@pytest.mark.parametrize("kind", KINDS)
def test_gradient_and_hessian_match_differences(kind, settings):
    _, _, objective, x, everyone = case(kind, penalty=0.5, **settings)
    direction = torch.randn(x.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64) * objective.free
    here, up, down = (objective(x + step * direction, everyone) for step in (0, 1e-6, -1e-6))
    torch.testing.assert_close((up.value - down.value) / 2e-6, (here.gradient * direction).sum(1), rtol=1e-4, atol=1e-4)
    bent = (objective.hessian(x, everyone) @ direction[..., None])[..., 0]
    torch.testing.assert_close((up.gradient - down.gradient) / 2e-6, bent, rtol=1e-3, atol=1e-3)


def test_the_point_of_these_tests_is_clipped():
    values = {kind: (found := case(kind))[2](*found[3:]).value.sum() for kind in ("relaxed", "exact")}
    assert values["exact"] > values["relaxed"] + 0.1


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_blocks_are_those_of_the_hessian(kind, layout):
    _, _, objective, x, everyone = case(kind, layout=layout)
    hessian, (baselines, kernels) = objective.hessian(x, everyone), objective.likelihood_blocks(x, everyone)
    torch.testing.assert_close(baselines[:, 0], hessian[:, :2, :2])
    for source in range(3):
        span = slice(2 + 2 * source, 4 + 2 * source)
        torch.testing.assert_close(kernels[:, source], hessian[:, span, span])


def test_the_gamma_priors_derivatives_match_autograd():
    problem, candidate, _, _, everyone = case("relaxed")
    pooled = replace(candidate, pooling=Pooling(), orthonormal=False)
    solution = next(solve_any(problem, pooled, None, rough=False)).solution
    prior, coordinates, x = solution.candidate.prior, problem.coordinates(solution.candidate), 1.3 * solution.x

    def total(x):
        return prior.evaluate(coordinates, x)[0].sum()

    torch.testing.assert_close(prior.evaluate(coordinates, x)[1], torch.func.grad(total)(x))
    baselines, kernels = prior.blocks(coordinates, x, everyone)
    torch.testing.assert_close(torch.block_diag(*baselines[0], *kernels[0]), torch.func.hessian(total)(x)[0, :, 0])


def test_breakpoints_before_a_late_first_event_get_no_more_nodes_than_were_asked_for():
    times = 900 + 100 * torch.rand(400, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    events = Events.from_arrays(times, None, torch.arange(400) % 8, 0.0, 1000.0)
    layer = HawkesExpBasis(1, rates=[100.0], features=[Drift(torch.linspace(0, 1000, 200, dtype=torch.float64))])
    description = layer.parts()[0]
    sample = SharedSample(
        Design(events, description, Coordinates.plain(description.features, 1), Protocols(), 1e9), 500
    )
    weights = torch.cat([sample.nodes(plan()).weights for plan in sample.plans], 1)
    assert 400 < weights.numel() < 700
    assert weights.sum() == pytest.approx(8000, rel=0.1)
