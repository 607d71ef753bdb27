"""The spikes in a Kilosort or Phy folder, and its labels of their clusters."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import PurePath

import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files import File, to_utf8
from memip_torch.io.formats.frames import from_columns, is_vector, load_array
from memip_torch.io.reading import Reading, listed
from memip_torch.io.table import Table

_TIMES = "spike_times.npy"
_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")  # after curation, and before
# Later files overrule earlier ones: the sorter's labels, then a curator's, by old versions of Phy and by new ones.
_LABEL_FILES = ("cluster_KSLabel.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_group.tsv")


def is_phy(files: Mapping[str, File]) -> bool:
    names = {PurePath(path).name for path in files}
    return _TIMES in names and not names.isdisjoint([*_CLUSTERS, "params.py"])


def has_seconds(files: Mapping[str, File]) -> bool:
    """Whether the times have fractions, which counts of samples don't."""
    times = load_array(files[_TIMES])
    return times.dtype.kind == "f" and bool((times % 1).any())


def phy_table(found: Mapping[str, File], reading: Reading) -> Table:
    """Spikes with their time, cluster and, for `marks`, amplitude. `reading` learns the sampling rate."""
    folders = [PurePath(path).parent for path in found if PurePath(path).name == _TIMES]
    if len(folders) > 1:
        raise InputError(f"There are several sortings, in {listed([*map(str, folders)])}. Give one folder at a time.")
    files = {PurePath(path).name: file for path, file in found.items() if PurePath(path).parent in folders}
    if (clusters := next((name for name in _CLUSTERS if name in files), None)) is None:
        raise InputError(f"A Kilosort or Phy folder needs {_TIMES} and {_CLUSTERS[0]}. Copy both into it.")
    sources = {"time": _TIMES, "cluster": clusters} | ({"amplitude": "amplitudes.npy"} if reading.marks else {})
    arrays = {column: load_array(files[name]) for column, name in sources.items() if name in files}
    if odd := [column for column, array in arrays.items() if not is_vector(array) or array.dtype.kind not in "iuf"]:
        raise InputError(f"{files[sources[odd[0]]].name} must hold one number for each spike.")
    table = from_columns(arrays.keys(), arrays.values())
    if reading.sampling_rate is None and has_seconds(files):
        reading.sampling_rate = 1.0
        reading.notes.append("The spike times have fractions, and were read as seconds. If not, give sampling_rate=.")
    elif reading.sampling_rate is None:
        reading.sampling_rate = _sampling_rate(files)
        reading.notes.append(f"Took the sampling rate, {reading.sampling_rate:,.10g} Hz, from params.py.")
    reading.type = ["cluster"] if reading.type is None else reading.type
    return _kept_clusters(table, _labels(files), reading)


def _sampling_rate(files: Mapping[str, File]) -> float:
    """params.py is Python, so it is searched and never run."""
    text = files["params.py"].read() if "params.py" in files else b""
    found = re.findall(rb"(?m)^sample_rate *= *(\d+\.?\d*(?:[eE][-+]?\d+)?) *(?:#.*)?\r?$", text)
    if not found or not 0 < float(found[-1]) < math.inf:
        raise InputError("The spike times count samples, and no params.py has their sample_rate. Give sampling_rate=.")
    return float(found[-1])


def _labels(files: Mapping[str, File]) -> dict[float, str]:
    """By cluster. With no header, the first column is the cluster and the last its label."""
    labels: dict[float, str] = {}
    for file in (files[name] for name in _LABEL_FILES if name in files):
        lines = to_utf8(file.read(), "latin-1", []).decode().lower().replace('"', "").split("\n")
        separator = next((x for x in "\t;" if x in lines[0]), ",")
        rows = [[cell.strip() for cell in line.split(separator)] for line in lines]
        cluster = next((rows[0].index(x) for x in ("cluster_id", "id") if x in rows[0]), 0)
        for label in [rows[0].index(x) for x in ("kslabel", "group") if x in rows[0]] or [-1]:
            filled = (row for row in rows if len(row) > max(cluster, label, 1) and row[label])
            labels |= {float(row[cluster]): row[label] for row in filled if re.fullmatch(r"\d+(\.0*)?", row[cluster])}
    return labels


def _kept_clusters(table: Table, labels: dict[float, str], reading: Reading) -> Table:
    clusters = table.frame["cluster"].cast(pl.Float64)
    labels = {cluster: labels.get(cluster, "unsorted") for cluster in clusters.unique()}
    present = sorted(set(labels.values()))
    wanted = [x.lower() for x in reading.clusters] if reading.clusters else [x for x in present if x != "noise"]
    if reading.clusters and set(wanted).isdisjoint(present):
        raise InputError(f"No cluster is labelled {listed(wanted)}. Choose clusters= among {listed(present)}.")
    dropped = [cluster for cluster, label in labels.items() if label not in wanted]
    spikes = clusters.is_in(dropped)
    if dropped:
        kinds = listed([x for x in present if x not in wanted])
        reading.notes.append(f"Left out {spikes.sum():,} spikes of {len(dropped):,} cluster(s) labelled {kinds}.")
    if not reading.clusters and {"good", "mua"} <= set(present):
        reading.notes.append("Clusters of several cells ('mua') were kept. For single cells, give clusters='good'.")
    reading.clusters = None
    return table.without(spikes)
