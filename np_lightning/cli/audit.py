"""`np-lightning audit`."""

import os
from argparse import Namespace
from typing import Any

from np_lightning.cli.held_out_table import HeldOutTable
from np_lightning.cli.output import check_output, note
from np_lightning.cli.stored import is_checkpoint
from np_lightning.stats.audits.plan import AuditPlan, plan_for
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import PLANNED_RULE
from np_lightning.tables.audit_sheet import ANSWER, write_audit_sheet
from np_lightning.tables.writer import SUFFIXES


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, args.config], SUFFIXES)
    if args.out and os.path.exists(args.out):
        raise ValueError(
            f"{args.out} exists, and may hold someone's answers. Delete it, or choose another --out."
        )
    aims = args.alpha is not None or args.delta is not None or args.groups or args.sampling_rates
    rule = args.rule or (PLANNED_RULE if aims else "audited")
    source: Any
    if is_checkpoint(args.file):
        from np_lightning.cli.trained_run import open_run

        source = open_run(args)
        if args.rule:
            find_rule(rule).check_split(source.data.split.shares)
    else:
        source = HeldOutTable(args, all_columns=True)
    design = None
    if find_rule(rule).uses_weights:
        plan = _plan(args, source)
        positions, design = plan.positions, plan.design
        note(str(plan))
    else:
        positions = source.choose_audit(args.budget, rule, args.seed)
    # Data often comes sorted by class.
    positions = generator(args.seed, "sheet").permutation(positions).tolist()
    write_audit_sheet(
        args.out, positions, source.identify, source.details(positions, args), design, not args.copies
    )
    note(
        f"Fill in {ANSWER} for all {len(positions)} rows, with one of {list(source.classes())[:20]}. Then "
        f"run `np-lightning calibrate` on {args.file} with --rule {rule if design else args.rule or 'RULE'} "
        f"--audit {args.out or 'SHEET'}{', and the same --groups' if args.groups else ''}."
    )


def _plan(args: Namespace, source: Any) -> AuditPlan:
    target = {name: getattr(args, name) for name in ("alpha", "delta") if getattr(args, name) is not None}
    if len(target) < 2 and not is_checkpoint(args.file):
        raise ValueError("An aimed audit needs the promise that it is for, such as --alpha 0.1 --delta 0.1.")
    return plan_for(source.problem(target | {"rule": PLANNED_RULE, "seed": args.seed}), args.budget)
