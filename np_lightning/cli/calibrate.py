"""`np-lightning calibrate`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from np_lightning.cli.output import note, print_calibration, print_json
from np_lightning.cli.score_table import ScoreTable
from np_lightning.cli.stored import config_beside, is_checkpoint, save_json
from np_lightning.files import check_output, write_text
from np_lightning.stats.calibrate import calibrate
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, FLAGS
from np_lightning.stats.validation import read_values
from np_lightning.stats.weighting.design import PLANNED_RULE, PlannedAudit
from np_lightning.tables.audit_sheet import read_audit_sheet


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, args.audit, args.config])
    suffixes = (".json", ".ckpt") if is_checkpoint(args.file) else (".json",)
    if args.out and Path(args.out).suffix.lower() not in suffixes:
        raise ValueError(f"--out must end in {' or '.join(suffixes)}, not {args.out}.")
    calibration = _for_checkpoint(args) if is_checkpoint(args.file) else _for_table(args)
    if args.out and not is_checkpoint(args.out):
        save_json(calibration, args.out)
    if args.json:
        print_json(calibration.to_dict())
    else:
        print_calibration(calibration, "calibrate")


def _settings(args: Namespace, defaults: dict[str, Any]) -> dict[str, Any]:
    typed = {name: getattr(args, name) for name in FLAGS}
    settings = defaults | {name: value for name, value in typed.items() if value is not None}
    if not {"alpha", "delta"} <= set(settings):
        raise ValueError("--alpha and --delta are required, for example --alpha 0.1 --delta 0.1.")
    rule = (DEFAULTS | settings)["rule"]
    if find_rule(rule).needs_audit and not (args.audit or settings.get("audit")):
        raise ValueError(
            f"--rule {rule} needs --audit FILE. Make the sheet with `np-lightning audit --rule {rule}`."
        )
    return settings


def _audit(args: Namespace, source: Any) -> dict[str, Any]:
    if not args.audit:
        return {}
    audit = read_audit_sheet(args.audit, len(source.labels), source.identify, source.classes, args.encoding)
    # A planned sheet serves one rule, which then needs no naming.
    return {"audit": audit} | (
        {"rule": PLANNED_RULE} if isinstance(audit, PlannedAudit) and not args.rule else {}
    )


def _for_table(args: Namespace) -> Calibration:
    settings = _settings(args, {})
    read_values(**settings)  # a slip in the numbers should not wait for a large file
    table = ScoreTable(args)
    scores, about_the_items = table.held_out()
    calibration = calibrate(scores, table.labels, **settings | _audit(args, table), **about_the_items)
    named = None if args.score_column == "score" else args.score_column
    return replace(calibration, class_names=table.class_names(), score_column=named)


def _for_checkpoint(args: Namespace) -> Calibration:
    from np_lightning.cli.trained_run import open_run, stored_settings
    from np_lightning.training.recalibrate import calibrate_checkpoint

    out = args.out if args.out and is_checkpoint(args.out) else args.file
    if out != args.file and Path(out).exists():
        raise ValueError(f"{out} exists, and may be another model. Delete it, or choose another --out.")
    trained = open_run(args)
    settings = (
        _settings(args, trained.settings | stored_settings(args.file)) | trained.typed | _audit(args, trained)
    )
    calibration = calibrate_checkpoint(
        args.file, trained.model, datamodule=trained.data, out=out, progress=sys.stderr.isatty(), **settings
    )
    if out != args.file and config_beside(args.file).exists():
        write_text(config_beside(out), config_beside(args.file).read_text(encoding="utf-8"))
    note(f"The calibration is stored in {out}.")
    return calibration
