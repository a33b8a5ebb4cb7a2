"""`np-lightning predict`."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from np_lightning.cli.output import check_output, note, print_json
from np_lightning.cli.score_table import print_notes, reading_options, score_columns
from np_lightning.cli.stored import is_checkpoint, load_stored
from np_lightning.stats.diagnostics.scale import ScaleWatch
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.problem.spec import HeadName
from np_lightning.stats.problem.spelling import fold
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import records_of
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
    from tqdm.auto import tqdm

    from np_lightning.runtime.context import default_device
    from np_lightning.vision.image_files import PassedOver
    from np_lightning.vision.predict import list_images, load_image_classifier, predict_images

    passed_over = PassedOver()
    total = sum(1 for _ in list_images(args.inputs, passed_over))
    for message in passed_over.notes():
        note(f"Note: {message}")
    warn(passed_over.diagnostics())
    if not total:
        raise ValueError(f"There are no images in {', '.join(args.inputs)}.")
    classifier = load_image_classifier(args.file, alpha=args.alpha, name=args.name)
    classifier.to(default_device())
    paths = tqdm(
        list_images(args.inputs),
        "Predicting",
        total,
        unit="image",
        mininterval=0.2 if sys.stderr.isatty() else 10,
    )
    return pieces_of(
        ["path", "score", "decision"], predict_images(classifier, paths, args.skip_unreadable, args.bit_depth)
    )


def _table(args: Namespace) -> Iterator[Table]:
    if len(args.inputs) > 1 or (
        Path(args.inputs[0]).is_dir() and not any(Path(args.inputs[0]).rglob("*[0-9]*"))
    ):
        raise ValueError(
            "A calibration file takes one table of scores. To decide on images, give the checkpoint."
        )
    calibration = load_stored(args)
    if is_checkpoint(args.file):
        note(f"Reading {args.inputs[0]} as a table of scores. For images, give files or folders.")
    columns = score_columns(calibration, args.score_column)
    as_written = Path(args.out).suffix.lower() in TEXT_SUFFIXES if args.out else not args.json
    deciders = [
        _Decider(name, head, columns[name], as_written) for name, head in records_of(calibration).items()
    ]
    for piece in read_pieces(args.inputs[0], list(columns.values()), **reading_options(args)):
        for decider in deciders:
            piece = decider.with_decisions(piece)
        yield piece
    print_notes(piece)
    if any(_SUMMARY_ROW.fullmatch(fold(as_text(cells[-1:])[0].as_py())) for cells in piece.cells[:2]):
        warn([diagnose("row-of-totals", row=piece.rows[-1])])
    for decider in deciders:
        for diagnostic in decider.watch.diagnostics():
            warn([diagnostic.within(head=decider.head)])
            if decider.first_outside is not None:
                note(f"Note: the first score that lies far outside is in row {decider.first_outside}.")


class _Decider:
    """One head's decisions. Unless scores are to stay `as_written`, those in text become numbers."""

    def __init__(self, head: HeadName, calibration: Calibration, column: str, as_written: bool) -> None:
        self.head, self.calibration, self.column, self.as_written = head, calibration, column, as_written
        self.title = f"decision_{head}" if head else "decision"
        self.answers = pa.array((not head and calibration.class_names) or calibration.coding.decisions)
        self.watch = ScaleWatch(calibration, calibration.coding.columns is not None)
        self.first_outside: int | None = None

    def with_decisions(self, piece: Table) -> Table:
        if piece.has(self.title):
            raise ValueError(f"{piece.source} already has a column called {self.title}. Rename or remove it.")
        scores, at = piece.numbers(self.column), piece.position(self.column)
        if self.watch.add(scores).outside and self.first_outside is None:
            self.first_outside = int(piece.rows[self.watch.are_outside(scores).argmax()])
        if not self.as_written and piece.cells[at].type == pa.string():
            piece = replace(piece, cells=[*piece.cells[:at], pa.array(scores), *piece.cells[at + 1 :]])
        released = ~self.calibration.keeps_protected(scores)
        return piece.with_column(self.title, self.answers.take(released.astype(np.int8)))
