"""MMEL (Zhou, Zha and Song 2013): non-negative kernels built from shared step functions, by majorise-minimise.

It minimises `-log-likelihood + smoothing * (sum of a^2 + integral of h'^2)`, with time counted in supports so that
`smoothing` does not depend on the unit. It runs on the CPU.
"""

from memip_torch.baselines.mmel.fit import fit_mmel
from memip_torch.baselines.mmel.model import MMEL

__all__ = ["MMEL", "fit_mmel"]
