"""The model on which intervals and tests rest: a fit's likelihood, with no prior on its kernels.

A fit's prior shrinks absent edges to nothing and real ones towards it, so its own curvature would be sure of both.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.objective.design import Design, Protocols
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.priors.relevance import Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.rivals.ties import tie_dispersion
from memip_torch.estimation.selection.first_prior import first_prior
from memip_torch.estimation.selection.softness import SHARPEST
from memip_torch.estimation.selection.wide import rival_features
from memip_torch.estimation.starts import carried_over
from memip_torch.model.coordinates import Frame
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.marks import Marks
from memip_torch.model.links.clip import TiltedClip
from memip_torch.model.links.softplus import Softplus
from memip_torch.model.memory import free_memory

_MEMORY = 2e9  # bytes of statistics that are kept; the rest is streamed
TILT = 1e-3  # of the clip, as a share of the mean rate
# A very wide Gaussian stays on every weight, for what the events rule out altogether: there the likelihood has no
# maximum. This is its spread, in what would double the intensity.
_WIDE = 10.0
_REVIVAL = 0.01  # of its first variance: the least that a nuisance starts with, so that the data can bring it back


class _ClosedForm(Objective):
    """The first use of `torch.func.hessian` in a process takes longer than all the tests of a small fit."""

    def second_derivatives(self, z: Tensor, targets: Tensor) -> Tensor:
        link = self.link[targets]
        if self.link.floor.any():  # it needs no torch.func there
            return super().second_derivatives(z, targets)
        return (link.log_slope(z).square() - link.curvature(z) / link.curve(z)).nan_to_num(0).clamp_min(0)


@dataclass(frozen=True, eq=False)
class Unpenalised:
    """Each target has `m` edges, one for each row of its kernels, and an edge has `W` coordinates.

    The first `K` of them are the kernel's, from slow to quick. Then come those of its marks, and of its delays.
    """

    objective: Objective  # its prior is a `Relevance`, in which only the nuisance features have groups
    x: Tensor  # [d, P]: the fit

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def prior(self) -> Relevance:
        assert isinstance(self.objective.prior, Relevance)
        return self.objective.prior

    @property
    def kernels(self) -> Frame:
        return self.design.coordinates.frames[-1]

    @cached_property
    def places(self) -> Tensor:
        """`[m, W]`: where each edge's coordinates are among the `P`."""
        coordinates = self.design.coordinates
        parts = coordinates.split(torch.arange(coordinates.size, device=self.x.device))
        return torch.cat([x for f, x in zip(coordinates.features, parts, strict=True) if f.is_influence][::-1], 1)

    @cached_property
    def others(self) -> Tensor:
        """`[F]`: the places of all the other coordinates."""
        return torch.ones_like(self.x[0]).index_fill_(0, self.places.flatten(), 0).nonzero()[:, 0]

    @cached_property
    def rates(self) -> Tensor:
        """`[W]`: the quickest exponential in each coordinate. Those that float64 can't resolve have none.

        A delay is sharper than any drift, so its rate counts as infinite.
        """
        description = self.design.description
        own = description.rates[self.kernels.matrices(self.x)[0].any(1)]
        own = own if (marks := description.find(Marks)) is None else torch.cat([own, marks.rates])
        return pad(own, (0, self.num_delays), value=math.inf)

    @property
    def num_delays(self) -> int:
        """The coordinates of an edge that belong to its delays."""
        return 0 if (delays := self.design.description.find(Delays)) is None else delays.shape[1]

    def areas_from(self, slowest: Tensor) -> Tensor:
        """`[d, W]`: what each coordinate adds to the integral of the exponentials with rates from `slowest`, `[d]`.

        Marks add nothing on average, and a delay adds its weight.
        """
        rates = self.design.description.rates
        own = ((rates >= slowest[:, None]) / rates) @ self.kernels.matrices(self.x)[0]
        own = pad(own, (0, len(self.rates) - own.shape[1] - self.num_delays))
        return pad(own, (0, self.num_delays), value=1.0)

    @cached_property
    def sources(self) -> Tensor:
        """`[d, m]`."""
        sources = self.kernels.feature.sources(self.x)
        assert sources is not None
        return sources.expand(len(self.x), -1)

    @cached_property
    def dispersion(self) -> Tensor:
        """`[d]`: the factor on the variances, for tied events."""
        return tie_dispersion(self.design, self.objective.link, self.x)

    def by_source(self, values: Tensor, blank: float) -> Tensor:
        """`[d, source]` from `[d, m]`, with `blank` for the edges that screening left out."""
        return values.new_full((len(values), len(values)), blank).scatter_(1, self.sources, values)


def problem_of(result: FitResult) -> Problem:
    events, settings = result.events, result._settings
    layout = settings.layout if events.marks is None else "dense"
    protocols = Protocols(result.skip_first, layout, tick=result.chosen.get("tick"), seed=settings.seed)
    budget = settings.memory_budget or min(free_memory(events.device) / 4, _MEMORY)
    description = result._solution.candidate.description
    return Problem(events, None, events, settings, protocols, budget, description.recording, description.rhythm)


def described(
    solution: Solution, problem: Problem, rates: Sequence[float], all_rivals: bool, smooth: bool
) -> Description:
    """The fit's description with kernels at these rising `rates`.

    With `all_rivals` it has those too that the fit weighed and dropped. Evidence that falls short of proving a drift
    does not rule one out, and kernels without a prior would take it for influence. A `smooth` one has a
    sharp softplus in place of the clip.
    """
    candidate = solution.candidate
    listed = problem.tensor(rates)
    description, baseline = candidate.description, candidate.description.baseline
    if candidate.depth is not None and problem.settings.baseline_rates is None:
        baseline = replace(baseline, rates=baseline.rates[: max(candidate.depth, 1)])
    features: list[Feature] = [baseline, *(f for f in description.features[1:] if not f.is_influence)]
    if all_rivals:
        names = {feature.name for feature in features}
        features += [f for f in rival_features(problem) if f.name not in names]
    if (delays := description.find(Delays)) is not None:
        features.append(delays)
    if (marks := description.find(Marks)) is not None:
        features.append(marks.with_rates(listed))
    kernels = description.find(Excitation)
    features.append(Excitation(listed, problem.train.num_types) if kernels is None else replace(kernels, rates=listed))
    link = description.link
    if link.is_linear and smooth:
        # Without their prior, kernels reach the clip. Its stand-in from the fit has no barrier there, and is quick.
        link = Softplus(SHARPEST * problem.typical_rates, 0 * link.floor)
    return replace(description, features=tuple(features), link=link)


def unpenalised(solution: Solution, problem: Problem, description: Description) -> Unpenalised:
    """The likelihood under the `description`, and the point in it that is nearest to the fit."""
    fitted, link = solution.candidate, description.link
    # With the positive weights of a Gamma prior, the relaxed integral is the exact one.
    relaxed = link.is_linear and (fitted.relaxed or fitted.pooling is not None)
    candidate = Candidate(description, relaxed=relaxed, on_nodes=not link.is_linear and solution.learning is not None)
    design = problem.design(candidate)
    old = problem.coordinates(fitted)
    x = carried_over(solution.x, old, design.coordinates, problem.horizon)
    integral = problem.integral(candidate, design)
    if isinstance(integral.link, TiltedClip):
        integral = replace(integral, link=replace(integral.link, tilt=TILT * design.mean_rates))

    prior = _wide_prior(problem, candidate)
    free = problem.free(candidate)
    if isinstance(fitted.prior, Relevance):
        learned = dict(zip(old.features, fitted.prior.split(fitted.prior.variances), strict=True))
        for feature, part in zip(description.features, design.coordinates.split(prior.variances), strict=True):
            if _is_nuisance(feature):
                part.copy_((_REVIVAL * part).maximum(learned.get(feature, 0 * part)))
    variances = prior.variances.maximum(x.square() * (prior.groups[0] == 0))  # wide enough for the fit
    prior = replace(prior, variances=variances)
    return Unpenalised(_ClosedForm(integral, prior, free), x)


def _is_nuisance(feature: Feature) -> bool:
    """Whether it has many weights that no one asks about, which keep a prior."""
    return not (feature.is_influence or isinstance(feature, Baseline | Cycle | Covariates))


def _wide_prior(problem: Problem, candidate: Candidate) -> Relevance:
    design = problem.design(candidate)
    prior = first_prior(problem, replace(candidate, prior_name="learned"))
    coordinates, rates, link = design.coordinates, design.mean_rates, candidate.description.link
    changes = link.unit(rates)[:, None, None]
    parts = coordinates.features, coordinates.split(prior.variances), coordinates.split(prior.groups)
    for feature, variances, groups in zip(*parts, strict=True):
        if _is_nuisance(feature):
            continue
        groups.zero_()
        spreads = _WIDE * changes
        if feature.is_influence:  # a kernel's coordinates are about its integral, which is large from a rare source
            rarity = (rates[:, None] / rates[feature.sources(rates)]).clamp_min(1).sqrt()
            spreads = spreads * (rarity / rates[:, None])[..., None]
            spreads = spreads * feature.rates if isinstance(feature, Marks) else spreads
        elif isinstance(feature, Baseline) and not link.is_additive:  # a log rate has no natural zero
            spreads = _WIDE**2 * spreads
        variances.copy_(spreads.square().expand_as(variances))
    return replace(prior, first=prior.variances.clone())
