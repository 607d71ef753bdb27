"""How often `check_kernels` warns on the fits of random logs, by the shape of their true kernels.

python benchmarks/misfit.py [--seeds 60] [--smooth]

`--smooth` fits three exponentials, which can't draw a sharp kernel, to show what the check catches.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict

from logs import random_events
from random_logs import draw

from memip_torch import fit
from memip_torch.analysis import check_kernels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--smooth", action="store_true")
    options = parser.parse_args()
    warned, longest = defaultdict(list), 0.0
    for seed in range(options.seeds):
        log = draw(seed)
        events = random_events(log, 0)[0]
        model = fit(events, order=3 if options.smooth else None, progress=False).model
        began = time.process_time()
        warned[log.about["kernel"]].append(bool(check_kernels(model, events).misfits))
        longest = max(longest, time.process_time() - began)
    print("| True kernels | logs | with a warning |\n|---|---|---|")
    for shape, found in sorted(warned.items()):
        print(f"| {shape} | {len(found)} | {sum(found)} |")
    print(f"The longest check took {longest:.2f} s.")


if __name__ == "__main__":
    main()
