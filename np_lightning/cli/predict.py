"""`np-lightning predict`."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from np_lightning.cli.output import note, print_json
from np_lightning.cli.score_table import print_notes, reading_options
from np_lightning.cli.stored import is_checkpoint, load_stored
from np_lightning.files import check_output
from np_lightning.stats.errors import CalibrationWarning
from np_lightning.stats.scale import ScaleWatch
from np_lightning.tables.cells import fold
from np_lightning.tables.reader import STANDARD_INPUT, read_pieces
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text
from np_lightning.tables.writer import TEXT_SUFFIXES, check_suffix, pieces_of, write_json, write_pieces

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
    check_output(args.out, [args.file, *args.inputs])
    check_suffix(args.out)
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
        return any(file.suffix.lower() in _TABLE_SUFFIXES for file in path.rglob("part*"))
    return str(path) in STANDARD_INPUT or path.suffix.lower() in _TABLE_SUFFIXES


def _images(args: Namespace) -> Iterator[Table]:
    import torch
    from tqdm.auto import tqdm

    from np_lightning.vision.image_files import PassedOver
    from np_lightning.vision.predict import list_images, load_image_classifier, predict_images

    passed_over = PassedOver()
    total = sum(1 for _ in list_images(args.inputs, passed_over))
    for message in passed_over.notes():
        note(f"Note: {message}")
    for message in passed_over.warnings():
        warnings.warn(message, CalibrationWarning, stacklevel=1)
    if not total:
        raise ValueError(f"There are no images in {', '.join(args.inputs)}.")
    classifier = load_image_classifier(args.file, alpha=args.alpha, name=args.name)
    classifier.to("cuda" if torch.cuda.is_available() else "cpu")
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
    column = args.score_column or calibration.score_column or "score"
    if is_checkpoint(args.file):
        note(f"Reading {args.inputs[0]} as a table of scores. For images, give files or folders.")
    answers = pa.array(calibration.class_names or calibration.coding.decisions)
    watch, first_outside = ScaleWatch(calibration, calibration.coding.columns is not None), ""
    as_written = Path(args.out).suffix.lower() in TEXT_SUFFIXES if args.out else not args.json
    for piece in read_pieces(args.inputs[0], [column], **reading_options(args)):
        if piece.has("decision"):
            raise ValueError(f"{args.inputs[0]} already has a column called decision. Rename or remove it.")
        scores = piece.numbers(column)
        if watch.add(scores).outside and not first_outside:
            first_outside = f" The first is in row {piece.rows[watch.are_outside(scores).argmax()]}."
        at = piece.position(column)
        if not as_written and piece.cells[at].type == pa.string():
            piece = replace(piece, cells=[*piece.cells[:at], pa.array(scores), *piece.cells[at + 1 :]])
        yield piece.with_column(
            "decision", answers.take((~calibration.keeps_protected(scores)).astype(np.int8))
        )
    print_notes(piece)
    if any(_SUMMARY_ROW.fullmatch(fold(as_text(cells[-1:])[0].as_py())) for cells in piece.cells[:2]):
        warnings.warn(
            f"Row {piece.rows[-1]} looks like a row of totals, and got a decision too.",
            CalibrationWarning,
            stacklevel=1,
        )
    if message := watch.warning():
        warnings.warn(message + first_outside, CalibrationWarning, stacklevel=1)
