"""A table that has been read, and its columns as numbers, labels or text."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_lightning.stats.inputs.arrays import votes_advice
from np_lightning.stats.problem.label_map import ignored_among
from np_lightning.stats.problem.spelling import NUMBER, fold, label_key, spells_missing, tidy, typed_label
from np_lightning.tables.buffers import as_array, raw_bytes
from np_lightning.tables.text import as_text

SEARCHED_ROWS = 100  # for the header, which may stand below title rows
_SCORE = re.compile(rf"{NUMBER.pattern}|(?i:[+-]?inf(inity)?)")
_MAYBE_THOUSANDS = r"^[+-]?[1-9]\d{0,2},\d{3}$"


def column_positions(header: Sequence[Any], name: str) -> list[int]:
    """Where `name` stands in a header, in any letter case; failing that, its plural."""

    def key(text: Any) -> str:
        return re.sub(r"[ _-]+", " ", fold(text)).strip("#*: ")

    keys = [key(cell) for cell in header]
    return [i for i, k in enumerate(keys) if k == key(name)] or [
        i for i, k in enumerate(keys) if k == key(name) + "s"
    ]


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int | None:
    """The first row that names every wanted column."""
    for index, row in enumerate(rows[:SEARCHED_ROWS]):
        if all(column_positions(row, name) for name in wanted):
            return index
    return None


class NoSuchColumn(ValueError):
    pass


def no_header_error(source: str, rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> ValueError:
    filled = [[tidy(cell)[:40] for cell in row if tidy(cell)] for row in rows[:SEARCHED_ROWS]]
    if not any(filled):
        return ValueError(f"{source} is empty.")
    likeliest = max(
        filled, key=lambda row: (sum(bool(column_positions(row, name)) for name in wanted), len(row))
    )
    absent = " or ".join(repr(name) for name in wanted if not column_positions(likeliest, name))
    return NoSuchColumn(
        f"{source} has no column called {absent}; its header seems to be {likeliest[:30]}. Add or rename the "
        "header, or name the column with its option, such as --score-column."
    )


@dataclass
class Style:
    """How a file was written. All the pieces of one table share it.

    Attributes:
        delimiter: Empty if the file is not text.
        for_excel: Whether it had a byte-order mark, or an encoding that Excel knows without one.
        decimal: The mark that the user named. `marks_seen` are those that each column has shown so far.
        schema: Of a file that has one. In its metadata, pandas finds its index and its types.
    """

    delimiter: str = ""
    line_end: str = "\n"
    for_excel: bool = False
    decimal: str | None = None
    marks_seen: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    schema: pa.Schema | None = None


@dataclass(frozen=True)
class Table:
    """Some rows of a table, with a column of cells per `header` entry.

    Attributes:
        rows: The row numbers that a spreadsheet shows.
        sheet_cells: For an xlsx file, by column: each cell's own value and number format.
    """

    source: str
    header: list[str]
    cells: list[pa.Array]
    rows: NDArray[np.int64]
    style: Style = field(default_factory=Style)
    sheet_cells: list[list[tuple[Any, str]] | None] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Any) -> "Table":
        chosen, sheet = np.asarray(rows, dtype=np.int64), self.sheet_cells
        sheet = sheet and [column and [column[row] for row in chosen] for column in sheet]
        return replace(
            self, cells=[c.take(chosen) for c in self.cells], rows=self.rows[chosen], sheet_cells=sheet
        )

    def select(self, columns: Sequence[int]) -> "Table":
        sheet = self.sheet_cells and [self.sheet_cells[index] for index in columns]
        header, cells = [self.header[index] for index in columns], [self.cells[index] for index in columns]
        return replace(self, header=header, cells=cells, sheet_cells=sheet)

    def with_column(self, name: str, values: pa.Array, at: int | None = None) -> "Table":
        def put(existing: list[Any], new: Any) -> list[Any]:
            return [*existing, new] if at is None else [*existing[:at], new, *existing[at:]]

        sheet = self.sheet_cells and put(self.sheet_cells, None)
        return replace(self, header=put(self.header, name), cells=put(self.cells, values), sheet_cells=sheet)

    def has(self, name: str) -> bool:
        return bool(column_positions(self.header, name))

    def position(self, name: str) -> int:
        found = column_positions(self.header, name)
        if not found:
            raise no_header_error(self.source, [self.header], [name])
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns called {name!r}: {self.header[:30]}.")
        return found[0]

    def column(self, name: str) -> pa.Array:
        return self.cells[self.position(name)]

    def spellings(self, name: str) -> tuple[list[str], NDArray[np.int32]]:
        """A column's distinct cells as text, and which of them each row has."""
        column = self.column(name)
        if pa.types.is_nested(column.type):
            problem = "is a list, not one value. Save one number per row, such as the probability of label 1."
            raise self.fault(name, column.is_valid(), problem)
        coded = as_text(column).dictionary_encode()
        return coded.dictionary.to_pylist(), as_array(coded.indices, np.int32)

    def fault(self, name: str, where: Any, problem: str) -> ValueError:
        """An error for the first row that `where` marks."""
        found = np.flatnonzero(np.asarray(where))
        value = tidy(as_text(self.column(name).slice(found[0], 1))[0].as_py())
        listed = ", ".join(map(str, self.rows[found[1:6]])) + (" and so on" if len(found) > 6 else "")
        more = f" ({len(found):,} rows are like this; the others are {listed}.)" if len(found) > 1 else ""
        return ValueError(
            f"{self.source}, row {self.rows[found[0]]}, column {self.header[self.position(name)]!r}: "
            f"{repr(value[:60]) if value else 'an empty cell'} {problem}{more}"
        )

    def missing(self, name: str) -> NDArray[np.bool_]:
        spellings, codes = self.spellings(name)
        return _missing(spellings)[codes]

    def _require_values(self, name: str, missing: NDArray[np.bool_], other_fix: str = "") -> None:
        if missing.any():
            raise self.fault(name, missing, f"is a missing value. Fill it in{other_fix}, or remove the row.")

    def text(self, name: str) -> list[str]:
        spellings, codes = self.spellings(name)
        self._require_values(name, _missing(spellings)[codes])
        return np.array([tidy(text) for text in spellings], dtype=object)[codes].tolist()

    def numbers(self, name: str, may_be_infinite: bool = False) -> NDArray[np.float64]:
        column = self.column(name)
        if (
            pa.types.is_floating(column.type)
            or pa.types.is_integer(column.type)
            or pa.types.is_boolean(column.type)
        ):
            values = np.asarray(column.to_numpy(zero_copy_only=False), dtype=np.float64)
        else:
            values = self._parse_numbers(name)
        unfit = np.isnan(values) if may_be_infinite else ~np.isfinite(values)
        if unfit.any():
            self._require_values(name, self.missing(name))
            raise self.fault(name, unfit, "is not a finite number.")
        return values

    def _parse_numbers(self, name: str) -> NDArray[np.float64]:
        cells, percent = as_text(self.column(name)), None
        try:
            values = _floats(cells)
        except pa.ArrowInvalid:  # the slow way, for stray marks and for naming a fault
            texts = [text.replace("\u2212", "-") for text in self.text(name)]
            percent = np.array([text.endswith("%") for text in texts])
            texts = [text.removesuffix("%").rstrip() for text in texts]
            malformed = np.array([not _SCORE.fullmatch(text) or not text.isascii() for text in texts])
            if malformed.any():
                raise self.fault(
                    name, malformed, "is not a plain number. Remove any text, units or thousands marks."
                ) from None
            cells = pa.array(texts)
            values = _floats(cells).copy()
            # Moving the exponent, rather than dividing, gives the same float as the plain decimal would.
            values[percent] = [
                float(Decimal(texts[i].replace(",", ".")).scaleb(-2)) for i in np.flatnonzero(percent)
            ]
        self._check_decimal_mark(name, cells)
        return values

    def _check_decimal_mark(self, name: str, cells: pa.Array) -> None:
        style, column = self.style, self.position(name)
        present = [mark for mark in ",." if mark.encode() in raw_bytes(cells)]
        expected = style.decimal or style.marks_seen.get(column)
        if present == [expected] or (present == ["."] and not expected):
            style.marks_seen[column] = present[0]
            return
        having = {mark: np.asarray(pc.match_substring(cells, mark)) for mark in present}
        having = {mark: rows for mark, rows in having.items() if rows.any()}
        usual = expected or max(having, key=lambda mark: (having[mark].sum(), mark), default=None)
        for mark in set(having) - {usual}:
            mixed = "mixes commas and points with the rest of its column. Use one decimal mark."
            raise self.fault(
                name, having[mark], f"does not use the decimal mark {usual!r}." if style.decimal else mixed
            )
        in_doubt = usual == "," and not expected and style.delimiter != ";"
        if in_doubt and np.asarray(pc.match_substring_regex(cells, _MAYBE_THOUSANDS))[having[","]].all():
            raise self.fault(
                name, having[","], "may be a decimal or thousands. Pass --decimal , or remove the commas."
            )
        if usual:
            style.marks_seen[column] = usual

    def labels(self, name: str, ignore: Sequence[Any] = (), classes: Collection[Any] = ()) -> NDArray:
        """Integers, or names. Those in `ignore` may be of either kind, or missing-value codes.

        Cells are typed by hand, so a name takes its commonest spelling, unless it is one of the `classes`.
        """
        spellings, codes = self.spellings(name)
        labels, usual = list(map(typed_label, spellings)), dict[Any, Any]()
        for code in np.argsort(-np.bincount(codes), kind="stable"):
            own = labels[code]
            labels[code] = own if own in classes else usual.setdefault(label_key(own), own)
            if labels[code] != own and not spells_missing(own):
                self.style.notes.append(
                    f"the label {own!r} is read as {labels[code]!r}. If they differ, name them apart."
                )
        gaps = _missing(spellings)
        for code in filter(spells_missing, ignore):
            labels = [code if is_gap else label for label, is_gap in zip(labels, gaps, strict=True)]
        ignored = ignored_among(set(labels), ignore, classes)
        counted = np.array([label not in ignored for label in labels])[codes]
        self._require_values(name, gaps[codes] & counted, ", leave such rows out with --ignore NA")
        soft = (
            np.array([isinstance(label, str) and bool(NUMBER.fullmatch(label)) for label in labels])[codes]
            & counted
        )
        if soft.any():
            raise self.fault(
                name, soft, f"is not a class. Labels must be whole numbers or names. {votes_advice()}"
            )
        is_text = np.array([isinstance(label, str) for label in labels])[codes]
        if is_text[counted].any() and not is_text[counted].all():
            rarer = counted & (is_text if is_text[counted].mean() <= 0.5 else ~is_text)
            problem = (
                "mixes names and numbers with the rest of its column. Correct it, or name it in --ignore."
            )
            raise self.fault(name, rarer, problem)
        return np.array(labels, dtype=object if len(set(map(type, labels))) > 1 else None)[codes]


def _floats(cells: pa.Array) -> NDArray[np.float64]:
    pointed = pc.replace_substring(cells, ",", ".") if b"," in raw_bytes(cells) else cells
    return as_array(pointed.cast(pa.float64()), np.float64)


def _missing(spellings: list[str]) -> NDArray[np.bool_]:
    signs = {"-", "\u2013"} if "+" in map(tidy, spellings) else set()  # as a test's result is written
    return np.array([spells_missing(text) and tidy(text) not in signs for text in spellings], dtype=bool)
