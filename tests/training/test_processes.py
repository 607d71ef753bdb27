"""Runs that need processes of their own: DDP, torchrun, a kill, and the installed wheel."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from memip_torch import fit, load, read_events
from memip_torch.estimation.objective import design

ROOT = Path(__file__).parents[2]
FILE = ["dataset=file", "dataset.path=log.csv", "dataset.start=0", "dataset.end=20", "dataset.held_out=0"]
BRIEF = ["report.html=false", "report.compare=false"]
SEARCHED = {"objective": "relaxed", "max_order": 3, "alpha": 1.0, "penalty": 1.0}  # no sample, so ranks agree exactly
EXACT = {"order": 2, "alpha": 1.0, "objective": "exact", "penalty": 1.0}

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and paths")


def options(settings):
    return [*FILE, *BRIEF, *(f"model.{name}={value}" for name, value in settings.items())]


@pytest.fixture
def lopsided(events, write_csv, tmp_path):
    """The events of log.csv: an odd number, with a third type in the last three sequences only."""
    rare = (events.sequences >= 37) & (events.types == 0)
    marked = replace(events, types=torch.where(rare, 2, events.types), type_names=["buy", "view", "wish"])
    marked = marked._rows(torch.arange(1 - len(events) % 2, len(events)))
    return read_events(tmp_path / write_csv("log.csv", marked), start=0, end=20)


def assert_same_fit(folder, events, settings):
    alone, model = fit(events, **settings), load(folder / "model.safetensors")
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["train/log_likelihood"] * len(events) == pytest.approx(alone.log_likelihood, rel=1e-8)
    assert model.log_likelihood(events).item() == pytest.approx(alone.model.log_likelihood(events).item(), rel=1e-8)
    assert [path.name for name in ("csv", "tensorboard") for path in (folder / name).iterdir()] == ["version_0"] * 2


def test_two_processes_match_one(command, lopsided, monkeypatch, tmp_path):
    shares, build = [], design.build_statistics

    def spy(chunk, *rest):
        shares.append(chunk.types)
        return build(chunk, *rest)

    environment = dict(os.environ)
    with monkeypatch.context() as patch:
        patch.setattr(design, "build_statistics", spy)
        finished = command(*options(SEARCHED), "trainer=ddp", "trainer.accelerator=cpu", "trainer.checkpoint_seconds=0")
    assert finished.status == 0
    first_rank = [share for share in shares if len(share) < len(lopsided)][-1]  # of the final fit
    assert len(lopsided) / 3 < len(first_rank) != len(lopsided) / 2
    assert 2 not in first_rank
    assert_same_fit(finished.folder, lopsided, SEARCHED)
    assert finished.out.count("Done in") == finished.err.count("Fitting") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "run"]
    assert dict(os.environ) == environment
    assert not torch.distributed.is_initialized()


def test_two_nodes_under_torchrun_match_one_process(shell, lopsided, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shell["env"]["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1"]
    job = [ROOT / "train.py", *options(EXACT), "trainer=ddp", "trainer.accelerator=cpu"]
    nodes = [
        subprocess.Popen(
            [*torchrun, f"--master-port={port}", f"--node-rank={n}", *job], stdout=subprocess.PIPE, **shell
        )
        for n in range(2)
    ]
    try:
        printed = [node.communicate(timeout=300)[0] for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0]
    assert ["Done in" in text for text in printed] == [True, False]
    (folder,) = tmp_path.glob("outputs/*/*")
    assert_same_fit(folder, lopsided, EXACT)


def test_a_killed_run_resumes_to_the_same_optimum(shell, command, lopsided, tmp_path):
    job = [sys.executable, ROOT / "train.py", *options(SEARCHED), "hydra.run.dir=run", "trainer.checkpoint_seconds=0"]
    with subprocess.Popen(job, **shell) as process:
        while process.poll() is None and not (tmp_path / "run/checkpoint.ckpt").exists():
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "run/model.safetensors").exists()
    expected = fit(lopsided, **SEARCHED).log_likelihood / len(lopsided)
    assert command("resume=run").metrics["train/log_likelihood"] == pytest.approx(expected, rel=1e-6)


def test_the_wheel_runs_from_any_folder_with_no_warnings(shell, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in "memip_torch", "conf":
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--isolated", "install", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--no-compile", "--quiet", "--target", site, source], check=True, **shell)
    for installed, original in (site / "memip_torch", "memip_torch"), (site / "memip_torch/conf", "conf"):
        files = [path.relative_to(source / original) for path in (source / original).rglob("*.*")]
        assert [file for file in files if not (installed / file).is_file()] == []

    shutil.rmtree(source)
    (site / "memip_torch/conf/dataset/packaged.yaml").write_text("name: toy\nrealizations: 100\ntest_realizations: 50")
    shell["env"]["PYTHONPATH"] = str(site)
    job = [site / "bin/memip-train", "dataset=packaged", "model=exp", "report.compare=false"]
    finished = subprocess.run(job, capture_output=True, timeout=300, **shell)
    assert finished.returncode == 0, finished.stderr
    chatter = ("Fitting", "Step", "Scoring", "Counting", "Testing", "Writing", "Matplotlib is building the font cache")
    assert [line for line in finished.stderr.splitlines() if not line.startswith(chatter)] == []
    (folder,) = tmp_path.glob("outputs/*/*")
    results = {"config.yaml", "metrics.json", "model.safetensors", "influence.csv", "report.html", "checkpoint.ckpt"}
    assert results <= {path.name for path in folder.iterdir()}
