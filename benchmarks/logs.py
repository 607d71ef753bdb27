"""The logs that the scoreboard fits: twelve real ones from MEMIP_DATA_DIR, and random ones with a known truth."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from memip_torch import Events, read_events

if __package__:  # imported by the tests
    from .random_logs import Log
else:
    from random_logs import Log

# The best held-out score of three simple fits: with a drift, without one, and of order 1. Two logs have none.
REAL_LOGS = {
    "ridgecrest": 3.167,
    "alps": 1.611,
    "ebola": 1.447,
    "ebola_districts": -1.181,
    "retweets": 5.745,
    "mail": 0.974,
    "bikes": 3.387,
    "neurons": 1.383,
    "orders": 10.239,
    "football": -1.892,
    "fines": None,
    "helpdesk": None,
}
_IN_SECONDS = "football", "neurons"  # the others are in days
_MARKED = "ridgecrest", "alps"


def real_log(name: str) -> Events:
    path = Path(os.environ["MEMIP_DATA_DIR"]) / "logs" / f"{name}.csv.gz"
    if name == "mail":  # its second column holds the true parents
        return read_events(path, "time", type=False, sequence=False, marks=False, time_unit="d")
    return read_events(path, marks="size" if name in _MARKED else False, time_unit="s" if name in _IN_SECONDS else "d")


def parts_of(name: str, validation: bool) -> tuple[Events, Events]:
    """The events to fit and those held out. For `validation` both lie within the first four fifths."""
    train, test = real_log(name).split()
    return train.split() if validation else (train, test)


def random_events(log: Log, seed: int) -> tuple[Events, np.ndarray]:
    """One draw of the log, and each event's parent in the order drawn, which is that of the events unless they tie."""
    times, types, sequences, parents = log.simulate(seed)
    return Events.from_arrays(times, types, sequences, 0.0, log.length, len(log.mu), log.sequences), parents
