"""Time `read_events` on a large CSV file, beside a bare `polars.read_csv` that parses the same columns.

python benchmarks/reading.py --rows 10000000
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
import torch

from memip_torch.io.read import read_events

# The spelling of the times (None for numbers), and the number of users.
CASES = {
    "numbers, one sequence": (None, 0),
    "ISO date-times, one sequence": ("%Y-%m-%dT%H:%M:%S%.3fZ", 0),
    "US date-times, one sequence": ("%m/%d/%Y %I:%M:%S %p", 0),
    "date and time in two columns, one sequence": ("%Y-%m-%d,%H:%M:%S", 0),
    "ISO date-times, 100,000 interleaved users": ("%Y-%m-%dT%H:%M:%S%.3fZ", 100_000),
}


def write_log(path: Path, rows: int, spelling: str | None, users: int) -> None:
    """A year of events of ten types, in order of time."""
    generator = np.random.default_rng(0)
    seconds = pl.Series(np.sort(generator.uniform(0, 365 * 86400, rows)).round(3))
    dates = ((seconds + 1.7e9) * 1000).cast(pl.Int64).cast(pl.Datetime("ms"))
    columns = {
        "time": seconds if spelling is None else dates.dt.to_string(spelling),
        "type": "kind_" + pl.Series(generator.integers(10, size=rows)).cast(pl.String),
    }
    if spelling is not None and "," in spelling:
        date, clock = (dates.dt.to_string(part) for part in spelling.split(","))
        columns |= {"date": date, "time": clock}
    if users:
        columns["user"] = "user_" + pl.Series(generator.integers(users, size=rows)).cast(pl.String)
    pl.DataFrame(columns).write_csv(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    print(f"{rows:,} rows; threads: polars {pl.thread_pool_size()}, torch {torch.get_num_threads()}\n")
    print("| File | MB | read_events (s) | bare polars (s) |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        for name, (spelling, users) in CASES.items():
            write_log(path, rows, spelling, users)
            began = time.perf_counter()
            count = len(read_events(path))
            ours = time.perf_counter() - began
            began = time.perf_counter()
            frame = pl.read_csv(path)
            if spelling is not None:
                text = pl.concat_str("date", "time", separator=",") if "date" in frame else pl.col("time")
                frame = frame.with_columns(text.str.to_datetime(spelling))
            bare = time.perf_counter() - began
            assert count == len(frame) == rows
            del frame
            print(f"| {name} | {path.stat().st_size / 1e6:.0f} | {ours:.1f} | {bare:.1f} |", flush=True)


if __name__ == "__main__":
    main()
