"""Time fits with known rates against tick and intensify, on the same events and cores, in one run.

    python benchmarks/peers.py [--events 1000000 100000 10000] [--rounds 5] [--slow] [--hard] [--device cpu]

The easy cases have every kernel in use and a branching ratio of 0.5. The hard one, at the first size, has five rates,
four in five kernels zero and a branching ratio of 0.85; `--hard` runs it alone.

Each time runs from NumPy arrays in the library's own format to the fitted parameters. After a warm-up the contestants
take turns, so that a busy moment of the machine hits all alike: a ratio is of times in the same round. `--slow` adds
tick's likelihood, which takes minutes. Every library gets as many threads as torch has, where it can use them. Every
fit is turned into a layer and scored by the same exact log-likelihood on the training events.

All fit constant baselines, but the peers keep each weight non-negative. Signed weights can score higher for that alone.
"""

from __future__ import annotations

import math
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import product

import numpy as np
import torch
from common import (
    BASELINE,
    RATES,
    TYPES,
    flags,
    layer_of,
    long_sequences,
    print_header,
    print_machine,
    print_row,
    timed,
)
from scipy.optimize import OptimizeResult, minimize

from memip_torch import Events, HawkesExpBasis, fit, simulate

UNPENALISED = {"objective": "relaxed", "penalty": 0.0, "progress": False}
SETTLING = 0.3  # seconds for which one library's idle threads go on spinning, and would slow the next
HARD_DENSITY, HARD_BRANCHING = 0.2, 0.85


@dataclass(frozen=True)
class Data:
    times: np.ndarray
    types: np.ndarray
    by_type: list[np.ndarray]  # the peers' format
    end: float  # the last event's time, since tick's least squares takes no other
    rates: np.ndarray

    @classmethod
    def of(cls, size: int, order: int, hard: bool = False) -> Data:
        events = sparse_and_near_critical(size, order) if hard else long_sequences(size, order)
        times, types = events.times.numpy(), events.types.numpy()
        return cls(times, types, [times[types == u] for u in range(TYPES)], times[-1], RATES[:order])

    def events(self) -> Events:
        return Events.from_arrays(self.times, self.types, end=self.end, num_types=TYPES)

    def layer(self, coefficients: np.ndarray) -> HawkesExpBasis:
        """From the peers' parameters: the baselines, then the kernels' integrals by target, source and rate."""
        return layer_of(coefficients[:TYPES], coefficients[TYPES:].reshape(TYPES, TYPES, -1), self.rates)


def sparse_and_near_critical(size: int, order: int) -> Events:
    """About `size` events. Most true weights lie on the peers' bound of zero, and bursts are long."""
    generator = np.random.default_rng(0)
    edges = generator.permutation(TYPES * TYPES).reshape(TYPES, TYPES) < HARD_DENSITY * TYPES * TYPES
    integrals = generator.random((TYPES, TYPES, order)) * edges[..., None]
    integrals *= HARD_BRANCHING / np.abs(np.linalg.eigvals(integrals.sum(2))).max()
    baselines = np.full(TYPES, BASELINE)
    rate = np.linalg.solve(np.eye(TYPES) - integrals.sum(2), baselines).sum()
    return simulate(layer_of(baselines, integrals, RATES[:order]), size / rate)


def ours(data: Data, device: str) -> HawkesExpBasis:
    return fit(data.events().to(device), rates=data.rates, baseline_rates=[0.0], **UNPENALISED).model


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


@torch.no_grad()
def log_likelihood(layer: HawkesExpBasis, events: Events) -> float:
    return float(layer.log_likelihood(events))


def contestants(data: Data, device: str, slow: bool) -> dict[str, Callable[[Data], HawkesExpBasis]]:
    found = {"memip-torch": partial(ours, device=device)}
    if len(data.rates) == 1:
        return found | ({"intensify, decay given": intensify_likelihood} if find_spec("intensify") else {})
    if find_spec("tick") and slow:
        # An untimed run finds tick's optimum, so that the timed ones stop as early as anyone could know to.
        losses: list[float] = []
        tick_likelihood(data, losses=losses)
        found["tick's likelihood, to 1 nat from its optimum"] = partial(tick_likelihood, enough=min(losses) + 1)
    return found | ({"tick's least squares": tick_least_squares} if find_spec("tick") else {})


def race(
    case: str, data: Data, fits: dict[str, Callable[[Data], HawkesExpBasis]], rounds: int, clock: Callable[[], float]
) -> None:
    warm_up, seconds, layers = Data.of(5000, len(data.rates)), {name: [] for name in fits}, {}
    for run in fits.values():
        run(warm_up)
    for _ in range(rounds):
        for name, run in fits.items():
            time.sleep(SETTLING)
            taken, layers[name] = timed(partial(run, data), clock=clock)
            seconds[name].append(taken)
    for name, layer in layers.items():
        ratios, reached = np.divide(seconds[name], seconds["memip-torch"]), log_likelihood(layer, data.events())
        figures = with_range(seconds[name]), with_range(ratios), f"{reached:,.1f}"
        print_row(case, f"{len(data.times):,}", len(data.rates), name, *figures)


def with_range(values: Sequence[float]) -> str:
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def first_and_second_fit(data: Data, device: str) -> list[float]:
    return [timed(partial(ours, data, device))[0] for _ in range(2)]


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("--events", type=int, nargs="+", default=[1_000_000, 100_000, 10_000], help="about how many")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--slow", action="store_true", help="time tick's likelihood too, at the first size")
    parser.add_argument("--hard", action="store_true", help="leave out the easy cases")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; use it with one thread")
    options = parser.parse_args()
    if not (find_spec("tick") and find_spec("intensify")):
        print("Peers that are not installed are left out: pip install '.[peers]'")

    print_machine(options.device)
    print_header("Case", "Events", "Rates", "Fit", "Seconds: median (range)", "Times ours", "Log-likelihood")
    clock = time.process_time if options.cpu_time else time.perf_counter
    cases = [("hard", options.events[0], len(RATES))]
    cases += [] if options.hard else product(["easy"], options.events, (len(RATES), 1))
    for case, size, order in cases:
        data = Data.of(size, order, hard=case == "hard")
        fits = contestants(data, options.device, options.slow and size == options.events[0])
        race(case, data, fits, options.rounds, clock)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        first, second = pool.submit(first_and_second_fit, data, options.device).result()
    print(f"\nIn a new process the last of our fits takes {first:.2f} s, and then {second:.2f} s.")


if __name__ == "__main__":
    main()
