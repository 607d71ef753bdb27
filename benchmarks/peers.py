"""Time fits with known rates against tick and intensify, on the same events and cores, in one run.

    python benchmarks/peers.py [--events 1000000] [--device cpu] [--repeats 3]

Each time runs from NumPy arrays in the library's own format to the fitted parameters, and is the best of `--repeats`
after a warm-up on a few events. Every library gets as many threads as torch has, where it can use them. Every fit is
turned into a layer and scored by the same exact log-likelihood on the training events.

All fit constant baselines, but the peers keep each weight non-negative. Signed weights can score higher for that alone.
"""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from common import RATES, TYPES, flags, layer_of, long_sequences, print_header, print_machine, print_row, timed
from scipy.optimize import OptimizeResult, minimize

from memip_torch import Events, HawkesExpBasis, fit

UNPENALISED = {"objective": "relaxed", "penalty": 0.0, "progress": False}


@dataclass(frozen=True)
class Data:
    times: np.ndarray
    types: np.ndarray
    by_type: list[np.ndarray]  # the peers' format
    end: float  # the last event's time, since tick's least squares takes no other
    rates: np.ndarray

    @classmethod
    def of(cls, size: int, order: int) -> Data:
        events = long_sequences(size, order)
        times, types = events.times.numpy(), events.types.numpy()
        return cls(times, types, [times[types == u] for u in range(TYPES)], times[-1], RATES[:order])

    def events(self) -> Events:
        return Events.from_arrays(self.times, self.types, end=self.end, num_types=TYPES)

    def layer(self, coefficients: np.ndarray) -> HawkesExpBasis:
        """From the peers' parameters: the baselines, then the kernels' integrals by target, source and rate."""
        return layer_of(coefficients[:TYPES], coefficients[TYPES:].reshape(TYPES, TYPES, -1), self.rates)


def ours(data: Data, device: str) -> HawkesExpBasis:
    return fit(data.events().to(device), rates=data.rates, baseline_rates=[0.0], **UNPENALISED).model


def papers_estimator(drawn: Events, device: str) -> HawkesExpBasis:
    """With varying baselines, which no peer has. They need many sequences: on one, the likelihood is unbounded."""
    events = Events.from_arrays(drawn.times.numpy(), drawn.types.numpy(), drawn.sequences.numpy(), end=drawn.end)
    return fit(events.to(device), order=5, alpha=1.0, **UNPENALISED).model


def tick_likelihood(data: Data, enough: float = -math.inf, losses: list[float] | None = None) -> HawkesExpBasis:
    """L-BFGS-B until it stalls, or until the total loss is down to `enough`. The loss of each step goes to `losses`."""
    from tick.hawkes import ModelHawkesSumExpKernLogLik

    model = ModelHawkesSumExpKernLogLik(data.rates, n_threads=torch.get_num_threads())
    model.fit(data.by_type, data.end)

    def watch(intermediate_result: OptimizeResult) -> None:
        loss = intermediate_result.fun * len(data.times)  # tick's is a mean over events
        if losses is not None:
            losses.append(loss)
        if loss <= enough:
            raise StopIteration

    # Half of each type's events from its baseline, and half from equal kernels.
    baselines = [len(times) / data.end / 2 for times in data.by_type]
    start = np.concatenate([baselines, np.full(model.n_coeffs - TYPES, 0.5 / (TYPES * len(data.rates)))])
    bounds = [(1e-8, None)] * TYPES + [(0, None)] * (len(start) - TYPES)
    options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 5000}
    found = minimize(
        model.loss_and_grad, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options
    )
    return data.layer(found.x)


def tick_least_squares(data: Data) -> HawkesExpBasis:
    from tick.hawkes import HawkesSumExpKern

    learner = HawkesSumExpKern(data.rates, penalty="none")
    learner._model_obj.n_threads = torch.get_num_threads()  # the learner has no argument for it
    return data.layer(learner.fit(data.by_type).coeffs)


def intensify_likelihood(data: Data) -> HawkesExpBasis:
    from intensify import ExponentialKernel, MultivariateHawkes

    kernels = [[ExponentialKernel(0.5 / TYPES, data.rates[0]) for _ in range(TYPES)] for _ in range(TYPES)]
    process = MultivariateHawkes(TYPES, [len(times) / data.end / 2 for times in data.by_type], kernels)
    process.fit(data.by_type, T=data.end, fit_decay=False)
    return data.layer(np.concatenate([process.mu, [kernel.alpha for row in process.kernel_matrix for kernel in row]]))


def measure(run: Callable[[Data], HawkesExpBasis], data: Data, repeats: int) -> tuple[float, float]:
    """The seconds of a fit, and the log-likelihood that it reached."""
    run(Data.of(5000, len(data.rates)))
    seconds, layer = timed(partial(run, data), repeats)
    return seconds, log_likelihood(layer, data.events())


@torch.no_grad()
def log_likelihood(layer: HawkesExpBasis, events: Events) -> float:
    return float(layer.log_likelihood(events, tolerance=1e-9))


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="about how many events are fitted")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    five, one = Data.of(options.events, 5), Data.of(options.events, 1)

    here = partial(ours, device=options.device)
    peers: dict[int, dict[str, Callable[[Data], HawkesExpBasis]]] = {5: {}, 1: {}}
    if importlib.util.find_spec("tick"):
        # An untimed run finds tick's optimum, so that the timed ones stop as early as anyone could know to.
        losses: list[float] = []
        tick_likelihood(five, losses=losses)
        within_a_nat = partial(tick_likelihood, enough=min(losses) + 1)
        peers[5]["tick's likelihood under L-BFGS-B, to 1 nat from its optimum"] = within_a_nat
        peers[5]["tick's HawkesSumExpKern, least squares"] = tick_least_squares
    if importlib.util.find_spec("intensify"):
        peers[1]["intensify, decay given"] = intensify_likelihood
    if not all(peers.values()):
        print("Peers that are not installed are left out: pip install '.[peers]'")

    print_machine(options.device)
    print_header("Work", "Fit", "Seconds", "Log-likelihood", "Ours less this", "Times ours")
    for data in five, one:
        order = len(data.rates)
        fits = {"memip-torch": here} | peers[order]
        first = None
        for name, run in fits.items():
            seconds, reached = measure(run, data, options.repeats)
            first = first or (seconds, reached)
            figures = f"{seconds:.2f}", f"{reached:,.1f}", f"{first[1] - reached:+.1f}", f"{seconds / first[0]:.1f}"
            print_row(f"{len(data.times):,} events, d={TYPES}, order {order}", name, *figures)

    many = long_sequences(options.events, sequences=1000)
    seconds, layer = timed(partial(papers_estimator, many, options.device), options.repeats)
    work, reached = f"{len(many):,} events in 1,000 sequences, d={TYPES}, order 5", log_likelihood(layer, many)
    print_row(work, "memip-torch, varying baselines", f"{seconds:.2f}", f"{reached:,.1f}", "", "")


if __name__ == "__main__":
    main()
