import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from hydra.core.hydra_config import HydraConfig

from memip_torch import HawkesExpBasis, simulate
from memip_torch.training.cli import main


@dataclass
class Finished:
    status: int
    out: str
    err: str
    folder: Path

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text(), parse_constant=pytest.fail)

    @property
    def words(self):
        """The summary, however it was wrapped."""
        return " ".join(self.out.split())


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run the command line in this process, in an empty folder, with no data sets and no downloads."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MEMIP_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("MEMIP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("MEMIP_OFFLINE", "1")
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)  # or later tests would take paths from this folder

    def command(*arguments, folder="run", brief=True):
        """`brief` leaves out the report and the comparison, which take seconds."""
        extra = [f"hydra.run.dir={folder}", *(["report.html=false", "report.compare=false"] if brief else [])]
        status = 0
        try:
            main([*extra, *arguments])
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capfd.readouterr(), tmp_path / folder)

    return command


@pytest.fixture
def shell(tmp_path):
    """The keywords for a subprocess that has no data sets and no downloads, and finds the package by itself."""
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "HYDRA_FULL_ERROR")}
    environment |= {"MEMIP_DATA_DIR": str(tmp_path / "data"), "MEMIP_OFFLINE": "1", "OMP_NUM_THREADS": "1"}
    return {"cwd": tmp_path, "env": environment, "text": True}


@pytest.fixture(scope="session")
def events():
    """About 1,300 events in 40 sequences on [0, 20], in which views bring purchases."""
    layer = HawkesExpBasis(2, 1, type_names=["buy", "view"])
    layer.X.data = torch.tensor([[[0.2], [0.0], [0.5]], [[0.6], [0.0], [0.3]]], dtype=torch.float64)
    return simulate(layer, end=20.0, num_sequences=40, seed=0)


@pytest.fixture
def write_csv(tmp_path):
    def write_csv(name, events, time=repr):
        rows = zip(events.times.tolist(), events.types.tolist(), events.sequences.tolist(), strict=True)
        lines = [f"{time(t)},{events.type_names[u]},u{s:02}\n" for t, u, s in rows]
        (tmp_path / name).write_text("time,type,user\n" + "".join(lines), encoding="utf-8")
        return name

    return write_csv
