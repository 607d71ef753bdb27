"""A fit's likelihood without its prior, on which intervals and tests rest."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.objective.design import Design, Protocols
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.priors.gaussian import ridge
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.scales import MEMORIES_PER_TYPE
from memip_torch.events import Events
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.memory import free_memory

_WIDENED_ORDER = 4  # beyond it a basis bends enough at short lags as it is
_WIDENING = 2.0
_LARGEST_SIZE = 2000  # coordinates of one target
_MEMORY = 2e9  # bytes of statistics that are kept; the rest is streamed
_TILT = 1e-3  # of the clip, as a share of the mean rate


def unpenalised(result: FitResult, max_work: float) -> tuple[Objective, Tensor]:
    """The objective, with rising rates, and the fitted model's point in it, `[d, P]`.

    Rates that the fit chose are uncertain too, and a low order leaves out what validation could not prove. So such a
    basis gets a slower exponential, and a small one a faster too, at weight zero, if `max_work` allows.
    """
    model, events = result.model, result.events
    basis, link, baselines, kernels = model._parts()
    baselines, kernels = baselines.detach().T, kernels.detach().permute(2, 0, 1)
    # A layer pads its functions with zero weights, and masked edges are zero too.
    in_baseline, in_kernel = baselines.any(0), kernels.any(0).any(0)
    in_baseline[basis.baseline_rates.argmin()], in_baseline[model.order :] = True, True
    in_kernel[max(result.chosen["order"], 1) :] = False  # any exponential that closes the kernels on a coarse clock
    in_kernel[0] |= ~in_kernel.any()
    rates, order = basis.rates.detach()[in_kernel].sort()
    baselines, kernels = baselines[:, in_baseline], kernels[..., in_kernel][..., order]
    searched = len({tuple(trial.settings["rates"]) for trial in result.trials} - {()}) > 1
    size = baselines.shape[1] + model.num_types * (len(rates) + 2)
    if searched and affordable(len(events), model.num_types, size, max_work):
        slower, faster = int(not is_too_slow(rates[0] / _WIDENING, events)), int(len(rates) <= _WIDENED_ORDER)
        rates = torch.cat([rates[:slower] / _WIDENING, rates, rates[-1:][:faster] * _WIDENING])
        kernels = torch.nn.functional.pad(kernels, (slower, faster))

    basis = replace(basis, rates=rates, baseline_rates=basis.baseline_rates[in_baseline[: model.order]])
    horizon = float((events.end - (events.start if model.origin is None else model.origin)).max())
    coordinates = Coordinates.of(basis, model.num_types, horizon)
    protocols = Protocols(skip_first=result.skip_first, repeats=model.repeats, tick=result.chosen.get("tick"))
    design = Design(events, coordinates, protocols, min(free_memory(events.device) / 4, _MEMORY))
    free = (design.counts > 0)[:, None].repeat(1, coordinates.size)
    coordinates.split(free)[1].logical_and_(kernels.any(-1, keepdim=True))
    soft, mean = model.link == "softplus", mean_rates(design)

    # A very wide ridge stays, for what the events rule out altogether: there the likelihood has no maximum.
    wide = ridge(coordinates, mean, 1.0, events.num_sequences, 1.0)
    levels = replace(wide.baselines, precision=0.1 / mean)
    own = replace(wide.own, precision=torch.full_like(mean, 0.1))
    cross = replace(wide.cross, precision=0.1 * (mean / mean[:, None]).clamp_max(1).sqrt().fill_diagonal_(0))
    kind, level = ("softplus", link.scale) if soft else (result.chosen["objective"], _TILT * mean)
    if result.chosen["prior"] == "gamma":
        kind = "relaxed"  # with positive weights the two are the same
    objective = Objective(design, kind, level, replace(wide, baselines=levels, own=own, cross=cross), free)
    return objective, coordinates.point(baselines, kernels)


def feasible_near(objective: Objective, x: Tensor, targets: Tensor) -> Tensor:
    """A copy of `x`, in which the `targets`, `[d]` bool, have moved towards a Poisson process as far as they must."""
    coordinates, x, poisson = objective.design.coordinates, x.clone(), torch.zeros_like(x)
    constant = coordinates.from_baseline[:, coordinates.basis.baseline_rates.argmin()]
    coordinates.split(poisson)[0].copy_(mean_rates(objective.design)[:, None] * constant)
    for share in 0.1, 0.5, 1:
        if not (outside := targets & ~objective.is_feasible(x, targets)).any():
            break
        x[outside] = x.lerp(poisson, share)[outside]
    return x


def affordable(events: int, types: int, size: int, max_work: float) -> bool:
    """Whether the Hessians of `size` coordinates for each target can be summed and inverted."""
    return size <= _LARGEST_SIZE and (events + types * size) * size**2 <= max_work


def is_too_slow(rate: Tensor, events: Events) -> bool:
    """Whether sums with this decay are little more than trends, which correlate by chance as random walks do."""
    return bool(rate * (events.end - events.start).sum() < MEMORIES_PER_TYPE * events.num_types)


def mean_rates(design: Design) -> Tensor:
    """`[d]`: events per unit of time in which the type could occur."""
    return design.counts.clamp_min(0.5) / design.durations.maximum(1e-6 * design.durations.max())
