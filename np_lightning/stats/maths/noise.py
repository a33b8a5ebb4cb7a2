"""Check, convert and simulate class-conditional noise: wrong labels whose rate depends on the class alone.

The noise *levels* condition on the label. `m0` is the share of truly protected items among those *labelled*
protected, and `m1` their share among the other items. *Flip rates* condition on the true class: `r0` is the
chance that a truly protected item gets the other label, and `r1` the reverse.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, function, named

CLEAN = (1.0, 0.0)  # m0 and m1 of labels that are all right
_LOWEST_CLAIMED_M0 = 0.5
_MOST_CLASSES_SHOWN = 10


def check_share(name: str, value: Any, *, ends_allowed: bool) -> float:
    """Return the setting `name` as a float between 0 and 1, or refuse it. `ends_allowed` admits 0 and 1."""
    hint = ""
    if isinstance(value, Real) and not isinstance(value, bool):
        share = float(value)
        if 0 < share < 1:
            return share
        if ends_allowed and share in (0, 1):
            return share
        if share > 1:
            hint = " Write a share, such as 0.1 for 10%."
    interval = "from 0 to 1" if ends_allowed else "strictly between 0 and 1"
    raise CalibrationError(
        f"{named(name)} must be a number {interval}, not {value!r}.{hint}", code="bad-setting"
    )


def check_levels(m0: Any, m1: Any) -> tuple[float, float]:
    """Return the noise levels as floats. Refuses those at which a label would say nothing, or mislead."""
    m0 = check_share("m0", m0, ends_allowed=True)
    m1 = check_share("m1", m1, ends_allowed=True)
    if m0 <= m1:
        raise CalibrationError(
            f"m0 must be greater than m1, but {arg('m0', m0)} and {arg('m1', m1)}. m0 is the share of truly "
            "protected items among those labelled protected (1 for clean labels), and m1 their share among "
            "the rest (0 for clean labels). If these are flip rates, or a sensitivity and a specificity, "
            f"convert them with {function('noise_levels')}.",
            code="bad-noise-levels",
        )
    return m0, m1


def check_claimed_levels(m0: Any, m1: Any) -> tuple[float, float]:
    """Check levels that a promise will rest on, and refuse those that look like flip rates too."""
    m0, m1 = check_levels(m0, m1)
    if m0 < _LOWEST_CLAIMED_M0:
        raise CalibrationError(
            f"{arg('m0', m0)} and {arg('m1', m1)} look like flip rates: they say that most items labelled "
            f"protected are not. Convert flip rates with {function('noise_levels')}. If the labels really "
            f"are this noisy, pass {arg('m0', _LOWEST_CLAIMED_M0)} (understating the noise is safe) or an "
            "audit.",
            code="bad-noise-levels",
        )
    return m0, m1


def pooled_levels(
    levels: Sequence[tuple[float, float]], label_counts: Sequence[tuple[int, int]]
) -> tuple[float, float]:
    """Average the subgroups' m0 over their items labelled protected, and their m1 over the others."""
    weights = np.add(label_counts, 1e-9)  # a label may be absent from all
    m0, m1 = np.average(levels, axis=0, weights=weights).round(6).tolist()
    return m0, m1


def type1_weight(m0: float, m1: float) -> float:
    """Compute the weight M that corrects the type I error for the noise.

    The true error is (1 + M) * p0 - M * p1, where a threshold releases the share p0 of the items labelled
    protected, and p1 of the others.
    """
    return (1 - m0) / (m0 - m1)


def type2_weight(m0: float, m1: float) -> float:
    """Compute the weight L that corrects the type II error for the noise.

    The true error is (1 + L) * (1 - p1) - L * (1 - p0), where a threshold releases the share p0 of the items
    labelled protected, and p1 of the others.
    """
    return m1 / (m0 - m1)


def _require_one(**alternatives: float | None) -> None:
    """Refuse unless just one of these arguments of `noise_levels` has a value."""
    stated = [name for name, value in alternatives.items() if value is not None]
    if len(stated) != 1:
        raise CalibrationError(
            f"noise_levels needs either {' or '.join(alternatives)}, and not both.",
            code="conflicting-settings",
        )


def noise_levels(
    r0: float | None = None,
    r1: float | None = None,
    share: float | None = None,
    *,
    sensitivity: float | None = None,
    specificity: float | None = None,
    labelled_share: float | None = None,
) -> tuple[float, float]:
    """Convert a labeller's flip rates, or its sensitivity and specificity, to `(m0, m1)`.

    Args:
        r0, sensitivity: The chance that a truly protected item gets the other label, or that it gets its own.
        r1, specificity: The chance that any other item is labelled protected, or that it is not.
        share, labelled_share: The share of all items that truly are protected, or that are labelled so.

    Returns:
        `(m0, m1)`, as `calibrate` takes them.

    Raises:
        CalibrationError: If the figures are incomplete, or contradict each other.

    Examples:
        >>> [round(m, 2) for m in noise_levels(0.2083, 0.0104, share=0.2)]
        [0.95, 0.05]
        >>> [round(m, 2) for m in noise_levels(sensitivity=0.8, specificity=0.97, labelled_share=0.261)]
        [0.92, 0.08]
    """
    _require_one(r0=r0, sensitivity=sensitivity)
    _require_one(r1=r1, specificity=specificity)
    _require_one(share=share, labelled_share=labelled_share)
    if sensitivity is not None:
        r0 = 1 - check_share("sensitivity", sensitivity, ends_allowed=True)
    if specificity is not None:
        r1 = 1 - check_share("specificity", specificity, ends_allowed=True)
    r0 = check_share("r0", r0, ends_allowed=True)
    r1 = check_share("r1", r1, ends_allowed=True)
    if r0 + r1 >= 1:
        raise CalibrationError(
            f"Flip rates must add up to less than 1, but r0={r0:g} and r1={r1:g}.", code="bad-noise-levels"
        )
    if labelled_share is not None:
        share = _true_share(labelled_share, r0, r1)
    share = check_share("share", share, ends_allowed=False)

    # The shares of all items, by their true class and by what became of their label.
    protected_kept = share * (1 - r0)
    protected_flipped = share * r0
    others_kept = (1 - share) * (1 - r1)
    others_flipped = (1 - share) * r1
    m0 = protected_kept / (protected_kept + others_flipped)
    m1 = protected_flipped / (protected_flipped + others_kept)
    return m0, m1


def _true_share(labelled_share: float, r0: float, r1: float) -> float:
    """Work out the share of items that truly are protected, from the share that is labelled so."""
    checked_share = check_share("labelled_share", labelled_share, ends_allowed=False)
    share = (checked_share - r1) / (1 - r0 - r1)
    if not 0 < share < 1:
        raise CalibrationError(
            f"Such a labeller calls between {r1:g} and {1 - r0:g} of any items protected, not "
            f"labelled_share={labelled_share:g}. Check that its figures are for the protected class.",
            code="bad-noise-levels",
        )
    return share


def flip_rates(m0: float, m1: float, share: float) -> tuple[float, float]:
    """Convert `(m0, m1)` to the flip rates `(r0, r1)`: the inverse of `noise_levels`.

    Returns:
        The chance that a truly protected item gets the other label, and the reverse.

    Raises:
        CalibrationError: If the levels cannot arise at that share of protected items.

    Examples:
        >>> [round(r, 4) for r in flip_rates(0.95, 0.05, share=0.2)]
        [0.2083, 0.0104]
    """
    m0, m1 = check_levels(m0, m1)
    share = check_share("share", share, ends_allowed=False)
    if not m1 < share < m0:
        raise CalibrationError(
            f"No flip rates give m0={m0:g} and m1={m1:g} when the protected class's share is {share:g}: "
            "the share must lie strictly between m1 and m0.",
            code="bad-noise-levels",
        )
    labelled_share = (share - m1) / (m0 - m1)
    r0 = m1 * (1 - labelled_share) / share
    r1 = (1 - m0) * labelled_share / (1 - share)
    return r0, r1


def corrupt_labels(labels: ArrayLike, m0: float, m1: float, *, protected: Any = 0, seed: int = 0) -> NDArray:
    """Flip two-class labels independently, at the rates that give `(m0, m1)` in expectation.

    Returns:
        A copy of the labels, some of them flipped.

    Raises:
        CalibrationError: If there are not two classes, or no flip rates give those levels.

    Examples:
        >>> true = np.repeat([0, 1], 50_000)
        >>> noisy = corrupt_labels(true, 0.9, 0.2)
        >>> round(float(np.mean(true[noisy == 0] == 0)), 2)
        0.9
    """
    clean = to_numpy(labels)
    classes = np.unique(clean).tolist()
    if clean.ndim != 1 or len(classes) != 2 or protected not in classes:
        raise CalibrationError(
            f"corrupt_labels needs a flat list of two classes, one of them {protected!r}, but found "
            f"{classes[:_MOST_CLASSES_SHOWN]}. Merge the classes into protected and other first.",
            code="bad-labels",
        )
    is_protected = clean == protected
    r0, r1 = flip_rates(m0, m1, float(is_protected.mean()))
    flip_chances = np.where(is_protected, r0, r1)
    is_flipped = generator(seed, "noise").random(len(clean)) < flip_chances
    opposite = np.where(clean == classes[0], classes[1], classes[0])
    return np.where(is_flipped, opposite, clean).astype(clean.dtype)
