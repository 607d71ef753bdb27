"""Time and peak memory of large fits with a fixed penalty.

    python benchmarks/large.py [CASE ...] [--scale 1] [--penalty 1] [--device cpu]

Each fit runs in a new process that is handed the events. The peak is that whole process's resident memory, with Python,
torch and the events in it; on a GPU it is what torch allocated there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from common import (
    add_fit_flags,
    chosen,
    fixed_settings,
    flags,
    long_sequences,
    measure_fit,
    print_header,
    print_machine,
    print_row,
    short_sequences,
)

from memip_torch import Events


@dataclass(frozen=True)
class Case:
    draw: Callable[[float], Events]  # from the scale
    settings: dict[str, Any]


CASES = {
    "d300": Case(lambda scale: short_sequences(300, sequences=200_000 * scale), {"order": 10}),
    "d1000": Case(lambda scale: short_sequences(1000, size=1e6 * scale), {"order": 3}),
    "streamed": Case(
        lambda scale: long_sequences(1e7 * scale), {"order": 5, "baseline_rates": [0.0], "memory_budget": 1e9}
    ),
}


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of events, and of the memory budget")
    add_fit_flags(parser)
    options = parser.parse_args()
    cases = chosen(parser, options.cases, CASES)

    print_machine(options.device)
    print_header("Case", "Types", "Events", "Order", "Budget (GB)", "Seconds", "Peak (GB)", "Steps", "Log-likelihood")
    for name, case in cases.items():
        settings = fixed_settings(options) | {"objective": "relaxed"} | case.settings
        if budget := settings.get("memory_budget", 0) * options.scale:
            settings["memory_budget"] = budget
        events = case.draw(options.scale)
        found = measure_fit(events, options.device, settings)
        print_row(
            *(
                name,
                events.num_types,
                f"{len(events):,}",
                settings["order"],
                f"{budget / 1e9:g}" if budget else "default",
            ),
            *(f"{found.seconds:.1f}", f"{found.peak / 1e9:.2f}", found.outcome, f"{found.log_likelihood:,.1f}"),
        )


if __name__ == "__main__":
    main()
