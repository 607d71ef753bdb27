"""Time the simulation of a linear Hawkes process against tick, and of the paper's d=300 family.

    python benchmarks/simulation.py [--events 1000000] [--device cpu] [--samplers]

Both libraries get the same process. tick runs on one core; so does torch with OMP_NUM_THREADS=1.
Each time is the best of `--repeats` runs. --samplers compares our own instead, in microseconds an event.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from common import (
    BASELINE,
    RATES,
    TYPES,
    flags,
    kernel_integrals,
    layer_of,
    print_header,
    print_machine,
    print_row,
    timed,
)

from memip_torch import Events, HawkesExpBasis
from memip_torch.analysis.forecasts.futures import scene_ahead
from memip_torch.events.calendar import Calendar
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.marks import Marks
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.simulation.paper import paper_process
from memip_torch.simulation.simulate import continuations, simulate

SAMPLERS = "clusters", "sweeps", "steps", "ogata"
SHAPES = {"one long sequence": (1, 10_000), "a forecast's futures": (400, 100)}  # sequences, and events in each
MOST_STEPS = 500  # in one sequence, since the cost of a step doesn't depend on its length


def ours(integrals: np.ndarray, end: float, sequences: int, device: str) -> int:
    return len(simulate(layer_of(np.full(TYPES, BASELINE), integrals, RATES).to(device), end, sequences))


def theirs(integrals: np.ndarray, end: float, sequences: int, device: str) -> int:
    from tick.hawkes import SimuHawkesSumExpKernels

    baseline = np.full(TYPES, BASELINE)
    process = SimuHawkesSumExpKernels(integrals, RATES, baseline=baseline, end_time=end, seed=1, verbose=False)
    process.threshold_negative_intensity(True)
    # Reusing one object is tick's fastest way: SimuHawkesMulti spends far longer copying it than simulating.
    count = 0
    for _ in range(sequences):
        process.reset()
        process.simulate()
        count += sum(map(len, process.timestamps))
    return count


def papers(p: float, sequences: int) -> int:
    return len(simulate(paper_process(300, p), 20.0, sequences))


def with_timers(layer: HawkesExpBasis) -> HawkesExpBasis:
    """The same layer, in which each type also causes 0.2 events of the next, after 1 to 1.1."""
    lags = torch.tensor([1.0, 1.1], dtype=torch.float64).repeat(TYPES, 1, 1)
    timed_layer = HawkesExpBasis(TYPES, rates=RATES, features=[Delays(lags, 1 / lags.diff())]).requires_grad_(False)
    timed_layer.X.copy_(layer.X)
    timed_layer.feature_weights["delays"][..., 0] = 0.2 * torch.eye(TYPES).roll(1, 0)
    return timed_layer


def with_marks_and_rhythm(layer: HawkesExpBasis) -> HawkesExpBasis:
    """The same layer with the features of a sparse catalogue: marks, and a rhythm of some twenty steps an event."""
    ones = torch.ones(24, dtype=torch.float64)
    rhythm = Rhythm(Calendar(0.2, torch.arange(25).double() * 0.2 / 24), ones, torch.arange(24), ones)
    marks = Marks.of(
        torch.rand(1000, 1, generator=torch.Generator().manual_seed(0)).double(), ["size"], layer.rates, TYPES
    )
    marked = HawkesExpBasis(TYPES, rates=RATES, features=[Profile(rhythm), marks]).requires_grad_(False)
    marked.X.copy_(layer.X)
    return marked


def compare_samplers(repeats: int) -> None:
    exciting, signed = (layer_of(np.full(TYPES, BASELINE), kernel_integrals(share), RATES) for share in (0.0, 0.3))
    cases = {
        "exciting": (exciting, SAMPLERS),
        "30% inhibiting": (signed, SAMPLERS),
        "exciting, with delays": (with_timers(exciting), SAMPLERS),
        "30% inhibiting, with delays": (with_timers(signed), SAMPLERS[1:]),
        "30% inhibiting, with marks and a rhythm": (with_marks_and_rhythm(signed), SAMPLERS[2:]),
    }
    print_header("Process", "Drawn as", *SAMPLERS)
    for name, (layer, serving) in cases.items():
        rate = len(simulate(layer, 1000.0)) / 1000
        for shape, (count, events) in SHAPES.items():
            cells = dict.fromkeys(SAMPLERS, "")
            for sampler in serving:
                horizon = (min(events, MOST_STEPS) if sampler in ("steps", "ogata") else events) / rate
                scene = scene_ahead(layer, Events.from_arrays([], end=0, num_types=TYPES), horizon)
                draw = partial(continuations, replace(scene, sampler=sampler), count, 0, None)
                seconds, drawn = timed(draw, repeats, time.process_time)
                cells[sampler] = f"{1e6 * seconds / len(drawn):,.1f}"
            print_row(name, shape, *cells.values())


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="about how many events each case draws")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--samplers", action="store_true")
    options = parser.parse_args()
    if options.samplers:
        compare_samplers(options.repeats)
        return
    try:
        import tick.hawkes  # noqa: F401 (imported now, so that it is not timed)
    except ImportError:
        print("tick is not installed, so it is left out: pip install '.[peers]'")
        peer = None
    else:
        peer = theirs

    print_machine(options.device)
    print("| Case | Events | Seconds | tick's events | tick's seconds | Speed-up |\n|---|---|---|---|---|---|")
    for inhibiting, label in (0.0, "exciting"), (0.3, "30% inhibiting"):
        integrals = kernel_integrals(inhibiting)
        rate = np.linalg.solve(np.eye(TYPES) - integrals.sum(2), np.full(TYPES, BASELINE)).sum()
        for sequences in 1000, 1:
            case = integrals, options.events / rate / sequences, sequences, options.device
            seconds, count = timed(partial(ours, *case), options.repeats)
            against = "| | |"
            if peer:
                peer_seconds, peer_count = timed(partial(peer, *case), options.repeats)
                against = f"{peer_count:,} | {peer_seconds:.2f} | {peer_seconds / seconds:.1f} |"
            print(
                f"| d=10, 5 rates, {label}, sequences: {sequences:,} | {count:,} | {seconds:.2f} | {against}",
                flush=True,
            )
    sequences = max(options.events // 5, 1)
    for p in 1.0, 0.9:
        seconds, count = timed(partial(papers, p, sequences), options.repeats)
        print(f"| The paper's d=300, p={p}, sequences: {sequences:,} (CPU) | {count:,} | {seconds:.2f} | | | |")


if __name__ == "__main__":
    main()
