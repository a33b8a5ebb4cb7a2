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
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.resolving.resolve import SHEET, TYPED, Question, ResolvedSettings, resolve
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import FLAGS, PLANNED_RULE, HeadName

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
    """Return those of the flags that a sheet keeps which are not at their defaults."""
    flags = {name: getattr(args, name, default) for name, default in _LEFT_OUT.items()}
    return {name: value for name, value in flags.items() if value != _LEFT_OUT[name]}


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


def resolve_flags(args: Namespace, files: FilesByHead) -> ResolvedSettings:
    """Resolve the typed flags with those that the audit's files bring, and put the latter into `args` too."""
    typed = {name: getattr(args, name, None) for name in FLAGS} | typed_flags(args)
    typed = {name: value for name, value in typed.items() if value is not None}
    question = None
    if None not in files:
        offer = _offer_by_head(files) if args.heads else {}
    elif args.heads and files[None].stamp.heads == [None]:
        offer = {}  # this is refused once the table can say how to pass one head's sheet
    else:
        offer = _offer(files[None], is_checkpoint(args.file))
        question = _question(files[None], offer)
    settings = resolve({TYPED: typed, SHEET: offer}, question)

    for name, stored in offer.items():
        if settings.sources[name] is SHEET:
            setattr(args, name, stored)
        elif name in ("alpha", "delta", "epsilon") and settings[name] != stored:
            note(
                f"Note: the audit was planned for {arg(name, stored)}. It serves {arg(name, settings[name])} "
                "too, though less well, provided that you did not choose that by the result."
            )
    return settings


def _offer(files: AnswerFiles, for_checkpoint: bool) -> dict[str, Any]:
    """Return the flags that made an audit: the first look's, then any second look's, then its plan's."""
    plan = files.stamp.plan
    offer = {} if plan is None else _as_flags(plan.settings or {}, for_checkpoint)
    for sheet in files.sheets:
        offer |= sheet.stamp.flags
    return offer | files.stamp.flags


def _offer_by_head(files: FilesByHead) -> dict[str, Any]:
    """Return what a sheet for each head offers: no goal for all, but its plan's rule and its allowance."""
    rules = {head: PLANNED_RULE for head, of_head in files.items() if of_head.stamp.plan}
    epsilons = {head: _offer(of_head, for_checkpoint=False).get("epsilon") for head, of_head in files.items()}
    epsilons = {head: epsilon for head, epsilon in epsilons.items() if isinstance(epsilon, float)}
    return {name: by_head for name, by_head in (("rule", rules), ("epsilon", epsilons)) if by_head}


def _question(files: AnswerFiles, offer: Mapping[str, Any]) -> Question:
    """Say what the re-checker was asked, and which items were drawn for it."""
    stamp = files.stamp
    names = ["protected", "heads"]
    if not (stamp.plan and stamp.plan.design.is_unlabelled):  # a plan without labels knows no direction
        names.append("higher")
    fixed = {name: offer[name] for name in names if name in offer}
    rule = offer.get("rule")
    # A draw by label takes the protected classes for one stratum, and all others for another.
    is_drawn_by_label = rule is not None and find_rule(rule).corrects_noise
    if is_drawn_by_label and stamp.has_many_classes:
        fixed.setdefault("protected", list(map(str, stamp.protected)))
    return Question(files.names, fixed, rule)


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
