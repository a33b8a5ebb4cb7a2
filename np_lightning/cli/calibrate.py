"""`np-lightning calibrate`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from np_lightning.cli.audit_files import (
    FilesByHead,
    are_unlabelled,
    command_line,
    open_answers,
    take_over_settings,
)
from np_lightning.cli.held_out_table import HeldOutTable, check_heads, head_settings
from np_lightning.cli.output import check_output, next_commands, note, print_result
from np_lightning.cli.stored import config_beside, is_checkpoint
from np_lightning.files import write_text
from np_lightning.stats.calibrating.pipeline import calibrate_problem
from np_lightning.stats.inputs.spec import check_values
from np_lightning.stats.records.audit_design import PlannedAudit
from np_lightning.stats.records.provenance import Provenance
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.json_file import save_json
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import FLAGS, PLANNED_RULE, Settings


def run(args: Namespace) -> None:
    suffixes = (".json", ".ckpt") if is_checkpoint(args.file) else (".json",)
    check_output(args.out or None, [args.file, args.config], suffixes)
    files = open_answers(args, args.audit, args.file)
    take_over_settings(args, files)
    check_heads(args)
    calibration = (_for_checkpoint if is_checkpoint(args.file) else _for_table)(args, files)
    if args.out and not is_checkpoint(args.out):
        save_json(calibration, args.out)
    stored = args.out or (args.file if is_checkpoint(args.file) else None)
    next_step = (
        next_commands(stored, "IMAGES" if is_checkpoint(stored) else "SCORES")
        if stored
        else "Add --out calibration.json to keep it, for the commands predict and inspect."
    )
    print_result(calibration, args.json, calibration.brief(next_step))
    if None in files and any(
        own.second_look and own.second_look.unsettled for own in records_of(calibration).values()
    ):
        again = "again.html" if files[None].stamp.is_a_page else "again.csv"
        note(
            "For a second look, run:\n  "
            f"{command_line(args, 'audit', '--second-look', args.audit, '--out', again)}"
        )


def _flags(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in FLAGS if getattr(args, name) is not None}


def _settings(args: Namespace, defaults: dict[str, Any]) -> dict[str, Any]:
    settings = defaults | _flags(args)
    if not {"alpha", "delta"} <= set(settings):
        raise ValueError("--alpha and --delta are required, for example --alpha 0.1 --delta 0.1.")
    return settings


def _with_audit(args: Namespace, audit: Any) -> dict[str, Any]:
    """A planned sheet serves one rule, which then needs no naming."""
    if audit is None or args.rule:
        return {} if audit is None else {"audit": audit}
    if args.heads:
        return {
            "audit": audit,
            "rule": {name: PLANNED_RULE for name, own in audit.items() if isinstance(own, PlannedAudit)},
        }
    return {"audit": audit, "rule": PLANNED_RULE} if isinstance(audit, PlannedAudit) else {"audit": audit}


def _for_table(args: Namespace, files: FilesByHead) -> AnyCalibration:
    settings = _settings(args, {})
    check_values(Settings(**settings, **head_settings(args)))  # a slip should not wait for a large file
    table = HeldOutTable(args, not are_unlabelled(files))
    problem = table.problem(settings | _with_audit(args, table.audit(files)))
    calibration = calibrate_problem(problem)
    calibration.raise_warnings()
    if isinstance(calibration, Calibration):
        column = None if args.score_column == "score" else args.score_column
        calibration = replace(
            calibration, class_names=table.class_names(calibration.coding), score_column=column
        )
    else:
        calibration = calibration.with_score_columns(table.score_columns.values())
    return replace(
        calibration, provenance=Provenance.of(Path(table.table.source).name, problem.given_scores())
    )


def _for_checkpoint(args: Namespace, files: FilesByHead) -> AnyCalibration:
    from np_lightning.cli.trained_run import open_run, settings_to_keep
    from np_lightning.training.recalibrate import calibrate_checkpoint

    out = args.out if args.out and is_checkpoint(args.out) else args.file
    if out != args.file and Path(out).exists():
        raise ValueError(f"{out} exists, and may be another model. Delete it, or choose another --out.")
    trained = open_run(args)
    settings = _settings(args, settings_to_keep(trained, _flags(args)))
    settings |= trained.typed | _with_audit(args, trained.audit(files) if files else None)
    calibration = calibrate_checkpoint(
        args.file, trained.model, datamodule=trained.data, out=out, progress=True, **settings
    )
    if out != args.file and config_beside(args.file).exists():
        write_text(config_beside(out), config_beside(args.file).read_text(encoding="utf-8"))
    note(f"The calibration is stored in {out}.")
    return calibration
