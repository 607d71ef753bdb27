"""`HawkesExpBasis`, the torch layer."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model import basis as bases
from memip_torch.model.chunks import Chunk, plan_chunks
from memip_torch.model.inputs import matched, numbered_names, shaped, time_grid, unpadded
from memip_torch.model.likelihood import Intensities
from memip_torch.model.links import LINKS, Link
from memip_torch.model.memory import require_memory
from memip_torch.model.state import MarkovState
from memip_torch.model.storage import MODEL_FILE, read_model, write_model
from memip_torch.model.stretches import Stretches
from memip_torch.model.threads import in_parallel

_CHUNK_ELEMENTS = 1 << 21


class HawkesExpBasis(nn.Module):
    """A Hawkes process of `d` types whose baselines and kernels are signed sums of `K` exponentials.

        mu_u(t)  = sum_k X[u, 0, k]     * exp(-b_k * (t - start))      b_k = k * alpha
        g_uv(s)  = sum_k X[u, v + 1, k] * exp(-r_k * s)                r_k = (k + 1) * alpha
        lambda_u = link(mu_u(t) + sum over earlier events j of g_{u, type_j}(t - t_j))

    `X` is `[target, 1 + source, K]`. A new layer is a Poisson process of rate 1.

    Args:
        rates, baseline_rates: replace `r` and `b`. `b` defaults to `(0, r_0 .. r_{K-2})`; a short one is padded with 0.
        link: "relu" is `max(z, floor)`; "softplus" is `floor + link_scale * softplus(z / link_scale)`. Both numbers
            are intensities, one or one per type.
        learn_rates: let gradients reach the kernels' rates, through the parameter `log_rate_shift`.
        repeats: False if a type occurs at most once in a sequence. Its intensity is zero from then on.
        origin: start the baseline's clock here in every sequence, rather than at each one's start.
        period, harmonics: add a cycle to the baselines. The parameter `cycle` is `[d, 2 harmonics]`: the weights of
            `cos(2 pi h t / period)` for `h` from 1, then those of the sines.
    """

    initial_rates: Tensor
    baseline_rates: Tensor
    link_scale: Tensor
    floor: Tensor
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
        learn_rates: bool = False,
        repeats: bool = True,
        origin: float | None = None,
        period: float | None = None,
        harmonics: int = 3,
        type_names: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        super().__init__()
        bases.check_count(num_types, "num_types")
        bases.check_positive(alpha, "alpha")
        r = (
            bases.paper_rates(1 if order is None else order, alpha)
            if rates is None
            else bases.checked_rates(rates, "rates")
        )
        b = bases.default_baseline_rates(r)
        if baseline_rates is not None:
            b = bases.checked_rates(baseline_rates, "baseline_rates", zero_allowed=True).to(r.device)
        if order not in (None, len(r)) or len(b) > len(r):
            raise InputError(
                f"order={order} needs as many rates, and no more baseline_rates; got {len(r)} and {len(b)}."
            )
        if link not in LINKS:
            raise InputError(f"link must be one of {LINKS}, got {link!r}.")
        require_memory(8 * num_types * (num_types + 1) * len(r), r.device, f"A layer of {num_types:,} types")
        self.num_types, self.order = int(num_types), len(r)
        self.type_names = numbered_names(num_types) if type_names is None else [str(name) for name in type_names]
        if not len(self.type_names) == len(set(self.type_names)) == num_types:
            raise InputError(f"type_names must be {num_types} distinct names, got {len(set(self.type_names))}.")
        self.link, self.repeats, self.time_unit = link, bool(repeats), time_unit
        self.origin = None if origin is None else float(shaped(origin, "origin", (), "a single time", r))
        self.harmonics = len(bases.harmonic_frequencies(period, harmonics, r))
        self.period = None if period is None else float(period)

        self.X = nn.Parameter(r.new_zeros(num_types, num_types + 1, self.order))
        self.X.data[:, 0, b.argmin()] = 1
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

    @property
    def rates(self) -> Tensor:
        """`[K]`: the kernels' rates."""
        return self.initial_rates if self.log_rate_shift is None else self.initial_rates * self.log_rate_shift.exp()

    def extra_repr(self) -> str:
        rates = ", ".join(f"{rate:.3g}" for rate in self.rates.tolist())
        unit = f" per {self.time_unit}" if self.time_unit else ""
        return f"num_types={self.num_types}, rates=[{rates}]{unit}, link={self.link}"

    def forward(
        self,
        events: Any,
        types: Any = None,
        mask: Any = None,
        *,
        start: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> Tensor:
        """The intensities just before each event: `[N, d]` for `Events`, `[B, L, d]` for padded `times, types, mask`.

        `weights` (`[N]`, in the order of `events.times`, or `[B, L]`) scales each event's kernels.
        `offset` (`[sequences, d]`) is added to the baselines.
        """
        batch = events if types is None else (events, types, mask)
        events, places, build, plans = self._prepare(batch, start, None, False, weights, offset)
        remedy = "Go through layer.intensities(events), which yields it a chunk at a time."
        require_memory(16 * len(events) * self.num_types, events.device, "The [events, types] result", remedy)
        chunks = (plan() for plan in plans)
        result = torch.cat([build(chunk).at(Stretches.before_events(chunk)) for chunk in chunks]).to(self.X.dtype)
        if places is None:
            return result
        shape = (events.num_sequences, len(batch[0][0]), self.num_types)
        return result.new_zeros(shape[0] * shape[1], shape[2]).index_copy(0, places, result).view(shape)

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
    ) -> Tensor:
        """The total log-likelihood of `Events`, or of a padded `(times, types, mask)` observed from `start` to `end`.

        The exact one integrates the intensity to a relative `tolerance`. The `relaxed` one integrates `z`, negative
        parts included. `skip_first` takes each sequence's first event as history. An impossible event gives -inf.
        """
        bases.check_positive(tolerance, "tolerance")
        if relaxed and self.link != "relu":
            raise InputError('The relaxed likelihood belongs to link="relu". Pass relaxed=False.')
        _, _, build, plans = self._prepare(events, start, end, skip_first, weights, offset)

        def of_chunk(plan: Callable[[], Chunk]) -> Tensor:
            rates = build(plan())
            stretches = Stretches.between_events(rates.chunk, rates.basis)
            integrals = rates.relaxed_integrals(stretches) if relaxed else rates.exact_integrals(stretches, tolerance)
            return rates.log_terms() - integrals.sum()

        if not torch.is_grad_enabled():
            return torch.stack(list(in_parallel(of_chunk, plans, self.X.device))).sum()
        # With many chunks, working each out again in the backward pass keeps the memory bounded.
        again = len(plans) > 4
        totals = [checkpoint(of_chunk, plan, use_reentrant=False) if again else of_chunk(plan) for plan in plans]
        return torch.stack(totals).sum()

    def kernel(self, t: Any) -> Tensor:
        """`[target, source, len(t)]`: the kernels' heights at lags `t`; zero at negative lags."""
        lags = time_grid(t, self.X)
        values = bases.decayed(self.rates.double()[:, None], lags.clamp_min(0)) * (lags >= 0)
        return (self.X[:, 1:].double() @ values).to(self.X.dtype)

    def baseline(self, t: Any) -> Tensor:
        """`[d, len(t)]`: the baselines, before the link, at `t` after their origin (time 0, for the cycle)."""
        times = time_grid(t, self.X)
        basis, _, baselines, _ = self._parts()
        return (basis.baselines(times, times + (self.origin or 0.0)) @ baselines).T.to(self.X.dtype)

    def activate(self, z: Tensor) -> Tensor:
        """Apply the link to `z`, `[..., d]`."""
        return self._link()(z)

    @torch.no_grad()
    def intensities(self, events: Events) -> Iterator[tuple[slice, Tensor]]:
        """`layer(events)` in bounded memory and without gradients: yields slices of the events and their `[n, d]`."""
        _, _, build, plans = self._prepare(events)
        for plan in plans:
            chunk = plan()
            yield chunk.rows, build(chunk).at(Stretches.before_events(chunk))

    def intensity(self, events: Events, t: Any, sequence: int = 0) -> Tensor:
        """`[len(t), d]`: the intensities at any times `t` of one sequence, given its events strictly before each."""
        events, times = matched(events, self.type_names, self.time_unit).to(self.X.device), time_grid(t, self.X)
        if not 0 <= sequence < events.num_sequences:
            raise InputError(f"sequence must be from 0 to {events.num_sequences - 1}, got {sequence}.")
        events, _, build, plans = self._prepare(events.select([sequence]))
        if not (times.isfinite() & (times >= events.start)).all():
            raise InputError(f"t must be finite, and not before the sequence's start, {events.start.item()}.")
        earlier = torch.searchsorted(events.times.detach(), times.detach().contiguous())
        result = times.new_zeros(len(times), self.num_types)
        for plan in plans:
            chunk = plan()
            index = ((earlier >= chunk.rows.start) & (earlier <= chunk.rows.stop)).nonzero()[:, 0]
            history = earlier[index] - chunk.rows.start + chunk.carried
            moments = Stretches.at(chunk, history, torch.zeros_like(index), times[index])
            result = result.index_copy(0, index, build(chunk).at(moments))
        return result

    @torch.no_grad()
    def compensator(self, events: Events, tolerance: float = 1e-6) -> tuple[Tensor, Tensor]:
        """Integrals of the intensity: `[N]`, of each event's own type up to it, and `[S, d]`, over each whole window.

        They start with the window, or at `events.scored_from`.
        """
        events, _, build, plans = self._prepare(events)
        own, totals = torch.zeros_like(events.times), events.times.new_zeros(events.num_sequences, self.num_types)
        for plan in plans:
            chunk = plan()
            before, within = build(chunk).compensator(tolerance)
            own[chunk.rows] = before + totals[events.sequences[chunk.rows], events.types[chunk.rows]]
            totals[chunk.sequences] += within
        return own, totals

    @torch.no_grad()
    def state(self, events: Events | None = None, start: float = 0.0) -> MarkovState:
        """The Markov state at the end of each window of `events`; without any, that of one sequence at `start`."""
        if events is None:
            events = Events.from_arrays([], start=start, end=start, type_names=self.type_names)
        events = matched(events, self.type_names, self.time_unit).to(self.X.device)
        basis, link, baselines, kernels = self._parts()
        none = kernels.new_zeros(events.num_sequences, self.num_types, self.order)
        model = replace(basis, rates=basis.rates.clone()), link, baselines, kernels.clone(), self.repeats
        counts = none[..., 0].long()
        state = MarkovState(none, counts, events.start, events.start, counts.clone(), self.type_names, *model)
        state.advance(events)
        return state

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer, with its type names and time unit, to a safetensors file that `load` reads."""
        write_model(path, self.settings(), self.state_dict())

    def settings(self) -> dict[str, Any]:
        """The plain arguments that, with `state_dict()`, rebuild this layer."""
        names = "num_types", "order", "link", "repeats", "origin", "period", "harmonics", "type_names", "time_unit"
        return {name: getattr(self, name) for name in names} | {"learn_rates": self.log_rate_shift is not None}

    def _link(self) -> Link:
        return Link(self.link, self.link_scale.double(), self.floor.double())

    def _parts(self) -> tuple[bases.Basis, Link, Tensor, Tensor]:
        """In float64: the basis, the link, the baselines' weights `[F, d]` and the kernels', `[source, K, target]`."""
        X, rates = self.X.double(), self.rates.double()
        frequencies = bases.harmonic_frequencies(self.period, self.harmonics, rates)
        basis = bases.Basis(rates, self.baseline_rates.double(), frequencies, self.origin)
        baselines = torch.cat([X[:, 0], self.cycle.double()], 1).T
        return basis, self._link(), baselines, X[:, 1:].permute(1, 2, 0).contiguous()

    def _prepare(
        self,
        batch: Any,
        start: Any = None,
        end: Any = None,
        skip_first: bool = False,
        weights: Any = None,
        offset: Any = None,
    ) -> tuple[Events, Tensor | None, Callable[[Chunk], Intensities], list[Callable[[], Chunk]]]:
        """The checked events, their places in a padded batch, what gives a chunk its intensities, and the chunks."""
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError("The layer's parameters hold NaN or infinity. If training led there, take smaller steps.")
        if isinstance(batch, Events):
            if start is not None or end is not None:
                raise InputError("Events carry their own windows: give start and end only with a padded batch.")
            events, places = matched(batch, self.type_names, self.time_unit).to(self.X.device), None
        else:
            events, places = unpadded(batch, self.num_types, start, end)
            events, places = events.to(self.X.device), places.to(self.X.device)
        if weights is not None:
            if places is not None:
                padded = (events.num_sequences, len(batch[0][0]))
                unchecked = torch.as_tensor(weights, device=places.device)
                weights = unchecked.flatten()[places] if unchecked.shape == padded else unchecked[None, None]
            weights = shaped(
                weights, "weights", (len(events),), "one per event (or the shape of a padded batch)", self.X
            )
        basis, link, baselines, kernels = self._parts()
        if offset is not None:
            offset = shaped(offset, "offset", (events.num_sequences, self.num_types), "[sequences, types]", self.X)
            basis = replace(basis, baseline_rates=torch.cat([kernels.new_zeros(1), basis.baseline_rates]))
            baselines = torch.cat([offset[:, None], baselines.expand(events.num_sequences, -1, -1)], 1)
        size = max(_CHUNK_ELEMENTS // ((self.num_types + 4) * self.order), 2 * self.num_types)
        build = partial(_intensities, basis, link, baselines, kernels, self.repeats)
        return events, places, build, plan_chunks(events, basis, size, skip_first, weights)


def _intensities(
    basis: bases.Basis, link: Link, baselines: Tensor, kernels: Tensor, repeats: bool, chunk: Chunk
) -> Intensities:
    return Intensities(
        chunk, basis, link, baselines[chunk.sequences] if baselines.ndim == 3 else baselines, kernels, repeats
    )


def load(path: str | os.PathLike[str]) -> HawkesExpBasis:
    """Read a saved layer, or that of a run's folder, onto the CPU. No code in the file is run."""
    settings, tensors = read_model(os.path.join(path, MODEL_FILE) if os.path.isdir(path) else path)
    try:
        return restore(settings, tensors)
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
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
    layer = HawkesExpBasis(**settings, rates=tensors["initial_rates"], **buffers).to(X.dtype)
    layer.load_state_dict(tensors)
    return layer
