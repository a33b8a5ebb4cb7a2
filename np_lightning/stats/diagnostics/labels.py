"""Labels that may be meant as they are, but more often are a slip."""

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
_TEXT_CODE = re.compile(
    r"|\.[a-z]?|\?+|n/?a|nan|null|<na>|#.*[!?]|#n/a|missing|unknown|unlabell?ed|uncertain|unsure|-1|-99+|-100"
)
_RARE, _LARGE_MAJORITY = 0.005, 0.85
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
    share = sample.n0 / len(sample.labels)
    if sample.own_scales is not None:
        share = float(np.average(sample.is_protected, weights=sample.own_scales))
    if share >= _LARGE_MAJORITY:
        yield diagnose("default-protected", label=default, share=share)


def more_columns_than_classes(sample: Sample) -> Iterator[Diagnostic]:
    columns, classes = sample.coding.columns or 0, len(sample.label_map.sides)
    if 3 * classes <= 2 * columns and sample.n1:
        yield diagnose("more-columns-than-classes", columns=columns, classes=classes)


def stray_labels(sample: Sample) -> Iterator[Diagnostic]:
    """Labels beyond two classes that look like codes for "unknown", or like typing errors."""
    if not sample.coding.grouped or sample.sizes is not None:
        return
    counts, protected = sample.class_counts(), sample.coding.protected

    def is_rare(label: Label) -> bool:
        # A number that stands apart, as 9 beside 0 and 1, is suspect at a larger share.
        is_apart = (
            not isinstance(label, str) and {0, 1} <= set(counts) and not {label - 1, label + 1} & set(counts)
        )
        return counts[label] < _RARE * (20 if is_apart else 1) * len(sample.labels)

    rare = [label for label in counts if label not in protected and is_rare(label)]
    strays = missing_codes(counts, protected) or (rare if len(counts) - len(rare) == 2 else [])
    if strays:
        at = sample.as_given(np.flatnonzero(np.isin(sample.labels, strays)))
        shown = " or ".join(map(repr, strays))
        yield diagnose("stray-labels", labels=strays, shown=shown, count=len(at), positions=first_few(at, 5))


def unseen_labels(known: LabelMap, found: Collection[Label]) -> Iterator[Diagnostic]:
    """Those of new items' labels that are probably not coded as the held-out ones were."""
    unseen = [label for label in found if known.find(label) is None]
    lacks_protected = not set(map(known.find, found)) & set(known.protected)
    saw_one_class = not known.coding.grouped or all(known.sides.values())
    if not known.is_complete and not (saw_one_class and lacks_protected):
        # An unlisted class is to be expected, but not a code, or the protected one misspelt.
        names = [own for own in known.protected if isinstance(own, str)]
        unseen = [
            label
            for label in unseen
            if _is_code(label, {*known.sides, *found})
            or any(are_near(str(label), own, True) for own in names)
        ]
    if unseen:
        yield diagnose("unseen-labels", labels=unseen[:5], protected=known.protected)


def missing_codes(classes: Collection[Label], protected: Container[Label]) -> list[Label]:
    """The classes that look like codes for a missing value. Of two, neither can be one."""
    if len(classes) <= 2:
        return []
    return [label for label in classes if label not in protected and _is_code(label, classes)]


def _is_code(label: Label, counts: Container[Label]) -> bool:
    if isinstance(label, str):
        return bool(_TEXT_CODE.fullmatch(label.strip().casefold()))
    # Class 99 of 100 is no code, and nor is -1 on a scale from -2 to 2.
    return label in _NUMBER_CODES and label - 1 not in counts and (label + 1 not in counts or label == -1)


def near_spellings(counts: Mapping[Label, int]) -> Iterator[Diagnostic]:
    names = [label for label in counts if isinstance(label, str)]
    if not 2 < len(names) <= _MOST_CLASSES_TO_COMPARE:
        return
    for first, second in combinations(names, 2):
        n_first, n_second = counts[first], counts[second]
        if are_near(first, second, min(n_first, n_second) < 0.1 * max(n_first, n_second)):
            yield diagnose("near-spellings", first=first, n_first=n_first, second=second, n_second=n_second)


def are_near(first: str, second: str, one_is_rare: bool) -> bool:
    short, long = sorted(
        (re.sub(r"[\s_]+|(?<=\w)-(?=\w)", "", name.casefold()) for name in (first, second)), key=len
    )
    if short == long:
        return True
    # Names such as "grade II" and "grade III", or "class 1" and "class 10", differ on purpose.
    numbered = any(re.search(r"\d|[+-]$|[\s_-]([a-z]|[ivx]+)$", name.casefold()) for name in (first, second))
    if numbered or len(short) < 4:
        return False
    if len(short) < len(long):  # but a first letter makes another word, as in "typical" and "atypical"
        return any(long[:at] + long[at + 1 :] == short for at in range(1, len(long))) and (
            len(short) > 4 or one_is_rare
        )
    differing = [at for at in range(len(short)) if short[at] != long[at]]
    swapped = len(differing) == 2 and differing[1] - differing[0] == 1 and sorted(short) == sorted(long)
    return swapped or (
        len(differing) == 1 and (one_is_rare or {short[differing[0]], long[differing[0]]} == {"s", "z"})
    )
