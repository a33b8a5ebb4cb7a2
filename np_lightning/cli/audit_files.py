"""The files of a re-checker's answers, which `--audit` and `--second-look` name."""

import os
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from np_lightning.cli.output import check_output
from np_lightning.recheck.answers import AnswerFiles
from np_lightning.stats.settings import HeadName

# Files that were given as HEAD=FILE are under that head. All others are under None.
FilesByHead = dict[HeadName, AnswerFiles]

_WORKBOOK_SUFFIXES = (".xlsx", ".ods")


def open_answers(args: Namespace, entries: Sequence[str] | None, table: str) -> FilesByHead:
    """Read the files of answers, and refuse an --out that would replace one.

    Args:
        args: The command's flags.
        entries: Each is a path, or HEAD=FILE pairs with commas between them.
        table: The path of the table or checkpoint that the answers are about.
    """
    paths_by_head = _paths_by_head(entries or ())
    all_paths = [path for paths in paths_by_head.values() for path in paths]
    check_output(getattr(args, "out", None) or None, all_paths)
    # If the table is a workbook, --sheet names a tab of that, and not of the answers.
    tab = None if Path(table).suffix.lower() in _WORKBOOK_SUFFIXES else args.sheet
    return {head: AnswerFiles(paths, args.encoding, tab) for head, paths in paths_by_head.items()}


def _paths_by_head(entries: Sequence[str]) -> dict[HeadName, list[str]]:
    paths_by_head = defaultdict[HeadName, list[str]](list)
    for entry in entries:
        if "=" not in entry or os.path.exists(entry):
            paths_by_head[None].append(entry)
            continue
        for pair in entry.split(","):
            head, _, path = pair.partition("=")
            paths_by_head[head].append(path)
    return paths_by_head


def are_unlabelled(files: FilesByHead) -> bool:
    """Tell whether the audit was planned for items without labels, so that it is all the labelling."""
    return any(files_of_head.stamp.is_unlabelled for files_of_head in files.values())
