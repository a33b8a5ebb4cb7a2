"""`np-lightning audit`."""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from np_lightning.cli.audit_files import (
    FilesByHead,
    are_unlabelled,
    command_line,
    open_answers,
    resolve_flags,
    typed_flags,
)
from np_lightning.cli.held_out_table import check_heads
from np_lightning.cli.output import check_output, note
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
from np_lightning.stats.resolving.resolve import ResolvedSettings
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import PLANNED_RULE
from np_lightning.tables.writer import SUFFIXES

_PAGE = ".html"


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, args.config], (_PAGE, *SUFFIXES))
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
    files = open_answers(args, args.second_look, args.file)
    if set(files) - {None}:
        raise FileNotFoundError(f"There is no file of answers at {' or '.join(args.second_look)}.")
    settings = resolve_flags(args, files)
    source = _open(args, files)
    form = _second_look(args, source, files[None]) if files else _first_look(args, source, settings)
    if not form.positions:
        return note("No answer is left that differs from its label, or is blank. There is nothing to write.")
    form = form.shuffled(args.seed + bool(files))
    if is_page := Path(args.out or "").suffix.lower() == _PAGE:
        if args.copies:
            raise CalibrationError(
                "A page holds its images itself, so leave --copies out.", code="conflicting-settings"
            )
        from np_lightning.recheck.page import answers_name, write_page

        answers = answers_name(args.out, args.file)
        write_page(args.out, answers, form, *source.page_items(form.positions, args))
        if not args.heads and all(title.isdigit() for title, _ in form.stamp.choices[:2]):
            note(
                "Note: the page's buttons show the labels' numbers. Name them as in --classes 0=healthy "
                "1=tumour."
            )
    else:
        answers = args.out or "SHEET"
        write_sheet(args.out, form, source.details(form.positions, args), not args.copies)
    note(_next_step(args, form, is_page, answers))


def _takes_plan(args: Namespace) -> bool:
    if args.rule:
        return find_rule(args.rule).uses_weights
    targets = args.alpha, args.delta, args.epsilon
    return any(own is not None for own in targets) or any(
        (args.groups, args.subgroups, args.sampling_rates, args.heads)
    )


def _open(args: Namespace, files: FilesByHead) -> Any:
    check_heads(args)
    if args.heads and not _takes_plan(args):
        raise CalibrationError(
            "One sheet for all heads needs --rule weighted. Leave --rule out.", code="conflicting-settings"
        )
    if not is_checkpoint(args.file):
        has_labels = not are_unlabelled(files) if files else None if _takes_plan(args) else True
        return TableToAudit(args, has_labels)
    from np_lightning.cli.trained_run import open_run

    source = open_run(args)
    if args.rule:
        find_rule(args.rule).check_split(source.data.split.shares)
    return source


def _stamp(args: Namespace, source: Any, plan: AuditPlan | None) -> Stamp:
    pairs = [text.partition("=") for text in args.classes or ()]
    classes, protected = source.classes_to_offer(
        {typed_label(label): name or label for label, _, name in pairs}
    )
    if args.higher is not None and not source.has_labels and not matching(args.higher, classes.values()):
        raise CalibrationError(
            f"--higher {args.higher} is not one of the classes, {list(classes.values())}.", code="bad-setting"
        )
    return Stamp(plan, choices_for(classes, protected, bool(args.heads)), protected, typed_flags(args))


def _first_look(args: Namespace, source: Any, settings: ResolvedSettings) -> Form:
    has_target = args.alpha is not None and args.delta is not None
    plan = None
    if _takes_plan(args):
        if not has_target and not is_checkpoint(args.file):
            raise CalibrationError(
                "An aimed audit needs the promise that it is for, such as --alpha 0.1 --delta 0.1.",
                code="goal-missing",
            )
        problem = source.problem(settings.replacing(rule=PLANNED_RULE))
        plan = plan_for(problem, args.budget, source.has_labels, may_pool=not args.subgroups)
        positions = plan.positions
        note(str(plan))
    else:
        positions = source.choose_audit(args.budget, args.rule or "audited", args.seed)
        if has_target:  # what would be refused even if every label proved right
            audit = source.labels_at(positions)
            check_problem(source.problem(settings.replacing(audit=audit)))
    return Form(_stamp(args, source, plan), positions, args.instructions or "", source.identify)


def _second_look(args: Namespace, source: Any, files: AnswerFiles) -> Form:
    second = source.second_look(source.audit({None: files}, may_be_unsettled=True))
    stamp = replace(_stamp(args, source, second.plan), is_second_look=True)
    return Form(stamp, second.positions, args.instructions or "", source.identify)


def _next_step(args: Namespace, form: Form, is_page: bool, answers: str) -> str:
    n, who = len(form.positions), "someone else" if args.second_look else "a re-checker"
    if is_page:
        task = f"Send {args.out} to {who}. It opens in any browser, and saves the {n:,} answers as {answers}."
    else:
        columns = " and ".join(form.stamp.answer_columns.values())
        choices = ", ".join([*(title for title, _ in form.stamp.choices), CANNOT_TELL])
        task = f"Have {who} fill in {columns} for all {n:,} rows, with one of: {choices}."
    lacking = [] if args.rule or form.stamp.plan else ["--rule", PLANNED_RULE]
    if not is_checkpoint(args.file):
        lacking += [
            word
            for name in ("alpha", "delta")
            if getattr(args, name) is None
            for word in (f"--{name}", "0.1")
        ]
    command = command_line(args, "calibrate", "--audit", [*(args.second_look or ()), answers], *lacking)
    return f"{task} Then run{', with your own alpha and delta' if '0.1' in lacking else ''}:\n  {command}"
