"""On a machine with a GPU: check that it gives what the CPU gives, and time both.

    python benchmarks/gpu.py [--events 200000] [--device cuda]

It exits with an error if any result differs. Please send us the table, whatever it shows.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import flags, long_sequences, print_header, print_machine, print_row, short_sequences, timed

from memip_torch import Events, HawkesExpBasis, fit, simulate

GIVEN = {"order": 3, "alpha": 1.0, "baseline_rates": [0.0], "penalty": 1.0, "progress": False}
Work = Callable[[Events, HawkesExpBasis], float]


def fitted(events: Events, _: HawkesExpBasis, **settings: Any) -> float:
    return fit(events, **settings).log_likelihood / len(events)


def likelihood_and_gradient(events: Events, model: HawkesExpBasis) -> float:
    value = model.log_likelihood(events)
    return float(value.detach() + torch.autograd.grad(value, model.X)[0].abs().sum()) / len(events)


def simulated(events: Events, model: HawkesExpBasis) -> float:
    return len(simulate(model, float(events.end[0]) / 100, 100)) / len(events)


def compare(size: int, device: str) -> bool:
    """Prints a row for each piece of work. Results are per event; devices draw different random numbers."""
    long, short = long_sequences(size, order=3, inhibiting=0.3), short_sequences(100, size=size)
    few = long.until(float(long.end[0]) / 10)
    relaxed, model = GIVEN | {"objective": "relaxed"}, fit(few, **GIVEN, link="softplus", link_scale=0.05).model
    cases: dict[str, tuple[Events, Work, float]] = {  # with the difference that is allowed
        "Relaxed fit, dense": (long, partial(fitted, **relaxed), 1e-5),
        "Relaxed fit, sparse": (short, partial(fitted, **relaxed, layout="sparse"), 1e-4),
        "Exact fit": (few, partial(fitted, **GIVEN, objective="exact", link="relu"), 1e-4),
        "Softplus fit": (few, partial(fitted, **GIVEN, link="softplus", link_scale=0.05), 1e-4),
        "Default fit": (long, partial(fitted, progress=False), 0.01),
        "Likelihood and gradient": (long, likelihood_and_gradient, 1e-4),
        "Simulation": (long, simulated, 15 / size**0.5),
    }
    print_header("Work", "Events", "CPU (s)", f"{device} (s)", "Speed-up", "Difference", "Agrees")
    agreed = []
    for name, (events, work, allowed) in cases.items():
        # The better of two runs, since the first loads kernels.
        (here, expected), (there, found) = (timed(partial(work, events.to(x), model.to(x)), 2) for x in ("cpu", device))
        agreed.append(abs(found - expected) < allowed)
        figures = f"{here:.2f}", f"{there:.2f}", f"{here / there:.1f}", f"{found - expected:.1e}"
        print_row(name, f"{len(events):,}", *figures, "yes" if agreed[-1] else "NO")
    return all(agreed)


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("--events", type=int, default=200_000)
    parser.set_defaults(device="cuda")
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no GPU. Install a CUDA build of torch, or count calls with gpu_calls.py.")
    print_machine(torch.cuda.get_device_name(options.device) if options.device.startswith("cuda") else options.device)
    sys.exit(0 if compare(options.events, options.device) else "Some results differ.")


if __name__ == "__main__":
    main()
