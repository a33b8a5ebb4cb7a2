"""Which columns of a table would tell an auditor the score or the given label."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.problem.spelling import NUMBER, fold
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text

_TELLING_NAME = re.compile(
    r"(?<![a-z])(score|prob|proba|probabilit(y|ie)|pred|predicted|prediction|logit|label|decision|confidence)s?(?![a-z])"
)
_IDENTIFIER_NAME = re.compile(
    r"mrn|(patient|subject|case|study|series|slide|lesion|exam|visit|user|customer|account)?"
    r"[ _-]?(instance)?[ _-]?(u?id|no|number)?"
)
_SAMPLED_ROWS, _NEARLY_ALWAYS, _LIKE_AN_ANNOTATOR = 5000, 0.98, 0.5


def sampled_rows(n_rows: int) -> NDArray:
    return np.arange(0, n_rows, n_rows // _SAMPLED_ROWS + 1)


def telling_columns(table: Table, scores: NDArray, labels: NDArray, groups: int | None) -> list[int]:
    """Those that follow the score or the label, or are named like a model's output. `groups` is a column."""
    rows = sampled_rows(len(table))
    sample, scores = table.take(rows), scores[rows]
    classes = np.unique(labels[rows].astype(str), return_inverse=True)[1]
    return [
        index
        for index, name in enumerate(table.header)
        if _TELLING_NAME.search(fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
        or _follows(sample.select([index]), scores, classes, index == groups)
    ]


def _follows(column: Table, scores: NDArray, classes: NDArray, holds_groups: bool) -> bool:
    texts = as_text(column.cells[0]).to_pylist()
    kinds, codes = _numbered(texts)
    # A patient's items may share a label, but the patient's number does not tell which.
    identifies = kinds > 20 and (holds_groups or _IDENTIFIER_NAME.fullmatch(fold(column.header[0])))
    if not identifies and _decides(kinds, codes, classes, _NEARLY_ALWAYS):
        return True
    # As an amount that is 0, or a date that is blank, for one label alone.
    if not identifies and _decides(2, codes == np.bincount(codes).argmax(), classes, _NEARLY_ALWAYS):
        return True
    if kinds <= 20:
        steps = np.count_nonzero(np.diff(codes[np.argsort(scores, kind="stable")]))
        return bool(1 < kinds <= len(texts) / 10 and steps < 2 * kinds)
    from scipy.stats import rankdata  # slow to import, and only audits need it

    # The first number of each cell, which may be a list or have gaps.
    found = [NUMBER.search(text) for text in texts]
    numbers = [float(own[0].replace(",", ".")) for own in found if own]
    if len(numbers) <= 20 or not np.ptp(numbers):
        return False
    # A rounded copy ties many scores, so it is held against the best that such ties allow.
    ranks = rankdata(numbers)[np.argsort(scores[list(map(bool, found))], kind="stable")]
    return bool(max(np.corrcoef(own, np.sort(ranks))[0, 1] for own in (ranks, ranks[::-1])) >= _NEARLY_ALWAYS)


def _numbered(texts: Sequence[str]) -> tuple[int, NDArray]:
    """How many kinds of text there are, and each text's kind."""
    kinds, codes = np.unique(np.array(texts, dtype=object), return_inverse=True)
    return len(kinds), codes


def _decides(kinds: int, codes: NDArray, classes: NDArray, share: float) -> bool:
    """Whether a few kinds of text settle that `share` of what the commonest class leaves open."""
    if not 1 < kinds <= len(codes) / 10 or not np.ptp(classes):
        return False
    agreeing = sum(np.bincount(classes[codes == code], minlength=1).max() for code in range(kinds))
    at_random = np.bincount(classes).max()
    return bool(agreeing - at_random >= share * (len(codes) - at_random))


def names_its_label(texts: Sequence[str], labels: NDArray) -> bool:
    """Whether nearly every text has its label in it as a word, or a folder or stem that goes with it."""

    def has_word(text: str, word: str) -> bool:
        part = r"[^\W\d_]" if word.isalpha() else r"[^\W_]"  # a number may follow a name, as in cat12.png
        return bool(re.search(rf"(?<!{part}){re.escape(word)}(?!{part})", text))

    names, classes = np.unique(labels.astype(str), return_inverse=True)
    found = [has_word(fold(text), fold(names[own])) for text, own in zip(texts, classes, strict=True)]
    parts = ([re.sub(pattern, "", text) for text in texts] for pattern in (r"\d+", r"[^/\\]*$"))
    return (len(names) > 1 and bool(np.mean(found) >= 0.9)) or any(
        _decides(*_numbered(part), classes, 0.9) for part in parts
    )


def is_sorted(scores: NDArray, labels: NDArray) -> bool:
    """Whether a row's number tells its label or its score."""
    steps, label_changes = np.diff(scores), np.count_nonzero(labels[1:] != labels[:-1])
    return bool(0 < label_changes < len(np.unique(labels)) or np.all(steps >= 0) or np.all(steps <= 0))


def counts_rows(texts: Sequence[str]) -> bool:
    """Whether the digits of each cell rise or fall with the row, as an index or a date does."""
    numbers = [float("".join(re.findall(r"\d+", text))[-15:] or 0) for text in texts]
    steps = np.sign(np.diff(numbers))
    return bool(abs(steps.sum()) > 0.9 * max(int(np.count_nonzero(steps)), 20))


def holds_labels(texts: Sequence[str], labels: NDArray) -> bool:
    """Whether they may be another annotator's: the classes' names, or as few codes that mostly agree."""
    names, classes = np.unique(labels.astype(str), return_inverse=True)
    found = {fold(text) for text in set(texts)} - {""}
    are_names = len(found) > 1 and found <= {fold(name) for name in names if not NUMBER.fullmatch(name)}
    return are_names or (
        len(found) <= len(names) and _decides(*_numbered(texts), classes, _LIKE_AN_ANNOTATOR)
    )
