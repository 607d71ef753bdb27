"""The `model`, `solver`, `trainer` and `logger` groups: from their options to a fitted model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from memip_torch.baselines.exp import fit_poisson
from memip_torch.baselines.mmel import fit_mmel
from memip_torch.errors import InputError
from memip_torch.estimation.checks import checked_problem, starts_with_events
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.settings import Settings
from memip_torch.model.layer import HawkesExpBasis, load
from memip_torch.model.storage import MODEL_FILE
from memip_torch.training.checkpoint import CHECKPOINT_FILE, load_checkpoint_model
from memip_torch.training.config import as_typed
from memip_torch.training.data import Data
from memip_torch.training.options import as_options, checked, duration, of_kind
from memip_torch.training.processes import is_first, process_group, under_torchrun
from memip_torch.training.progress import Stage

_GETTING_READY = "Step 0: getting ready"


@dataclass(frozen=True)
class Fitted:
    model: Any  # a layer, or MMEL's model
    skip_first: bool
    result: FitResult | None = None
    loggers: tuple[Any, ...] = ()


def saved_model(path: Any, folder: Path) -> HawkesExpBasis:
    """The model in a file, a checkpoint, or the folder of a run, finished or not. `folder` is the present run's."""
    if of_kind(path, str | None, "model.path") is None:
        raise InputError("model=saved needs a model. Add model.path=RUN_FOLDER.")
    file = as_typed(path)
    if file.is_dir():
        unfinished = (file / CHECKPOINT_FILE).is_file() and not (file / MODEL_FILE).is_file()
        file /= CHECKPOINT_FILE if unfinished else MODEL_FILE
    model = load_checkpoint_model(file) if file.suffix == ".ckpt" else load(file)
    if file.resolve().parent == folder.resolve():
        raise InputError(f"The results would replace those of the run in {folder}. Choose another hydra.run.dir.")
    return model


def prepare_fit(config: dict[str, Any], data: Data, folder: Path, stage: Stage) -> Callable[[], Fitted | None]:
    """Check the options, and return what does the fit. On the further ranks of a DDP run that gives None."""
    options = dict(config["model"])
    name = options.pop("name")
    for key in options.keys() & {"skip_first", "repeats", "period"}:
        options[key] = getattr(data, key) if options[key] is None else options[key]
    if "period" not in options and data.period is not None:
        raise InputError(f"model={name} has a constant baseline. Leave out dataset.period, or use another model.")
    if options.get("period") is not None:
        options["period"] = duration(options["period"], data.train.time_unit, "period")
    options = _given(options)
    if name in ("mmel", "poisson"):
        protocols = {key: options[key] for key in options.keys() & {"skip_first", "repeats"}}
        _check_events(data, checked(Settings, protocols, "model") | {"order": 1})
    if name == "mmel":
        options["skip_first"] = skips_first(data, options.get("skip_first"))
        keywords = checked(fit_mmel, options, "model") | {"seed": config["seed"]}
        return lambda: (
            Fitted(fit_mmel(data.train, data.validation, **keywords), options["skip_first"]) if is_first() else None
        )
    if name == "poisson":
        keywords = checked(fit_poisson, options, "model")
        return lambda: _fitted(fit_poisson(data.train, **keywords)) if is_first() else None

    solver = {("solver" if key == "name" else key): value for key, value in _given(config["solver"]).items()}
    settings = checked(Settings, options, "model") | checked(Settings, solver, "solver") | {"seed": config["seed"]}
    _check_events(data, settings)
    return _prepare_lightning(settings, config, data, folder, stage)


def _check_events(data: Data, settings: dict[str, Any]) -> None:
    """What the fit would refuse is refused now, while an earlier run's results are still in the folder."""
    checks = Settings.of(**settings)
    if checks.repeats:  # then ties can't lead to a refusal, and with no penalty they are not studied, which is slow
        checks = replace(checks, penalty=0.0, ties="keep")
    with warnings.catch_warnings(action="ignore"):  # the fit gives them
        checked_problem(data.train, data.validation, checks, False)


def _prepare_lightning(
    settings: dict[str, Any], config: dict[str, Any], data: Data, folder: Path, stage: Stage
) -> Callable[[], Fitted | None]:
    stage.enter(_GETTING_READY)
    # Imported late: a missing file or a saved model should not wait the seconds that Lightning takes to load.
    from pytorch_lightning.callbacks import LambdaCallback

    from memip_torch.training.module import EventsDataModule, HawkesModule
    from memip_torch.training.trainer import make_trainer, quiet_lightning

    module = HawkesModule(**settings)
    setup = checked(make_trainer, config["trainer"], "trainer") | checked(make_trainer, config["logger"], "logger")
    # From its setup on, the trainer shows its steps.
    setup["callbacks"] = [LambdaCallback(setup=lambda *_, **__: stage.pause())]
    trainer = make_trainer(folder, **setup)

    def fit() -> Fitted | None:
        stage.enter(_GETTING_READY)  # again, while any other processes start
        checkpoint = folder / CHECKPOINT_FILE
        resuming = checkpoint.is_file() and (config["resume"] is not None or not under_torchrun())
        # Any further ranks find the options, and any checkpoint, in the folder.
        with quiet_lightning(), process_group(trainer.num_devices, [f"resume={folder}"]):
            events = EventsDataModule(data.train, data.validation)
            trainer.fit(module, datamodule=events, ckpt_path=checkpoint if resuming else None)
            result = module.result()
        return _fitted(result, *trainer.loggers) if is_first() else None

    return fit


def skips_first(data: Data, asked: Any) -> bool:
    """Whether first events are history only: as asked, else as the data set says, else as `fit` would decide."""
    asked = data.skip_first if asked is None else of_kind(asked, bool, "model.skip_first")
    return starts_with_events(data.train) if asked is None else asked


def _given(options: dict[str, Any]) -> dict[str, Any]:
    """null stands for the function's own default, so that the YAML files hold no copy of one."""
    return {name: value for name, value in options.items() if value is not None}


def _fitted(result: FitResult, *loggers: Any) -> Fitted:
    spelled = replace(result, stop_reason=as_options(result.stop_reason))
    object.__setattr__(spelled, "notes", [*map(as_options, result.notes)])  # a cached property, not a field
    return Fitted(result.model, result.skip_first, spelled, loggers)
