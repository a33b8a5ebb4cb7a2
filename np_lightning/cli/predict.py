"""`np-lightning predict`."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from np_lightning.cli.output import note, print_json
from np_lightning.cli.score_table import open_table
from np_lightning.cli.stored import is_checkpoint, load_stored
from np_lightning.files import check_output
from np_lightning.tables.writer import write_table

Rows = tuple[Sequence[str], Iterable[Sequence[Any]]]
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".npz")


def run(args: Namespace) -> None:
    check_output(args.out, [args.file, *args.inputs])
    on_images = is_checkpoint(args.file) and Path(args.inputs[0]).suffix.lower() not in _TABLE_SUFFIXES
    header, rows = _images(args) if on_images else _table(args)
    if args.out or not args.json:
        write_table(args.out, header, rows)
    if args.json and args.out:
        print_json({"out": args.out})
    elif args.json:
        sys.stdout.write("[")
        for index, row in enumerate(rows):
            sys.stdout.write(
                ",\n" * bool(index) + json.dumps(dict(zip(header, row, strict=True)), default=str)
            )
        print("]")


def _images(args: Namespace) -> Rows:
    import torch

    from np_lightning.vision.predict import list_images, load_image_classifier, predict_images

    total = sum(1 for _ in list_images(args.inputs))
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
    return ["path", "score", "decision"], predict_images(classifier, paths, args.skip_unreadable)


def _table(args: Namespace) -> Rows:
    if len(args.inputs) > 1 or Path(args.inputs[0]).is_dir():
        raise ValueError(
            "A calibration file takes one table of scores. To decide on images, give the checkpoint."
        )
    calibration = load_stored(args)
    column = args.score_column or calibration.score_column or "score"
    if is_checkpoint(args.file):
        note(f"Reading {args.inputs[0]} as a table of scores. For images, give files or folders.")
    table = open_table(args.inputs[0], [column], args, as_text=True)
    if table.has("decision"):
        raise ValueError(f"{args.inputs[0]} already has a column called decision. Rename or remove it.")
    scores = table.numbers(column)
    decisions = np.where(
        calibration.keeps_protected(scores), *(calibration.class_names or calibration.coding.decisions)
    )
    cells = table.cells.astype(object).where(table.cells.notna(), None)
    cells.isetitem(table.position(column), scores)
    rows = zip(cells.itertuples(index=False, name=None), decisions.tolist(), strict=True)
    return [*table.header, "decision"], ([*row, decision] for row, decision in rows)
