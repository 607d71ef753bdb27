"""Solve for one candidate. A generator yields each convex problem to whoever drives the optimiser."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from memip_torch.errors import TooLargeError
from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.objective.curvature import Duals, is_worth_sampling, sample_curvature
from memip_torch.estimation.objective.float32 import may_round, survives_rounding
from memip_torch.estimation.objective.information import NodeCurvature, fisher_information
from memip_torch.estimation.objective.integrals import ExactIntegral
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.priors.relevance import Relevance
from memip_torch.estimation.problem import FINAL_TILT, Problem
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.starts import carried_over, feasible_start, multiplicative_start, poisson_start
from memip_torch.model.links.clip import TiltedClip
from memip_torch.model.memory import FEWER_TYPES
from memip_torch.optim.base import Evaluation
from memip_torch.optim.lbfgs import LBFGS, hessian_cost
from memip_torch.optim.newton import Newton

_TILTS = (1e-2, 1e-4, FINAL_TILT)  # of the clip, as shares of the mean rate: each solution starts the next
_LEARNED_TOLERANCE = 1e-3  # nats for each target, under a learned prior: a twentieth of a standard error
_ROUGH_STEPS = 15  # of Newton; L-BFGS gets three times as many
_FEW_EVENTS = 30_000  # up to which a pass over them costs less than the calls around it
_SAMPLED_STEPS = 12  # that a sampled Hessian is given
_ROUNDED_STEPS = 8  # that whole Hessians of float32 statistics are given after that
_FIRST_KNEE, _KNEES = 0.3, 20  # as a share of the mean rate; and how often it may be lowered tenfold
# Coordinates of a target up to which whole Hessians beat their blocks, and the bytes that they may take.
_NEWTON_SIZE, _NEWTON_BYTES, _FORCED_NEWTON_BYTES = {"dense": 600, "sparse": 150}, 5e8, 1.5e9


@dataclass(frozen=True)
class Method:
    newton: bool
    whole_hessians: bool  # whether they are formed: for Newton, or to precondition L-BFGS
    reason: str | None = None  # why Newton is not used, where a user should be told


@dataclass(frozen=True, eq=False)
class Task:
    """A convex problem for the optimiser, which answers with `Reached`."""

    objective: Objective
    x: Tensor  # [d, P], feasible
    tolerance: float
    max_steps: int
    candidate: Candidate
    method: Method
    unsolved: Tensor | None = None  # [d] bool: the targets that are not at their optimum already; by default all
    known: Evaluation | None = None  # at x

    def begin(self, optimizer: LBFGS) -> None:
        """Set the optimiser to this problem."""
        optimizer.restart(self.x.clone(), self.tolerance, self.unsolved)
        optimizer.current = self.known
        optimizer.whole_hessians = self.method.whole_hessians
        if isinstance(optimizer, Newton):
            optimizer.bounded = self.objective.bounded
            if not self.method.newton:
                optimizer.hand_over(self.method.reason)


class Progress(NamedTuple):
    """A pause in work that needs no optimiser, so that the caller can show progress, save, or stop."""

    solution: Solution
    log_likelihood: float  # per training event


class Reached(NamedTuple):
    x: Tensor  # [d, P]
    converged: Tensor  # [d] bool
    evaluation: Evaluation


Result = TypeVar("Result")
Steps = Generator[Task | Progress, Any, Result]


def finished(steps: Steps[Result], like: Tensor) -> Result:
    """Drive the `steps` to their end, for work that shows no progress and needs no checkpoint."""
    optimizer = Newton([like.new_zeros(1, 1)])
    reached = None
    while True:
        try:
            task = steps.send(reached)
        except StopIteration as end:
            return end.value
        reached = None
        if isinstance(task, Task):
            task.begin(optimizer)
            while reached is None or not (optimizer.done or optimizer.steps >= task.max_steps):
                optimizer.step(lambda: task.objective(optimizer.x, optimizer.active))  # noqa: B023
                assert optimizer.current is not None
                reached = Reached(optimizer.x, optimizer.converged, optimizer.current)


def solve(
    problem: Problem, candidate: Candidate, near: Solution | None, rough: bool = False, alone: bool = False
) -> Steps[Solution]:
    """Minimise the candidate's objective, starting `near` an earlier solution. A `rough` one is for a comparison.

    `alone` says that the fit selects nothing, so that no other code reads these statistics. They may then be stored
    in float32, and a large problem may take a better start than a Poisson process.
    """
    if near is not None and near.candidate.description.link.is_additive != candidate.description.link.is_additive:
        near = None  # its z means something else
    wanted = None if near is None else point_near(problem, candidate, near)
    objective = problem.objective(candidate)
    settings = problem.settings
    design = objective.design
    method = choose_method(problem, candidate, objective)
    everyone = torch.ones_like(objective.free[:, 0])
    tolerance, steps = _stops(problem, objective, method, rough)
    samples = method.newton and objective.is_relaxed and not objective.whole_hessian and is_worth_sampling(design)
    design.store_as(torch.float32 if alone and samples and may_round(design, tolerance) else torch.float64)

    x = poisson = poisson_start(design, objective.link)
    if near is not None and wanted is not None:
        x = torch.where(objective.free & ~near.unbounded[:, None], wanted, poisson)
    elif settings.initial == "multiplicative" and objective.link.is_additive:
        x = multiplicative_start(design, objective.free)
    elif alone and not rough and starts_from_an_update(problem, candidate):
        x = multiplicative_start(design, objective.free, steps=1)
    if candidate.on_nodes:
        reached = yield from solve_on_nodes(objective, candidate, x, tolerance, settings)
        return Solution(candidate, reached.x, reached.converged, reached.evaluation.unbounded)
    feasible = x is poisson and bool((design.description.baseline.rates == 0).any())

    def run(
        objective: Objective, tolerance: float, steps: int = steps, unsolved: Tensor | None = None
    ) -> Steps[Solution]:
        nonlocal x, feasible
        known = None
        if method.newton and objective.is_relaxed:
            objective = replace(objective, duals=Duals())
        if not feasible:  # it nearly always is, and then the evaluation that shows it is the solver's first
            known = objective(x, everyone)
            if not (finite := known.value.isfinite()).all():
                x = feasible_start(objective, x, ~finite)
                known = None
        reached = yield Task(objective, x, tolerance, steps, candidate, method, unsolved, known)
        x = reached.x
        feasible = objective.knee is None
        return Solution(candidate, x, reached.converged, reached.evaluation.unbounded)

    if isinstance(link := objective.link, TiltedClip):
        # A tilt moves the optimum by less than the tilt times the events' number, so a rough solve needs no small one.
        tilted = [ExactIntegral(design, replace(link, tilt=tilt * problem.mean_rates)) for tilt in _TILTS[: 3 - rough]]
        for integral in tilted[:-1]:
            yield from run(replace(objective, integral=integral), max(tolerance, 1e-2))
        objective = replace(objective, integral=tilted[-1])
    if samples:
        # A sample of the curvature nearly always does as well as all of it. Where it does not, all of it takes over.
        sampled = replace(objective, sample=sample_curvature(design))
        solution = yield from run(sampled, tolerance, min(steps, _SAMPLED_STEPS))
        if design.dtype != torch.float64 and not _has_ended(solution):
            solution = yield from run(objective, tolerance, min(steps, _ROUNDED_STEPS), ~solution.converged)
        if _has_ended(solution) and survives_rounding(design, x, tolerance):
            return solution
        feasible = design.dtype == torch.float64  # a z that was positive in float32 need not stay so
        design.store_as(torch.float64)
    if method.whole_hessians or not link.is_linear or link.floor.any() or candidate.pooling is not None:
        return (yield from run(objective, tolerance))

    # L-BFGS jams against the logarithm's barrier, so that is replaced below a knee, which then moves out of the way.
    knee = _FIRST_KNEE * problem.mean_rates
    tight, below = rough, everyone
    for _ in range(_KNEES):
        gap = tolerance if tight else max(tolerance, 0.3)
        solution = yield from run(replace(objective, knee=knee), gap, steps, below if below.any() else None)
        below = objective.extreme_z(x) < knee
        if rough or solution.unbounded.any() or not solution.converged.all() or (tight and not below.any()):
            break
        knee = torch.where(below, knee / 10, knee)
        tight = tight or not below.any()
    return solution if rough else replace(solution, converged=solution.converged & ~below)


def solve_on_nodes(
    objective: Objective,
    candidate: Candidate,
    x: Tensor,
    tolerance: float,
    settings: Settings,
    information: Tensor | None = None,
    unsolved: Tensor | None = None,
) -> Steps[Reached]:
    """By L-BFGS, preconditioned with Fisher's `information`, which may be known at `x` and costs less than a Hessian.

    Newton takes over the targets that are not solved in the time that two Hessians would take.
    """
    design, link, steps = objective.design, objective.link, settings.max_steps

    def information_at(point: Tensor, active: Tensor) -> Tensor:
        if information is not None and point.equal(x):
            return information[active]
        return fisher_information(design, link, point, active)

    if settings.solver == "newton" or candidate.nonnegative:
        return (yield Task(objective, x, tolerance, steps, candidate, Method(True, True), unsolved))
    first = min(steps, 2 * hessian_cost(x.shape[1])) if settings.solver == "auto" else steps
    preconditioned = replace(objective, information=information_at)
    reached: Reached = yield Task(preconditioned, x, tolerance, first, candidate, Method(False, True), unsolved)
    if reached.converged.all() or first == steps:
        return reached
    curvature = NodeCurvature(design, link, reached.x - x)
    objective = replace(objective, information=curvature, foresee=curvature.foresee)
    return (yield Task(objective, reached.x, tolerance, steps, candidate, Method(True, True), ~reached.converged))


def starts_from_an_update(problem: Problem, candidate: Candidate) -> bool:
    """Whether to start from one multiplicative update, which costs one pass over the events.

    From a Poisson process Newton can only double an intensity at each step. The optimum of a sample costs more than
    a pass, and often gives some event outside the sample a negative intensity.
    """
    if not candidate.relaxed or len(problem.train) <= _FEW_EVENTS:
        return False
    return choose_method(problem, candidate, problem.objective(candidate)).newton


def point_near(problem: Problem, candidate: Candidate, near: Solution) -> Tensor:
    """The solution in the candidate's coordinates, and within its bounds."""
    old = problem.coordinates(near.candidate)
    x = carried_over(near.x, old, problem.design(candidate).coordinates, problem.horizon)
    return x if (bounded := problem.bounded(candidate)) is None else x.masked_fill(bounded & (x < 0), 0)


def choose_method(problem: Problem, candidate: Candidate, objective: Objective) -> Method:
    solver, size, curved = problem.settings.solver, objective.design.coordinates.size, not objective.is_relaxed
    memory = 8 * problem.train.num_types * size**2
    fits = size <= _NEWTON_SIZE[problem.layout] and memory < min(_NEWTON_BYTES, problem.budget)
    small = fits or isinstance(objective.prior, Relevance)  # which was learned with whole Hessians
    if candidate.nonnegative:  # only Newton knows of bounds
        if memory > _FORCED_NEWTON_BYTES:
            raise TooLargeError(
                f"With nonnegative=True the Hessians of this model would take {memory / 1e9:,.1f} GB. Leave out the "
                f"penalty and the rates, for a prior that needs none. Or: {FEWER_TYPES}"
            )
        return Method(True, True)
    if solver == "lbfgs":
        # A comparison has few steps for each trial, and would else choose what is easy to solve.
        return Method(False, small and (curved or not problem.settings.is_plain))
    if solver == "newton":
        fits = memory < _FORCED_NEWTON_BYTES
        return Method(fits, fits, None if fits else f"the Hessians would take {memory / 1e9:,.1f} GB")
    # A curved integral's Hessian costs several evaluations, so it pays to keep it for several steps.
    return Method(not curved, True) if small else Method(False, False, "there are too many parameters for a Hessian")


def _has_ended(solution: Solution) -> bool:
    return bool(solution.converged.all() or solution.unbounded.any())


def _stops(problem: Problem, objective: Objective, method: Method, rough: bool) -> tuple[float, int]:
    """The tolerance, and the most steps."""
    settings = problem.settings
    if not rough and isinstance(objective.prior, Relevance):
        return settings.tolerance or _LEARNED_TOLERANCE, settings.max_steps
    if not rough:
        return settings.tolerance or _default_tolerance(problem, objective, method), settings.max_steps
    # A gap that is small beside the noise in a validation score.
    tolerance = min(max(5e-5 * len(problem.train) / problem.train.num_types, 0.02), 0.3)
    return tolerance, min(_ROUGH_STEPS * (1 if method.newton else 3), settings.max_steps)


def _default_tolerance(problem: Problem, objective: Objective, method: Method) -> float:
    """Newton knows its gap well. With only blocks of the Hessian the gap is a guess, maybe 30 times short."""
    size = len(problem.train)
    per_event = (1e-8 if method.newton else 1e-9) if objective.is_relaxed else 3e-8
    relative = min(per_event * size / problem.train.num_types, 1e-3) if size > _FEW_EVENTS else 0
    return max(relative, 1e-8 if method.whole_hessians and not isinstance(objective.link, TiltedClip) else 1e-5)
