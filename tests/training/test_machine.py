"""Limits of memory, and a GPU's ways, as a run meets them on other machines."""

import psutil
import pytest
import torch

from memip_torch.model import memory
from memip_torch.optim.cholesky import factorize


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 1, "slurm/memory.max": 2}),
        ("3:cpu:/\n4:memory:/a/b", {"memory/a/b/memory.limit_in_bytes": 1, "memory/memory.limit_in_bytes": 2}),
        ("0::/not/mounted/here", {"memory.max": 1}),
    ],
)
def test_the_tightest_control_group_limits_memory(tmp_path, monkeypatch, own, files):
    used = psutil.Process().memory_info()
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    for name, room in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{room if room == 'max' else used.rss + room}\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.free_memory(torch.device("cpu")) == 1


def test_torchs_own_cache_on_a_gpu_is_free(monkeypatch):
    for name, value in {"mem_get_info": (10, 100), "memory_reserved": 80, "memory_allocated": 30}.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert memory.free_memory(torch.device("cuda")) == 60


def test_a_matrix_of_nan_fails_even_where_the_library_reports_no_error(monkeypatch):
    matrices = torch.eye(2, dtype=torch.float64).repeat(3, 1, 1)
    matrices[1, 1, 0], matrices[2, 0, 0] = torch.nan, torch.inf
    cholesky = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: (cholesky(m).L, torch.zeros(len(m), dtype=torch.int32)))
    assert factorize(matrices)[1].tolist() == [False, True, True]
