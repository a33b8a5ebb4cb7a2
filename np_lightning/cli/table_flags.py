"""What the flags say of the data: how to read a table, which columns hold what, and what labels mean."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import label_key, typed_label
from np_lightning.stats.records.coding import Label
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import PER_ITEM_KEYS, HeadName
from np_lightning.tables.table import Table


def reading_options(args: Namespace) -> dict[str, Any]:
    """Return the flags that the readers of tables take as arguments."""
    return {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}


def head_column(pattern: str | None, kind: str, head: HeadName) -> str:
    """Name a head's column of scores or of labels.

    Args:
        pattern: The value of --score-column or --label-column. With heads, {} stands for the head's name.
        kind: "score" or "label", which is also what the flag is when it is left out.
        head: None for a single label.
    """
    if head is None:
        return pattern or kind
    if pattern is None or pattern == kind:
        return f"{kind}_{head}"
    if "{}" not in pattern:
        raise CalibrationError(
            f"With several heads, --{kind}-column must have {{}} for the name, as in '{kind}_{{}}'.",
            code="bad-setting",
        )
    return pattern.replace("{}", head)


def score_columns(calibration: AnyCalibration, pattern: str | None) -> dict[HeadName, str]:
    """Name each calibrated head's column of scores: by --score-column, or else as it was calibrated."""
    columns = {}
    for head, record in records_of(calibration).items():
        if record.score_column and not pattern:
            columns[head] = record.score_column
        else:
            columns[head] = head_column(pattern, "score", head)
    return columns


def key_columns(args: Namespace) -> dict[str, str]:
    """Return the columns that --groups and --subgroups name, by setting."""
    return {name: getattr(args, name) for name in PER_ITEM_KEYS if getattr(args, name, None)}


def rates_column(args: Namespace) -> str | None:
    """Return the column that --sampling-rates names. None if it gives a rate for each label, or is absent."""
    text = args.sampling_rates
    if not text or "=" in text or ":" in text:
        return None
    return text


def data_settings(
    args: Namespace, classes: Mapping[Label, int] | None = None, table: Table | None = None
) -> dict[str, Any]:
    """Turn --higher, --ignore and --sampling-rates into arguments of `calibrate`.

    Args:
        args: The command's flags.
        classes: Maps a label as it is typed to the one that the calibration sees, where they differ.
        table: Where a column of sampling rates may be.
    """
    classes = classes or {}
    settings: dict[str, Any] = {}
    if args.higher is not None:
        settings["higher"] = _read_label(args.higher, classes)
    if args.ignore:
        settings["ignore"] = [_read_label(text, classes) for text in args.ignore]
    column = rates_column(args)
    if table is not None and column:
        settings["sampling_rates"] = table.numbers(column)
    elif args.sampling_rates:
        settings["sampling_rates"] = _rates_by_label(args.sampling_rates, classes)
    return settings


def _read_label(text: str, classes: Mapping[Label, int]) -> Label:
    return classes.get(label_key(text), typed_label(text))


def _rates_by_label(text: str, classes: Mapping[Label, int]) -> dict[Label, float]:
    """Read rates such as 0=1,1=0.1, which may also be written as a dict is."""
    rates = {}
    try:
        for pair in text.strip("{}").split(","):
            name, _, rate = pair.replace(":", "=").rpartition("=")
            rates[_read_label(name.strip("\"' "), classes)] = float(rate)
    except ValueError:
        raise CalibrationError(
            f"--sampling-rates must be like 0=1,1=0.1, not {text}.", code="bad-rates"
        ) from None
    return rates
