"""Attribution and effects against known truths: parents, the mailing list's threads, process steps, and speed.

    python benchmarks/attribution.py [parents] [mail] [steps] [logs] [speed] [--seeds 12]

`mail`, `logs` and the football row of `steps` need the real logs in MEMIP_DATA_DIR.
"""

from __future__ import annotations

import argparse
import gzip
import os
import resource
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
import torch
from logs import REAL_LOGS, random_events, real_log
from random_logs import BASELINES, draw
from scipy.stats import mannwhitneyu

from memip_torch import Events, HawkesExpBasis, fit
from memip_torch.analysis import attribution, influence
from memip_torch.model.features.marks import Marks

MOSTLY = 1 - 1 / np.e  # the quantile of the lags that `time_scale` stands for
Step = tuple[str, str, float, float]  # source, target, true effect, true time scale


@cache
def fitted_log(name: str) -> tuple[HawkesExpBasis, Events]:
    events = real_log(name)
    return fit(events, progress=False).model, events


def parents(seeds: range) -> None:
    """How often the likeliest parent is the true one, against how often it says, in percent."""
    print("seed  kernel       types  rounded  stated  right   background  true")
    gaps = []
    for seed in seeds:
        log = draw(seed, baselines={"constant": BASELINES["constant"]})
        events, drawn = random_events(log, seed)
        rows = np.arange(len(events)) if events.input_rows is None else events.input_rows.numpy()
        found = attribution(fit(events, progress=False).model, events)
        parent = found.parent.numpy()
        right = 100 * (np.where(parent < 0, -1, rows[parent]) == drawn[rows]).mean()
        stated = 100 * float(found.parent_probability.mean())
        gaps.append(stated - right)
        print(
            f"{seed:<6}{log.about['kernel']:<13}{events.num_types:>5}{'yes' if log.tick else 'no':>9}{stated:8.1f}"
            f"{right:7.1f}{100 * float(found.background.mean()):13.1f}{100 * (drawn < 0).mean():6.1f}"
        )
    sizes = np.abs(gaps)
    print(f"Stated less right: mean {np.mean(gaps):.1f}, mean size {sizes.mean():.1f}, worst {sizes.max():.1f} points.")
    print(f"Within 3 points: {(sizes <= 3).sum()} of {len(sizes)} logs.")


def mail(_: range) -> None:
    model, events = fitted_log("mail")
    with gzip.open(Path(os.environ["MEMIP_DATA_DIR"]) / "logs" / "mail.csv.gz", "rt") as file:
        is_new = np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) < 0
    is_new = is_new if events.input_rows is None else is_new[events.input_rows]
    background = attribution(model, events).background.numpy()
    auc = mannwhitneyu(background[is_new], background[~is_new]).statistic / is_new.sum() / (~is_new).sum()
    print(
        f"mail: AUC {auc:.3f} for new threads; background {background.mean():.1%}, against a true {is_new.mean():.1%}"
    )


def next_step(events: Events, source: str, target: str) -> Step:
    """The truth for a step: how often a `target` comes before the next `source` or the end, and how much later."""
    kinds = torch.tensor([events.type_names.index(name) for name in (source, target)])
    kept = torch.isin(events.types, kinds)
    times, is_source, sequences = events.times[kept], events.types[kept] == kinds[0], events.sequences[kept]
    follows = is_source[:-1] & ~is_source[1:] & (sequences.diff() == 0)
    return source, target, float(follows.sum() / is_source.sum()), float(times.diff()[follows].quantile(MOSTLY))


def process_logs() -> Iterator[tuple[str, Events, str, str]]:
    """Steps that alternate, a step that opens every case, and a close that comes weeks later."""
    random = np.random.default_rng(0)
    waits = np.column_stack([random.exponential(3, 1200), random.gamma(4, 0.3, 1200)])
    yield "alternating", Events.from_arrays(waits.cumsum(), ["pass", "receipt"] * 1200), "pass", "receipt"

    opened, sent = random.integers(0, 700, 200), np.flatnonzero(random.random(200) < 0.8)
    times = np.r_[opened, opened[sent] + random.integers(30, 120, len(sent))]
    types, cases = ["create"] * 200 + ["send"] * len(sent), np.r_[np.arange(200), sent]
    yield "opening", Events.from_arrays(times, types, cases, start=None), "create", "send"

    waits = np.column_stack([np.zeros(600), random.exponential(1, (600, 2)), random.uniform(15, 45, 600)])
    steps = ["assign", "take", "resolve", "close"] * 600
    tickets = Events.from_arrays(waits.cumsum(1).ravel(), steps, np.arange(2400) // 4)
    yield "late close", tickets, "resolve", "close"


def steps(_: range) -> None:
    print("log          step                   effect   true  time scale    true")
    logs = [(name, fit(events, progress=False).model, events, *step) for name, events, *step in process_logs()]
    if "MEMIP_DATA_DIR" in os.environ:
        logs.append(("football", *fitted_log("football"), "Pass", "Ball Receipt*"))
    for name, model, events, source, target in logs:
        table, (_, _, effect, lag) = influence(model, events), next_step(events, source, target)
        edge = events.type_names.index(target), events.type_names.index(source)
        assert table.effect is not None
        figures = f"{table.effect[edge]:6.2f}{effect:7.2f}{table.time_scale[edge]:12.3g}{lag:8.3g}"
        print(f"{name:<13}{f'{source} > {target}':<23}{figures}")


def logs(_: range) -> None:
    print("log              most added, over the type's events  background")
    for name in REAL_LOGS:
        model, events = fitted_log(name)
        effect, counts = influence(model, events).effect, model.observed(events).counts().double()
        assert effect is not None
        most = float((effect.clamp_min(0) @ counts / counts).max())
        print(f"{name:<17}{most:34.3f}{float(attribution(model, events).background.mean()):12.1%}", flush=True)


def speed(_: range) -> None:
    """A million events in one sequence, under kernels of ten rates and both signs."""
    print("types  marks  attribution (CPU s)  tree (CPU s)  peak memory so far (GB)")
    generator, count = torch.Generator().manual_seed(0), 1_000_000
    rates = 0.01 * 3 ** torch.arange(10, dtype=torch.float64)
    times, sizes = torch.rand(2, count, generator=generator, dtype=torch.float64)
    for size, marked in (1, False), (10, False), (1, True):
        types = torch.randint(size, (count,), generator=generator)
        events = Events.from_arrays(count * times, types, marks=-sizes.log() if marked else None)
        marks = None if events.marks is None else Marks.of(events.marks, events.mark_names, rates, size)
        model = HawkesExpBasis(size, rates=rates, link="softplus", link_scale=0.01, features=[marks] if marks else [])
        model.X.data[:, 0, 0] = 0.2 / size
        model.X.data[:, 1:] = (torch.rand(size, size, 10, generator=generator) - 0.2) * rates / (4 * size)
        for weights in model.feature_weights.values():
            weights.data[..., -10:] = model.X.data[:, 1:]
        began = time.process_time()
        found = attribution(model, events)
        attributed = time.process_time()
        found.sample_tree()
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        seconds = f"{attributed - began:21.1f}{time.process_time() - attributed:14.1f}"
        print(f"{size:<7}{'yes' if marked else 'no':<5}{seconds}{memory:25.2f}", flush=True)


PARTS: dict[str, Callable[[range], None]] = {part.__name__: part for part in (parents, mail, steps, logs, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(PARTS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=12)
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        PARTS[part](range(arguments.seed, arguments.seed + arguments.seeds))
        print()
