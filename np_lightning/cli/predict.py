"""`np-lightning predict`."""

import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from np_lightning.cli.output import check_output, note, print_json
from np_lightning.cli.score_table import print_notes, reading_options, score_columns
from np_lightning.cli.stored import is_checkpoint, load_stored
from np_lightning.stats.diagnostics.scale import ScaleWatch
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import fold
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import records_of
from np_lightning.stats.settings import HeadName
from np_lightning.tables.reader import STANDARD_INPUT, read_pieces
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text
from np_lightning.tables.writer import SUFFIXES, TEXT_SUFFIXES, pieces_of, write_json, write_pieces

_TABLE_SUFFIXES = (
    *TEXT_SUFFIXES,
    ".xlsx",
    ".parquet",
    ".npz",
    ".gz",
    ".bz2",
    ".xz",
    ".jsonl",
    ".feather",
    ".arrow",
    ".dta",
)
_SUMMARY_ROW = re.compile(r"((grand|sub) ?)?totals?:?|sum:?|average:?|mean:?|summe|gesamt")


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, *args.inputs], SUFFIXES)
    pieces = (
        _images(args) if is_checkpoint(args.file) and not _is_table(Path(args.inputs[0])) else _table(args)
    )
    if args.json and not args.out:
        return write_json(pieces)
    write_pieces(args.out, pieces)
    if args.json:
        print_json({"out": args.out})


def _is_table(path: Path) -> bool:
    if path.is_dir():
        return any(file.suffix.lower() in _TABLE_SUFFIXES for file in path.rglob("part[-._0-9]*"))
    return str(path) in STANDARD_INPUT or path.suffix.lower() in _TABLE_SUFFIXES


def _images(args: Namespace) -> Iterator[Table]:
    from np_lightning.progress import progress
    from np_lightning.runtime.context import default_device
    from np_lightning.vision.image_files import PassedOver
    from np_lightning.vision.predict import list_images, load_image_classifier, predict_images

    passed_over = PassedOver()
    total = sum(1 for _ in list_images(args.inputs, passed_over))
    for message in passed_over.notes():
        note(f"Note: {message}")
    warn(passed_over.diagnostics())
    if not total:
        raise CalibrationError(f"There are no images in {', '.join(args.inputs)}.", code="bad-image-list")
    classifier = load_image_classifier(args.file, alpha=args.alpha, name=args.name)
    classifier.to(default_device())
    paths = progress(list_images(args.inputs), "Predicting", "images", total)
    return pieces_of(
        ["path", "score", "decision"], predict_images(classifier, paths, args.skip_unreadable, args.bit_depth)
    )


def _table(args: Namespace) -> Iterator[Table]:
    if len(args.inputs) > 1:
        raise CalibrationError(
            "A calibration file takes one table of scores. To decide on images, give the checkpoint.",
            code="conflicting-settings",
        )
    calibration = load_stored(args)
    if is_checkpoint(args.file):
        note(f"Reading {args.inputs[0]} as a table of scores. For images, give files or folders.")
    columns = score_columns(calibration, args.score_column)
    # Scores in text stay as they are written if the output is text too, and else become numbers.
    as_written = Path(args.out).suffix.lower() in TEXT_SUFFIXES if args.out else not args.json
    heads = records_of(calibration)
    watches = {name: ScaleWatch(head, head.coding.columns is not None) for name, head in heads.items()}
    for piece in read_pieces(args.inputs[0], list(columns.values()), **reading_options(args)):
        for name, head in heads.items():
            scores, at = piece.numbers(columns[name], may_be_infinite=True), piece.position(columns[name])
            watches[name].add(scores)
            if not as_written and piece.cells[at].type == pa.string():
                piece = replace(piece, cells=[*piece.cells[:at], pa.array(scores), *piece.cells[at + 1 :]])
            piece = _with_decisions(piece, name, head, scores)
        yield piece
    print_notes(piece)
    if any(_SUMMARY_ROW.fullmatch(fold(as_text(cells[-1:])[0].as_py())) for cells in piece.cells[:2]):
        warn([diagnose("row-of-totals", row=piece.rows[-1])])
    for name, watch in watches.items():
        warn(diagnostic.within(head=name) for diagnostic in watch.diagnostics())


def _with_decisions(piece: Table, name: HeadName, head: Calibration, scores: NDArray) -> Table:
    title = f"decision_{name}" if name else "decision"
    if piece.has(title):
        raise CalibrationError(
            f"{piece.source} already has a column called {title}. Rename or remove it.", code="bad-table"
        )
    answers = pa.array((not name and head.class_names) or head.coding.decisions)
    released = head.cut.releases(scores)
    return piece.with_column(title, answers.take(released.astype(np.int8)))
