"""A table with a score and a label for each of several heads."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.cli.score_table import identity
from np_lightning.stats.labels import distinct, known_labels
from np_lightning.stats.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.tables.audit_sheet import read_audit_sheet
from np_lightning.tables.table import Table


def head_column(pattern: str | None, kind: str, head: str) -> str:
    """`kind` is score or label, which is also what the flag is when it is left out."""
    if pattern in (None, kind):
        return f"{kind}_{head}"
    if "{}" not in str(pattern):
        raise ValueError(
            f"With several heads, --{kind}-column must have {{}} for the name, as in '{kind}_{{}}'."
        )
    return str(pattern).replace("{}", head)


def score_columns(calibration: AnyCalibration, given: str | None) -> dict[str, str]:
    """By head; a calibration without heads has the one name ""."""
    if not isinstance(calibration, MultilabelCalibration):
        return {"": given or calibration.score_column or "score"}
    return {
        name: (not given and head.score_column) or head_column(given, "score", name)
        for name, head in calibration.calibrated().items()
    }


def labels_by_head(table: Table, columns: Sequence[str], ignore: Sequence[Any]) -> NDArray:
    found = [table.labels(column, ignore) for column in columns]
    alike = len({labels.dtype.kind for labels in found}) == 1
    return np.column_stack(found if alike else [labels.astype(object) for labels in found])


def read_sheet(file: str, scores: NDArray, labels: NDArray, ignore: Sequence[Any], args: Namespace) -> Any:
    classes = {label: label for label in distinct(known_labels(labels, tuple(ignore))[0])}
    return read_audit_sheet(
        file, len(labels), lambda at: identity(at, scores[at], labels[at]), classes, args.encoding
    )


def audits_by_head(
    args: Namespace, names: Sequence[str], scores: NDArray, labels: NDArray, ignore: Sequence[Any]
) -> dict[str, Any] | None:
    if not args.audit:
        return None
    files = dict(pair.partition("=")[::2] for pair in args.audit.split(","))
    if not set(files) <= set(names):
        raise ValueError(f"With several heads, give each sheet its head, as in --audit {names[0]}=sheet.csv.")
    return {
        name: read_sheet(files[name], scores[:, at], labels[:, at], ignore, args)
        for at, name in enumerate(names)
        if name in files
    }
