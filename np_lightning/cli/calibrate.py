"""`np-lightning calibrate`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from np_lightning.cli.audit_files import (
    FilesByHead,
    are_unlabelled,
    command_line,
    open_answers,
    resolve_flags,
)
from np_lightning.cli.held_out_table import HeldOutTable, check_heads, head_settings
from np_lightning.cli.output import check_output, next_commands, note, print_result
from np_lightning.cli.stored import config_beside, is_checkpoint
from np_lightning.files import write_text
from np_lightning.stats.calibrating.pipeline import calibrate_problem
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.provenance import Provenance
from np_lightning.stats.resolving.goals import check_values
from np_lightning.stats.resolving.resolve import ResolvedSettings, resolve_typed
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.json_file import save_json
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import FLAGS


def run(args: Namespace) -> None:
    suffixes = (".json", ".ckpt") if is_checkpoint(args.file) else (".json",)
    check_output(args.out or None, [args.file, args.config], suffixes)
    files = open_answers(args, args.audit, args.file)
    settings = resolve_flags(args, files)
    check_heads(args)
    calibration = (_for_checkpoint if is_checkpoint(args.file) else _for_table)(args, files, settings)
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


def _for_table(args: Namespace, files: FilesByHead, settings: ResolvedSettings) -> AnyCalibration:
    # A slip in a flag should not wait for a large file. The flags that name labels must, to be read.
    flags = {name: settings[name] for name in FLAGS}
    check_values(resolve_typed(**flags, **head_settings(args)))
    table = HeldOutTable(args, not are_unlabelled(files))
    problem = table.problem(settings.replacing(audit=table.audit(files)))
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
        calibration, provenance=Provenance.of(Path(table.table.source).name, problem.given.all_scores())
    )


def _for_checkpoint(args: Namespace, files: FilesByHead, settings: ResolvedSettings) -> AnyCalibration:
    from np_lightning.cli.trained_run import arguments_for_checkpoint, open_run, with_offers_of_run
    from np_lightning.training.recalibrate import calibrate_checkpoint

    out = args.out if args.out and is_checkpoint(args.out) else args.file
    if out != args.file and Path(out).exists():
        raise CalibrationError(
            f"{out} exists, and may be another model. Delete it, or choose another --out.", code="bad-output"
        )
    trained = open_run(args)
    settings = with_offers_of_run(settings, trained)
    if files:
        settings = settings.replacing(audit=trained.audit(files))
    arguments = arguments_for_checkpoint(settings)
    calibration = calibrate_checkpoint(
        args.file, trained.model, datamodule=trained.data, out=out, progress=True, **arguments
    )
    if out != args.file and config_beside(args.file).exists():
        write_text(config_beside(out), config_beside(args.file).read_text(encoding="utf-8"))
    note(f"The calibration is stored in {out}.")
    return calibration
