"""How well the edge tests recover known networks: two sets of simulated spike trains, and two logs of telecom alarms.

MEMIP_DATA_DIR=... python benchmarks/networks.py [--only NAME ...] [--max-lags]

The folder holds `spikes/` and `alarms/`. Scores are over the pairs of different types, from the default fit.

`--max-lags` shows instead how little the tests of synapses depend on `max_lag`: on each quarter of the two recordings,
and on networks of integrate-and-fire units with a shared drive, which nothing was tuned on.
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
MAX_LAGS = 0.005, 0.01, 0.02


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


def integrate_and_fire(seed: int, drive_time: float, units: int = 40, recorded: int = 20) -> Network:
    """Leaky units, of which a quarter inhibit, in 90 trials of 10 s. All feel one drive, of this time scale in seconds.

    Voltages are in units of the threshold. The units that are not recorded are a shared input too.
    """
    random, step, trials, steps = np.random.default_rng(seed), 5e-4, 90, 20_000
    signs = np.where(np.arange(units) % 4 == 3, -1.5, 1.0)
    weights = (random.random((units, units)) < 0.06) * random.lognormal(np.log(0.15), 0.35, (units, units)) * signs
    np.fill_diagonal(weights, 0)
    delays, gains = random.integers(2, 8, units), random.uniform(0.05, 0.2, units)  # of each source; of each target
    biases = random.uniform(0.45, 0.65, units)
    voltage, current, rest = np.zeros((3, trials, units))
    rough, drive = np.zeros((2, trials, 1))
    sent, spikes = np.zeros((8, trials, units)), []
    for now in range(steps):
        rough += -rough * step / drive_time + 2 * np.sqrt(step / drive_time) * random.normal(size=(trials, 1))
        drive += (rough - drive) * step / drive_time
        current += -current * step / 0.002 + sent[(now - delays) % 8, :, np.arange(units)].T @ weights.T / 0.002
        noise = 0.3 * np.sqrt(step / 0.02) * random.normal(size=voltage.shape)
        voltage += ((biases + gains * drive - voltage) / 0.02 + current) * step + noise
        voltage[rest > now] = 0
        sent[now % 8] = fired = voltage > 1
        rest[fired] = now + 5
        trial, unit = fired[:, :recorded].nonzero()
        spikes.append(np.stack([(now + random.random(len(unit))) * step, unit, trial]))
    times, types, sequences = np.hstack(spikes)
    events = Events.from_arrays(times, types, sequences, 0, steps * step, recorded, trials, time_unit="s")
    return Network(events, weights[:recorded, :recorded] != 0, "")


def quarters(network: Network) -> list[Network]:
    events, parts = network.events, []
    length = float(events.end[0]) / 4
    for start in np.arange(4) * length:
        inside = (events.times >= start) & (events.times < start + length)
        times, types = events.times[inside] - start, events.types[inside]
        part = Events.from_arrays(times, types, end=length, num_types=events.num_types, time_unit="s")
        parts.append(Network(part, network.edges, ""))
    return parts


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


def compare_max_lags(folder: Path) -> None:
    """These tests rest on the events alone, so the quickest fit will do."""
    groups = {f"{name}, quarters": quarters(NETWORKS[name](folder)) for name in ("spycon", "ren")}
    for drive_time in 0.01, 0.05:
        groups[f"integrate and fire, drive of {drive_time} s"] = [integrate_and_fire(s, drive_time) for s in range(3)]
    print(f"| Mean MCC (right, false) | spikes | edges | {' | '.join(map(str, MAX_LAGS))} |\n{'|---' * 6}|")
    for name, networks in groups.items():
        results = [fit(n.events, rates=[50.0], penalty=1.0, drift=False, progress=False) for n in networks]
        cells = []
        for max_lag in MAX_LAGS:
            found = [scores(uncertainty(r, max_lag=max_lag), n.edges) for r, n in zip(results, networks, strict=True)]
            mean = {key: np.mean([row[key] for row in found]) for key in found[0]}
            cells.append(f"{mean['MCC']:.2f} ({mean['right']:.1f}, {mean['flagged'] - mean['right']:.1f})")
        spikes = np.mean([len(network.events) for network in networks])
        print(f"| {name} | {spikes:,.0f} | {mean['edges']:.0f} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--max-lags", action="store_true")
    options = parser.parse_args()
    if "MEMIP_DATA_DIR" not in os.environ:
        parser.error("Set MEMIP_DATA_DIR to the folder that holds spikes/ and alarms/.")
    if options.max_lags:
        return compare_max_lags(Path(os.environ["MEMIP_DATA_DIR"]))
    print(f"| Data | max_lag | edges | flagged | right | MCC | AUC | F1 | fit, tests (s) | Published |\n{'|---' * 10}|")
    for name in options.only:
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
