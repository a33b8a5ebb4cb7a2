"""From scores and labels to a `Calibration`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks, queries
from np_lightning.stats.binomial import Floats
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.held_out_labels import HeldOutLabels, read_held_out_labels
from np_lightning.stats.labels import Coding, as_labels, as_scores
from np_lightning.stats.pandas_index import audit_by_position, require_aligned
from np_lightning.stats.provenance import Provenance
from np_lightning.stats.recording import record_of
from np_lightning.stats.rules.counting import require_items
from np_lightning.stats.rules.interface import NoiseLevels, Prepared, find_rule
from np_lightning.stats.rules.umbrella import choose_on_splits
from np_lightning.stats.selection import labelled_by_score
from np_lightning.stats.settings import DEFAULT_PROTECTED, Settings, settings_among
from np_lightning.stats.subgroups import BySubgroup, doubts_about_all, require_known_subgroups
from np_lightning.stats.summary import ScoreSummary, rank_test, summarise_sides
from np_lightning.stats.validation import read_settings
from np_lightning.stats.weighting.design import UNIFORM


def calibrate(
    scores: Any,
    labels: Any,
    *,
    alpha: float,
    delta: float,
    m0: float | Mapping[Any, float] = 1.0,
    m1: float | Mapping[Any, float] = 0.0,
    epsilon: float = 0.0,
    rule: str = "umbrella",
    protected: Any = DEFAULT_PROTECTED,
    seed: int = 0,
    audit: Mapping[int, Any] | None = None,
    higher: Any = None,
    ignore: Any = None,
    groups: Any = None,
    subgroups: Any = None,
    sampling_rates: Mapping[Any, float] | None = None,
) -> Calibration:
    """Find a threshold whose true type I error exceeds `alpha` with probability at most `delta`.

    Args:
        scores: One per held-out item, higher for label 1; or logits with a column per class.
        labels: The items' labels, some of which may be wrong. None if all are protected.
        alpha: The bound on the share of truly protected items that are missed.
        delta: The accepted chance, over the draw of the held-out data, that the bound fails.
        m0: The share of truly protected items among those labelled protected, or an upper bound.
        m1: Their share among the other items, or a lower bound.
        epsilon: Slack taken off alpha.
        rule: `"umbrella"`, `"original"`, `"exact"`, `"audited"` or `"weighted"`.
        protected: The label, or labels, whose misses are bounded.
        seed: Drives the umbrella rule's split of the protected items.
        audit: Re-checked labels by position; see `plan_audit` and `choose_audit`. They take the place of
            `m0` and `m1`.
        higher: The label that higher scores point to, if that is not the larger of two labels.
        ignore: Labels that mean "unknown", such as -1. Those items are left out, and counted.
        groups: One key per item, such as its patient, where items are not independent. For `"weighted"`.
        subgroups: One key per item, such as its site. One threshold then keeps the promise in each. Noise
            levels differ between them, so give `m0` and `m1` as mappings by key.
        sampling_rates: For each label, the chance that an item became a held-out one, up to a common
            factor; with `groups`, that its whole group did. For `"weighted"`.

    >>> import numpy as np
    >>> from np_lightning import corrupt_labels
    >>> true = np.repeat([0, 1], 2000)
    >>> scores = np.random.default_rng(1).normal(loc=2 * true)
    >>> noisy = corrupt_labels(true, m0=0.9, m1=0.1)
    >>> calibration = calibrate(scores, noisy, alpha=0.1, delta=0.1, m0=0.9, m1=0.1)
    >>> bool(calibration.predict(scores[true == 0]).mean() < 0.1)
    True
    """
    require_aligned(scores, labels, groups, subgroups)
    audit = audit_by_position(audit, labels)
    settings, scores = read_settings(**settings_among(locals())), as_scores(scores)
    if labels is None:
        labels = np.full(len(scores), settings.protected[0])
    calibration = replace(calibrate_quietly(scores, labels, settings), provenance=Provenance.of_array(scores))
    calibration.raise_warnings()
    return calibration


def umbrella(
    t: Any,
    e0: Any,
    e1: Any,
    *,
    alpha: float,
    delta: float,
    m0: float = 1.0,
    m1: float = 0.0,
    epsilon: float = 0.0,
) -> Calibration:
    """The paper's Algorithm 1 on given splits: scores `t` and `e0` labelled 0, and `e1` labelled 1.

    With clean labels (`m0=1`) this is the original umbrella rule on `t`. Since it is the literal algorithm,
    scores that point the wrong way get a warning here, where `calibrate` refuses them.

    >>> zeros, ones = [*range(90), *range(100, 200, 10)], [*range(0, 100, 10), *range(100, 190)]
    >>> umbrella(zeros, zeros, ones, alpha=0.1, delta=0.1, m0=0.9, m1=0.1).threshold
    85.0
    """
    settings = read_settings(**settings_among(locals()))
    splits = {
        name: as_scores(part, f"The scores of {name}") for name, part in (("t", t), ("e0", e0), ("e1", e1))
    }
    for name, part in splits.items():
        if part.ndim != 1 or not len(part):
            raise CalibrationError(
                f"{name} must be a flat, non-empty list of scores, but has shape {part.shape}."
            )
    t, e0, e1 = map(np.sort, splits.values())
    noise, n0 = NoiseLevels(settings.m0, settings.m1), len(t) + len(e0)
    require_items(find_rule("original"), len(t), "scores in t", settings, noise, less_epsilon=False)
    values = np.repeat([0, 1], [n0, len(e1)])
    labels = HeldOutLabels(Coding((0,), (0, 1)), values, values == 0, n0, len(e1))
    choice = choose_on_splits(t, e0, e1, noise, settings)
    calibration = replace(record_of(choice, labels, noise, settings), seed=None)
    calibration.raise_warnings()
    return calibration


def check_labels(labels: NDArray, settings: Settings, columns: int | None = None) -> list[str]:
    """Raise now, before a long training, whatever does not depend on the scores; and give such warnings."""
    return check_items(
        read_held_out_labels(labels, settings, columns, find_rule(settings.rule).needs_others), settings
    )


def calibrate_quietly(
    scores: Any, labels: Any, settings: Settings, columns: int | None = None
) -> Calibration:
    """`calibrate` without raising the warnings. `columns` is the width of logits already reduced."""
    reduced, held_out, n_ignored = _read(scores, labels, settings, columns)
    calibration = calibrate_items(reduced, held_out, n_ignored, settings)
    # Columns that were reduced already have been questioned where they came from.
    notes = list(queries.too_many_columns(held_out) if columns is None else ())
    if n_ignored and held_out.n1:  # else the ignored label may well be the other class
        coding = calibration.coding  # `reduced` lacks the ignored items, whose scores this check is about
        oriented = coding.orient(coding.reduce(as_scores(scores)))
        notes += labelled_by_score(oriented, coding.orient(calibration.threshold), held_out, settings.ignore)
    return replace(calibration, warnings=(*calibration.warnings, *notes))


def oriented_scores(scores: Any, labels: Any, settings: Settings) -> tuple[Floats, HeldOutLabels]:
    """One score per item, low for the protected class, as a calibration would see them."""
    scores, held_out, _ = _read(scores, labels, settings, None)
    oriented = held_out.coding.orient(scores)
    summary = summarise_sides(oriented, held_out.is_protected)
    if not checks.point_the_wrong_way(*rank_test(summary)):
        return oriented, held_out
    return -oriented, _turned_round(held_out, summary, settings)


def _read(
    scores: Any, labels: Any, settings: Settings, columns: int | None
) -> tuple[Floats, HeldOutLabels, int]:
    """The scores and labels of the items that count, and how many are ignored."""
    scores, labels = as_scores(scores), labels if settings.ignore else as_labels(labels)
    if scores.ndim not in (1, 2):
        raise CalibrationError(
            f"Expected one score, or one row of logits, per item; got shape {scores.shape}."
        )
    if len(scores) != len(labels):
        raise CalibrationError(
            f"There are {len(scores)} scores but {len(labels)} labels. Give one of each per item."
        )
    columns = scores.shape[1] if scores.ndim == 2 else columns
    held_out = read_held_out_labels(labels, settings, columns, find_rule(settings.rule).needs_others)
    scores = held_out.coding.reduce(held_out.counted(scores))
    return scores, held_out, len(labels) - len(scores)


def check_items(labels: HeldOutLabels, settings: Settings) -> list[str]:
    return _prepare(labels, settings)[1]


def _prepare(labels: HeldOutLabels, settings: Settings) -> tuple[Prepared | BySubgroup, list[str]]:
    rule, design = find_rule(settings.rule), labels.audit.design if labels.audit else None
    if design is not None and design.kind != UNIFORM and not rule.uses_weights:
        raise CalibrationError(
            f'This audit was planned for rule="weighted". It is not uniform, so rule={settings.rule!r} '
            "cannot use it."
        )
    require_known_subgroups(labels, settings)
    notes = [] if rule.uses_weights else list(checks.unweighted_sample(labels, settings))
    notes += [
        *queries.stray_labels(labels),
        *queries.doubtful_settings(labels, settings),
        *checks.audit_of_other_items(labels),
    ]
    if labels.subgroup is None:
        return Prepared(rule, rule.prepare(labels, settings), settings), notes
    return BySubgroup(labels, settings), [*notes, *doubts_about_all(labels, settings)]


def calibrate_items(scores: Floats, labels: HeldOutLabels, n_ignored: int, settings: Settings) -> Calibration:
    coding, (prepared, notes) = labels.coding, _prepare(labels, settings)
    oriented = coding.orient(scores)
    if labels.audit is not None and labels.audit.design is not None:
        labels.audit.design.data.require_scores(oriented)
    choice = prepared.choose(oriented, labels)
    if checks.WRONG_WAY in choice.warnings:
        labels = _turned_round(labels, choice.summary, settings)
        choice = prepared.choose(-oriented, labels).warned(
            f"Higher scores were taken to mean {coding.decisions[coding.mirrored]!r}, as the data show. "
            "Confirm this with `higher`."
        )
    return record_of(choice.warned(*notes), labels, prepared.noise, settings, n_ignored)


def _turned_round(labels: HeldOutLabels, summary: ScoreSummary, settings: Settings) -> HeldOutLabels:
    """Text has no "label 1"; alphabetical order is only a habit, so the data may overrule it."""
    coding = labels.coding
    guessed = labels.values.dtype.kind == "U" and settings.higher is None and not coding.grouped
    area, z = rank_test(summary)
    own, other = labels.independent_counts()
    z *= min(own / labels.n0, other / labels.n1) ** 0.5
    if not (guessed and checks.beyond_doubt(area, z)):
        # A third label turns the expected direction round, so then that is the cause to name.
        raise CalibrationError(" ".join(queries.stray_labels(labels)) or checks.WRONG_WAY)
    return replace(labels, coding=replace(coding, mirrored=not coding.mirrored))
