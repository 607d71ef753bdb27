"""NumPy's files, which are read without pickles, and the arrays of a Kilosort or Phy folder."""

from __future__ import annotations

import io
import math
import re
import sys
import tokenize
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.packing import BYTES_PER_CELL, File, require_room
from memip_torch.io.formats.frames import from_columns, is_vector
from memip_torch.io.reading import Reading
from memip_torch.io.table import MOST_COLUMNS, Table

PHY_TIMES = "spike_times.npy"
_PHY_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")  # after curation, and before


def load_array(file: File) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(file.read()), allow_pickle=False)
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, OverflowError, SyntaxError, TypeError, tokenize.TokenError) as error:
        if "pickle" in str(error):
            raise InputError(
                f"{file.name} holds a pickle, which could run code and is never opened. Save plain arrays instead, "
                "such as one for each type with np.savez."
            ) from None
        raise InputError(f"{file.name} is a damaged or cut-off NumPy file ({error}). Save it again.") from None
    if not isinstance(array, np.ndarray):
        raise InputError(f"{file.name} is not a NumPy array. Save it with np.save.")
    texts = [x for x in ([array[name] for name in array.dtype.names or ()] or [array]) if x.dtype.kind == "U"]
    if any(np.frombuffer(x.tobytes(), f"{x.dtype.byteorder}u4").max(initial=0) > sys.maxunicode for x in texts):
        raise InputError(f"{file.name} is a damaged NumPy file: its text is not Unicode. Save it again.")
    require_room(BYTES_PER_CELL * array.size, f"{file.name} holds {array.size:,} values")
    return array


def array_table(array: np.ndarray) -> Table:
    """Rows of events: times `[N]`, a structured array, or `[N, k]` with fewer columns than rows."""
    if array.dtype.names and array.ndim == 1 and all(is_vector(array[name]) for name in array.dtype.names):
        return from_columns(array.dtype.names, [array[name] for name in array.dtype.names])
    if is_vector(array) or (array.ndim == 2 and len(array) == 1):
        return from_columns(["time"], [array])
    if array.ndim != 2 or not 0 < array.shape[1] <= min(len(array), MOST_COLUMNS):
        raise InputError(
            f"An array of shape {array.shape} is not one event a row. Transpose it, or give format='tick' if each row "
            "holds the times of one type."
        )
    return replace(from_columns([""] * array.shape[1], list(array.T)), named=False)


def is_phy(files: Mapping[str, File]) -> bool:
    return PHY_TIMES in files and any(name in files for name in (*_PHY_CLUSTERS, "params.py"))


def phy_table(files: Mapping[str, File], reading: Reading) -> Table:
    """Spikes with their time in samples, cluster and, for `marks`, amplitude. `reading` learns the sampling rate."""
    clusters = next((name for name in _PHY_CLUSTERS if name in files), None)
    if PHY_TIMES not in files or clusters is None:
        raise InputError(f"A Kilosort or Phy folder needs {PHY_TIMES} and {_PHY_CLUSTERS[0]}. Copy both into it.")
    sources = {"time": PHY_TIMES, "cluster": clusters} | ({"amplitude": "amplitudes.npy"} if reading.marks else {})
    arrays = {column: load_array(files[name]) for column, name in sources.items() if name in files}
    if odd := [column for column, array in arrays.items() if not is_vector(array) or array.dtype.kind not in "iuf"]:
        raise InputError(f"{files[sources[odd[0]]].name} must hold one number for each spike.")
    table = from_columns(arrays.keys(), arrays.values())
    if reading.sampling_rate is None:
        reading.sampling_rate = _sampling_rate(files)
        reading.notes.append(f"Took the sampling rate, {reading.sampling_rate:,.10g} Hz, from params.py.")
    reading.type = ["cluster"] if reading.type is None else reading.type
    noise = table.frame["cluster"].cast(pl.String).is_in(_noise_clusters(files))
    if noise.any():
        count = table.frame["cluster"].filter(noise).n_unique()
        reading.notes.append(
            f"Left out {noise.sum():,} spikes of {count:,} cluster(s) that cluster_group.tsv calls noise."
        )
    return table.without(noise)


def _sampling_rate(files: Mapping[str, File]) -> float:
    """params.py is Python, so it is searched and never run."""
    text = files["params.py"].read() if "params.py" in files else b""
    found = re.findall(rb"(?m)^sample_rate *= *(\d+\.?\d*(?:[eE][-+]?\d+)?) *(?:#.*)?\r?$", text)
    if not found or not 0 < float(found[-1]) < math.inf:
        raise InputError(
            "The spike times count samples, and no params.py states their sample_rate. Give sampling_rate=."
        )
    return float(found[-1])


def _noise_clusters(files: Mapping[str, File]) -> list[str]:
    text = files["cluster_group.tsv"].read().decode(errors="replace") if "cluster_group.tsv" in files else ""
    return re.findall(r"(?m)^(\d+)\tnoise\s*$", text)
