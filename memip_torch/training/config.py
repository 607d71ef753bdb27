"""Where the configuration lives, and the copy of it that a run keeps in order to resume."""

from __future__ import annotations

import copy
import os
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from memip_torch.errors import InputError
from memip_torch.model.storage import write_atomically

CONFIG_FILE = "config.yaml"
GROUPS = ("dataset", "model", "solver", "trainer", "logger")
_FIXED_ON_RESUMING = ("dataset", "model", "seed", "experiment")
_PATHS = {
    "dataset": {"path", "validation", "test", "covariates", "validation_covariates", "test_covariates"},
    "model": {"path"},
}


def config_folder() -> Path:
    """`memip_torch/conf` in an installed wheel; `conf` beside the package in a clone or an editable install."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf" / CONFIG_FILE).is_file() else package.parent / "conf"


def plain(cfg: DictConfig) -> dict[str, Any]:
    config: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    for group in (*GROUPS, "report", "forecast"):
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group} is a group of options. Set one with {group}.OPTION=VALUE; --cfg job lists them.")
    return config


def as_typed(path: object) -> Path:
    """The file that a user means: relative to where the command was typed, though `hydra.job.chdir` has left there."""
    file = Path(os.path.expanduser(str(path)))
    home = _typed_in()
    return file if home == Path.cwd() else home / file


def save_config(config: dict[str, Any], folder: Path) -> None:
    """Keep the options with absolute paths, so that the run resumes from any working folder."""
    config = copy.deepcopy(config) | {"resume": None}
    for group, keys in _PATHS.items():
        for key in config[group].keys() & keys:
            config[group][key] = _absolute(config[group][key])
    write_atomically(folder / CONFIG_FILE, yaml.safe_dump(config, sort_keys=False).encode())


def _absolute(value: Any) -> Any:
    """A path, or each of a list. A name such as 2024 arrives as a number, and `model.path=true` is no file."""
    if isinstance(value, list):
        return [_absolute(item) for item in value]
    return os.path.abspath(as_typed(value)) if type(value) in (str, int) else value


def resumed(folder: Path, cfg: DictConfig, overrides: list[str]) -> dict[str, Any]:
    """The options of the run in `folder`, with those `overrides` of `cfg` that leave its fit the same."""
    config = yaml.safe_load((folder / CONFIG_FILE).read_bytes())
    now = plain(cfg)
    if not isinstance(config, dict) or not all(isinstance(config.get(group), dict) for group in GROUPS):
        raise InputError(f"{folder / CONFIG_FILE} is not the configuration of a run. Give a run's folder.")
    for override in overrides:
        group, _, key = override.partition("=")[0].lstrip("+~").partition(".")
        if group in _FIXED_ON_RESUMING:
            raise InputError(f"A resumed run keeps its {group}. Leave out {override}, or start a new run.")
        if key and key in config.get(group, {}) and key in now[group]:
            config[group][key] = now[group][key]
        elif group in now:
            config[group] = now[group]
    return now | config | {"resume": str(folder)}


def shown(folder: Path) -> Path:
    """`folder` as a user would type it."""
    return folder.relative_to(_typed_in()) if folder.is_relative_to(_typed_in()) else folder


def _typed_in() -> Path:
    return Path(HydraConfig.get().runtime.cwd) if HydraConfig.initialized() else Path.cwd()
