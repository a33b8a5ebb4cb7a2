"""`np-lightning audit`: choose held-out items to re-check, and write a sheet or a page of them.

A *first look* draws `--budget` items. It is *aimed* if a plan chooses them for a promise. A *second look*
hands the doubtful answers of a first one to someone else. Either gives a `Form`: the items' positions, and a
`Stamp` with all that is needed to read the answers back.
"""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import cast

from np_lightning.cli.audit_files import FilesByHead, are_unlabelled, open_answers
from np_lightning.cli.audit_flags import goal_flags_over_sheet, resolve_flags, typed_flags
from np_lightning.cli.audit_source import AuditSource
from np_lightning.cli.held_out_table import check_heads
from np_lightning.cli.output import check_output, command_line, note
from np_lightning.cli.stored import is_checkpoint
from np_lightning.cli.table_to_audit import TableToAudit
from np_lightning.recheck.answers import AnswerFiles
from np_lightning.recheck.form import CANNOT_TELL, Form, Stamp, choices_for
from np_lightning.recheck.sheet import write_sheet
from np_lightning.stats.audits.plan import AuditPlan
from np_lightning.stats.audits.planning import plan_for
from np_lightning.stats.calibrating.pipeline import check_problem
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import matching, typed_label
from np_lightning.stats.records.coding import Label
from np_lightning.stats.resolving.resolve import ResolvedSettings
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import PLANNED_RULE
from np_lightning.tables.writer import SUFFIXES

_PAGE_SUFFIX = ".html"


def run(args: Namespace) -> None:
    _check_flags(args)
    files = open_answers(args, args.second_look, args.file)
    # A second look takes no HEAD=FILE, so what was read as one is the name of a file that is not there.
    if any(head is not None for head in files):
        raise FileNotFoundError(f"There is no file of answers at {' or '.join(args.second_look)}.")
    settings = resolve_flags(args, files)
    source = _open_source(args, files)

    if files:
        form = _second_look(args, source, files[None])
        shuffle_seed = args.seed + 1  # another order than the first look's
    else:
        form = _first_look(args, source, settings)
        shuffle_seed = args.seed
    if not form.positions:
        note("No answer is left that differs from its label, or is blank. There is nothing to write.")
        return

    form = form.shuffled(shuffle_seed)
    if Path(args.out or "").suffix.lower() == _PAGE_SUFFIX:
        _write_page(args, source, form, settings)
    else:
        _write_sheet(args, source, form, settings)


def _check_flags(args: Namespace) -> None:
    check_output(args.out, [args.file, args.config], (_PAGE_SUFFIX, *SUFFIXES))
    if args.out and os.path.exists(args.out):
        raise CalibrationError(
            f"{args.out} exists, and may hold someone's answers. Delete it, or choose another --out.",
            code="bad-output",
        )
    if (args.budget is None) == (args.second_look is None):
        raise CalibrationError(
            "Give either --budget for a new audit, or --second-look with the answers to one.",
            code="conflicting-settings",
        )


def _is_aimed(args: Namespace) -> bool:
    """Tell whether the audit takes a plan: by its rule, or else by any flag that only a plan would use."""
    if args.rule:
        return find_rule(args.rule).uses_weights
    if any(value is not None for value in (args.alpha, args.delta, args.epsilon)):
        return True
    return any((args.groups, args.subgroups, args.sampling_rates, args.heads))


def _open_source(args: Namespace, files: FilesByHead) -> AuditSource:
    check_heads(args)
    if args.heads and not _is_aimed(args):
        raise CalibrationError(
            "One sheet for all heads needs --rule weighted. Leave --rule out.", code="conflicting-settings"
        )
    if is_checkpoint(args.file):
        return _open_checkpoint(args)
    if files:
        return TableToAudit(args, has_labels=not are_unlabelled(files))
    if _is_aimed(args):  # a plan can do without labels, so the table is to say whether it has any
        return TableToAudit(args, has_labels=None)
    return TableToAudit(args, has_labels=True)


def _open_checkpoint(args: Namespace) -> AuditSource:
    # These import torch, which a table does not need.
    from np_lightning.cli.image_run import ImageRun
    from np_lightning.cli.trained_run import open_run

    trained = open_run(args)
    assert isinstance(trained, ImageRun)  # a run of the user's own model refuses this command
    if args.rule:
        find_rule(args.rule).check_split(trained.data.split.shares)
    return trained


def _first_look(args: Namespace, source: AuditSource, settings: ResolvedSettings) -> Form:
    if _is_aimed(args):
        plan = _plan(args, source, settings)
        note(str(plan))
        return Form(_stamp(args, source, plan), plan.positions, args.instructions or "", source.identify)

    positions = source.choose_audit(args.budget, args.rule or "audited", args.seed)
    if _has_goal(args):
        # Refuse now what would be refused later, even if every label proved right.
        agreeing_answers = source.labels_at(positions)
        check_problem(source.problem(settings.replacing(audit=agreeing_answers)))
    return Form(_stamp(args, source, None), positions, args.instructions or "", source.identify)


def _has_goal(args: Namespace) -> bool:
    return args.alpha is not None and args.delta is not None


def _plan(args: Namespace, source: AuditSource, settings: ResolvedSettings) -> AuditPlan:
    if not _has_goal(args) and not is_checkpoint(args.file):  # a checkpoint lends its own goal
        raise CalibrationError(
            "An aimed audit needs the promise that it is for, such as --alpha 0.1 --delta 0.1.",
            code="goal-missing",
        )
    problem = source.problem(settings.replacing(rule=PLANNED_RULE))
    return plan_for(problem, args.budget, source.has_labels, may_pool=not args.subgroups)


def _second_look(args: Namespace, source: AuditSource, files: AnswerFiles) -> Form:
    answers = source.audit({None: files}, may_be_unsettled=True)
    second_look = source.second_look(answers)
    plan = cast(AuditPlan | None, second_look.plan)  # it came from a stamp, which holds a whole plan
    stamp = replace(_stamp(args, source, plan), is_second_look=True)
    return Form(stamp, second_look.positions, args.instructions or "", source.identify)


def _stamp(args: Namespace, source: AuditSource, plan: AuditPlan | None) -> Stamp:
    """Record the plan, the answers on offer and the flags, to travel with the answers."""
    classes, protected = source.classes_to_offer(_class_names(args))
    if args.higher is not None and not source.has_labels and not matching(args.higher, classes.values()):
        raise CalibrationError(
            f"--higher {args.higher} is not one of the classes, {list(classes.values())}.", code="bad-setting"
        )
    choices = choices_for(classes, protected, has_heads=bool(args.heads))
    return Stamp(plan, choices, protected, typed_flags(args))


def _class_names(args: Namespace) -> dict[Label, str]:
    """Read --classes, whose entries are LABEL=NAME or a bare LABEL."""
    names: dict[Label, str] = {}
    for entry in args.classes or ():
        label, _, name = entry.partition("=")
        names[typed_label(label)] = name or label
    return names


def _write_page(args: Namespace, source: AuditSource, form: Form, settings: ResolvedSettings) -> None:
    if args.copies:
        raise CalibrationError(
            "A page holds its images itself, so leave --copies out.", code="conflicting-settings"
        )
    from np_lightning.recheck.page import answers_name, write_page  # a sheet does without its imports

    answers_file = answers_name(args.out, args.file)
    items, fields = source.page_items(form.positions, args)
    write_page(args.out, answers_file, form, items, fields)
    if not args.heads and all(title.isdigit() for title, _ in form.stamp.choices[:2]):
        note(
            "Note: the page's buttons show the labels' numbers. Name them as in --classes 0=healthy 1=tumour."
        )
    task = (
        f"Send {args.out} to {_who_answers(args)}. It opens in any browser, and saves the "
        f"{len(form.positions):,} answers as {answers_file}."
    )
    note(f"{task} {_how_to_calibrate(args, form, settings, answers_file)}")


def _write_sheet(args: Namespace, source: AuditSource, form: Form, settings: ResolvedSettings) -> None:
    write_sheet(args.out, form, source.details(form.positions, args), with_positions=not args.copies)
    columns = " and ".join(form.stamp.answer_columns.values())
    titles = [title for title, _ in form.stamp.choices]
    task = (
        f"Have {_who_answers(args)} fill in {columns} for all {len(form.positions):,} rows, with one of: "
        f"{', '.join([*titles, CANNOT_TELL])}."
    )
    note(f"{task} {_how_to_calibrate(args, form, settings, args.out or 'SHEET')}")


def _who_answers(args: Namespace) -> str:
    return "someone else" if args.second_look else "a re-checker"


def _how_to_calibrate(args: Namespace, form: Form, settings: ResolvedSettings, answers_file: str) -> str:
    """Spell out the command to run on the answers, with the flags that their stamp cannot supply."""
    rule_flag = []
    if not args.rule and not form.stamp.plan:
        rule_flag = ["--rule", PLANNED_RULE]
    example_goal = []
    if not is_checkpoint(args.file):
        for name in ("alpha", "delta"):
            if getattr(args, name) is None:
                example_goal += [f"--{name}", "0.1"]

    files = [*(args.second_look or ()), answers_file]
    flags = [*rule_flag, *goal_flags_over_sheet(settings), *example_goal]
    command = command_line(args, "calibrate", "--audit", files, *flags)
    if example_goal:
        return f"Then run, with your own alpha and delta:\n  {command}"
    return f"Then run:\n  {command}"
