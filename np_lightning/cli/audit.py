"""`np-lightning audit`."""

import os
from argparse import Namespace
from typing import Any

from np_lightning.cli.output import note
from np_lightning.cli.score_table import ScoreTable
from np_lightning.cli.stored import is_checkpoint
from np_lightning.files import check_output
from np_lightning.stats.audit_choice import choose_audit
from np_lightning.stats.rules.interface import find_rule
from np_lightning.tables.audit_sheet import ANSWER, write_audit_sheet


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, args.config])
    if args.out and os.path.exists(args.out):
        raise ValueError(
            f"{args.out} exists, and may hold someone's answers. Delete it, or choose another --out."
        )
    source: Any
    if is_checkpoint(args.file):
        from np_lightning.cli.trained_run import open_run

        source = open_run(args)
        if args.rule:
            find_rule(args.rule).check_split(source.data.held_out)
    else:
        source = ScoreTable(args, as_text=True)
    positions = choose_audit(
        source.labels, args.budget, args.rule or "audited", args.seed, protected=source.protected
    )
    write_audit_sheet(args.out, positions, source.identify, *source.details(positions))
    note(
        f"Fill in {ANSWER} for all {len(positions)} rows, with one of {list(source.classes)[:20]}. Then run "
        f"`np-lightning calibrate` on {args.file} with --rule {args.rule or 'RULE'} --audit "
        f"{args.out or 'SHEET'}."
    )
