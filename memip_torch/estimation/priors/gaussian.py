"""Fixed Gaussian priors: the ridge, and kernels around a common shape."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.priors.base import Prior, self_edges
from memip_torch.model.basis import decayed
from memip_torch.model.coordinates import Coordinates, Frame, join
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.plain import Plain
from memip_torch.model.quadrature import log_grid
from memip_torch.optim.cholesky import factorize

_UNCROWDED = 4  # types. With more, each function is seen at fewer events, and a weak ridge lets a relaxed fit run away.
_WINDOWS_PER_PEAK = 10  # a short peak of a baseline that fewer windows show is penalised by its height too
_SLACK = 0.03  # by which a kernel may leave the common shape, as a share of that shape's norm


@dataclass(frozen=True, eq=False)
class Family(Plain):
    """Rows of one feature that scatter alike. The penalty is half the square of `whitening @ (x - mean)`, scaled."""

    feature: int  # its place in the coordinates
    precision: Tensor  # [d, rows]: one over each row's spread; zero for a row that is no member
    whitening: Tensor  # [W, W]
    mean: Tensor | None = None  # [d, rows, W]


@dataclass(frozen=True, eq=False)
class GaussianPrior(Prior):
    families: tuple[Family, ...]

    def evaluate(self, coordinates: Coordinates, x: Tensor) -> tuple[Tensor, Tensor]:
        value = torch.zeros_like(x[:, 0])
        gradient = torch.zeros_like(x)
        parts, pulls = coordinates.split(x), coordinates.split(gradient)
        for family in self.families:
            deviation = parts[family.feature] if family.mean is None else parts[family.feature] - family.mean
            pull = (deviation @ (family.whitening.T @ family.whitening)).mul_(family.precision[..., None] ** 2)
            value += vecdot(deviation.flatten(1), pull.flatten(1)) / 2
            pulls[family.feature] += pull
        return value, gradient

    def blocks(self, coordinates: Coordinates, x: Tensor, active: Tensor) -> list[Tensor]:
        blocks = [x.new_zeros(())] * len(coordinates.frames)
        for family in self.families:
            own = family.precision[active][..., None, None] ** 2 * (family.whitening.T @ family.whitening)
            blocks[family.feature] = blocks[family.feature] + own
        return blocks

    def restricted_to(self, coordinates: Coordinates, free: Tensor) -> GaussianPrior:
        """Without the rows in which no coordinate is `free`, `[d, P]`."""
        rows = [part.any(-1) for part in coordinates.split(free)]
        return GaussianPrior(tuple(replace(f, precision=f.precision * rows[f.feature]) for f in self.families))

    def in_coordinates(self, new: Coordinates, old: Coordinates) -> GaussianPrior:
        """The same ridge, which was made for the `old` coordinates."""
        families = []
        for family in self.families:
            there, here = (coordinates.frames[family.feature] for coordinates in (old, new))
            change = there.matrices(family.whitening)[1] @ here.matrices(family.whitening)[0]
            families.append(replace(family, whitening=family.whitening @ change))
        return GaussianPrior(tuple(families))

    def variances(self, coordinates: Coordinates, like: Tensor) -> Tensor:
        """`[d, P]`: each coordinate's variance given the others; infinite where there is no penalty."""
        blocks = self.blocks(coordinates, like, torch.ones_like(like[:, 0], dtype=torch.bool))
        return 1 / join([block.diagonal(dim1=-2, dim2=-1) for block in blocks])


@dataclass(frozen=True, eq=False)
class RidgeUnits:
    """What makes a ridge fair to all types, and free of the time unit."""

    rates: Tensor  # [d]: mean rates
    changes: Tensor  # [d]: the change of z that doubles each; under the clip, the mean rates
    repeated: float  # the share of events that follow one of their type: the most that self-kernels can explain
    sequences: int
    horizon: float


def ridge(coordinates: Coordinates, units: RidgeUnits, penalty: float) -> GaussianPrior:
    """`penalty / 2` times the squared norms of the functions, in orthonormal coordinates, each in its natural unit.

    - A baseline's constant is free. Its variation is measured in its mean rate, and its penalty stops growing at 1.
      A cycle's harmonics share that unit among them, and the higher ones get less.
    - A kernel's unit is `sqrt(rate of target / rate of source) / d`. That shrinks all edges alike however unequal the
      rates, since the information on an edge goes as the rate of its source over that of its target.
    - Above four types both units are `sqrt(d / 4)` times smaller still.
    - A type's kernel on itself is often the largest, and its unit is at least `repeated / sqrt(d)`.
    - Any other weight's unit is what would typically double the intensity, over `d` if it is about one type.
    """
    rates, types = units.rates, coordinates.num_types
    root = penalty**0.5
    crowding = max(types / _UNCROWDED, 1) ** 0.5
    families = []
    for place, frame in enumerate(coordinates.frames):
        feature, (rows, width) = frame.feature, frame.shape
        whitening = torch.diag(rates.new_ones(width))
        precision = (min(root, 1) * crowding / units.changes)[:, None]
        if isinstance(feature, Baseline):
            whitening = _baseline_whitening(frame, feature, units)
        elif isinstance(feature, Cycle):
            whitening *= 2 * (feature.groups(rates)[1][0] + 1).double().sqrt()
        elif isinstance(feature, Excitation):
            sources = feature.sources(rates)
            unit = 1 / (types * crowding)
            precision = root / unit * (rates[sources] / rates[:, None]).sqrt()
            is_own = sources == torch.arange(types, device=rates.device)[:, None]
            precision = precision.masked_fill(is_own, root / max(unit, units.repeated / types**0.5))
            precision = precision * (rates / units.changes)[:, None]
        else:
            sizes = feature.typical_sizes(rates).expand(rows, width)
            whitening *= sizes[0] / sizes[0, 0]
            precision = root * (1 if feature.sources(rates) is None else types) * sizes[:, 0] / units.changes[:, None]
        families.append(Family(place, precision.expand(types, rows), whitening))
    return GaussianPrior(tuple(families))


def _baseline_whitening(frame: Frame, baseline: Baseline, units: RidgeUnits) -> Tensor:
    """A short peak hardly shows in a mean square, so its size in log time counts too."""
    fastest = baseline.rates.max() + 1 / units.horizon
    times, widths = log_grid(fastest, fastest.new_tensor(units.horizon))
    values = (decayed(baseline.rates, times[:, None]) @ frame.matrices(times)[0])[:, 1:]
    heights, peaks = torch.linalg.eigh(
        (values.T * widths / (times + 1 / fastest)) @ values / (_WINDOWS_PER_PEAK * units.sequences)
    )
    return torch.block_diag(times.new_zeros(1, 1), (peaks * heights.clamp_min(1).sqrt()) @ peaks.T)


def around_common_shape(start: GaussianPrior, kernels: Tensor, spread: float) -> GaussianPrior:
    """From a ridge and positive `kernels`, `[d, d, K]`: kernels that are their mean shape times a Gaussian amplitude.

    An edge's expected amplitude is its target's mean times its source's. `spread` is the share by which it varies.
    """
    types = len(kernels)
    kernels = kernels.clone()
    place = start.families[-1].feature
    own = self_edges(kernels).mean(0)
    self_edges(kernels).zero_()
    shape = kernels.sum((0, 1)) / (types * (types - 1))
    sizes = (kernels @ shape).clamp_min(0) / (shape @ shape).clamp_min(1e-300)
    amplitudes = (sizes.sum(1, keepdim=True) * sizes.sum(0) / (types - 1) ** 2).clamp_min(1e-3).fill_diagonal_(0)

    def family(mean: Tensor, amplitudes: Tensor) -> Family:
        slack = (_SLACK * mean.norm()).clamp_min(1e-9) ** 2 * torch.diag(torch.ones_like(mean))
        whitening = torch.linalg.inv(factorize(spread**2 * torch.outer(mean, mean) + slack)[0])
        return Family(place, torch.where(amplitudes > 0, 1 / amplitudes, 0), whitening, amplitudes[..., None] * mean)

    return GaussianPrior(
        (*start.families[:-1], family(own, torch.diag(own.new_ones(types))), family(shape, amplitudes))
    )
