"""Hand the words of a command to Hydra, and put its complaints about them in plain terms."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf

from memip_torch.errors import InputError
from memip_torch.training.config import CONFIG_FILE, GROUPS, config_folder
from memip_torch.training.options import as_options
from memip_torch.training.processes import is_first

_CHOSEN = (*GROUPS, "experiment")


def for_hydra(arguments: list[str]) -> list[str]:
    """The arguments with file names quoted, and with the output folder of a resumed run or of a further rank."""
    sweep = [argument for argument in arguments if argument in ("-m", "--multirun")]
    arguments = [_parseable(argument) for argument in arguments if argument not in sweep]
    extra = [] if is_first() else ["hydra.run.dir=.", "hydra.output_subdir=null"]
    if any(argument.lstrip("+").lower() == "look=true" for argument in arguments):
        extra.append("hydra.output_subdir=null")  # the folder may hold the .hydra of an earlier run
    for argument in arguments:
        if argument.startswith("resume=") and argument != "resume=null":
            if sweep:
                raise InputError("A sweep can't be resumed as a whole. Give each job's folder to resume=, with no -m.")
            extra = [f"hydra.run.dir={_quoted(str(_run_folder(argument)))}", "hydra.output_subdir=null"]
    # argparse does not take overrides on both sides of a flag.
    last = max((i + 1 for i, argument in enumerate(arguments) if _is_override(argument)), default=0)
    return [*sweep, *arguments[:last], *extra, *arguments[last:]]


def for_shell(word: str) -> str:
    """`word` as it has to be typed. cmd.exe knows only double quotes, which PowerShell takes too."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w=.:/\\-]+", word) else f'"{word}"'


def explanation(error: BaseException, arguments: list[str]) -> str:
    """A line or two for an error that a user's mistake has caused."""
    text = str(error).strip()
    if isinstance(error, InputError):
        return as_options(text)
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return (
            f"Can't write to {error.filename or 'the output folder'}: {error.strerror or text}. "
            "Choose another folder with hydra.run.dir=FOLDER (in a sweep, hydra.sweep.dir)."
        )
    if isinstance(error, MissingConfigException) and (error.missing_cfg_file or "").partition("/")[0] in _CHOSEN:
        group, _, choice = str(error.missing_cfg_file).partition("/")
        hint = f" For a file, write dataset=file dataset.path={choice}." if group == "dataset" and "." in choice else ""
        return f"There is no {group}={choice}. Choose among {', '.join(_choices(group))}.{hint}"
    if found := re.match(r"Could not override '(.+?)'", text):
        return _unknown_option(found[1], arguments)
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]} has several values. Add --multirun to try each, or write a list [a,b] or text \"'a,b'\"."
    bare = [argument for argument in arguments if "=" not in argument and argument[:1] not in "-~"]
    if bare and re.match(
        "Error parsing override|LexerNoViableAlt|mismatched input|missing EQUAL|extraneous|no viable", text
    ):
        if Path(bare[0]).suffix:
            return f"To fit a file, write dataset=file {for_shell(f'dataset.path={bare[0]}')}."
        return f"{bare[0]!r} is not an option. Write options as name=value, with no spaces around the sign; see --help."
    return " ".join(line.strip() for line in text.splitlines()[:2])


def _run_folder(override: str) -> Path:
    text = override.partition("=")[2]
    place = Path(str(OverridesParser.create().parse_override(override).value()) if text[:1] in "'\"" else text)
    place = place.expanduser()
    folder = place.parent if place.is_file() else place
    if not (folder / CONFIG_FILE).is_file():
        raise InputError(f"There is no run to resume in {folder}: it has no {CONFIG_FILE}. Give a run's folder.")
    return folder


def _is_override(argument: str) -> bool:
    return "=" in argument and not argument.startswith("-")


def _parseable(argument: str) -> str:
    """Quote a value that Hydra's grammar refuses, such as `données (2).csv`."""
    try:
        OverridesParser.create().parse_overrides([argument] if _is_override(argument) else [])
    except HydraException:
        key, _, value = argument.partition("=")
        return f"{key}={_quoted(value)}"
    # Outside quotes Hydra reads two backslashes as one, but the path of a Windows share starts with two.
    return argument if re.search("['\"]", argument) else re.sub(r"(?<=[=\[,])\\{2}(?!\\)", r"\g<0>\g<0>", argument)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unknown_option(name: str, arguments: list[str]) -> str:
    chosen = [choice.partition(",")[0] for choice in arguments if choice.partition("=")[0] in _CHOSEN]
    group = name.partition(".")[0]
    last = name.rpartition(".")[2]
    # Composing each choice takes a while, which a word that is in none of the group's files need not wait for.
    if group in GROUPS and any(f"{last}:" in path.read_text("utf-8") for path in _files(group)):
        others = [choice for choice in chosen if not choice.startswith(f"{group}=")]
        if having := [choice for choice in _choices(group) if name in _options([*others, f"{group}={choice}"])]:
            return f"{name} is an option of {group}={' or '.join(having)}. Choose that too, or leave {name} out."
    known = _options(chosen)
    close = [key for key in known if key.rpartition(".")[2] == last] or get_close_matches(name, known, 1, 0.75)
    advice = f"Did you mean {close[0]}?" if close else "Add --cfg job to list the options."
    return f"There is no option {name}. {advice}"


def _choices(group: str) -> list[str]:
    return sorted(path.stem for path in _files(group))


def _files(group: str) -> Iterator[Path]:
    return (config_folder() / group).glob("*.yaml")


def _options(choices: list[str]) -> list[str]:
    """The dotted names of all the options, under these choices for the groups."""

    def keys(node: dict[str, Any], prefix: str) -> Iterator[str]:
        for key, value in node.items():
            yield prefix + key
            if isinstance(value, dict):
                yield from keys(value, f"{prefix}{key}.")

    try:
        with initialize_config_dir(str(config_folder()), version_base="1.3"):
            config: Any = OmegaConf.to_container(compose("config", choices))
    except HydraException:  # a choice from the user's own --config-dir
        return []
    return [*keys(config, ""), "experiment"]
