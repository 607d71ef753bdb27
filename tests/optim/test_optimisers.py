"""Every optimiser on every problem with a known answer."""

import logging

import pytest
import torch
from scipy.optimize import nnls

from memip_torch.optim.base import Evaluation
from memip_torch.optim.cholesky import factorize, rough_inverse
from memip_torch.optim.lbfgs import LBFGS
from memip_torch.optim.newton import Newton, bounded_step


def minimise(kind, function, start, tolerance=1e-12, hessian=None, unbounded=None):
    """`function(row, data)` is differentiated by torch. Returns the optimiser and every point that it stood on."""
    optimiser, problems = kind([start.clone()], tolerance), torch.arange(len(start))

    def hessians(x, flagged):
        return torch.stack([torch.func.hessian(function)(x[i], i) for i in problems[flagged]])

    def closure():
        x = optimiser.x
        gradient, value = zip(*(torch.func.grad_and_value(function)(x[i], i) for i in problems), strict=True)
        flags = torch.zeros(len(x), dtype=torch.bool) if unbounded is None else unbounded(x)
        return Evaluation(torch.stack(value), torch.stack(gradient), flags, hessian or hessians, lambda *_: torch.clone)

    path = []
    while not optimiser.done and len(path) < 500:
        path.append((optimiser.step(closure), optimiser.x.clone()))
    return optimiser, path


def quadratic():
    generator = torch.Generator().manual_seed(0)
    roots, centres = torch.randn(3, 6, 4, generator=generator).double(), torch.randn(3, 4, generator=generator).double()
    return lambda x, i: (roots[i] @ (x - centres[i])).square().sum(), torch.zeros_like(centres), centres


def barrier():
    """Poisson likelihoods, whose first full steps leave the feasible set."""
    counts = torch.tensor([[1.0, 30.0], [0.01, 5.0], [200.0, 0.1]], dtype=torch.float64)
    return lambda x, i: (x - counts[i] * x.log()).sum(), torch.full_like(counts, 7.0), counts


def flat_tails():
    """Undamped Newton diverges here."""
    centres = torch.tensor([[5.0, -8.0], [0.1, 0.0]], dtype=torch.float64)
    return lambda x, i: (1 + (x - centres[i]).square()).sqrt().sum(), torch.zeros_like(centres), centres


@pytest.mark.parametrize("problem", [quadratic, barrier, flat_tails])
@pytest.mark.parametrize("kind", [Newton, LBFGS])
def test_the_minimum_is_reached_through_finite_falling_values(kind, problem):
    function, start, answer = problem()
    optimiser, path = minimise(kind, function, start)
    assert isinstance(optimiser, torch.optim.Optimizer)
    assert optimiser.converged.all()
    torch.testing.assert_close(optimiser.x, answer, rtol=1e-4, atol=1e-5)
    values = torch.stack([value for value, _ in path])
    assert values.isfinite().all()
    assert (values.diff(dim=0) <= 1e-10).all()


def test_newton_solves_a_quadratic_in_one_step():
    function, start, answer = quadratic()
    torch.testing.assert_close(minimise(Newton, function, start)[1][0][1], answer)


@pytest.mark.parametrize("kind", [Newton, LBFGS])
def test_a_solved_problem_stands_still_while_the_others_go_on(kind):
    function, start, answer = barrier()
    start[0] = answer[0]
    optimiser, path = minimise(kind, function, start)
    assert len(path) > 3
    assert all(x[0].equal(answer[0]) for _, x in path)
    assert optimiser.converged.all()


def test_lbfgs_takes_over_when_a_factorisation_fails_and_says_so(caplog):
    function, start, answer = quadratic()
    with caplog.at_level(logging.INFO):
        optimiser, _ = minimise(
            Newton, function, start, hessian=lambda x, flagged: -torch.eye(4).double().repeat(3, 1, 1)
        )
    assert "L-BFGS takes over" in caplog.text
    torch.testing.assert_close(optimiser.x, answer, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", [Newton, LBFGS])
def test_an_unbounded_problem_and_an_infeasible_start_stop_unconverged(kind):
    def function(x, i):
        return (x * (i > 0) - x.log()).sum()

    start = torch.tensor([[1.0], [3.0], [-1.0]], dtype=torch.float64)
    optimiser, path = minimise(kind, function, start, unbounded=lambda x: (x[:, 0] > 50) & (torch.arange(3) == 0))
    assert optimiser.converged.tolist() == [False, True, False]
    assert len(path) < 100


def test_an_interrupt_leaves_the_last_accepted_point():
    optimiser = Newton([torch.ones(1, 1, dtype=torch.float64)])

    def closure():
        if optimiser.x.item() != 1:
            raise KeyboardInterrupt
        one = torch.ones(1, 1, dtype=torch.float64)
        return Evaluation(one[0], one, one[0] < 0, lambda *_: one[None], None)

    with pytest.raises(KeyboardInterrupt):
        optimiser.step(closure)
    assert optimiser.x.item() == 1


def test_only_the_matrices_that_fail_get_jitter():
    matrices = torch.tensor([[[2.0, 1], [1, 2]], [[1, 1], [1, 1]], [[1, 3], [3, 1]]], dtype=torch.float64)
    factors, failed = factorize(matrices)
    assert failed.tolist() == [False, False, True]
    assert factors[0].equal(torch.linalg.cholesky(matrices[0]))
    inverses = rough_inverse(torch.cat([matrices, 0 * matrices[:1]]))
    torch.testing.assert_close(inverses[0], matrices[0].inverse())
    assert (torch.linalg.eigvalsh(inverses) > 0).all()


@pytest.mark.parametrize("kind", [Newton, LBFGS])
def test_a_stalled_solver_is_not_called_converged(kind):
    optimiser, one = kind([torch.ones(1, 1, dtype=torch.float64)], 1e-8), torch.ones(1, 1, dtype=torch.float64)

    def closure():  # the gradient promises a gain of 5e-5, which no step brings
        value = 1e3 * (optimiser.x[0] != 1) * one[0]
        return Evaluation(value, 0.01 * one, one[0] < 0, lambda *_: one[None].clone(), lambda *_: torch.clone)

    for _ in range(100):
        optimiser.step(closure)
    assert optimiser.done
    assert not optimiser.converged.any()


def test_many_small_matrices_get_the_inverses_that_a_few_get():
    roots = torch.randn(3, 500, 4, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrices = roots @ roots.mT
    matrices[0, 0], matrices[2, 7, 1, 1] = 0, -1
    torch.testing.assert_close(rough_inverse(matrices), torch.stack([rough_inverse(part) for part in matrices]))


@pytest.mark.parametrize("seed", range(5))
def test_a_bounded_step_is_that_of_nonnegative_least_squares(seed):
    generator = torch.Generator().manual_seed(seed)
    roots = torch.randn(3, 30, 12, generator=generator).double().cumsum(2)  # columns that are much alike
    goals, x = torch.randn(3, 30, generator=generator).double(), torch.rand(3, 12, generator=generator).double()
    gradient = (roots.mT @ (roots @ x[..., None] - goals[..., None]))[..., 0]
    found = x + bounded_step(roots.mT @ roots, gradient, -x)
    expected = [nnls(root.numpy(), goal.numpy())[0].tolist() for root, goal in zip(roots, goals, strict=True)]
    torch.testing.assert_close(found, torch.tensor(expected, dtype=torch.float64), atol=1e-3, rtol=0)
