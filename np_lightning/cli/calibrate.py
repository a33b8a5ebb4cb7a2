"""`np-lightning calibrate`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from np_lightning.cli.data_options import data_settings
from np_lightning.cli.head_table import audits_by_head, head_column, labels_by_head
from np_lightning.cli.output import note, print_calibration, print_json
from np_lightning.cli.score_table import (
    ScoreTable,
    key_columns,
    keys_in,
    print_notes,
    reading_options,
    refuse_config,
)
from np_lightning.cli.stored import config_beside, is_checkpoint
from np_lightning.files import check_output, write_text
from np_lightning.stats.calibrate import calibrate
from np_lightning.stats.calibration_file import save_json
from np_lightning.stats.heads import Heads, shared_settings
from np_lightning.stats.multilabel import AnyCalibration, calibrate_heads
from np_lightning.stats.provenance import Provenance
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, FLAGS
from np_lightning.stats.spelling import normalise_label
from np_lightning.stats.validation import read_values
from np_lightning.stats.weighting.design import PLANNED_RULE, PlannedAudit
from np_lightning.tables.audit_sheet import read_audit_sheet
from np_lightning.tables.reader import read_table


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, args.audit, args.config])
    suffixes = (".json", ".ckpt") if is_checkpoint(args.file) else (".json",)
    if args.out and Path(args.out).suffix.lower() not in suffixes:
        raise ValueError(f"--out must end in {' or '.join(suffixes)}, not {args.out}.")
    if (args.separately and not args.heads) or (args.heads and is_checkpoint(args.file)):
        raise ValueError(
            "--heads, and --separately with it, are for a table. A checkpoint's come from its config."
        )
    find = _for_checkpoint if is_checkpoint(args.file) else _for_heads if args.heads else _for_table
    calibration = find(args)
    if args.out and not is_checkpoint(args.out):
        save_json(calibration, args.out)
    if args.json:
        print_json(calibration.to_dict())
    else:
        print_calibration(calibration, "calibrate")


def _flags(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in FLAGS if getattr(args, name) is not None}


def _settings(args: Namespace, defaults: dict[str, Any]) -> dict[str, Any]:
    settings = defaults | _flags(args)
    if not {"alpha", "delta"} <= set(settings):
        raise ValueError("--alpha and --delta are required, for example --alpha 0.1 --delta 0.1.")
    rule = (DEFAULTS | settings)["rule"]
    if isinstance(rule, str) and find_rule(rule).needs_audit and not (args.audit or settings.get("audit")):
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


def _for_table(args: Namespace) -> AnyCalibration:
    settings = _settings(args, {})
    read_values(**settings)  # a slip should not wait for a large file
    table = ScoreTable(args)
    scores, about_the_items = table.held_out()
    calibration = calibrate(scores, table.labels, **settings | _audit(args, table), **about_the_items)
    named = None if args.score_column == "score" else args.score_column
    provenance = Provenance.of(Path(table.table.source).name, scores)
    return replace(calibration, class_names=table.class_names(), score_column=named, provenance=provenance)


def _for_heads(args: Namespace) -> AnyCalibration:
    refuse_config(args)
    settings, names = _settings(args, {}), [name for given in args.heads for name in given.split(",")]
    columns = {
        kind: [head_column(getattr(args, f"{kind}_column"), kind, name) for name in names]
        for kind in ("score", "label")
    }
    table = read_table(
        args.file,
        [*columns["score"], *columns["label"], *key_columns(args).values()],
        **reading_options(args),
    )
    print_notes(table)
    settings |= data_settings(args) | keys_in(table, args)
    scores = np.column_stack([table.numbers(column) for column in columns["score"]])
    labels = labels_by_head(table, columns["label"], settings.get("ignore", ()))
    audits = audits_by_head(args, names, scores, labels, settings.get("ignore", ()))
    if audits and not args.rule:
        settings["rule"] = {
            name: PLANNED_RULE for name, audit in audits.items() if isinstance(audit, PlannedAudit)
        }
    shared = shared_settings(
        **settings, audit=audits, protected=[normalise_label(p) for p in args.protected or "1"]
    )
    found = calibrate_heads(scores, labels, shared, Heads(names, joint=not args.separately))
    found.raise_warnings()
    provenance = Provenance.of(Path(table.source).name, scores)
    return replace(found.with_score_columns(columns["score"]), provenance=provenance)


def _for_checkpoint(args: Namespace) -> AnyCalibration:
    from np_lightning.cli.trained_run import open_run, settings_to_keep
    from np_lightning.training.recalibrate import calibrate_checkpoint

    out = args.out if args.out and is_checkpoint(args.out) else args.file
    if out != args.file and Path(out).exists():
        raise ValueError(f"{out} exists, and may be another model. Delete it, or choose another --out.")
    trained = open_run(args)
    settings = _settings(args, settings_to_keep(trained, _flags(args)))
    settings |= trained.typed | _audit(args, trained)
    calibration = calibrate_checkpoint(
        args.file, trained.model, datamodule=trained.data, out=out, progress=sys.stderr.isatty(), **settings
    )
    if out != args.file and config_beside(args.file).exists():
        write_text(config_beside(out), config_beside(args.file).read_text(encoding="utf-8"))
    note(f"The calibration is stored in {out}.")
    return calibration
