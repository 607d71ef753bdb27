"""`HawkesExpBasis`, the torch layer."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from memip_torch._checks import check_count, check_positive
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model import basis as bases
from memip_torch.model import likelihood
from memip_torch.model.description import Description, Recording
from memip_torch.model.features.base import Feature
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable
from memip_torch.model.inputs import Inputs, Prepared, matched, numbered_names, prepare, shaped, time_grid
from memip_torch.model.links import Link, link_class
from memip_torch.model.links.exp import CappedExp
from memip_torch.model.memory import require_memory
from memip_torch.model.plain import from_plain, to_plain
from memip_torch.model.state import MarkovState
from memip_torch.model.storage import MODEL_FILE, read_model, write_model
from memip_torch.model.threads import in_parallel
from memip_torch.model.transforms import holds_for_any, is_transformed, uncompiled

_CHUNKS_KEPT = 4  # with more, the backward pass works each out again, which keeps the memory bounded


class HawkesExpBasis(nn.Module):
    """A Hawkes process of `d` types whose baselines and kernels are signed sums of `K` exponentials.

        mu_u(t)  = sum_k X[u, 0, k]     * exp(-b_k * (t - start))      b_k = k * alpha
        g_uv(s)  = sum_k X[u, v + 1, k] * exp(-r_k * s)                r_k = (k + 1) * alpha
        lambda_u = link(mu_u(t) + sum over earlier events j of g_{u, type_j}(t - t_j))

    `X` is `[target, 1 + source, K]`, and holds heights: an integral is a height over its rate. A fit may add a profile,
    a drift or sharp `delays`, which `baseline` and `kernel` include and `X` does not. A new layer is a Poisson process
    of rate 1. Second derivatives work, as do `torch.func.grad`, `jacfwd` and `hessian` of the intensities.
    `torch.compile` leaves the layer as it is, and compiles the network around it.

    Args:
        num_types, order, alpha: `d`, `K` (by default 1, or the number of `rates`), and the slowest rate.
        rates, baseline_rates: `[K]`, to replace `r` and `b`. `b` defaults to `(0, r_0 .. r_{K-2})`; a short one is
            padded with 0.
        link: "relu" is `max(z, floor)`; "softplus" is `floor + link_scale * softplus(z / link_scale)`; "exp" is
            `floor + exp(z)`, under which effects multiply.
        link_scale, floor: intensities, a number or `[d]`.
        ceiling: for "exp", the intensity, a number or `[d]`, above which `exp(z)` goes on as a straight line.
        learn_rates: let gradients reach the kernels' rates, through the parameter `log_rate_shift`.
        repeats: False if a type occurs at most once in a sequence. Its intensity is zero from then on.
        origin: start the baseline's clock here in every sequence, rather than at each one's start.
        period, harmonics: add a cycle to the baselines. The parameter `cycle` is `[d, 2 harmonics]`: the weights of
            `cos(2 pi h t / period)` for `h` from 1, then those of the sines.
        type_names, time_unit: events that have names or a unit are matched to these. By default types are numbered.
        features: further parts of `z`, as `fit` adds for marks, covariates or a drift. The parameter
            `feature_weights[name]` of each is `[d, rows, width]`.
        recording: what a fit found of repeated rows and outages.
        device: by default that of `rates`, if it is a tensor, and else torch's.
        dtype: of the parameters and the intensities, float64 by default. The layer always computes in float64.
    """

    initial_rates: Tensor
    baseline_rates: Tensor
    link_scale: Tensor
    floor: Tensor
    ceiling: Tensor | None
    cycle: Tensor

    def __init__(
        self,
        num_types: int,
        order: int | None = None,
        alpha: float = 1.0,
        *,
        rates: Any = None,
        baseline_rates: Any = None,
        link: str = "relu",
        link_scale: Any = 1.0,
        floor: Any = 0.0,
        ceiling: Any = None,
        learn_rates: bool = False,
        repeats: bool = True,
        origin: float | None = None,
        period: float | None = None,
        harmonics: int = 3,
        type_names: Sequence[str] | None = None,
        time_unit: str | None = None,
        features: Sequence[Feature] = (),
        recording: Recording | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if device is None:
            device = rates.device if isinstance(rates, Tensor) else torch.get_default_device()
        # A tensor on the meta device has no values to check, so there the layer is built on the CPU and then moved.
        home = torch.device("cpu" if torch.device(device).type == "meta" else device)
        check_count(num_types, "num_types")
        check_positive(alpha, "alpha")
        r = (
            bases.paper_rates(1 if order is None else order, alpha, home)
            if rates is None
            else bases.checked_rates(rates, "rates").to(home)
        )
        b = bases.default_baseline_rates(r)
        if baseline_rates is not None:
            b = bases.checked_rates(baseline_rates, "baseline_rates", zero_allowed=True).to(r.device)
        if order not in (None, len(r)) or len(b) > len(r):
            raise InputError(
                f"order={order} needs as many rates, and no more baseline_rates; got {len(r)} and {len(b)}."
            )
        link_class(link)
        require_memory(8 * num_types * (num_types + 1) * len(r), r.device, f"A layer of {num_types:,} types")
        self.num_types = int(num_types)
        self.order = len(r)
        self.type_names = numbered_names(num_types) if type_names is None else [str(name) for name in type_names]
        if not len(self.type_names) == len(set(self.type_names)) == num_types:
            raise InputError(f"type_names must be {num_types} distinct names, got {len(set(self.type_names))}.")
        self.link = link
        self.repeats = bool(repeats)
        self.time_unit = time_unit
        self.origin = None if origin is None else float(shaped(origin, "origin", (), "a single time", r))
        self.harmonics = 0 if period is None else len(Cycle.of(period, harmonics, r).frequencies)
        self.period = None if period is None else float(period)

        self.X = nn.Parameter(r.new_zeros(num_types, num_types + 1, self.order))
        self.X.data[:, 0, b.argmin()] = float(link_class(link).is_additive)
        # `settings()` gives these two as plain values.
        features = [from_plain(x, home) if isinstance(x, dict) else x for x in features]
        recording = from_plain(recording, home) if isinstance(recording, dict) else recording
        if not isinstance(recording, Recording | None):
            raise InputError(f"recording must be that of another layer, got {type(recording).__name__}.")
        names = [feature.name for feature in features if isinstance(feature, Feature)]
        if len({*names, Baseline.name, Cycle.name, Excitation.name}) != len(features) + 3:
            raise InputError(f"features must be Features with names of their own, got {names}.")
        self.features = tuple(features)
        self.recording = recording or Recording()
        self.feature_weights = nn.ParameterDict(
            [(feature.name, nn.Parameter(r.new_zeros(num_types, *feature.shape))) for feature in features]
        )
        self.log_rate_shift = nn.Parameter(torch.zeros_like(r)) if learn_rates else None
        cycle = r.new_zeros(num_types, 2 * self.harmonics)
        if period is None:
            self.register_buffer("cycle", cycle, persistent=False)
        else:
            self.cycle = nn.Parameter(cycle)
        self.register_buffer("initial_rates", r)
        self.register_buffer("baseline_rates", torch.cat([b, b.new_zeros(len(r) - len(b))]))
        for name, value in ("link_scale", link_scale), ("floor", floor):
            self.register_buffer(name, shaped(value, name, (num_types,), "one per type", r).detach().clone())
        if (self.link_scale <= 0).any() or (self.floor < 0).any():
            raise InputError("link_scale must be above 0, and floor 0 or above: both are intensities.")
        if ceiling is not None:
            ceiling = shaped(ceiling, "ceiling", (num_types,), "one per type", r).detach().clone()
            if link != CappedExp.name or (ceiling <= 0).any():
                raise InputError('ceiling belongs to link="exp", and is an intensity above 0.')
        self.register_buffer("ceiling", ceiling)
        self.to(device=device, dtype=dtype)

    @property
    def rates(self) -> Tensor:
        """`[K]`: the kernels' rates."""
        return self.initial_rates if self.log_rate_shift is None else self.initial_rates * self.log_rate_shift.exp()

    @property
    def delays(self) -> Delays | None:
        """The kernels' sharp parts, if they have any. Their weights are `feature_weights["delays"]`."""
        return next((feature.to(self.X.device) for feature in self.features if isinstance(feature, Delays)), None)

    def extra_repr(self) -> str:
        rates = "..." if self.X.is_meta else ", ".join(f"{rate:.3g}" for rate in self.rates.tolist())
        unit = f" per {self.time_unit}" if self.time_unit else ""
        return f"num_types={self.num_types}, rates=[{rates}]{unit}, link={self.link}"

    @uncompiled
    def forward(
        self,
        events: Any,
        types: Any = None,
        mask: Any = None,
        *,
        start: Any = None,
        weights: Any = None,
        offset: Any = None,
        marks: Any = None,
        constants: Any = None,
    ) -> Tensor:
        """The intensities just before each event: `[N, d]` for `Events`, and `[B, L, d]` for a padded batch.

        Args:
            events: `N` `Events`, or the times of `B` sequences padded to the length `L`, `[B, L]`.
            types, mask: `[B, L]`, for a padded batch: integers from 0, and true at events (by default everywhere).
            start: of a padded batch's windows, a number or `[B]`; by default 0.
            weights: scales each event's kernels: `[N]`, in the order of `events.times`, or `[B, L]`.
            offset: `[sequences, d]`, added to the baselines.
            marks, constants: `[B, L]` or `[B, L, m]`, and each sequence's covariates, `[B, c]`. They are for a padded
                batch; `Events` carry their own.
        """
        batch = events if types is None else (events, types, mask)
        ready = self._prepared(batch, Inputs(start, None, weights, offset, marks, constants))
        events, remedy = ready.events, "Go through layer.intensities(events), which yields it a chunk at a time."
        require_memory(16 * len(events) * self.num_types, events.device, "The [events, types] result", remedy)
        result = torch.cat([part for _, part in ready.before_events()]).to(self.X.dtype)
        if ready.places is None:
            return result
        shape = (events.num_sequences, len(batch[0][0]), self.num_types)
        return result.new_zeros(shape[0] * shape[1], shape[2]).index_copy(0, ready.places, result).view(shape)

    @uncompiled
    def log_likelihood(
        self,
        events: Any,
        relaxed: bool = False,
        skip_first: bool = False,
        *,
        start: Any = None,
        end: Any = None,
        weights: Any = None,
        offset: Any = None,
        tolerance: float = 1e-6,
        marks: Any = None,
        constants: Any = None,
    ) -> Tensor:
        """The total log-likelihood, a differentiable scalar. An impossible event gives -inf.

        Args:
            events: `Events`, or a padded `(times, types, mask)`, each `[B, L]`.
            relaxed: integrate `z`, negative parts included, as the paper does. Only for `link="relu"`.
            skip_first: take each sequence's first event as history.
            start, end: of a padded batch's windows, numbers or `[B]`. By default 0, and each sequence's last event.
            weights, offset, marks, constants: as in `forward`.
            tolerance: the relative error allowed in the integral of the intensity.
        """
        check_positive(tolerance, "tolerance")
        if relaxed and not link_class(self.link).is_linear:
            raise InputError('The relaxed likelihood belongs to link="relu". Pass relaxed=False.')
        ready = self._prepared(events, Inputs(start, end, weights, offset, marks, constants), skip_first)

        def of_chunk(plan: Any) -> Tensor:
            return likelihood.log_likelihood(ready.description, ready.weights, plan(), None if relaxed else tolerance)

        if not (torch.is_grad_enabled() or is_transformed()):  # other threads would be outside the transform
            return torch.stack(list(in_parallel(of_chunk, ready.plans, self.X.device))).sum()
        # The transforms of torch.func can't work anything out again.
        again = len(ready.plans) > _CHUNKS_KEPT and not is_transformed()
        totals = [checkpoint(of_chunk, plan, use_reentrant=False) if again else of_chunk(plan) for plan in ready.plans]
        return torch.stack(totals).sum()

    def kernel(self, t: Any) -> Tensor:
        """`[target, source, len(t)]`: the kernels' heights at lags `t`, with any delays; zero at negative lags."""
        lags = time_grid(t, self.X)
        values = bases.decayed(self.rates.double()[:, None], lags.clamp_min(0)) * (lags >= 0)
        heights = self.X[:, 1:].double() @ values
        if (delays := self.delays) is not None:
            heights = heights + torch.einsum(
                "uvj,vjn->uvn", self.feature_weights[delays.name].double(), delays.at(lags)
            )
        return heights.to(self.X.dtype)

    @uncompiled
    def baseline(self, t: Any, start: float | None = None) -> Tensor:
        """`[d, len(t)]`: the baselines, before the link, at `t` into a sequence that begins at `start`.

        By default that is the origin, or time 0. They include any cycle, profile and drift.
        """
        times = time_grid(t, self.X)
        description, weights = self.parts()
        begin = times.new_full((1,), (self.origin or 0.0) if start is None else start)
        none = torch.zeros_like(times, dtype=torch.long)
        moments = Stretches(StateTable.empty((), self.num_types, begin), none, none, begin + times, 0 * none.double())
        parts = [feature.background(moments, part) for feature, part in zip(description.features, weights, strict=True)]
        return torch.stack([part for part in parts if part is not None]).sum(0).T.to(self.X.dtype)

    def activate(self, z: Tensor) -> Tensor:
        """Apply the link to `z`, `[..., d]`."""
        return self._link()(z)

    @torch.no_grad()
    def intensities(self, events: Events) -> Iterator[tuple[slice, Tensor]]:
        """`layer(events)` in bounded memory and without gradients: yields slices of the events and their `[n, d]`."""
        for rows, part in self._prepared(events).before_events():
            yield rows, part.to(self.X.dtype)

    @uncompiled
    def intensity(self, events: Events, t: Any, sequence: int = 0) -> Tensor:
        """`[len(t), d]`: the intensities at any times `t` of one sequence, given its events strictly before each."""
        events = self.observed(events)
        times = time_grid(t, self.X)
        if not 0 <= sequence < events.num_sequences:
            raise InputError(f"sequence must be from 0 to {events.num_sequences - 1}, got {sequence}.")
        ready = self._prepared(events.select([sequence]))
        if not (times.isfinite() & (times >= ready.events.start)).all():
            raise InputError(f"t must be finite, and not before the sequence's start, {ready.events.start.item()}.")
        return ready.at(times).to(self.X.dtype)

    @torch.no_grad()
    def compensator(self, events: Events, tolerance: float = 1e-6) -> tuple[Tensor, Tensor]:
        """Integrals of the intensity: `[N]`, of each event's own type up to it, and `[S, d]`, over each whole window.

        They start with the window, or at `events.scored_from`, and leave out the gaps.
        """
        return self._prepared(events).compensator(tolerance)

    @torch.no_grad()
    def state(self, events: Events | None = None, start: float = 0.0) -> MarkovState:
        """The Markov state at the end of each window of `events`; without any, that of one sequence at `start`."""
        if events is None:
            events = Events.from_arrays([], start=start, end=start, type_names=self.type_names)
        description, weights = self.parts()
        description = from_plain(to_plain(description, keep_tensors=True), self.X.device, copy=True)
        return MarkovState.of(description, [part.clone() for part in weights], self.observed(events))

    def observed(self, events: Events) -> Events:
        """`events` as the layer counts them: in its types and unit, with repeated rows merged and outages as gaps."""
        description = self.parts()[0]
        events = matched(events, self.type_names, self.time_unit).to(self.X.device)
        return description.recording.applied(description.checked(events))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer, with its type names and time unit, to a safetensors file that `load` reads."""
        write_model(path, self.settings(), self.state_dict())

    def settings(self) -> dict[str, Any]:
        """The plain arguments that, with `state_dict()`, rebuild this layer."""
        names = "num_types", "order", "link", "repeats", "origin", "period", "harmonics", "type_names", "time_unit"
        settings = {name: getattr(self, name) for name in names} | {"learn_rates": self.log_rate_shift is not None}
        settings |= {} if self.ceiling is None else {"ceiling": self.ceiling.tolist()}
        return settings | {"features": to_plain(self.features), "recording": to_plain(self.recording)}

    def parts(self) -> tuple[Description, list[Tensor]]:
        """The model's description, and each of its features' weights, `[d, rows, width]`, in float64."""
        X = self.X.double()
        device = self.X.device
        parts: list[tuple[Feature, Tensor]] = [(Baseline(self.baseline_rates.double(), self.origin), X[:, :1])]
        if self.period is not None:
            parts.append((Cycle.of(self.period, self.harmonics, X), self.cycle.double()[:, None]))
        parts += [(feature.to(device), self.feature_weights[feature.name].double()) for feature in self.features]
        parts.append((Excitation(self.rates.double(), self.num_types), X[:, 1:]))
        features, weights = zip(*parts, strict=True)
        return Description(features, self._link(), self.repeats, self.recording.to(device)), list(weights)

    def _link(self) -> Link:
        if self.ceiling is not None:
            return CappedExp(self.link_scale.double(), self.floor.double(), self.ceiling.double())
        return link_class(self.link)(self.link_scale.double(), self.floor.double())

    def _prepared(self, batch: Any, inputs: Inputs | None = None, skip_first: bool = False) -> Prepared:
        if any(holds_for_any(~parameter.isfinite()) for parameter in self.parameters()):
            raise InputError("The layer's parameters hold NaN or infinity. If training led there, take smaller steps.")
        if isinstance(batch, Events):
            batch = matched(batch, self.type_names, self.time_unit)
        return prepare(*self.parts(), batch, inputs or Inputs(), skip_first)


def load(path: str | os.PathLike[str]) -> HawkesExpBasis:
    """Read a saved layer, or that of a run's folder, onto the CPU. No code in the file is run."""
    settings, tensors = read_model(os.path.join(path, MODEL_FILE) if os.path.isdir(path) else path)
    try:
        return restore(settings, tensors)
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is a damaged model file ({error}). Save the model again.") from None


def restore(settings: dict[str, Any], tensors: dict[str, Tensor]) -> HawkesExpBasis:
    """The layer with these `settings()` and this `state_dict()`."""
    X, size, harmonics = tensors["X"], settings["num_types"], settings["harmonics"]
    # Sizes are checked against the tensors first, so that a damaged header can't ask for a huge layer.
    if X.shape != (size, size + 1, settings["order"]) or (
        harmonics and tensors["cycle"].shape != (size, 2 * harmonics)
    ):
        raise InputError("its sizes disagree")
    if not all(tensor.is_floating_point() and tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError("it holds numbers that are not finite")
    if not isinstance(settings["time_unit"], str | None):
        raise InputError("its time unit is not text")
    buffers: dict[str, Any] = {name: tensors[name] for name in ("baseline_rates", "link_scale", "floor")}
    # A file of format 1 has no features.
    features = from_plain(settings.get("features", []), X.device)
    if not all(
        isinstance(x, Feature) and tensors[f"feature_weights.{x.name}"].shape == (size, *x.shape) for x in features
    ):
        raise InputError("its sizes disagree")
    layer = HawkesExpBasis(
        **settings | {"features": features}, rates=tensors["initial_rates"], **buffers, dtype=X.dtype
    )
    layer.load_state_dict(tensors)
    return layer
