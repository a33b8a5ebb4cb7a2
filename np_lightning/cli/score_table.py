"""A table of scores and labels, as `calibrate`, `audit` and `evaluate` see it."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.cli.audit_files import FilesByHead
from np_lightning.cli.output import note
from np_lightning.recheck.answer_sheet import AuditedItems
from np_lightning.stats.inputs.labels import known_labels
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import LabelMap, distinct
from np_lightning.stats.problem.spelling import label_key, matching, typed_label
from np_lightning.stats.records.coding import Label
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import PER_ITEM_KEYS, HeadName
from np_lightning.tables.table import Table


def reading_options(args: Namespace) -> dict[str, Any]:
    return {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}


def print_notes(table: Table) -> None:
    for message in table.style.notes:
        note(f"Note: {message}")


def rates_column(args: Namespace) -> str | None:
    return None if set(args.sampling_rates or "=") & set("=:") else args.sampling_rates


def data_settings(
    args: Namespace, classes: Mapping[Any, Any] | None = None, table: Table | None = None
) -> dict[str, Any]:
    """`classes` maps a label as it is typed to the one that the calibration sees."""

    def label(text: str) -> Any:
        return (classes or {}).get(label_key(text), typed_label(text))

    settings: dict[str, Any] = {}
    if args.higher is not None:
        settings["higher"] = label(args.higher)
    if args.ignore:
        settings["ignore"] = [label(text) for text in args.ignore]
    if table is not None and (column := rates_column(args)):
        settings["sampling_rates"] = table.numbers(column)
    elif args.sampling_rates:
        pairs = [
            pair.replace(":", "=").rpartition("=") for pair in args.sampling_rates.strip("{}").split(",")
        ]
        try:
            settings["sampling_rates"] = {label(name.strip("\"' ")): float(rate) for name, _, rate in pairs}
        except ValueError:
            raise CalibrationError(
                f"--sampling-rates must be like 0=1,1=0.1, not {args.sampling_rates}.", code="bad-rates"
            ) from None
    return settings


def key_columns(args: Namespace) -> dict[str, str]:
    return {name: getattr(args, name) for name in PER_ITEM_KEYS if getattr(args, name, None)}


def keys_in(table: Table, args: Namespace) -> dict[str, Any]:
    """The groups and subgroups."""
    keys = {name: table.text(column) for name, column in key_columns(args).items()}
    return {name: _merged_spellings(texts, name == "subgroups") for name, texts in keys.items()}


def _merged_spellings(texts: list[str], tell: bool) -> list[int | str]:
    """Merging two groups is safe. Merging two subgroups takes a promise from each, so that is told."""
    keys, spellings = {text: label_key(text) for text in dict.fromkeys(texts)}, defaultdict(list)
    for text, key in keys.items():
        spellings[key].append(text)
    merged = [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]
    if merged and tell:
        note(
            f"Note: these count as one subgroup: {'; '.join(merged[:5])}. If they are not, name them apart, "
            "or neither has a promise of its own."
        )
    return [keys[text] for text in texts]


def head_column(pattern: str | None, kind: str, head: HeadName) -> str:
    """`kind` is score or label, which is also what the flag is when it is left out."""
    if head is None:
        return pattern or kind
    if pattern in (None, kind):
        return f"{kind}_{head}"
    if "{}" not in str(pattern):
        raise CalibrationError(
            f"With several heads, --{kind}-column must have {{}} for the name, as in '{kind}_{{}}'.",
            code="bad-setting",
        )
    return str(pattern).replace("{}", head)


def score_columns(calibration: AnyCalibration, given: str | None) -> dict[HeadName, str]:
    return {
        name: (not given and head.score_column) or head_column(given, "score", name)
        for name, head in records_of(calibration).items()
    }


class ScoreTable:
    """Each head's scores and labels, from the columns that are named for it. There may be no labels."""

    def __init__(
        self,
        table: Table,
        args: Namespace,
        score_columns: Mapping[HeadName, str],
        label_columns: Mapping[HeadName, str],
        known: LabelMap | None = None,
    ) -> None:
        self.table, self.score_columns, self.label_columns = table, score_columns, label_columns
        self.settings = data_settings(args, table=table) | keys_in(table, args)
        self.ignore = (*self.settings.get("ignore", ()), *(known.ignore if known else ()))
        self.known = list(known.sides) if known else []
        self.scores = {
            name: table.numbers(column, may_be_infinite=True) for name, column in score_columns.items()
        }
        self.labels = {
            name: table.labels(column, self.ignore, self.known) for name, column in label_columns.items()
        }
        print_notes(table)

    def arrays(self) -> tuple[NDArray, NDArray | None]:
        """The scores and the labels, as Python takes them."""
        if None in self.scores:
            return self.scores[None], self.labels.get(None)
        columns = list(self.labels.values())
        if len({column.dtype.kind for column in columns}) > 1:
            columns = [column.astype(object) for column in columns]
        return np.column_stack(list(self.scores.values())), np.column_stack(columns) if columns else None

    def classes(self, head: HeadName = None) -> list[Label]:
        return distinct(known_labels(self.labels[head], self.ignore, self.known)[0])

    def identify(self, position: int, head: HeadName = None) -> str:
        """What ties a sheet's row to its item. Few digits, since a spreadsheet may round the last ones."""
        return f"{position} {self.scores[head][position]:.4g} {label_key(self.labels[head][position])}"

    def audit(self, files: FilesByHead, may_be_unsettled: bool = False) -> Any:
        """The answers; with heads, each one's by its name."""
        if not files:
            return None
        heads = files[None].stamp.heads if None in files else list(files)
        if not set(heads) <= set(self.scores) or (None in files and len(files) > 1):
            if None in self.scores:
                raise CalibrationError(
                    f"The audit is for the heads {heads}, but there is a single score here. Is a file's name "
                    "misspelt?",
                    code="unknown-head",
                )
            raise CalibrationError(
                "With several heads, give each sheet its head, as in --audit "
                f"{next(iter(self.scores))}=sheet.csv, or make one sheet for all with `np-lightning audit "
                "--heads`.",
                code="unknown-head",
            )
        for head, own in files.items():
            if head is not None and own.stamp.plan and own.stamp.protected not in ((), (1,)):
                raise CalibrationError(
                    f"{own.names} was planned to protect {list(own.stamp.protected)}, but a head protects "
                    f"its ones, so the answers cannot serve. Plan the audit with --heads {head}.",
                    code="audit-other-question",
                )
        found = {head: own.audit(self._items(head), may_be_unsettled) for head, own in files.items()}
        return found.get(None, found)

    def _items(self, head: HeadName) -> AuditedItems:
        own = self.classes(head) if head in self.labels else []
        classes = [*own, *(label for label in self.known if not matching(label, own))]
        return AuditedItems(
            len(self.table),
            partial(self.identify, head=head),
            {label: label for label in classes},
            self.ignore,
        )
