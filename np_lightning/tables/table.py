"""A table that has been read, and its columns as numbers, labels or text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from np_lightning.tables.cells import NUMBER, TableError, fold, is_missing, normalise_label, tidy

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def column_positions(header: Sequence[Any], name: str) -> list[int]:
    """Where `name` stands in a header, in any letter case; failing that, its plural."""

    def key(text: Any) -> str:
        return re.sub(r"[ _-]+", " ", fold(text)).strip("#*: ")

    keys = [key(cell) for cell in header]
    return [i for i, k in enumerate(keys) if k == key(name)] or [
        i for i, k in enumerate(keys) if k == key(name) + "s"
    ]


@dataclass
class Table:
    """`cells` has a column per `header` entry, and is indexed by the row numbers that a spreadsheet shows."""

    source: str
    header: list[str]
    cells: pd.DataFrame
    decimal: str | None = None
    comma_is_decimal: bool = False
    notes: list[str] = field(default_factory=list)

    def has(self, name: str) -> bool:
        return bool(column_positions(self.header, name))

    def position(self, name: str) -> int:
        found = column_positions(self.header, name)
        if len(found) != 1:
            problem = f"{len(found)} columns" if found else "no column"
            raise TableError(
                f"{self.source} has {problem} called {name!r}; its columns are {self.header[:30]}."
            )
        return found[0]

    def column(self, name: str) -> pd.Series:
        return self.cells.iloc[:, self.position(name)]

    def fault(self, name: str, where: Any, problem: str) -> TableError:
        """An error for the first row that `where` marks."""
        rows = self.cells.index[np.asarray(where)]
        value = self.column(name)[rows[0]]
        shown = "an empty cell" if pd.isna(value) or not tidy(value) else repr(tidy(value)[:60])
        more = f" ({len(rows):,} rows are like this.)" if len(rows) > 1 else ""
        return TableError(
            f"{self.source}, row {rows[0]}, column {self.header[self.position(name)]!r}: {shown} "
            f"{problem}{more}"
        )

    def missing(self, name: str) -> NDArray[np.bool_]:
        column = self.column(name)
        if column.dtype.kind in "biuf":
            return column.isna().to_numpy()
        codes, values = pd.factorize(column)
        return np.array([*map(is_missing, values), True])[codes]

    def _complete(self, name: str) -> pd.Series:
        missing = self.missing(name)
        if missing.any():
            raise self.fault(name, missing, "is a missing value. Fill it in, or remove the row.")
        return self.column(name)

    def text(self, name: str) -> list[str]:
        return [tidy(value) for value in self._complete(name)]

    def numbers(self, name: str) -> NDArray[np.float64]:
        column = self._complete(name)
        values = column.to_numpy(dtype=float) if column.dtype.kind in "biuf" else self._parse_numbers(name)
        if not np.isfinite(values).all():
            raise self.fault(name, ~np.isfinite(values), "is not a finite number.")
        return values

    def _parse_numbers(self, name: str) -> NDArray[np.float64]:
        cells = pd.Series([cell.replace("\u2212", "-") for cell in self.text(name)], dtype=object)
        percent = cells.str.endswith("%").to_numpy(dtype=bool)
        cells = cells.str.removesuffix("%").str.rstrip()
        malformed = ~cells.str.fullmatch(NUMBER).to_numpy(dtype=bool)
        if malformed.any():
            raise self.fault(
                name, malformed, "is not a plain number. Remove any text, units or thousands marks."
            )
        commas, points = (cells.str.contains(mark, regex=False).to_numpy(dtype=bool) for mark in ",.")
        if self.decimal and (points if self.decimal == "," else commas).any():
            raise self.fault(
                name,
                points if self.decimal == "," else commas,
                f"does not use the decimal mark {self.decimal!r}.",
            )
        if commas.any() and not self.decimal:
            could_be_thousands = cells[commas].str.fullmatch(_MAYBE_THOUSANDS).all()
            if points.any():
                rarer = commas if commas.sum() <= points.sum() else points
                raise self.fault(
                    name, rarer, "mixes commas and points with the rest of its column. Use one decimal mark."
                )
            if could_be_thousands and not self.comma_is_decimal:
                raise self.fault(
                    name, commas, "may be a decimal or thousands. Pass --decimal , or remove the commas."
                )
        # Moving the exponent, rather than dividing, gives the same float as the plain decimal would.
        texts = cells.str.replace(",", ".", regex=False)
        return np.array(
            [float(Decimal(t).scaleb(-2) if p else t) for t, p in zip(texts, percent, strict=True)]
        )

    def labels(self, name: str) -> NDArray:
        """Integers, or text in lower case."""
        column = self._complete(name)
        if column.dtype.kind in "biu":
            return column.to_numpy(dtype=np.int64)
        codes, spellings = pd.factorize(column)
        labels = [normalise_label(spelling) for spelling in spellings]
        soft = np.array([isinstance(label, str) and bool(NUMBER.fullmatch(label)) for label in labels])
        if soft.any():
            raise self.fault(name, soft[codes], "is not a class. Labels must be whole numbers or names.")
        is_text = np.array([isinstance(label, str) for label in labels])[codes]
        if is_text.any() and not is_text.all():
            rarer = is_text if is_text.mean() <= 0.5 else ~is_text
            raise self.fault(
                name, rarer, "mixes names and numbers with the rest of its column. Use one kind of label."
            )
        return np.array(labels)[codes]

    def spelling(self, name: str, label: Any) -> str:
        """The commonest way in which the table writes a label."""
        return next(
            tidy(text) for text in self.column(name).value_counts().index if normalise_label(text) == label
        )
