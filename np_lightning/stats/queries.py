"""Labels and settings that may be meant as they are, but more often are a slip."""

import re
from collections.abc import Collection, Container, Iterator, Mapping
from itertools import combinations

import numpy as np

from np_lightning.stats.held_out_labels import HeldOutLabels
from np_lightning.stats.labels import Label, is_left_at_default
from np_lightning.stats.record import Record
from np_lightning.stats.settings import Settings

_NUMBER_CODES = (-1, -2, -9, -99, -100, -999, -9999, 99, 255, 999, 9999)
_TEXT_CODE = re.compile(
    r"|\.[a-z]?|\?+|n/?a|nan|null|<na>|#.*[!?]|#n/a|missing|unknown|unlabell?ed|uncertain|unsure|-1|-99+|-100"
)
_RARE, _LARGE_MAJORITY = 0.005, 0.85
_MOST_CLASSES_TO_COMPARE = 300


def class_counts(labels: HeldOutLabels) -> dict[Label, int]:
    if not labels.coding.grouped:
        return dict(zip(labels.coding.decisions, (labels.n0, labels.n1), strict=True))
    return dict(zip(*(part.tolist() for part in np.unique(labels.values, return_counts=True)), strict=True))


def stray_labels(labels: HeldOutLabels) -> Iterator[str]:
    """Labels beyond two classes that look like codes for "unknown", or like typing errors."""
    counts = class_counts(labels) if labels.coding.grouped and labels.sizes is None else {}
    if len(counts) < 3:
        return
    others = [label for label in counts if label not in labels.coding.protected]

    def is_rare(label: Label) -> bool:
        # A number that stands apart, as 9 beside 0 and 1, is suspect at a larger share.
        is_apart = (
            not isinstance(label, str) and {0, 1} <= set(counts) and not {label - 1, label + 1} & set(counts)
        )
        return counts[label] < _RARE * (20 if is_apart else 1) * (labels.n0 + labels.n1)

    rare = list(filter(is_rare, others))
    strays = missing_codes(counts, labels.coding.protected) or (rare if len(counts) - len(rare) == 2 else [])
    if strays:
        at = np.flatnonzero(np.isin(labels.values, strays))
        at = at if labels.positions is None else labels.positions[at]
        yield (
            f"The label {' or '.join(map(repr, strays))} ({len(at):,} of the items, at position "
            f"{', '.join(map(str, at[:5]))}{', ...' * (len(at) > 5)}) looks like a code for a missing "
            "value, or a slip. Taken as a class, it makes the decisions 0 for protected and 1 for all "
            "else, whatever your own coding, and higher scores must then mean not protected. Leave those "
            f"items out with ignore={strays}."
        )
    yield from near_spellings(counts)


def _unknown_labels(record: Record, found: list[Label]) -> list[Label]:
    """Those of new items' labels that are probably not coded as the held-out ones were."""
    coding, listed = record.coding, dict(record.classes)
    known = {
        *coding.protected,
        *(listed if coding.grouped else coding.decisions),
        *range(coding.columns or 0),
    }
    new = [label for label in found if label not in known]
    lists_all = record.n1 and sum(listed.values()) == record.n0 + record.n1
    is_listed = not (coding.grouped and record.n1)  # of many classes, a record lists only some
    if lists_all or (is_listed and not set(coding.protected) & set(found)):
        return new
    return [label for label in new if _is_code(label, {*known, *found})]


def unknown_labels(record: Record, found: list[Label]) -> Iterator[str]:
    if new := _unknown_labels(record, found):
        yield (
            f"The labels {new[:5]} were not among the held-out ones, and count as not protected; the "
            f"calibration protects {list(record.coding.protected)}. Code them alike, or leave them out."
        )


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


def near_spellings(counts: Mapping[Label, int]) -> Iterator[str]:
    names = [label for label in counts if isinstance(label, str)]
    if not 2 < len(names) <= _MOST_CLASSES_TO_COMPARE:
        return
    for first, second in combinations(names, 2):
        if _are_near(
            first, second, min(counts[first], counts[second]) < 0.1 * max(counts[first], counts[second])
        ):
            yield (
                f"The labels {first!r} ({counts[first]:,} items) and {second!r} ({counts[second]:,}) count "
                "as different classes. If they are one, spell them alike; or protect both."
            )


def _are_near(first: str, second: str, one_is_rare: bool) -> bool:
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


def doubtful_settings(labels: HeldOutLabels, settings: Settings) -> Iterator[str]:
    share = labels.n0 / (labels.n0 + labels.n1)
    if is_left_at_default(settings.protected) and share >= _LARGE_MAJORITY and labels.n1:
        yield (
            f"The protected class is {settings.protected[0]!r} by default, and it is {share:.0%} of the "
            "items. The class that must not be missed is usually the rare one. Name it with protected=..., "
            "also to confirm this one."
        )
    if settings.alpha > 0.5:
        yield (
            f"alpha={settings.alpha:g} lets {settings.alpha:.0%} of the protected items be missed. For a "
            f"sensitivity or recall of {settings.alpha:.0%}, use alpha={1 - settings.alpha:.6g}."
        )
    if settings.delta > 0.5:
        yield (
            f"delta={settings.delta:g} lets the promise fail {settings.delta:.0%} of the time. For a "
            f"confidence of {settings.delta:.0%}, use delta={1 - settings.delta:.6g}."
        )


def too_many_columns(labels: HeldOutLabels) -> Iterator[str]:
    columns, classes = labels.coding.columns or 0, len(class_counts(labels))
    if 3 * classes <= 2 * columns and labels.n1:
        yield (
            f"The scores have {columns} columns, but the labels {classes} classes. The columns are read as "
            "a logit per class, and the decisions are 0 for protected and 1 for all else. If each column "
            "is a finding of its own, pass that column alone, or use calibrate_multilabel."
        )
