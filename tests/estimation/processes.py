"""Small processes with known parameters, and what the estimator's tests ask of a fit."""

import torch

from memip_torch import HawkesExpBasis


def process(baselines, integrals, rates, **options):
    """Constant `baselines`, and kernels with these `integrals`, `[target, source]` or `[target, source, rate]`."""
    layer = HawkesExpBasis(len(baselines), rates=rates, **options).requires_grad_(False)
    layer.X[:, 0, 0] = torch.as_tensor(baselines, dtype=torch.float64)
    layer.X[:, 1:] = torch.as_tensor(integrals, dtype=torch.float64).view(layer.X[:, 1:].shape) * layer.rates
    return layer


def exciting():
    return process([0.5, 0.3, 0.4], [[0.3, 0.0, 0.2], [0.3, 0.1, 0.0], [0.0, 0.2, 0.2]], [1.0])


def inhibited():
    """Each intensity is clipped for about a third of the time."""
    return process([1.0, 1.0], [[0.2, -1.5], [-1.2, -0.5]], [1.0])


def integrals(layer):
    return (layer.X[:, 1:] / layer.rates).sum(2).detach()


def exact(layer, events, **options):
    with torch.no_grad():
        return float(layer.log_likelihood(events, tolerance=1e-9, **options))


def gap_to_optimum(layer, events, **options):
    """What one Newton step on the layer's own likelihood would gain, from autograd and differences of it."""

    def gradient(X):
        layer.X.data = X
        return torch.autograd.grad(layer.log_likelihood(events, tolerance=1e-9, **options), layer.X)[0].flatten()

    X = layer.X.data.clone()
    steps = 1e-5 * torch.eye(X.numel(), dtype=torch.float64).view(-1, *X.shape)
    hessian = torch.stack([(gradient(X - step) - gradient(X + step)) / 2e-5 for step in steps])
    slope = gradient(X)
    return float(slope @ torch.linalg.solve(hessian, slope)) / 2
