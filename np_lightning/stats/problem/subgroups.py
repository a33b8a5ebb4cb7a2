"""Which of a sample's subgroups can be promised something."""

import numpy as np

from np_lightning.stats.maths.binomial import Ints
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.spelling import matching

_MOST_SUBGROUPS = 1000


def promised_subgroups(sample: Sample, has_audit: bool) -> dict[int, str]:
    """Return their names by their numbers: all subgroups, but for classes that are not protected."""
    assert sample.subgroup is not None
    names = sample.subgroup_names
    if len(names) > _MOST_SUBGROUPS:
        raise CalibrationError(
            f"There are {len(names):,} subgroups, past the limit of {_MOST_SUBGROUPS:,}. Each needs enough "
            f"items for a promise of its own. For patients and the like, use {arg('groups')}.",
            code="past-limit",
        )
    n_protected = np.bincount(sample.subgroup[sample.is_protected], minlength=len(names))
    n_others = np.bincount(sample.subgroup[~sample.is_protected], minlength=len(names))
    if not _are_classes(sample, n_protected, n_others):
        promised = list(range(len(names)))
    elif not has_audit:
        promised = np.flatnonzero(n_protected).tolist()
    else:
        raise CalibrationError(
            "The subgroups follow the labels, which the audit takes to be partly wrong, so a mislabelled "
            "item would fall outside every promise. Calibrate once for each class, with that class "
            "protected.",
            code="bad-subgroups",
        )
    empty = [names[index] for index in promised if not n_protected[index] + n_others[index]]
    if empty:
        raise CalibrationError(
            f"Every label in the subgroups {empty[:12]} is ignored, so nothing can be promised there. Label "
            "some of their items, or remove them.",
            code="bad-subgroups",
        )
    promised.sort(key=lambda index: natural_order(names[index]))
    return {index: names[index] for index in promised}


def natural_order(name: str) -> str:
    """Return a key that sorts "9" before "10"."""
    return name.rjust(20)


def _are_classes(sample: Sample, n_protected: Ints, n_others: Ints) -> bool:
    """Tell whether the subgroups are the labels, as when each of several protected classes gets a bound."""
    some_has_both = np.any((n_protected > 0) & (n_others > 0))
    if some_has_both or not sample.n1:
        return False
    is_named_after_protected = bool(matching(sample.coding.protected[0], sample.subgroup_names))
    return is_named_after_protected or int(np.count_nonzero(n_protected)) > 1
