"""Time the simulation of a linear Hawkes process against tick, and of the paper's d=300 family.

    python benchmarks/simulation.py [--events 1000000] [--device cpu]

Both libraries get the same process. tick runs on one core; so does torch with OMP_NUM_THREADS=1.
Each time is the best of `--repeats` runs.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from common import BASELINE, RATES, TYPES, flags, kernel_integrals, layer_of, print_machine, timed

from memip_torch.simulation.paper import paper_process
from memip_torch.simulation.simulate import simulate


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


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="about how many events each case draws")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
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
