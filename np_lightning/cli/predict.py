"""`np-lightning predict`: decide on a table of scores, or on images, with a stored calibration.

The decisions are made and written in *pieces*, tables of some rows each, so that any input fits in memory.
"""

import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from np_lightning.cli.output import check_output, note, print_json
from np_lightning.cli.score_table import print_notes
from np_lightning.cli.stored import is_checkpoint, load_stored
from np_lightning.cli.table_flags import reading_options, score_columns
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
_SUMMARY_TITLE = re.compile(r"((grand|sub) ?)?totals?:?|sum:?|average:?|mean:?|summe|gesamt")
_TITLE_COLUMNS = 2  # a row of totals says so in one of its first cells


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, *args.inputs], SUFFIXES)
    if is_checkpoint(args.file) and not _is_table(Path(args.inputs[0])):
        pieces = _decide_on_images(args)
    else:
        pieces = _decide_on_table(args)
    if args.json and not args.out:
        write_json(pieces)
        return
    write_pieces(args.out, pieces)
    if args.json:
        print_json({"out": args.out})


def _is_table(path: Path) -> bool:
    """Tell a table, which may be a folder of parts such as part-0.parquet, from images."""
    if path.is_dir():
        return any(file.suffix.lower() in _TABLE_SUFFIXES for file in path.rglob("part[-._0-9]*"))
    return str(path) in STANDARD_INPUT or path.suffix.lower() in _TABLE_SUFFIXES


def _decide_on_images(args: Namespace) -> Iterator[Table]:
    """Return pieces with each image's path, score and decision."""
    # These import torch, which a table does not need.
    from np_lightning.progress import progress
    from np_lightning.runtime.context import default_device
    from np_lightning.vision.image_files import PassedOver
    from np_lightning.vision.predict import list_images, load_image_classifier, predict_images

    passed_over = PassedOver()
    n_images = sum(1 for _ in list_images(args.inputs, passed_over))
    for message in passed_over.notes():
        note(f"Note: {message}")
    warn(passed_over.diagnostics())
    if not n_images:
        raise CalibrationError(f"There are no images in {', '.join(args.inputs)}.", code="bad-image-list")

    classifier = load_image_classifier(args.file, alpha=args.alpha, name=args.name)
    classifier.to(default_device())
    paths = progress(list_images(args.inputs), "Predicting", "images", n_images)
    rows = predict_images(classifier, paths, args.skip_unreadable, args.bit_depth)
    return pieces_of(["path", "score", "decision"], rows)


def _decide_on_table(args: Namespace) -> Iterator[Table]:
    """Yield the table's pieces with a column of decisions for each head. Warnings follow the last."""
    if len(args.inputs) > 1:
        raise CalibrationError(
            "A calibration file takes one table of scores. To decide on images, give the checkpoint.",
            code="conflicting-settings",
        )
    calibration = load_stored(args)
    if is_checkpoint(args.file):
        note(f"Reading {args.inputs[0]} as a table of scores. For images, give files or folders.")
    columns = score_columns(calibration, args.score_column)
    records = records_of(calibration)
    watches = {
        head: ScaleWatch(record, record.coding.columns is not None) for head, record in records.items()
    }
    # Scores in text stay as they are written if the output is text too, and else become numbers.
    keeps_score_text = _writes_text(args)

    for piece in read_pieces(args.inputs[0], list(columns.values()), **reading_options(args)):
        for head, record in records.items():
            scores = piece.numbers(columns[head], may_be_infinite=True)
            watches[head].add(scores)
            if not keeps_score_text:
                piece = _with_numbers_for_text(piece, columns[head], scores)
            piece = _with_decisions(piece, head, record, scores)
        yield piece

    last_piece = piece
    print_notes(last_piece)
    if _ends_in_totals(last_piece):
        warn([diagnose("row-of-totals", row=last_piece.rows[-1])])
    for head, watch in watches.items():
        warn(diagnostic.within(head=head) for diagnostic in watch.diagnostics())


def _writes_text(args: Namespace) -> bool:
    """Tell whether the output is a table in text, such as CSV, whose cells have no types."""
    if args.out:
        return Path(args.out).suffix.lower() in TEXT_SUFFIXES
    return not args.json


def _with_numbers_for_text(piece: Table, column: str, numbers: NDArray) -> Table:
    """Replace a column by the `numbers` that were read from it, if it is text."""
    position = piece.position(column)
    if piece.cells[position].type != pa.string():
        return piece
    cells = list(piece.cells)
    cells[position] = pa.array(numbers)
    return replace(piece, cells=cells)


def _with_decisions(piece: Table, head: HeadName, record: Calibration, scores: NDArray) -> Table:
    """Add the column of a head's decisions."""
    title = f"decision_{head}" if head else "decision"
    if piece.has(title):
        raise CalibrationError(
            f"{piece.source} already has a column called {title}. Rename or remove it.", code="bad-table"
        )
    # Either way, the protected side comes first, and that of the released items second.
    if record.class_names and not head:
        sides = pa.array(record.class_names)
    else:
        sides = pa.array(record.coding.decisions)
    side_of_row = record.cut.releases(scores).astype(np.int8)
    return piece.with_column(title, sides.take(side_of_row))


def _ends_in_totals(piece: Table) -> bool:
    """Tell whether the last row is titled like a spreadsheet's summary, and so is no item."""
    titles = [as_text(cells[-1:])[0].as_py() for cells in piece.cells[:_TITLE_COLUMNS]]
    return any(_SUMMARY_TITLE.fullmatch(fold(title)) for title in titles)
