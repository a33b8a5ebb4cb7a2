"""Find which column of a data frame is for which head.

A head is one of the labels that each item of a multilabel problem has. Columns are found by name where that
is possible. Otherwise they go by position, unless their names speak against it.

Terms:
    kind: What the table holds, "score" or "label".
    plain name: A name without case, spaces and separators, so that "Lung Opacity" is "lungopacity".
    stem: A plain name without the start and the end that it shares with all the names beside it. The stems
        of "has_cat" and "has_dog" are "cat" and "dog".
    mark: What a column's plain name has around its head's name: "prob" in "prob_cat", and "" in "Cat".
    column set: A column for each head, all with the same mark. A table may hold several, as of scores and of
        labels.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from os.path import commonprefix
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.inputs.arrays import as_columns
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import is_missing
from np_lightning.stats.records.record import Record

_ColumnSet = dict[str, Any]  # each head's column, by the head's name

_NO_MARK = ""
# The marks that count, where the heads' columns are picked from among others.
_USUAL_MARKS = {
    "score": ("score", _NO_MARK, "prob", "proba", "probability", "logit", "pred"),
    "label": ("label", _NO_MARK, "true", "target"),
}
_LABEL_VALUES = (-1, 0, 1)
_ROWS_TO_JUDGE_BY = 1000
_SHORTEST_LIKENESS = 4  # letters in a row
_MOST_NAMES_SHOWN = 20
_SEPARATORS = re.compile(
    r"""
    [\s_]+
    | (?<=\w)-(?=\w)        # a hyphen within a name, but not the sign in ER-
    | (?<!\d)\. | \.(?!\d)  # a dot, but not a decimal point
    """,
    re.VERBOSE,
)


def as_pandas(values: Any) -> Any:
    """Convert a table of Polars or Arrow to a data frame, and leave anything else as it is."""
    if hasattr(values, "to_pandas"):
        return values.to_pandas()
    return values


def head_names(given: Sequence[Any] | None, tables: Sequence[Any]) -> tuple[str, ...]:
    """Name the heads: as `given`, or else after the first data frame's columns, or else by position."""
    if given is not None:
        return tuple(map(str, given))
    frames = [table for table in tables if hasattr(table, "columns")]
    if not frames:
        n_heads = as_columns(tables[0], "labels").shape[1]
        return tuple(map(str, range(n_heads)))
    names = tuple(map(str, frames[0].columns))
    for prefix in ("label_", "score_"):  # as on the command line
        # The prefix stays if only a number follows it, which would be mistaken for a position.
        if all(re.match(rf"{prefix}\d*\D", name) for name in names):
            return tuple(name.removeprefix(prefix) for name in names)
    return names


def in_order(
    values: Any, names: Sequence[str], kind: str, records: Mapping[Any, Record | None]
) -> tuple[Any, list[Diagnostic]]:
    """Select a data frame's column for each head, in the order of `names`. Leave an array as it is.

    Args:
        values: The table.
        names: Of all the heads.
        kind: "score" or "label".
        records: The heads' calibrations by name, if they have any yet. None for a head that was left out.

    Returns:
        The table, and a warning if the choice is a guess, which is one that the names do not make.
    """
    table = as_pandas(values)
    columns = list(getattr(table, "columns", ()))
    left_out = {name for name, record in records.items() if record is None}
    needed_names = [name for name in names if name not in left_out]
    if not columns or not needed_names:
        return table, []

    column_sets = _candidate_sets(table, columns, names, needed_names, kind)
    stored_columns = _stored_score_columns(records) if kind == "score" else []
    if stored_columns and set(stored_columns) <= set(columns):
        # The heads' bare names may be the scores in one table and the labels in the next.
        now_hold_labels = bool(column_sets) and _hold_labels(table, stored_columns)
        if not now_hold_labels:
            column_sets = {kind: dict(zip(needed_names, stored_columns, strict=True))}
    if not column_sets:
        _require_in_place(columns, names, must_resemble=bool(stored_columns))
        return table, _guess_by_position(columns, names, kind)

    mark = _choose_mark(column_sets, kind)
    column_of = column_sets[mark]
    stand_in = column_of[needed_names[0]]  # a head that was left out needs no column of its own
    ordered = table[[column_of.get(name, stand_in) for name in names]]
    if len(columns) > len(names) and mark not in (_NO_MARK, kind):
        return ordered, [_guess(list(column_of.values()), list(column_of), kind)]
    return ordered, []


def one_per_head(values: Any, names: Sequence[str], kind: str) -> NDArray:
    """Convert the table that `in_order` gives to an array, and refuse a wrong number of columns."""
    table = as_columns(values, f"{kind}s")
    if table.shape[1] != len(names):
        raise CalibrationError(
            f"There are {len(names)} heads, but the {kind}s have {table.shape[1]} columns. Pass one per "
            f"head, or a data frame with a column {kind}_NAME for each; head_names names each head once.",
            code="bad-columns",
        )
    return np.asfortranarray(table)  # each column in one piece of memory


def _stored_score_columns(records: Mapping[Any, Record | None]) -> list[str]:
    """List the columns that the heads' scores came from when they were calibrated."""
    return [record.score_column for record in records.values() if record and record.score_column]


def _candidate_sets(
    table: Any, columns: list[Any], names: Sequence[str], needed_names: Sequence[str], kind: str
) -> dict[str, _ColumnSet]:
    """Find the column sets that may hold this kind of value, by their marks.

    Any mark will do if the table has just a column for each head. Otherwise it must be a usual one.
    """
    column_sets = _sets_named_after(columns, names)
    if column_sets and len(columns) == len(names):
        return column_sets
    # Numbers may be positions, which some count from 0 and some from 1, so all of them must be there.
    if not column_sets and not _are_numbers(names):
        column_sets = _sets_named_after(columns, needed_names)

    usual_sets = {mark: column_set for mark, column_set in column_sets.items() if mark in _USUAL_MARKS[kind]}
    if kind == "score" and _NO_MARK in usual_sets and _hold_labels(table, usual_sets[_NO_MARK].values()):
        del usual_sets[_NO_MARK]
    return usual_sets


def _sets_named_after(columns: list[Any], names: Sequence[str]) -> dict[str, _ColumnSet]:
    """Find the column sets that have the heads' names in them, or failing that their stems, by mark."""
    column_sets = _sets_containing(columns, {name: _plain(name) for name in names})
    if set(names) <= set(columns):  # exact names tell apart even those that differ in case or spacing alone
        column_sets[_NO_MARK] = {name: name for name in names}
    if column_sets:
        return column_sets
    stems = _stems(names)
    if any(not stem or stem.isdigit() for stem in stems):
        return {}
    return _sets_containing(columns, dict(zip(names, stems, strict=True)))


def _sets_containing(columns: list[Any], word_of: dict[str, str]) -> dict[str, _ColumnSet]:
    """Find the column sets that have each head's word in them, by mark.

    `word_of` has what stands for each head. Words or columns that read alike cannot be told apart, so they
    are in no set.
    """
    words = list(word_of.values())
    if len(set(words)) < len(words):
        return {}
    plain_names = [_plain(str(column)) for column in columns]
    counts = Counter(plain_names)
    column_named = {
        plain: column for plain, column in zip(plain_names, columns, strict=True) if counts[plain] == 1
    }

    column_sets = {}
    for plain in column_named:
        # Every set has a column for the first head, so its word shows all the marks that are worth trying.
        for before, after in _surroundings(words[0], plain):
            if all(before + word + after in column_named for word in words):
                column_sets[before + after] = {
                    name: column_named[before + word + after] for name, word in word_of.items()
                }
    return column_sets


def _surroundings(word: str, text: str) -> list[tuple[str, str]]:
    """List what stands before and after `word`, for each place where `text` has it."""
    starts = [start for start in range(len(text)) if text.startswith(word, start)]
    return [(text[:start], text[start + len(word) :]) for start in starts]


def _hold_labels(table: Any, columns: Iterable[Any]) -> bool:
    """Tell from their first rows whether the columns hold labels, as against scores."""
    for column in columns:
        cells = table[column].head(_ROWS_TO_JUDGE_BY).tolist()
        if not all(is_missing(cell) or cell in _LABEL_VALUES for cell in cells):
            return False
    return True


def _choose_mark(column_sets: dict[str, _ColumnSet], kind: str) -> str:
    """Choose the mark that is the kind itself, or else the only one. Refuse to guess among several."""
    if kind in column_sets:
        return kind
    if len(column_sets) > 1:
        options = " or ".join(str(list(column_set.values())[:3]) for column_set in column_sets.values())
        raise CalibrationError(
            f"Several sets of columns could be the {kind}s: {options}. Pass one, or name it {kind}_NAME.",
            code="ambiguous-columns",
        )
    return next(iter(column_sets))


def _guess_by_position(columns: list[Any], names: Sequence[str], kind: str) -> list[Diagnostic]:
    """Warn that columns go by position, if they and the heads have names and another order is possible."""
    if len(columns) != len(names) or len(names) == 1:
        return []
    if not _are_text(columns) or _are_numbers(names):
        return []
    return [_guess(columns, names, kind)]


def _guess(columns: Sequence[Any], names: Sequence[str], kind: str) -> Diagnostic:
    """Warn that these columns were taken for these heads."""
    shown_columns = [str(column) for column in columns[:_MOST_NAMES_SHOWN]]
    return diagnose("guessed-head-columns", columns=shown_columns, heads=names[:_MOST_NAMES_SHOWN], kind=kind)


def _require_in_place(columns: list[Any], names: Sequence[str], must_resemble: bool) -> None:
    """Refuse columns whose names speak against taking them by position.

    `must_resemble` asks for names that speak for it, as is needed if the calibration knew other columns.
    """
    if len(columns) != len(names):
        return  # a wrong count is refused where the columns are read
    if not _are_text(columns):
        return
    column_stems = _stems(columns)
    if len(columns) > 1 and _are_numbers(column_stems):
        is_misplaced = _are_reordered(column_stems, _stems(names))
    else:
        is_misplaced = not _resemble_their_heads_most(column_stems, names, must_resemble)
    if is_misplaced:
        raise CalibrationError(
            f"The columns {columns[:_MOST_NAMES_SHOWN]} seem to be in another order than the heads, "
            f"{list(names)[:_MOST_NAMES_SHOWN]}, or to be for others. Name each column after its head, or "
            "pass .to_numpy() to go by position.",
            code="ambiguous-columns",
        )


def _are_reordered(first: list[str], second: list[str]) -> bool:
    return first != second and sorted(first) == sorted(second)


def _resemble_their_heads_most(column_stems: list[str], names: Sequence[str], must_resemble: bool) -> bool:
    """Tell whether no column has a greater `_likeness` to another head than to the head at its position.

    With `must_resemble`, each must also have some likeness to that head.
    """
    plain_names = [_plain(name) for name in names]
    head_stems = _stems(names)
    whole_names = {*plain_names, *head_stems}
    # Looking a column up among the pieces of all names saves comparing it with each of them.
    name_pieces_by_length: dict[int, set[str]] = {}

    for column_stem, plain_name, head_stem in zip(column_stems, plain_names, head_stems, strict=True):
        likeness = _likeness(column_stem, plain_name, head_stem)
        if must_resemble and likeness == 0:
            return False
        if column_stem in whole_names and len(column_stem) > likeness:
            return False  # it spells another head
        rival_length = max(likeness + 1, _SHORTEST_LIKENESS)
        if rival_length not in name_pieces_by_length:
            name_pieces_by_length[rival_length] = _pieces(plain_names, rival_length)
        if _pieces([column_stem], rival_length) & name_pieces_by_length[rival_length]:
            return False  # it shares a longer piece with another head
    return True


def _likeness(column_stem: str, plain_name: str, head_stem: str) -> int:
    """Count the letters in the longest piece that a column shares with a head's name.

    A short piece counts as none, unless the column spells the head's whole name or stem.
    """
    n_shared = SequenceMatcher(None, column_stem, plain_name, autojunk=False).find_longest_match().size
    if n_shared >= _SHORTEST_LIKENESS or column_stem in (head_stem, plain_name):
        return n_shared
    return 0


def _pieces(texts: Iterable[str], length: int) -> set[str]:
    """Collect every run of `length` letters in the texts."""
    return {text[start : start + length] for text in texts for start in range(len(text) - length + 1)}


def _are_text(columns: Iterable[Any]) -> bool:
    return all(isinstance(column, str) for column in columns)


def _are_numbers(names: Iterable[str]) -> bool:
    return all(name.isdigit() for name in names)


def _plain(name: str) -> str:
    """Drop case and separators: Lung Opacity and lung.opacity are one name, but ER+ and ER- are two."""
    return _SEPARATORS.sub("", name.casefold())


def _stems(names: Sequence[str]) -> list[str]:
    """Make the names plain, and if there are several, cut off the start and the end that all of them have."""
    plain_names = [_plain(name) for name in names]
    if len(plain_names) <= 1:
        return plain_names
    shared_start = commonprefix(plain_names)  # noqa: RUF071 (these are not paths)
    remainders = [name.removeprefix(shared_start) for name in plain_names]
    backwards = [remainder[::-1] for remainder in remainders]
    shared_end = commonprefix(backwards)[::-1]  # noqa: RUF071
    return [remainder.removesuffix(shared_end) for remainder in remainders]
