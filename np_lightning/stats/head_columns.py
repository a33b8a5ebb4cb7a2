"""Which column of a data frame is for which head."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from difflib import SequenceMatcher
from os.path import commonprefix
from typing import Any

from np_lightning.stats.errors import CalibrationError

_SHORTEST_LIKENESS = 4  # letters in a row


def heads_named_by(columns: Collection[Any]) -> list[str]:
    """The columns label_NAME, or score_NAME, are those of the heads NAME, as on the command line."""
    names = list(map(str, columns))
    for prefix in ("label_", "score_"):
        if all(name.startswith(prefix) for name in names):
            return [name.removeprefix(prefix) for name in names]
    return names


def in_order(
    values: Any, names: Sequence[str], kind: str, left_out: Collection[str] = (), stored: Sequence[str] = ()
) -> Any:
    """A data frame with a column per head, found by name; by position only if the names say nothing.

    `kind` is "score" or "label". `stored` are the columns that the calibration was made from, for the heads
    that are not `left_out`. Those that are need no column, so another's stands in.
    """
    by_name = {str(column): column for column in getattr(values, "columns", ())}
    columns, needed = list(by_name), [name for name in names if name not in left_out]
    if not columns:
        return values
    # The heads' bare names may be the scores in one table and the labels in the next.
    is_stored = stored and list(stored) != needed and set(stored) <= set(columns)
    found = stored if is_stored else _named_after(columns, needed, kind)
    if not found:
        if all(isinstance(column, str) for column in by_name.values()):
            _require_in_place(columns, names, bool(stored))
        return values
    chosen = dict(zip(needed, found, strict=True))
    return values[[by_name[chosen.get(name, found[0])] for name in names]]


def _named_after(columns: list[str], names: list[str], kind: str) -> list[str]:
    """The columns that are the heads' names with the same text around each, such as score_NAME."""
    sets = dict(_sets(columns, list(map(_plain, names))))
    stems = _stems(names)
    # Numbers alone may be positions, which some count from 0 and some from 1.
    if not sets and all(stem and not stem.isdigit() for stem in stems):
        sets = dict(_sets(columns, stems))
    if not sets and set(names) <= set(columns):  # the heads differ in case or spacing alone
        return names
    if len(sets) > 1:
        meant = {around: own for around, own in sets.items() if "".join(around) == kind}
        sets = meant or {
            around: own for around, own in sets.items() if "".join(around) not in ("score", "label")
        }
    if len(sets) > 1:
        options = " or ".join(str(own[:3]) for own in sets.values())
        raise CalibrationError(
            f"Several sets of columns could be the {kind}s: {options}. Pass one, or name it {kind}_NAME."
        )
    return next(iter(sets.values()), [])


def _sets(columns: list[str], words: list[str]) -> Iterator[tuple[tuple[str, str], list[str]]]:
    texts = list(map(_plain, columns))
    counts = Counter(texts)
    # Of two columns that differ in case or spacing alone, neither can be chosen.
    clear = {text: column for text, column in zip(texts, columns, strict=True) if counts[text] == 1}
    for text in clear if len(set(words)) == len(words) else ():
        for at in (at for at in range(len(text)) if text.startswith(words[0], at)):
            before, after = text[:at], text[at + len(words[0]) :]
            if all(before + word + after in clear for word in words):
                yield (before, after), [clear[before + word + after] for word in words]


def _require_in_place(columns: list[str], names: Sequence[str], were_named: bool) -> None:
    """Refuse columns whose names speak against taking them by position."""
    found, wanted = _stems(columns), _stems(names)
    if len(found) != len(wanted):
        return  # the count is refused where it is read
    if all(map(str.isdigit, found)) and len(found) > 1:
        in_place = found == wanted or sorted(found) != sorted(wanted)
    else:
        likeness = [
            [_likeness(stem, name, own) for name, own in zip(names, wanted, strict=True)] for stem in found
        ]
        says_nothing = not (were_named or any(map(any, likeness)))
        in_place = says_nothing or all(0 < row[at] == max(row) for at, row in enumerate(likeness))
    if not in_place:
        raise CalibrationError(
            f"The columns {columns[:20]} seem to be in another order than the heads, {list(names)[:20]}, or "
            f"to be for others. Name each column after its head, or pass .to_numpy() to go by position."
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
