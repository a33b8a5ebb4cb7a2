"""Which column of a data frame is for which head."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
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

_ROWS_TO_JUDGE_BY = 1000
_SHORTEST_LIKENESS = 4  # letters in a row
# What may stand beside a head's name, where columns are picked from among others.
_MARKS = {
    "score": ("score", "", "prob", "proba", "probability", "logit", "pred"),
    "label": ("label", "", "true", "target"),
}


def as_pandas(values: Any) -> Any:
    """Polars' and Arrow's tables as data frames; anything else as it is."""
    return values.to_pandas() if hasattr(values, "to_pandas") else values


def head_names(given: Sequence[Any] | None, tables: Sequence[Any]) -> tuple[str, ...]:
    """Those that are `given`; else the columns of the first of `tables` that has any; else the positions."""
    frames = [table for table in tables if hasattr(table, "columns")]
    if given is not None:
        return tuple(map(str, given))
    if not frames:
        return tuple(map(str, range(as_columns(tables[0], "labels").shape[1])))
    names = tuple(map(str, frames[0].columns))
    for prefix in ("label_", "score_"):  # as on the command line
        # A number would be mistaken for a position.
        if all(re.match(rf"{prefix}\d*\D", name) for name in names):
            return tuple(name.removeprefix(prefix) for name in names)
    return names


def in_order(
    values: Any, names: Sequence[str], kind: str, records: Mapping[Any, Record | None]
) -> tuple[Any, list[Diagnostic]]:
    """A data frame with a column per head, found by name; by position unless the names speak against it.

    `kind` is "score" or "label". `records` are the heads' calibrations, if they have any yet. A head that was
    left out needs no column, so another's stands in. A choice that the names do not make is a guess.
    """
    values = as_pandas(values)
    columns, needed = (
        list(getattr(values, "columns", ())),
        [name for name in names if records.get(name, True)],
    )
    stored = [own.score_column for own in records.values() if own and own.score_column and kind == "score"]
    if not (columns and needed):
        return values, []
    sets = _named_after(columns, names)
    if len(columns) != len(names) or not sets:
        # Numbers may be positions, which some count from 0 and some from 1, so all of them must be there.
        sets = sets or ({} if all(map(str.isdigit, names)) else _named_after(columns, needed))
        sets = {mark: own for mark, own in sets.items() if mark in _MARKS[kind]}
        if kind == "score" and "" in sets and _hold_labels(values, sets[""].values()):
            del sets[""]
    # The heads' bare names may be the scores in one table and the labels in the next.
    if stored and set(stored) <= set(columns) and not (sets and _hold_labels(values, stored)):
        sets = {kind: dict(zip(needed, stored, strict=True))}
    if not sets:
        _require_in_place(columns, names, bool(stored))
        are_named = all(isinstance(column, str) for column in columns) and not all(map(str.isdigit, names))
        is_guess = are_named and len(columns) == len(names) > 1
        return values, [_guess(columns, names, kind)] if is_guess else []
    if len(sets) > 1 and kind not in sets:
        options = " or ".join(str([*own.values()][:3]) for own in sets.values())
        raise CalibrationError(
            f"Several sets of columns could be the {kind}s: {options}. Pass one, or name it {kind}_NAME.",
            code="ambiguous-columns",
        )
    mark = kind if kind in sets else next(iter(sets))
    chosen = sets[mark]
    is_guess = len(columns) > len(names) and mark not in ("", kind)
    found = values[[chosen.get(name, chosen[needed[0]]) for name in names]]
    return found, [_guess(list(chosen.values()), list(chosen), kind)] if is_guess else []


def _guess(columns: Sequence[Any], names: Sequence[str], kind: str) -> Diagnostic:
    return diagnose("guessed-head-columns", columns=list(map(str, columns[:20])), heads=names[:20], kind=kind)


def _hold_labels(values: Any, columns: Iterable[Any]) -> bool:
    cells = (cell for column in columns for cell in values[column].head(_ROWS_TO_JUDGE_BY).tolist())
    return all(is_missing(cell) or cell in (-1, 0, 1) for cell in cells)


def _named_after(columns: list[Any], names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each set of columns that are the heads' names with the same mark around each, by that mark."""
    sets = dict(_marked(columns, {name: _plain(name) for name in names}))
    if set(names) <= set(columns):  # also where some differ in case or spacing alone
        sets[""] = {name: name for name in names}
    stems = dict(zip(names, _stems(names), strict=True))
    if sets or any(not stem or stem.isdigit() for stem in stems.values()):
        return sets
    return dict(_marked(columns, stems))


def _marked(columns: list[Any], words: dict[str, str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """`words` has what stands for each head. Columns or words that read alike cannot be told apart."""
    if len(set(words.values())) < len(words):
        return
    texts, first = [_plain(str(column)) for column in columns], next(iter(words.values()))
    counts = Counter(texts)
    clear = {text: column for text, column in zip(texts, columns, strict=True) if counts[text] == 1}
    for text in clear:
        for at in (at for at in range(len(text)) if text.startswith(first, at)):
            before, after = text[:at], text[at + len(first) :]
            if all(before + word + after in clear for word in words.values()):
                yield before + after, {name: clear[before + word + after] for name, word in words.items()}


def _require_in_place(columns: list[Any], names: Sequence[str], were_named: bool) -> None:
    """Refuse columns whose names speak against taking them by position."""
    if len(columns) != len(names) or not all(isinstance(column, str) for column in columns):
        return  # a wrong count is refused where the columns are read
    found, wanted = _stems(columns), _stems(names)
    if all(map(str.isdigit, found)) and len(found) > 1:
        in_place = found == wanted or sorted(found) != sorted(wanted)
    else:
        likeness = [
            [_likeness(stem, name, own) for name, own in zip(names, wanted, strict=True)] for stem in found
        ]
        least = 1 if were_named else 0  # if the calibration knew other columns, these must resemble the heads
        in_place = all(row[at] >= max(least, *row) for at, row in enumerate(likeness))
    if not in_place:
        raise CalibrationError(
            f"The columns {columns[:20]} seem to be in another order than the heads, {list(names)[:20]}, or "
            "to be for others. Name each column after its head, or pass .to_numpy() to go by position.",
            code="ambiguous-columns",
        )


def _likeness(column: str, name: str, stem: str) -> int:
    shared = SequenceMatcher(None, column, _plain(name), autojunk=False).find_longest_match().size
    return shared if shared >= _SHORTEST_LIKENESS or column in (stem, _plain(name)) else 0


def _plain(name: str) -> str:
    """Lung Opacity, LungOpacity and lung.opacity are one name, but ER+ and ER- are two."""
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)|(?<!\d)\.|\.(?!\d)", "", name.casefold())


def _stems(names: Sequence[str]) -> list[str]:
    """What is left of each of several names without the start and the end that all of them have."""
    stems = list(map(_plain, names))
    for _ in range(2 * (len(stems) > 1)):  # the second time from the other end
        shared = len(commonprefix(stems))  # noqa: RUF071 (these are not paths)
        stems = [stem[shared:][::-1] for stem in stems]
    return stems


def one_per_head(values: Any, names: Sequence[str], kind: str) -> NDArray:
    """What `in_order` gives, as an array."""
    columns = as_columns(values, f"{kind}s")
    if columns.shape[1] != len(names):
        raise CalibrationError(
            f"There are {len(names)} heads, but the {kind}s have {columns.shape[1]} columns. Pass one per "
            f"head, or a data frame with a column {kind}_NAME for each; head_names names each head once.",
            code="bad-columns",
        )
    return np.asfortranarray(columns)  # each in one piece of memory
