"""`np-lightning calibrate`: choose a threshold, from a table of held-out scores or for a checkpoint."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from np_lightning.cli.audit_files import FilesByHead, are_unlabelled, open_answers
from np_lightning.cli.audit_flags import resolve_flags
from np_lightning.cli.held_out_table import HeldOutTable, check_heads, head_settings
from np_lightning.cli.output import check_output, command_line, next_commands, note, print_result
from np_lightning.cli.stored import config_beside, is_checkpoint
from np_lightning.files import write_text
from np_lightning.recheck.answers import AnswerFiles
from np_lightning.stats.calibrating.pipeline import calibrate_problem
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.audit_design import PlannedAudit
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

    if is_checkpoint(args.file):
        calibration = _calibrate_checkpoint(args, files, settings)
    else:
        calibration = _calibrate_table(args, files, settings)
    if args.out and not is_checkpoint(args.out):
        save_json(calibration, args.out)

    print_result(calibration, args.json, calibration.brief(_next_step(args)))
    if None in files and _has_unsettled_answers(calibration):
        _suggest_second_look(args, files[None])


def _calibrate_table(args: Namespace, files: FilesByHead, settings: ResolvedSettings) -> AnyCalibration:
    # A slip in a flag should not wait for a large file. The flags that name labels must, to be read.
    flags = {name: settings[name] for name in FLAGS}
    check_values(resolve_typed(**flags, **head_settings(args)))

    has_labels = not are_unlabelled(files)
    held_out = HeldOutTable(args, has_labels)
    problem = held_out.problem(settings.replacing(audit=held_out.audit(files)))
    calibration = calibrate_problem(problem)
    calibration.raise_warnings()

    calibration = _with_names_from_table(calibration, held_out, args)
    provenance = Provenance.of(Path(held_out.table.source).name, problem.given.all_scores())
    return replace(calibration, provenance=provenance)


def _with_names_from_table(
    calibration: AnyCalibration, held_out: HeldOutTable, args: Namespace
) -> AnyCalibration:
    """Record what `predict` needs for a table like this one: the columns to read and the classes to write."""
    if not isinstance(calibration, Calibration):
        return calibration.with_score_columns(held_out.score_columns.values())
    column = None if args.score_column == "score" else args.score_column
    return replace(calibration, class_names=held_out.class_names(calibration.coding), score_column=column)


def _calibrate_checkpoint(args: Namespace, files: FilesByHead, settings: ResolvedSettings) -> AnyCalibration:
    """Calibrate a checkpoint, and store the result in it, or in a copy if --out names a checkpoint."""
    # These import torch, which a table does not need.
    from np_lightning.cli.image_run import ImageRun
    from np_lightning.cli.run_offers import arguments_for_checkpoint, with_offers_of_run
    from np_lightning.cli.trained_run import open_run
    from np_lightning.training.recalibrate import calibrate_checkpoint

    out = args.file
    if args.out and is_checkpoint(args.out):
        out = args.out
    makes_copy = out != args.file
    if makes_copy and Path(out).exists():
        raise CalibrationError(
            f"{out} exists, and may be another model. Delete it, or choose another --out.", code="bad-output"
        )

    trained = open_run(args)
    settings = with_offers_of_run(settings, trained)
    if files:
        assert isinstance(trained, ImageRun)  # a run of the user's own model refuses --audit
        settings = settings.replacing(audit=_with_epsilon(trained.audit(files), settings["epsilon"]))
    arguments = arguments_for_checkpoint(settings)
    calibration = calibrate_checkpoint(
        args.file, trained.model, datamodule=trained.data, out=out, progress=True, **arguments
    )

    config = config_beside(args.file)
    if makes_copy and config.exists():
        write_text(config_beside(out), config.read_text(encoding="utf-8"))
    note(f"The calibration is stored in {out}.")
    return calibration


def _with_epsilon(audit: Any, epsilon: float) -> Any:
    """Put the resolved epsilon into the audit's plan, to which `calibrate_checkpoint` would let a 0 yield."""
    if not isinstance(audit, PlannedAudit) or audit.plan is None:
        return audit
    planned = audit.plan.settings or {}
    if "epsilon" in planned:
        audit.plan = replace(audit.plan, settings={**planned, "epsilon": epsilon})
    return audit


def _next_step(args: Namespace) -> str:
    """Say how to use the stored calibration, or else how to store it."""
    if not args.out and not is_checkpoint(args.file):
        return "Add --out calibration.json to keep it, for the commands predict and inspect."
    stored = args.out or args.file
    return next_commands(stored, "IMAGES" if is_checkpoint(stored) else "SCORES")


def _has_unsettled_answers(calibration: AnyCalibration) -> bool:
    second_looks = [record.second_look for record in records_of(calibration).values()]
    return any(second_look.unsettled for second_look in second_looks if second_look)


def _suggest_second_look(args: Namespace, answers: AnswerFiles) -> None:
    out = "again.html" if answers.stamp.is_a_page else "again.csv"
    command = command_line(args, "audit", "--second-look", args.audit, "--out", out)
    note(f"For a second look, run:\n  {command}")
