"""Warn of labels that may be meant as they are, but more often are a slip.

A *code* is a label that stands for a missing value, such as -1 or "n/a". A *stray* label is a code, or a rare
label beside two real classes. A coding is *grouped* if it has more than two classes.
"""

import re
from collections.abc import Collection, Container, Iterator, Mapping
from itertools import combinations

import numpy as np

from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.phrasing import first_few
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.records.coding import Label

_NUMBER_CODES = (-1, -2, -9, -99, -100, -999, -9999, 99, 255, 999, 9999)
_TEXT_CODE = re.compile(  # its first choice is the empty text
    r"|\.[a-z]?|\?+|n/?a|nan|null|<na>|#.*[!?]|#n/a|missing|unknown|unlabell?ed|uncertain|unsure|-1|-99+|-100"
)
_MOST_SHOWN = 5  # labels or positions in a message

# Shares of all the items.
_RARE = 0.005
_RARE_IF_APART = 0.1
_LARGE_MAJORITY = 0.85

_SEPARATORS = re.compile(r"[\s_]+|(?<=\w)-(?=\w)")
_NUMBERING = re.compile(r"\d|[+-]$|[\s_-]([a-z]|[ivx]+)$")  # a digit, or a last sign, letter or Roman numeral
_RARE_SPELLING = 0.1  # times the count of the other spelling
_SHORTEST_NAME = 4  # letters; shorter names are often a letter apart by chance
_MOST_CLASSES_TO_COMPARE = 300


def check_labels(sample: Sample) -> Iterator[Diagnostic]:
    """Warn of labels that look like codes for a missing value, or like misspellings."""
    yield from stray_labels(sample)
    if sample.coding.grouped:
        yield from near_spellings(sample.class_counts())


def default_protected(sample: Sample, default: Label | None) -> Iterator[Diagnostic]:
    """Warn if the label that is protected by `default` is a large majority. None means that it was chosen."""
    if default is None or not sample.n1:
        return
    if sample.own_scales is None:
        share = sample.n0 / len(sample.labels)
    else:
        share = float(np.average(sample.is_protected, weights=sample.own_scales))
    if share >= _LARGE_MAJORITY:
        yield diagnose("default-protected", label=default, share=share)


def more_columns_than_classes(sample: Sample) -> Iterator[Diagnostic]:
    """Warn if a third or more of the scores' columns have no class among the labels."""
    n_columns = sample.coding.columns or 0
    n_classes = len(sample.label_map.sides)
    n_unused = n_columns - n_classes
    if sample.n1 and 3 * n_unused >= n_columns:
        yield diagnose("more-columns-than-classes", columns=n_columns, classes=n_classes)


def stray_labels(sample: Sample) -> Iterator[Diagnostic]:
    """Warn of labels beyond two classes that look like codes for "unknown", or like typing errors."""
    are_masks = sample.sizes is not None
    if are_masks or not sample.coding.grouped:
        return
    strays = _find_strays(sample)
    if not strays:
        return
    positions = sample.as_given(np.flatnonzero(np.isin(sample.labels, strays)))
    yield diagnose(
        "stray-labels",
        labels=strays,
        shown=" or ".join(map(repr, strays)),
        count=len(positions),
        positions=first_few(positions, _MOST_SHOWN),
    )


def _find_strays(sample: Sample) -> list[Label]:
    """List the codes; or, if there are none, the rare labels without which two classes would be left."""
    counts = sample.class_counts()
    protected = sample.coding.protected
    codes = missing_codes(counts, protected)
    if codes:
        return codes
    rare = [label for label in counts if label not in protected and _is_rare(label, counts, sample)]
    n_common = len(counts) - len(rare)
    return rare if n_common == 2 else []


def _is_rare(label: Label, counts: Mapping[Label, int], sample: Sample) -> bool:
    # A number that stands apart is suspect at a larger share.
    rare_share = _RARE_IF_APART if _stands_apart(label, counts) else _RARE
    return counts[label] < rare_share * len(sample.labels)


def _stands_apart(label: Label, classes: Container[Label]) -> bool:
    """Tell whether a label is a number that is next to no other class, as 9 beside 0 and 1."""
    if isinstance(label, str):
        return False
    has_neighbour = label - 1 in classes or label + 1 in classes
    return 0 in classes and 1 in classes and not has_neighbour


def unseen_labels(known: LabelMap, found: Collection[Label]) -> Iterator[Diagnostic]:
    """Warn of labels `found` among new items that are probably not coded as the held-out ones were."""
    unseen = [label for label in found if known.find(label) is None]
    if _expects_unlisted_classes(known, found):
        # Even so, a code is not to be expected, and nor is the protected class misspelt.
        classes = {*known.sides, *found}
        unseen = [label for label in unseen if _is_code(label, classes) or _misspells_protected(label, known)]
    if unseen:
        yield diagnose("unseen-labels", labels=unseen[:_MOST_SHOWN], protected=known.protected)


def _expects_unlisted_classes(known: LabelMap, new_labels: Collection[Label]) -> bool:
    """Tell whether new items may well have real classes that the calibration does not list."""
    if known.is_complete:
        return False
    lists_other_classes = known.coding.grouped and not all(known.sides.values())
    has_protected = any(known.find(label) in known.protected for label in new_labels)
    return lists_other_classes or has_protected


def _misspells_protected(label: Label, known: LabelMap) -> bool:
    protected_names = [name for name in known.protected if isinstance(name, str)]
    return any(are_near(str(label), name, one_is_rare=True) for name in protected_names)


def missing_codes(classes: Collection[Label], protected: Container[Label]) -> list[Label]:
    """List the classes that look like codes for a missing value. Of two, neither can be one."""
    if len(classes) <= 2:
        return []
    return [label for label in classes if label not in protected and _is_code(label, classes)]


def _is_code(label: Label, classes: Container[Label]) -> bool:
    """Tell whether a label, among these classes, looks like a code for a missing value."""
    if isinstance(label, str):
        return bool(_TEXT_CODE.fullmatch(label.strip().casefold()))
    if label not in _NUMBER_CODES:
        return False
    # Class 99 of 100 is no code, and nor is -1 on a scale from -2 to 2.
    if label - 1 in classes:
        return False
    return label == -1 or label + 1 not in classes


def near_spellings(counts: Mapping[Label, int]) -> Iterator[Diagnostic]:
    """Warn of each two names, among more than two, that look like spellings of one class."""
    names = [label for label in counts if isinstance(label, str)]
    if len(names) <= 2 or len(names) > _MOST_CLASSES_TO_COMPARE:
        return
    for first, second in combinations(names, 2):
        n_first, n_second = counts[first], counts[second]
        one_is_rare = min(n_first, n_second) < _RARE_SPELLING * max(n_first, n_second)
        if are_near(first, second, one_is_rare):
            yield diagnose("near-spellings", first=first, n_first=n_first, second=second, n_second=n_second)


def are_near(first: str, second: str, one_is_rare: bool) -> bool:
    """Tell whether two names differ only in case and separators, or by one typing error.

    If `one_is_rare`, it is more likely to be an error, so more differences count as one.
    """
    names = [first.casefold(), second.casefold()]
    short, long = sorted((_SEPARATORS.sub("", name) for name in names), key=len)
    if short == long:
        return True
    # Names such as "grade II" and "grade III", or "class 1" and "class 10", differ on purpose.
    if any(_NUMBERING.search(name) for name in names):
        return False
    if len(short) < _SHORTEST_NAME:
        return False
    if len(short) == len(long):
        return _is_mistyped(short, long, one_is_rare)
    if len(short) == _SHORTEST_NAME and not one_is_rare:
        return False
    return _lacks_a_letter(short, long)


def _lacks_a_letter(short: str, long: str) -> bool:
    # But not the first: that makes another word, as in "typical" and "atypical".
    return any(long[:dropped] + long[dropped + 1 :] == short for dropped in range(1, len(long)))


def _is_mistyped(first: str, second: str, one_is_rare: bool) -> bool:
    """Tell whether two names of one length differ by a wrong letter, or by two neighbours swapped."""
    differing = [position for position in range(len(first)) if first[position] != second[position]]
    if len(differing) == 1:
        letters = {first[differing[0]], second[differing[0]]}
        return one_is_rare or letters == {"s", "z"}  # as in British and American spelling
    if len(differing) == 2:
        are_neighbours = differing[1] == differing[0] + 1
        return are_neighbours and sorted(first) == sorted(second)
    return False
