"""The command line: Hydra composes the options, and a user's mistake becomes a line or two."""

from __future__ import annotations

import gc
import io
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from memip_torch.errors import FitWarning, InputError
from memip_torch.training.arguments import explanation, for_hydra, for_shell
from memip_torch.training.config import CONFIG_FILE, config_folder, plain, resumed, shown
from memip_torch.training.interrupts import Interrupted, deadline_after_signal, handling_signals, interrupt
from memip_torch.training.options import as_options, of_kind
from memip_torch.training.processes import exit_at_once, is_first, under_torchrun
from memip_torch.training.progress import Stage

log = logging.getLogger("memip_torch")

# The readers turn their own OSErrors into InputErrors, so one that gets here is from writing the results.
_MISTAKES = (InputError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError)
_DEADLINE_SECONDS = 8.0  # to obey a signal: longer than a step's grace, and less than the 10 s that schedulers allow


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, by default the process's own. Set HYDRA_FULL_ERROR=1 to get a mistake's stack trace."""
    program = sys.argv[0]
    command = f"python {for_shell(program)}" if program.endswith(".py") else "memip-train"
    given = list(sys.argv[1:] if arguments is None else arguments)
    mistakes = () if os.environ.get("HYDRA_FULL_ERROR") == "1" else _MISTAKES
    failures: list[Exception] = []

    def report(error: Exception) -> None:
        failures.append(error)
        # Under torchrun, another machine's mistake may be its own.
        if (is_first() or under_torchrun()) and not isinstance(error, BrokenPipeError):
            print(f"Error: {explanation(error, given)}", file=sys.stderr)

    def job(cfg: DictConfig) -> float:
        """The validation score, for sweepers to maximise. A bad job gets the worst, since NaN would end the sweep."""
        try:
            score = _run(cfg, command).get("val/log_likelihood", math.nan)
        except mistakes as error:
            report(error)
            return -math.inf
        return -math.inf if math.isnan(score) else score

    try:
        with (
            _any_text(),
            _few_collections(exiting=arguments is None),
            handling_signals(interrupt),
            # Hydra reads sys.argv only, and prints every exception's trace itself unless told to raise it.
            patch.object(sys, "argv", [program, *for_hydra(given)]),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1", MEMIP_COMMAND=command),
        ):
            hydra.main(str(config_folder()), "config", version_base="1.3")(job)()
    except Interrupted as interruption:
        _say_interrupted(getattr(interruption, "__notes__", []))
        sys.exit(128 + interruption.number)
    except mistakes as error:
        report(error)
    if failures:
        sys.exit(1)


def _run(cfg: DictConfig, command: str) -> dict[str, Any]:
    """One run, or one job of a sweep."""
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    overrides = list(settings.overrides.task)
    config = plain(cfg) if cfg.get("resume") is None else resumed(folder, cfg, overrides)
    if settings.mode == RunMode.MULTIRUN:
        if under_torchrun():
            raise InputError("--multirun does not work under torchrun. Give each job its own command.")
        print(f"\nJob {settings.job.num}: {' '.join(overrides)}", flush=True)
    earlier = _last_saved(folder) if config["resume"] is None else None
    seed = config["seed"] = of_kind(config["seed"], int, "seed")
    if not 0 <= seed < 2**31:
        raise InputError(f"seed must be from 0 to {2**31 - 1}, got {seed}.")
    looking = of_kind(config["look"], bool, "look")
    log_file = Path(os.devnull) if looking else folder / "train.log"

    def how_to_carry_on() -> list[str]:
        if _last_saved(folder) in (None, earlier):  # the run had not begun, and there is nothing to resume
            return []
        start = "torchrun [the same flags] train.py" if under_torchrun() else command
        return [f"To carry on:\n  {start} {for_shell(f'resume={shown(folder)}')}"]

    def give_up(number: int) -> None:
        _say_interrupted(how_to_carry_on())
        exit_at_once(128 + number)

    try:
        with _messages(log_file, bool(settings.verbose)), deadline_after_signal(_DEADLINE_SECONDS, give_up):
            if looking:
                return _look(config, folder)
            from memip_torch.training.job import run

            return run(config, folder)
    except Interrupted as interruption:
        for note in how_to_carry_on():
            interruption.add_note(note)
        raise


def _look(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    from memip_torch.training.look import look

    if config.get("experiment") is not None:
        raise InputError("An experiment makes its own data. Leave out look=true, or choose a dataset instead.")
    if is_first():
        with Stage("Reading the data").shown():
            look(config["dataset"], config["seed"], folder)
    return {}


def _say_interrupted(notes: list[str]) -> None:
    if is_first():
        print("\nInterrupted.", *notes, file=sys.stderr, flush=True)


@contextmanager
def _any_text() -> Iterator[None]:
    """Print as an escape what the output's encoding lacks, such as `Ł` in cp1252. Standard error does so already."""
    with ExitStack() as undo:
        if isinstance(sys.stdout, io.TextIOWrapper):
            undo.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            sys.stdout.reconfigure(errors="backslashreplace")
        yield


@contextmanager
def _few_collections(exiting: bool) -> Iterator[None]:
    """Keep the garbage collector from walking again and again through the million objects of the libraries.

    It would do so while they load, and when the process is `exiting`, for a quarter of the time of a short run.
    """
    young, middle, old = gc.get_threshold()
    # Young cycles, which may hold large tensors, are collected as often as ever. Only full collections become rare.
    gc.set_threshold(young, middle, 1000)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)
        if exiting:
            gc.freeze()


def _last_saved(folder: Path) -> int | None:
    return (folder / CONFIG_FILE).stat().st_mtime_ns if (folder / CONFIG_FILE).is_file() else None


@contextmanager
def _messages(path: Path, verbose: bool) -> Iterator[None]:
    """Send our log, and our warnings as plain lines, to the terminal and to `path`."""
    handlers: list[logging.Handler] = [logging.NullHandler()]
    seen: set[str] = set()
    if is_first():
        handlers = [logging.StreamHandler(), logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")]
        handlers[0].addFilter(lambda record: verbose or _is_news(record, seen))
        handlers[1].setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    with ExitStack() as undo, warnings.catch_warnings(), patch.object(log, "propagate", False):
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
            if issubclass(category, FitWarning):
                log.warning("Warning: %s", as_options(str(message)))
            else:
                show_others(message, category, *details, **more)

        warnings.showwarning = show
        warnings.simplefilter("default", FitWarning)
        undo.callback(log.setLevel, log.level)
        log.setLevel(logging.DEBUG if verbose else logging.INFO)
        for handler in handlers:
            log.addHandler(handler)
            undo.callback(handler.close)
            undo.callback(log.removeHandler, handler)
        yield


def _is_news(record: logging.LogRecord, seen: set[str]) -> bool:
    """MMEL's trials, and what each fit of an experiment would say again, are for the file only."""
    repeated = record.getMessage() in seen
    seen.add(record.getMessage())
    return record.levelno > logging.INFO or not (repeated or ".mmel" in record.name)


if __name__ == "__main__":
    main()
