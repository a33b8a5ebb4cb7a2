"""A table that has been read, and its columns as numbers, labels or text.

A column's *spellings* are its distinct cells, as text. Work on labels is done once for each spelling, and
then spread over the rows, since there may be millions of rows and only a few spellings.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from np_lightning.stats.inputs.arrays import votes_advice
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import ignored_among
from np_lightning.stats.problem.spelling import NUMBER, fold, label_key, spells_missing, tidy, typed_label
from np_lightning.tables.buffers import as_array, raw_bytes
from np_lightning.tables.text import as_text

SEARCHED_ROWS = 100  # for the header, which may stand below title rows
# How much of a table a message quotes.
COLUMNS_SHOWN = 30
_OTHER_ROWS_SHOWN = 5
_NAME_CHARACTERS_SHOWN = 40
_CELL_CHARACTERS_SHOWN = 60

_SCORE = re.compile(rf"{NUMBER.pattern}|(?i:[+-]?inf(inity)?)")
_MAYBE_THOUSANDS = r"^[+-]?[1-9]\d{0,2},\d{3}$"
_MINUS_SIGN = "\u2212"
_EN_DASH = "\u2013"

Cell = tuple[Any, str]  # a spreadsheet cell's value, and its number format


class NoSuchColumn(CalibrationError):
    """No row near the top of the table names all the columns that are wanted."""

    code = "column-missing"


class HeaderIndex:
    """Finds columns by name. A table with many heads has many names, so each is looked at only once."""

    def __init__(self, header: Sequence[Any]) -> None:
        self._positions_by_key: dict[str, list[int]] = {}
        for position, cell in enumerate(header):
            self._positions_by_key.setdefault(_column_key(cell), []).append(position)

    def positions(self, name: str) -> list[int]:
        """Find where `name` stands in the header, in any letter case; failing that, where its plural does."""
        key = _column_key(name)
        return self._positions_by_key.get(key) or self._positions_by_key.get(f"{key}s", [])


def _column_key(name: Any) -> str:
    """Make names such as `Row_ID`, `row id` and `# row-id:` equal."""
    return re.sub(r"[ _-]+", " ", fold(name)).strip("#*: ")


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int | None:
    """Find the index of the first row that names every wanted column."""
    for index, row in enumerate(rows[:SEARCHED_ROWS]):
        if all(map(HeaderIndex(row).positions, wanted)):
            return index
    return None


def no_header_error(source: str, rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> CalibrationError:
    """Make the error for `rows` without a header. It shows the row that comes closest to being one."""
    filled_rows = [
        [tidy(cell)[:_NAME_CHARACTERS_SHOWN] for cell in row if tidy(cell)] for row in rows[:SEARCHED_ROWS]
    ]
    if not any(filled_rows):
        return CalibrationError(f"{source} is empty.", code="empty-table")

    def closeness(row: list[str]) -> tuple[int, int]:
        names_in_row = list(filter(HeaderIndex(row).positions, wanted))
        return len(names_in_row), len(row)

    likeliest = max(filled_rows, key=closeness)
    index = HeaderIndex(likeliest)
    absent = " or ".join(repr(name) for name in wanted if not index.positions(name))
    return NoSuchColumn(
        f"{source} has no column called {absent}; its header seems to be {likeliest[:COLUMNS_SHOWN]}. Add or "
        "rename the header, or name the column with its option, such as --score-column."
    )


@dataclass
class Style:
    """How a file was written. All the pieces of one table share it.

    Attributes:
        delimiter: Empty if the file is not text.
        for_excel: Whether it had a byte-order mark, or an encoding that Excel knows without one.
        decimal: The decimal mark that the user named.
        marks_seen: The decimal mark that each column has shown so far, by the column's position.
        notes: What the user should be told of how the file was read.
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
        source: What messages call the table, such as its path.
        rows: The row numbers that a spreadsheet shows.
        sheet_cells: For a workbook, by column: each cell's own value and number format. A column that was
            added later has None.
    """

    source: str
    header: list[str]
    cells: list[pa.Array]
    rows: NDArray[np.int64]
    style: Style = field(default_factory=Style)
    sheet_cells: list[list[Cell] | None] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _index(self) -> HeaderIndex:
        return HeaderIndex(self.header)

    def take(self, rows: Any) -> "Table":
        """Keep the rows at these positions, which count from 0."""
        positions = np.asarray(rows, dtype=np.int64)
        cells = [column.take(positions) for column in self.cells]
        sheet_cells = self.sheet_cells
        if sheet_cells:
            sheet_cells = [_take_sheet_cells(column, positions) for column in sheet_cells]
        return replace(self, cells=cells, rows=self.rows[positions], sheet_cells=sheet_cells)

    def select(self, columns: Sequence[int]) -> "Table":
        """Keep the columns at these positions."""
        header = [self.header[position] for position in columns]
        cells = [self.cells[position] for position in columns]
        sheet_cells = self.sheet_cells
        if sheet_cells:
            sheet_cells = [sheet_cells[position] for position in columns]
        return replace(self, header=header, cells=cells, sheet_cells=sheet_cells)

    def with_column(self, name: str, values: pa.Array, at: int | None = None) -> "Table":
        """Add a column at the position `at`, or else at the end."""

        def inserted(existing: list[Any], new: Any) -> list[Any]:
            if at is None:
                return [*existing, new]
            return [*existing[:at], new, *existing[at:]]

        header = inserted(self.header, name)
        cells = inserted(self.cells, values)
        sheet_cells = self.sheet_cells
        if sheet_cells:
            sheet_cells = inserted(sheet_cells, None)
        return replace(self, header=header, cells=cells, sheet_cells=sheet_cells)

    def has(self, name: str) -> bool:
        """Tell whether there is a column called `name`."""
        return bool(self._index.positions(name))

    def position(self, name: str) -> int:
        """Find the column called `name`, and refuse the table unless there is exactly one."""
        positions = self._index.positions(name)
        if not positions:
            raise no_header_error(self.source, [self.header], [name])
        if len(positions) > 1:
            raise CalibrationError(
                f"{self.source} has {len(positions)} columns called {name!r}: {self.header[:COLUMNS_SHOWN]}.",
                code="bad-table",
            )
        return positions[0]

    def column(self, name: str) -> pa.Array:
        return self.cells[self.position(name)]

    def spellings(self, name: str) -> tuple[list[str], NDArray[np.int32]]:
        """Return a column's distinct cells as text, and for each row the index of the one that it has."""
        column = self.column(name)
        if pa.types.is_nested(column.type):
            problem = "is a list, not one value. Save one number per row, such as the probability of label 1."
            raise self.fault(name, column.is_valid(), problem)
        encoded = as_text(column).dictionary_encode()
        return encoded.dictionary.to_pylist(), as_array(encoded.indices, np.int32)

    def fault(self, name: str, where: Any, problem: str, *, code: str = "bad-cell") -> CalibrationError:
        """Make an error that quotes the first faulty cell of a column, and lists the rows of the next few.

        Args:
            name: The column.
            where: For each row, whether its cell is at fault.
            problem: The rest of a sentence that starts with the cell, such as "is not a number."
            code: The error's code.
        """
        faulty = np.flatnonzero(np.asarray(where))
        first, others = faulty[0], faulty[1:]
        text = tidy(as_text(self.column(name).slice(first, 1))[0].as_py())
        cell = repr(text[:_CELL_CHARACTERS_SHOWN]) if text else "an empty cell"
        heading = self.header[self.position(name)]
        message = f"{self.source}, row {self.rows[first]}, column {heading!r}: {cell} {problem}"
        if len(others):
            listed = ", ".join(str(row) for row in self.rows[others[:_OTHER_ROWS_SHOWN]])
            if len(others) > _OTHER_ROWS_SHOWN:
                listed += " and so on"
            message += f" ({len(faulty):,} rows are like this; the others are {listed}.)"
        return CalibrationError(message, code=code)

    def missing(self, name: str) -> NDArray[np.bool_]:
        """Mark the rows whose cell is empty, or a code for a missing value such as NA."""
        spellings, spelling_of_row = self.spellings(name)
        return _are_missing(spellings)[spelling_of_row]

    def _require_values(self, name: str, is_missing: NDArray[np.bool_], other_fix: str = "") -> None:
        if is_missing.any():
            problem = f"is a missing value. Fill it in{other_fix}, or remove the row."
            raise self.fault(name, is_missing, problem)

    def text(self, name: str) -> list[str]:
        """Read a column as text without stray spaces, and refuse missing values."""
        spellings, spelling_of_row = self.spellings(name)
        self._require_values(name, _are_missing(spellings)[spelling_of_row])
        tidied = np.array([tidy(spelling) for spelling in spellings], dtype=object)
        return tidied[spelling_of_row].tolist()

    def numbers(self, name: str, may_be_infinite: bool = False) -> NDArray[np.float64]:
        """Read a column as floats, and refuse any cell that is no number."""
        column = self.column(name)
        if _is_numeric(column.type):
            values = np.asarray(column.to_numpy(zero_copy_only=False), dtype=np.float64)
        else:
            values = self._parse_numbers(name)
        is_unfit = np.isnan(values) if may_be_infinite else ~np.isfinite(values)
        if is_unfit.any():
            self._require_values(name, self.missing(name))
            raise self.fault(name, is_unfit, "is not a finite number.")
        return values

    def _parse_numbers(self, name: str) -> NDArray[np.float64]:
        cells = as_text(self.column(name))
        try:
            values = _as_floats(cells)
        except pa.ArrowInvalid:
            cells, values = self._parse_numbers_slowly(name)
        self._check_decimal_mark(name, cells)
        return values

    def _parse_numbers_slowly(self, name: str) -> tuple[pa.Array, NDArray[np.float64]]:
        """Parse cell by cell, to take stray marks and percentages, and to name a fault.

        Returns the cells without those marks, and their values.
        """
        texts = [text.replace(_MINUS_SIGN, "-") for text in self.text(name)]
        is_percentage = np.array([text.endswith("%") for text in texts])
        texts = [text.removesuffix("%").rstrip() for text in texts]
        is_malformed = np.array([not _SCORE.fullmatch(text) or not text.isascii() for text in texts])
        if is_malformed.any():
            problem = "is not a plain number. Remove any text, units or thousands marks."
            raise self.fault(name, is_malformed, problem) from None
        cells = pa.array(texts)
        values = _as_floats(cells).copy()
        values[is_percentage] = [_hundredth_of(texts[row]) for row in np.flatnonzero(is_percentage)]
        return cells, values

    def _check_decimal_mark(self, name: str, cells: pa.Array) -> None:
        """Require one decimal mark throughout a column, and remember it for the table's later pieces."""
        position = self.position(name)
        expected = self.style.decimal or self.style.marks_seen.get(position)
        # A quick look, which may also see the marks of cells outside this piece.
        possible_marks = [mark for mark in ",." if mark.encode() in raw_bytes(cells)]
        if possible_marks == [expected or "."]:
            self.style.marks_seen[position] = possible_marks[0]
            return

        rows_with = {mark: np.asarray(pc.match_substring(cells, mark)) for mark in possible_marks}
        marks = [mark for mark in possible_marks if rows_with[mark].any()]
        usual = expected
        if not usual and marks:
            usual = max(marks, key=lambda mark: (rows_with[mark].sum(), mark))  # the point wins a tie
        stray_marks = [mark for mark in marks if mark != usual]
        if stray_marks:
            problem = "mixes commas and points with the rest of its column. Use one decimal mark."
            if self.style.decimal:
                problem = f"does not use the decimal mark {usual!r}."
            raise self.fault(name, rows_with[stray_marks[0]], problem)
        # Semicolons are the delimiter where the comma is the decimal mark.
        if usual == "," and not expected and self.style.delimiter != ";":
            self._refuse_possible_thousands(name, cells, rows_with[","])
        if usual:
            self.style.marks_seen[position] = usual

    def _refuse_possible_thousands(self, name: str, cells: pa.Array, has_comma: NDArray[np.bool_]) -> None:
        """Refuse a column in which every comma could mark thousands, as in 1,250."""
        may_be_thousands = np.asarray(pc.match_substring_regex(cells, _MAYBE_THOUSANDS))
        if may_be_thousands[has_comma].all():
            problem = "may be a decimal or thousands. Pass --decimal , or remove the commas."
            raise self.fault(name, has_comma, problem)

    def labels(self, name: str, ignore: Sequence[Any] = (), classes: Collection[Any] = ()) -> NDArray:
        """Read a column as labels, which are all integers or all names.

        Those in `ignore` may be of either kind, or codes for a missing value. Cells are typed by hand, so a
        name takes its commonest spelling, unless it is one of the `classes`.
        """
        spellings, spelling_of_row = self.spellings(name)
        labels = self._labels_of_spellings(spellings, np.bincount(spelling_of_row), classes)
        is_missing = _are_missing(spellings)
        missing_codes = [label for label in ignore if spells_missing(label)]
        if missing_codes:  # any one of them stands for every missing value
            for index in np.flatnonzero(is_missing):
                labels[index] = missing_codes[-1]

        ignored = ignored_among(set(labels), ignore, classes)
        is_counted = np.array([label not in ignored for label in labels])[spelling_of_row]
        other_fix = ", leave such rows out with --ignore NA"
        self._require_values(name, is_missing[spelling_of_row] & is_counted, other_fix)
        is_fraction = np.array([_is_fraction(label) for label in labels])[spelling_of_row] & is_counted
        if is_fraction.any():
            problem = f"is not a class. Labels must be whole numbers or names. {votes_advice()}"
            raise self.fault(name, is_fraction, problem)
        is_name = np.array([isinstance(label, str) for label in labels])[spelling_of_row]
        self._require_one_kind_of_label(name, is_name, is_counted)

        has_several_types = len({type(label) for label in labels}) > 1
        return np.array(labels, dtype=object if has_several_types else None)[spelling_of_row]

    def _labels_of_spellings(
        self, spellings: list[str], counts: NDArray[np.intp], classes: Collection[Any]
    ) -> list[Any]:
        """Read each spelling as a label. A rarer spelling of a name becomes the commonest, with a note."""
        labels = [typed_label(spelling) for spelling in spellings]
        commonest_by_key: dict[int | str, int | str] = {}
        for index in np.argsort(-counts, kind="stable"):
            label = labels[index]
            if label in classes:
                continue
            commonest = commonest_by_key.setdefault(label_key(label), label)
            labels[index] = commonest
            if commonest != label and not spells_missing(label):
                self.style.notes.append(
                    f"the label {label!r} is read as {commonest!r}. If they differ, name them apart."
                )
        return labels

    def _require_one_kind_of_label(
        self, name: str, is_name: NDArray[np.bool_], is_counted: NDArray[np.bool_]
    ) -> None:
        """Refuse a column whose counted rows mix names and numbers. The rarer kind is taken for the fault."""
        counted_is_name = is_name[is_counted]
        if counted_is_name.all() or not counted_is_name.any():
            return
        is_rarer_kind = is_name if counted_is_name.mean() <= 0.5 else ~is_name
        problem = "mixes names and numbers with the rest of its column. Correct it, or name it in --ignore."
        raise self.fault(name, is_counted & is_rarer_kind, problem)


def _take_sheet_cells(column: list[Cell] | None, positions: NDArray[np.int64]) -> list[Cell] | None:
    if not column:
        return column
    return [column[position] for position in positions]


def _is_numeric(data_type: pa.DataType) -> bool:
    return pa.types.is_floating(data_type) or pa.types.is_integer(data_type) or pa.types.is_boolean(data_type)


def _as_floats(cells: pa.Array) -> NDArray[np.float64]:
    """Parse text with either decimal mark. Anything but plain numbers raises `ArrowInvalid`."""
    if b"," in raw_bytes(cells):
        cells = pc.replace_substring(cells, ",", ".")
    return as_array(cells.cast(pa.float64()), np.float64)


def _hundredth_of(number: str) -> float:
    # Moving the exponent, rather than dividing, gives the same float as the plain decimal would.
    return float(Decimal(number.replace(",", ".")).scaleb(-2))


def _is_fraction(label: Any) -> bool:
    """Tell whether a label spells a number that is not whole. Whole ones have become integers by now."""
    return isinstance(label, str) and NUMBER.fullmatch(label) is not None


def _are_missing(spellings: list[str]) -> NDArray[np.bool_]:
    """Mark the spellings that stand for a missing value."""
    # Beside "+", a dash is a value: that is how a test's result is written.
    has_plus = "+" in map(tidy, spellings)
    minus_signs = ("-", _EN_DASH) if has_plus else ()
    is_missing = [spells_missing(text) and tidy(text) not in minus_signs for text in spellings]
    return np.array(is_missing, dtype=bool)
