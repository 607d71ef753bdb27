"""Limits of memory, and a GPU's ways, as a run meets them on other machines."""

import math
from zoneinfo import ZoneInfoNotFoundError

import psutil
import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser

from memip_torch import Events, FitWarning, InputError
from memip_torch.estimation.rivals.cycles.search import zone_by_summer_time
from memip_torch.events import clocks
from memip_torch.model import memory
from memip_torch.model.transforms import in_plain_mode, refuses_old_functions
from memip_torch.optim.cholesky import factorize
from memip_torch.training.arguments import for_hydra, for_shell
from memip_torch.training.processes import layout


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


def test_a_gpu_that_torch_cannot_use_gives_way_to_the_cpu(monkeypatch):
    def too_old(*_, **__):
        raise RuntimeError("The NVIDIA driver on your system is too old. Please update it.")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", too_old)
    with pytest.warns(FitWarning, match=r"is too old\)\. The CPU is used"):
        assert layout("auto", 1) == ("cpu", 1, 1)
    with pytest.raises(InputError, match="too old.*trainer=cpu"):
        layout("cuda", 1)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: torch.zeros(2))
    assert layout("auto", 1) == ("cuda", 1, 1)


def test_a_fit_asks_for_no_zone_that_the_machine_lacks(monkeypatch):
    def no_database(name):
        raise ZoneInfoNotFoundError(name)

    monkeypatch.setattr(clocks, "ZoneInfo", no_database)
    for cached in clocks.find_zone, clocks._changes, clocks._offset_table:
        cached.cache_clear()
    assert zone_by_summer_time(Events.from_arrays([0.0, 400.0], time_unit="d"), 1.0, 24) is None


def test_windows_gets_its_own_quotes(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    assert for_shell(r"resume=outputs\day\12-00") == r"resume=outputs\day\12-00"
    assert for_shell(r"resume=C:\R&D\my run") == r'"resume=C:\R&D\my run"'


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        (r"\\server\share\a.csv", r"\\server\share\a.csv"),
        (r"'\\server\share\a.csv'", r"\\server\share\a.csv"),
        (r"\\server\share\a (2).csv", r"\\server\share\a (2).csv"),
        (r"[\\server\a.csv,\\server\b.csv]", [r"\\server\a.csv", r"\\server\b.csv"]),
        (r"C:\\data\\a.csv", r"C:\data\a.csv"),
    ],
)
def test_the_path_of_a_windows_share_keeps_its_backslashes(typed, value):
    (argument,) = for_hydra([f"dataset.path={typed}"])
    assert OverridesParser.create().parse_override(argument).value() == value


def test_transforms_are_seen_without_torchs_private_call():
    seen = []

    def watch(x):
        seen.append(refuses_old_functions())
        return x.sum()

    for transform in torch.func.vmap, torch.func.grad, lambda function: function:
        transform(watch)(torch.ones(2))
    assert seen == [True, True, False]


def test_a_hessian_is_taken_in_inference_mode_and_under_a_default_device():
    with torch.inference_mode():
        x = torch.tensor([1.0, 2.0])
        with torch.device("meta"):
            assert in_plain_mode(torch.func.vmap(torch.func.hessian(torch.log)), x).tolist() == [-1, -0.25]


def test_a_sweeper_gets_the_validation_score_and_never_nan(command, monkeypatch):
    outcomes = [{"val/log_likelihood": 1.5, "test/log_likelihood": 2.5}, {"val/log_likelihood": math.nan}, {}]
    scores = []

    def run(*_):
        if not outcomes:
            raise InputError("A bad job.")
        return outcomes.pop(0)

    monkeypatch.setattr("memip_torch.training.cli._run", run)
    monkeypatch.setattr("hydra.main", lambda *_, **__: lambda job: lambda: scores.extend(map(job, range(4))))
    assert command().status == 1
    assert scores == [1.5, -math.inf, -math.inf, -math.inf]
