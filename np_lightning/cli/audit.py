"""`np-lightning audit`."""

import os
from argparse import Namespace
from typing import Any

from np_lightning.cli.output import note
from np_lightning.cli.score_table import ScoreTable
from np_lightning.cli.stored import is_checkpoint
from np_lightning.files import check_output
from np_lightning.stats.audit_choice import choose_audit
from np_lightning.stats.audit_plan import AuditPlan, plan_audit
from np_lightning.stats.labels import known_labels
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.seeds import generator
from np_lightning.stats.weighting.design import PLANNED_RULE
from np_lightning.tables.audit_sheet import ANSWER, write_audit_sheet
from np_lightning.tables.writer import check_suffix


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, args.config])
    check_suffix(args.out)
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
            find_rule(rule).check_split(source.data.held_out)
    else:
        source = ScoreTable(args, all_columns=True)
    design = None
    if find_rule(rule).uses_weights:
        plan = _plan(args, source)
        positions, design = plan.positions, plan.design
        note(str(plan))
    else:
        labels = known_labels(source.labels, tuple(source.settings.get("ignore") or ()))[0][source.counted]
        positions = source.counted[
            choose_audit(labels, args.budget, rule, args.seed, protected=source.protected)
        ].tolist()
    # Data often comes sorted by class.
    positions = generator(args.seed, "sheet").permutation(positions).tolist()
    write_audit_sheet(
        args.out, positions, source.identify, source.details(positions, args), design, not args.copies
    )
    note(
        f"Fill in {ANSWER} for all {len(positions)} rows, with one of {list(source.classes)[:20]}. Then run "
        f"`np-lightning calibrate` on {args.file} with --rule {rule if design else args.rule or 'RULE'} "
        f"--audit {args.out or 'SHEET'}{', and the same --groups' if args.groups else ''}."
    )


def _plan(args: Namespace, source: Any) -> AuditPlan:
    scores, settings = source.held_out()
    settings |= {name: getattr(args, name) for name in ("alpha", "delta") if getattr(args, name) is not None}
    if not {"alpha", "delta"} <= set(settings):
        raise ValueError("An aimed audit needs the promise that it is for, such as --alpha 0.1 --delta 0.1.")
    return plan_audit(scores, source.labels, args.budget, seed=args.seed, **settings)
