"""Orthonormal coordinates for the solvers. The exponentials themselves are as ill-conditioned as a Hilbert matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.basis import Basis, decayed
from memip_torch.model.quadrature import gauss_legendre

# A function is dropped if it would take coefficients this large, which would leave X too few of float64's digits.
_LARGEST_CANCELLATION = 1e9
_UNSEEN = 100.0  # how much more a kernel's norm, and so any prior, weighs the lags that no window holds


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A target's `P = F' + d K'` coordinates: `F'` for its baseline, then `K'` for each source.

    They are nested: the first `k` coordinates of a kernel span its first `k` exponentials. The kernels' norm is the
    integral of `g(s)^2 (s + 1 / fastest rate)`, which has no unit and values fast and slow kernels of equal integral
    alike; lags beyond the window weigh more. The baselines' is their mean square over the longest window.
    """

    basis: Basis
    num_types: int
    horizon: float  # the longest time from a baseline's origin to the end of its window
    to_baseline: Tensor  # [F, F']: the weights of the basis functions that make up each coordinate
    to_kernel: Tensor  # [K, K']
    from_baseline: Tensor  # [F', F]: the coordinates of each basis function
    from_kernel: Tensor  # [K', K]

    @classmethod
    def of(cls, basis: Basis, num_types: int, horizon: float) -> Coordinates:
        fastest = basis.rates.max()
        lags, weights = _log_grid(fastest, 30 / basis.rates.min())
        weights = weights * _kernel_metric(basis, horizon, lags)
        kernel = _orthonormal(decayed(basis.rates, lags[:, None]) * weights.sqrt()[:, None])
        times, weights = _log_grid(basis.baseline_rates.max() + 1 / horizon, fastest.new_tensor(horizon))
        baseline = _orthonormal(decayed(basis.baseline_rates, times[:, None]) * (weights / horizon).sqrt()[:, None])
        cycle = torch.diag(fastest.new_full((2 * len(basis.frequencies),), math.sqrt(2)))
        to_baseline, from_baseline = torch.block_diag(baseline[0], cycle), torch.block_diag(baseline[1], cycle / 2)
        return cls(basis, num_types, horizon, to_baseline, kernel[0], from_baseline, kernel[1])

    @property
    def baseline_size(self) -> int:
        return self.to_baseline.shape[1]

    @property
    def order(self) -> int:
        return self.to_kernel.shape[1]

    @property
    def size(self) -> int:
        return self.baseline_size + self.num_types * self.order

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`[..., P]` as views: the baseline, `[..., F']`, and the kernels, `[..., source, K']`."""
        return x[..., : self.baseline_size], x[..., self.baseline_size :].unflatten(-1, (self.num_types, self.order))

    def weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of the basis functions, `[..., F]` and `[..., source, K]`, at the point `x`."""
        baselines, kernels = self.split(x)
        return baselines @ self.to_baseline.T, kernels @ self.to_kernel.T

    def point(self, baselines: Tensor, kernels: Tensor) -> Tensor:
        """The inverse of `weights`."""
        return join(baselines @ self.from_baseline.T, kernels @ self.from_kernel.T)

    def statistics(self, baselines: Tensor, kernels: Tensor) -> Tensor:
        """`[..., P]`: statistics or gradients in these coordinates, from those of the basis functions."""
        return join(baselines @ self.to_baseline, kernels @ self.to_kernel)

    def of_functions(self, statistics: Tensor) -> Tensor:
        """`[..., F + source K]`: the inverse of `statistics`."""
        baselines, kernels = self.split(statistics)
        return join(baselines @ self.from_baseline, kernels @ self.from_kernel)

    def baseline_heights(self) -> Tensor:
        """`[F', F']`: the baselines' Gram matrix in log time, where a short peak counts as much as a long one."""
        rates, size = self.basis.baseline_rates, len(self.basis.baseline_rates)
        fastest = rates.max() + 1 / self.horizon
        times, weights = _log_grid(fastest, fastest.new_tensor(self.horizon))
        values = decayed(rates, times[:, None]) @ self.to_baseline[:size]
        return (values.T * weights / (times + 1 / fastest)) @ values

    def projections_from(self, other: Coordinates) -> tuple[Tensor, Tensor]:
        """`[F', other F']` and `[K', other K']`: map a baseline and a kernel in `other` to the nearest ones here."""
        both = self, other
        rates = torch.cat([c.basis.rates for c in both])
        lags, weights = _log_grid(rates.max(), 30 / rates.min())
        here, there = (decayed(c.basis.rates, lags[:, None]) @ c.to_kernel for c in both)
        kernels = (here.T * weights * _kernel_metric(self.basis, self.horizon, lags)) @ there
        fastest = torch.cat([c.basis.baseline_rates for c in both]).max()
        times, weights = _log_grid(fastest + 1 / self.horizon, fastest.new_tensor(self.horizon))
        cycle = 2 * len(self.basis.frequencies)
        here, there = (
            decayed(c.basis.baseline_rates, times[:, None]) @ c.to_baseline[: -cycle or None, : -cycle or None]
            for c in both
        )
        return torch.block_diag((here.T * weights / self.horizon) @ there, torch.diag(rates.new_ones(cycle))), kernels


def join(baselines: Tensor, kernels: Tensor) -> Tensor:
    """The inverse of `Coordinates.split`."""
    return torch.cat([baselines, kernels.flatten(-2)], -1)


def _kernel_metric(basis: Basis, horizon: float, lags: Tensor) -> Tensor:
    """No event shows a kernel beyond the window, where exponentials that cancel within it would be free to part."""
    beyond = (lags / (2 / basis.rates.min()).clamp_min(horizon) - 1).mul(16).sigmoid()
    return (lags + 1 / basis.rates.max()) * (1 + _UNSEEN * beyond)


def _log_grid(rate: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    fractions, weights = gauss_legendre(230, rate.device)
    span = (end * rate).log1p()
    times = (span * fractions).expm1() / rate
    return times, (times + 1 / rate) * span * weights


def _orthonormal(samples: Tensor) -> tuple[Tensor, Tensor]:
    """By QR of `samples` (`[grid, K]`): the maps to (`[K, K']`) and from (`[K', K]`) orthonormal functions."""
    norms = samples.norm(dim=0)
    kept = list(range(samples.shape[1]))
    while True:
        orthonormal, triangle = torch.linalg.qr(samples[:, kept] / norms[kept])
        signs = torch.where(triangle.diagonal() < 0, -1, 1)
        identity = torch.diag(torch.ones_like(norms[kept]))
        inverse = torch.linalg.solve_triangular(triangle * signs[:, None], identity, upper=True)
        resolved = triangle.diagonal().abs() > 1 / _LARGEST_CANCELLATION
        if resolved.all():  # else the inverse may hold NaN
            resolved = (inverse.abs() < _LARGEST_CANCELLATION).all(0)
        if resolved.all():
            to = samples.new_zeros(samples.shape[1], len(kept))
            to[kept] = inverse / norms[kept, None]
            return to, (orthonormal * signs).T @ samples
        del kept[int((~resolved).nonzero()[0])]
