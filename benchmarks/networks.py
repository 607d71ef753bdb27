"""How well the edge tests recover known networks: two sets of simulated spike trains, and two logs of telecom alarms.

MEMIP_DATA_DIR=... python benchmarks/networks.py [--only NAME ...]

The folder holds `spikes/` and `alarms/`. Scores are over the pairs of different types, from the default fit.
"""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy import stats

from memip_torch import Events, fit
from memip_torch.analysis import Uncertainty, uncertainty

SYNAPTIC_LAG = 0.01  # seconds


@dataclass(frozen=True)
class Network:
    events: Events
    edges: np.ndarray  # [target, source] bool
    published: str
    max_lag: float | None = None


def spike_trains(path: Path) -> Events:
    spikes = pl.read_csv(path)
    times = spikes["time"].to_numpy()
    return Events.from_arrays(times, spikes["unit"].to_numpy(), end=times.max(), time_unit="s")


def spycon(folder: Path) -> Network:
    events = spike_trains(folder / "spikes/spycon_spikes.csv")
    pairs = pl.read_csv(folder / "spikes/spycon_edges.csv").filter(pl.col("weight") != 0)
    edges = np.zeros((events.num_types, events.num_types), bool)
    edges[pairs["post"].cast(int).to_numpy(), pairs["pre"].cast(int).to_numpy()] = True
    return Network(events, edges, "GLMCC: MCC 0.81, AUC 0.989", SYNAPTIC_LAG)


def ren(folder: Path) -> Network:
    weights = np.loadtxt(folder / "spikes/ren_weights.csv", delimiter=",")
    events = spike_trains(folder / "spikes/ren_spikes.csv")
    return Network(events, weights.T != 0, "Ren et al., on a larger network: AUC about 0.94", SYNAPTIC_LAG)


def alarms(name: str, published: str, folder: Path) -> Network:
    """A device is a sequence, and all are observed from 0 to the last alarm."""
    log, graph = pl.read_csv(folder / "alarms" / name / "Alarm.csv"), np.load(folder / "alarms" / name / "DAG.npy")
    times, devices = log["start_timestamp"].to_numpy(), np.unique(log["device_id"].to_numpy(), return_inverse=True)[1]
    events = Events.from_arrays(times, log["alarm_id"].to_numpy(), devices, 0, times.max(), len(graph), time_unit="s")
    return Network(events, graph.T != 0, published)


NETWORKS: dict[str, Callable[[Path], Network]] = {
    "spycon": spycon,
    "ren": ren,
    "18V": partial(alarms, "18V_55N_Wireless", "THP: F1 0.577; every pair: 0.368"),
    "24V": partial(alarms, "24V_439N_Microwave", "CausalNET: F1 0.488; every pair: 0.398"),
}


def scores(sure: Uncertainty, edges: np.ndarray) -> dict[str, float]:
    """An edge that was not tested ranks last."""
    pairs = ~np.eye(len(edges), dtype=bool)
    true, flagged = edges[pairs], sure.significant.numpy()[pairs]
    ranks, right = stats.rankdata(-sure.p_values.nan_to_num(2.0).numpy()[pairs]), (true & flagged).sum()
    return {
        "edges": true.sum(),
        "flagged": flagged.sum(),
        "right": right,
        "MCC": np.corrcoef(true, flagged)[0, 1] if 0 < flagged.mean() < 1 else 0.0,
        "AUC": (ranks[true].mean() - (true.sum() + 1) / 2) / (~true).sum(),
        "F1": 2 * right / (true.sum() + flagged.sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    names = parser.parse_args().only
    if "MEMIP_DATA_DIR" not in os.environ:
        parser.error("Set MEMIP_DATA_DIR to the folder that holds spikes/ and alarms/.")
    print(f"| Data | max_lag | edges | flagged | right | MCC | AUC | F1 | fit, tests (s) | Published |\n{'|---' * 10}|")
    for name in names:
        network = NETWORKS[name](Path(os.environ["MEMIP_DATA_DIR"]))
        result = fit(network.events, progress=False)
        for max_lag in dict.fromkeys([None, network.max_lag]):
            began = time.perf_counter()
            found = scores(uncertainty(result, max_lag=max_lag), network.edges)
            cells = " | ".join(f"{value:.3g}" for value in found.values())
            seconds = f"{result.seconds:.0f}, {time.perf_counter() - began:.0f}"
            print(f"| {name} | {max_lag or ''} | {cells} | {seconds} | {network.published} |", flush=True)


if __name__ == "__main__":
    main()
