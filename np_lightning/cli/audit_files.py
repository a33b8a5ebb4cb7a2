"""The files of `--audit` and `--second-look`, and the settings that they bring with them."""

import os
import shlex
from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from np_lightning.cli.output import check_output, note
from np_lightning.cli.stored import is_checkpoint
from np_lightning.recheck.answers import AnswerFiles
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.problem.spelling import label_key
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import PLANNED_RULE

# The flags that a sheet keeps, each with the value that it has when it is left out.
_FOR_CALIBRATING = dict.fromkeys(
    (
        "protected",
        "higher",
        "ignore",
        "groups",
        "subgroups",
        "sampling_rates",
        "heads",
        "rule",
        "alpha",
        "delta",
        "epsilon",
        "sheet",
        "encoding",
        "decimal",
    )
) | {"separately": False, "score_column": "score", "label_column": "label"}
_FOR_SHOWING = dict.fromkeys(("columns", "root", "classes", "instructions"))
_LEFT_OUT: dict[str, Any] = {**_FOR_CALIBRATING, **_FOR_SHOWING}
FilesByHead = dict[HeadName, AnswerFiles]


def typed_flags(args: Namespace) -> dict[str, Any]:
    return {name: own for name, default in _LEFT_OUT.items() if (own := getattr(args, name)) != default}


def open_answers(args: Namespace, given: Sequence[str] | None, table: str) -> FilesByHead:
    """Under None, unless they are given as HEAD=FILE."""
    paths = defaultdict[HeadName, list[str]](list)
    for text in given or ():
        if "=" not in text or os.path.exists(text):
            paths[None].append(text)
            continue
        for head, _, path in (pair.partition("=") for pair in text.split(",")):
            paths[head].append(path)
    check_output(getattr(args, "out", None) or None, [path for own in paths.values() for path in own])
    tab = None if Path(table).suffix.lower() in (".xlsx", ".ods") else args.sheet  # else it is the table's
    return {head: AnswerFiles(own, args.encoding, tab) for head, own in paths.items()}


def are_unlabelled(files: FilesByHead) -> bool:
    return any(own.stamp.plan and own.stamp.plan.design.is_unlabelled for own in files.values())


def take_over_settings(args: Namespace, files: FilesByHead) -> None:
    """Put the audit's flags in the place of those that are left out, and refuse those that contradict it."""
    if None not in files:
        return
    stamp = files[None].stamp
    if args.heads and stamp.heads == [None]:
        return  # the table says how to pass one head's sheet
    later = {name: own for sheet in files[None].sheets for name, own in sheet.stamp.flags.items()}
    fixed = ("protected", "heads") if are_unlabelled(files) else ("protected", "heads", "higher")
    planned = _as_flags(stamp.plan.settings or {}, is_checkpoint(args.file)) if stamp.plan else {}
    for name, stored in (planned | later | stamp.flags).items():
        typed = getattr(args, name, None)
        if typed == _LEFT_OUT.get(name) or typed is None:
            setattr(args, name, stored)
        elif name in fixed and _labels(typed) != _labels(stored):
            raise ValueError(
                f"{files[None].names} is from an audit for {arg(name, stored)}, which {arg(name, typed)} "
                f"contradicts. Leave {named(name)} out, or plan another audit."
            )
        elif name == "rule" and find_rule(stored).corrects_noise and not find_rule(typed).corrects_noise:
            raise ValueError(
                f"{files[None].names} was chosen by label, for {arg(name, stored)}, and {arg(name, typed)} "
                f"needs a uniform audit. Leave {named(name)} out, or plan another audit."
            )
        elif name in ("alpha", "delta", "epsilon") and typed != stored:
            note(
                f"Note: the audit was planned for {arg(name, stored)}. It serves {arg(name, typed)} too, "
                "though less well, provided that you did not choose that by the result."
            )


def _as_flags(settings: Mapping[str, Any], for_checkpoint: bool) -> dict[str, Any]:
    """A plan's own settings, which are all that one from Python has."""
    flags = {name: settings[name] for name in ("alpha", "delta", "epsilon") if name in settings}
    flags = {name: _one_if_alike(own) for name, own in flags.items()} | {"rule": PLANNED_RULE}
    if "head_names" in settings:
        heads = [name for name in settings["head_names"] if name not in settings.get("leave_out", ())]
        flags |= {"heads": heads, "separately": not settings.get("joint", True)}
    if not for_checkpoint:  # its classes come from its config
        flags |= {
            name: list(map(str, settings[name])) for name in ("protected", "ignore") if settings.get(name)
        }
        flags |= {"higher": str(settings["higher"])} if settings.get("higher") is not None else {}
    return flags


def _one_if_alike(value: Any) -> Any:
    return next(iter(value.values())) if isinstance(value, dict) and len(set(value.values())) == 1 else value


def _labels(flag: str | Sequence[str]) -> set[Any]:
    return {
        label_key(part) for text in ([flag] if isinstance(flag, str) else flag) for part in text.split(",")
    }


def command_line(args: Namespace, command: str, flag: str, files: Sequence[str], *more: str) -> str:
    """For the same table or checkpoint."""
    config = [*(["--config", args.config] if args.config else []), *args.config_options]
    words = [
        "np-lightning",
        command,
        args.file,
        *(word for file in files for word in (flag, file)),
        *more,
        *config,
    ]
    return shlex.join(words)
