"""The flags that an audit's files keep, so that later commands need not be given them again.

`audit` writes its flags and its plan into the *stamp* of each sheet or page. When the answers come back,
those are *offered* to `resolve`, which settles whether they or the typed flags win.
"""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from np_lightning.cli.audit_files import FilesByHead
from np_lightning.cli.output import note
from np_lightning.cli.stored import is_checkpoint
from np_lightning.recheck.answers import AnswerFiles
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.resolving.resolve import SHEET, TYPED, Question, ResolvedSettings, resolve
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import FLAGS, PLANNED_RULE

# The flags that a stamp keeps, each with the value that it has when it is left out.
_KEPT_FLAGS: dict[str, Any] = {
    # For calibrating.
    "protected": None,
    "higher": None,
    "ignore": None,
    "groups": None,
    "subgroups": None,
    "sampling_rates": None,
    "heads": None,
    "rule": None,
    "alpha": None,
    "delta": None,
    "epsilon": None,
    "sheet": None,
    "encoding": None,
    "decimal": None,
    "separately": False,
    "score_column": "score",
    "label_column": "label",
    # For showing the items at a second look.
    "columns": None,
    "root": None,
    "classes": None,
    "instructions": None,
}
_PLANNED_FOR = ("alpha", "delta", "epsilon")


def typed_flags(args: Namespace) -> dict[str, Any]:
    """Return those of the flags that a stamp keeps which are not at their defaults."""
    flags = {name: getattr(args, name, default) for name, default in _KEPT_FLAGS.items()}
    return {name: value for name, value in flags.items() if value != _KEPT_FLAGS[name]}


def resolve_flags(args: Namespace, files: FilesByHead) -> ResolvedSettings:
    """Resolve the typed flags with those that the audit's files bring, and put the latter into `args` too."""
    flags = {name: getattr(args, name, None) for name in FLAGS} | typed_flags(args)
    typed = {name: value for name, value in flags.items() if value is not None}
    offer, question = _offer_and_question(args, files)
    settings = resolve({TYPED: typed, SHEET: offer}, question)

    for name, offered in offer.items():
        if settings.sources[name] is SHEET:
            setattr(args, name, offered)
    for name in _goal_over_sheet(settings):
        note(
            f"Note: the audit was planned for {arg(name, offer[name])}. It serves "
            f"{arg(name, settings[name])} too, though less well, provided that you did not choose that "
            "by the result."
        )
    return settings


def goal_flags_over_sheet(settings: ResolvedSettings) -> list[str]:
    """Spell out the typed flags of the goal that differ from the files', and so must be typed again."""
    words = []
    for name in _goal_over_sheet(settings):
        words += arg(name, settings[name]).split(" ", 1)  # a head's name may have spaces
    return words


def _goal_over_sheet(settings: ResolvedSettings) -> list[str]:
    """Name the settings of the goal that were typed with another value than the files offer."""
    offer = settings.offers[SHEET]
    return [name for name in offer if name in _PLANNED_FOR and settings[name] != offer[name]]


def _offer_and_question(args: Namespace, files: FilesByHead) -> tuple[dict[str, Any], Question | None]:
    """Return what the files offer, and what their re-checker was asked if they are all of one audit."""
    if None not in files:
        offer = _offer_by_head(files) if args.heads else {}
        return offer, None
    if args.heads and files[None].stamp.heads == [None]:
        return {}, None  # this is refused once the table can say how to pass one head's sheet
    offer = _offer(files[None], for_checkpoint=is_checkpoint(args.file))
    return offer, _question(files[None], offer)


def _offer(files: AnswerFiles, for_checkpoint: bool) -> dict[str, Any]:
    """Return the flags that made an audit. The first look's beat a second look's, and both beat a plan."""
    offer = {}
    if files.stamp.plan is not None:
        offer = _plan_as_flags(files.stamp.plan.settings or {}, for_checkpoint)
    for sheet in files.sheets:
        offer |= sheet.stamp.flags
    return offer | files.stamp.flags


def _offer_by_head(files: FilesByHead) -> dict[str, Any]:
    """Return what a sheet for each head offers: no goal for all, but its plan's rule and its allowance."""
    rules = {}
    epsilons = {}
    for head, files_of_head in files.items():
        if files_of_head.stamp.plan:
            rules[head] = PLANNED_RULE
        epsilon = _offer(files_of_head, for_checkpoint=False).get("epsilon")
        if isinstance(epsilon, float):
            epsilons[head] = epsilon
    offer: dict[str, Any] = {}
    if rules:
        offer["rule"] = rules
    if epsilons:
        offer["epsilon"] = epsilons
    return offer


def _question(files: AnswerFiles, offer: Mapping[str, Any]) -> Question:
    """Say what the re-checker was asked, and which items were drawn for it."""
    stamp = files.stamp
    fixed_names = ["protected", "heads"]
    if not stamp.is_unlabelled:  # a plan without labels knows no direction
        fixed_names.append("higher")
    fixed = {name: offer[name] for name in fixed_names if name in offer}
    rule = offer.get("rule")
    # A draw by label takes the protected classes for one stratum, and all others for another.
    is_drawn_by_label = rule is not None and find_rule(rule).corrects_noise
    if is_drawn_by_label and stamp.has_many_classes:
        fixed.setdefault("protected", [str(label) for label in stamp.protected])
    return Question(files.names, fixed, rule)


def _plan_as_flags(settings: Mapping[str, Any], for_checkpoint: bool) -> dict[str, Any]:
    """Spell a plan's settings as flags. They are all that an audit from Python has."""
    flags = {name: _one_if_alike(settings[name]) for name in _PLANNED_FOR if name in settings}
    flags["rule"] = PLANNED_RULE
    if "head_names" in settings:
        left_out = settings.get("leave_out", ())
        flags["heads"] = [name for name in settings["head_names"] if name not in left_out]
        flags["separately"] = not settings.get("joint", True)
    if for_checkpoint:  # its classes come from its config
        return flags

    for name in ("protected", "ignore"):
        if settings.get(name):
            flags[name] = [str(label) for label in settings[name]]
    if settings.get("higher") is not None:
        flags["higher"] = str(settings["higher"])
    return flags


def _one_if_alike(value: Any) -> Any:
    """Reduce a setting by head to one value, if all heads have the same."""
    if isinstance(value, dict) and len(set(value.values())) == 1:
        return next(iter(value.values()))
    return value
