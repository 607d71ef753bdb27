"""What drives what: the integral of each kernel, its exciting and inhibiting parts, and its time scale."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from memip_torch.analysis._text import label, number, probability, unit_name
from memip_torch.analysis.metrics import Model
from memip_torch.analysis.spreadsheets import text_cell, write_csv
from memip_torch.baselines.mmel_model import MMEL
from memip_torch.errors import InputError
from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.layer import HawkesExpBasis

if TYPE_CHECKING:
    from memip_torch.analysis.inference.uncertainty import Uncertainty

_ROWS_SHOWN = 15
_BLOCK = 1 << 17  # numbers; about what the cache holds


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """Kernel integrals, each `[target, source]`: the events of the target that one event of the source adds directly.

    Kernels act on `z`, before the link. Where the intensity is clipped, or in the bend of a softplus, the change in
    the count is smaller than the integral; so an inhibiting integral can exceed the events there were to prevent.
    """

    type_names: list[str]
    net: Tensor  # exciting + inhibiting
    exciting: Tensor  # the integral of the positive part
    inhibiting: Tensor  # that of the negative part: zero or below
    time_scale: Tensor  # the lag that holds 63% of the absolute integral: 1 / r for exp(-r s), and 0 for no kernel
    time_unit: str | None = None

    @property
    def absolute(self) -> Tensor:
        return self.exciting - self.inhibiting

    @cached_property
    def spectral_radius(self) -> float:
        """Of the absolute integrals. Below 1 the process is sure to be stable."""
        return float(torch.linalg.eigvals(self.absolute).abs().max())

    def strongest(self, count: int, uncertainty: Uncertainty | None = None) -> list[tuple[int, int]]:
        """Up to `count` `(target, source)` pairs, by falling absolute integral. Zero kernels are left out.

        With `uncertainty` the significant edges come first.
        """
        ranks = self.absolute
        if uncertainty is not None:
            self._check(uncertainty)
            ranks = ranks + uncertainty.significant * ranks.max()
        sizes, edges = ranks.flatten().topk(min(count, ranks.numel()))
        return [divmod(edge, len(ranks)) for edge in edges[sizes > 0].tolist()]

    def to_csv(self, path: str | os.PathLike[str], uncertainty: Uncertainty | None = None) -> None:
        """Write a row for each edge, the strongest first. A cell is empty where `uncertainty` has no figure.

        A name that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        order, size = self.absolute.flatten().argsort(descending=True, stable=True), len(self.net)

        def cells(matrix: Tensor) -> list[str]:
            return [f"{value + 0.0:.6g}" if value == value else "" for value in matrix.flatten()[order].tolist()]

        names = [text_cell(name) for name in self.type_names]
        columns = {
            "source": [names[v] for v in (order % size).tolist()],
            "target": [names[u] for u in (order // size).tolist()],
            **{name: cells(getattr(self, name)) for name in ("net", "exciting", "inhibiting")},
            "time_scale": cells(self.time_scale.where(self.absolute > 0, math.nan)),
            "time_unit": [text_cell(self.time_unit or "")] * len(order),
        }
        if uncertainty is not None:
            self._check(uncertainty)
            columns |= {"net_lower": cells(uncertainty.lower), "net_upper": cells(uncertainty.upper)}
            columns |= {"p_value": cells(uncertainty.p_values), "q_value": cells(uncertainty.q_values)}
        write_csv(path, columns)

    def _check(self, uncertainty: Uncertainty) -> None:
        if getattr(uncertainty, "type_names", None) != self.type_names:
            raise InputError("The uncertainty is of a model with other types. Pass that of the same fit.")

    def __repr__(self) -> str:
        return self.describe()

    def describe(self, uncertainty: Uncertainty | None = None) -> str:
        """The strongest edges as text. With `uncertainty`, significant ones come first, and each has its q-value."""
        rows = [["source", "target", "net", "exciting", "inhibiting", f"time scale ({unit_name(self.time_unit)})"]]
        rows[0] += ["q"] if uncertainty else []
        for u, v in self.strongest(_ROWS_SHOWN, uncertainty):
            figures = (number(float(x[u, v])) for x in (self.net, self.exciting, self.inhibiting, self.time_scale))
            rows.append([label(self.type_names[v]), label(self.type_names[u]), *figures])
            if uncertainty:
                q = float(uncertainty.q_values[u, v])
                rows[-1].append(
                    "untested" if math.isnan(q) else probability(q) + " *" * bool(uncertainty.significant[u, v])
                )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            f"Kernel integrals: target events added by one source event (spectral radius {self.spectral_radius:.3g})",
            *("  ".join(f"{cell:{'<' if i < 2 else '>'}{widths[i]}}" for i, cell in enumerate(row)) for row in rows),
        ]
        if weaker := int((self.absolute > 0).sum()) - len(rows) + 1:
            lines.append(f"... and {weaker:,} weaker")
        if uncertainty:
            rate = 100 * uncertainty.false_discovery_rate
            lines.append(f"* significant at a false-discovery rate of {rate:g}%. Those come first.")
        return "\n".join(lines) if len(rows) > 1 else "No influence: every kernel is zero."


@torch.no_grad()
def influence(model: Model) -> Influence:
    """The kernel integrals of a layer or an MMEL model, over all lags.

    `net` is exact. Its two parts come from the signs of exact integrals over fine bins of lag, and are right to about
    0.1% of the absolute integral.
    """
    weights, lags, areas = _binned(model)
    if not weights.isfinite().all():
        raise InputError("The model's parameters hold NaN or infinity. If training led there, take smaller steps.")
    exciting, inhibiting, scales = weights.new_zeros(3, weights.shape[0] ** 2)
    step = max(_BLOCK // areas.shape[1], 1)
    for rows in (slice(first, first + step) for first in range(0, len(scales), step)):
        parts = weights.flatten(0, 1)[rows] @ areas
        exciting[rows], inhibiting[rows] = parts.clamp_min(0).sum(1), parts.clamp_max(0).sum(1)
        running = parts.abs_().cumsum(1)
        wanted = (1 - 1 / math.e) * running[:, -1:]
        index = torch.searchsorted(running, wanted)
        beyond = (running.gather(1, index) - wanted) / parts.gather(1, index)
        scales[rows] = lags[index + 1].lerp(lags[index], beyond).nan_to_num(0.0)[:, 0]
    matrices = (x.view(weights.shape[:2]).cpu() for x in (exciting + inhibiting, exciting, inhibiting, scales))
    net, exciting, inhibiting, scales = matrices
    return Influence(list(model.type_names), net, exciting, inhibiting, scales, model.time_unit)


def _binned(model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """The kernels' weights `[d, d, M]`, the edges of `B` bins of lag, and the `M` functions' integrals, `[M, B]`."""
    if isinstance(model, MMEL):
        return model.amplitudes, model.edges, model.shapes * model.edges.diff()
    if not isinstance(model, HawkesExpBasis):
        raise InputError(f"Can't take the influence of a {type(model).__name__}. Pass a model, such as result.model.")
    rates = model.rates.double()[:, None]
    fastest = float(rates.max())
    span = math.log1p(40 * fastest / float(rates.min()))
    bins = int(min(max(2e7 / model.num_types**2, 20 * span), 4096))
    lags = torch.linspace(0, span, bins + 1, dtype=rates.dtype, device=rates.device).expm1() / fastest
    return model.X[:, 1:].double(), lags, decayed(rates, lags[:-1]) * decay_integral(rates, lags.diff())
