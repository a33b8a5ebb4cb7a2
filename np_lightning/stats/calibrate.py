"""From scores and labels to a `Calibration`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats import checks
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.estimates import type2_error
from np_lightning.stats.held_out_labels import HeldOutLabels, read_held_out_labels
from np_lightning.stats.labels import Coding, as_labels, as_scores
from np_lightning.stats.rules.counting import require_items
from np_lightning.stats.rules.interface import Choice, NoiseLevels, find_rule
from np_lightning.stats.rules.umbrella import choose_on_splits
from np_lightning.stats.settings import Settings, settings_among
from np_lightning.stats.summary import rank_test
from np_lightning.stats.validation import read_settings


def calibrate(
    scores: Any,
    labels: Any,
    *,
    alpha: float,
    delta: float,
    m0: float = 1.0,
    m1: float = 0.0,
    epsilon: float = 0.0,
    rule: str = "umbrella",
    protected: Any = 0,
    seed: int = 0,
    audit: Mapping[int, Any] | None = None,
    higher: Any = None,
) -> Calibration:
    """Find a threshold whose true type I error exceeds `alpha` with probability at most `delta`.

    Args:
        scores: One per held-out item, higher for label 1; or logits with a column per class.
        labels: The items' labels, some of which may be wrong.
        alpha: The bound on the share of truly protected items that are missed.
        delta: The accepted chance, over the draw of the held-out data, that the bound fails.
        m0: The share of truly protected items among those labelled protected, or an upper bound.
        m1: Their share among the other items, or a lower bound.
        epsilon: Slack taken off alpha.
        rule: `"umbrella"`, `"original"`, `"exact"` or `"audited"`.
        protected: The label, or labels, whose misses are bounded.
        seed: Drives the umbrella rule's split of the protected items.
        audit: Re-checked labels by position; see `choose_audit`. They take the place of `m0` and `m1`.
        higher: The label that higher scores point to, if that is not the larger of two labels.

    >>> import numpy as np
    >>> from np_lightning import corrupt_labels
    >>> true = np.repeat([0, 1], 2000)
    >>> scores = np.random.default_rng(1).normal(loc=2 * true)
    >>> noisy = corrupt_labels(true, m0=0.9, m1=0.1)
    >>> calibration = calibrate(scores, noisy, alpha=0.1, delta=0.1, m0=0.9, m1=0.1)
    >>> bool(calibration.predict(scores[true == 0]).mean() < 0.1)
    True
    """
    settings = read_settings(**settings_among(locals()))
    calibration = calibrate_quietly(scores, labels, settings)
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
    labels = HeldOutLabels(Coding((0,), (0, 1)), np.arange(n0 + len(e1)) < n0, n0, len(e1))
    choice = choose_on_splits(t, e0, e1, noise, settings)
    calibration = replace(_record(choice, labels, noise, settings), seed=None)
    calibration.raise_warnings()
    return calibration


def check_labels(labels: NDArray, settings: Settings, columns: int | None = None) -> None:
    """Raise now, before a long training, whatever does not depend on the scores."""
    find_rule(settings.rule).prepare(read_held_out_labels(labels, settings, columns), settings)


def calibrate_quietly(
    scores: Any, labels: Any, settings: Settings, columns: int | None = None
) -> Calibration:
    """`calibrate` without raising the warnings. `columns` is the width of logits already reduced."""
    scores, labels = as_scores(scores), as_labels(labels)
    if scores.ndim not in (1, 2):
        raise CalibrationError(
            f"Expected one score, or one row of logits, per item; got shape {scores.shape}."
        )
    if len(scores) != len(labels):
        raise CalibrationError(
            f"There are {len(scores)} scores but {len(labels)} labels. Give one of each per item."
        )
    rule = find_rule(settings.rule)
    held_out = read_held_out_labels(labels, settings, scores.shape[1] if scores.ndim == 2 else columns)
    noise, coding = rule.prepare(held_out, settings), held_out.coding
    scores = coding.reduce(scores)

    choice = rule.choose(-scores if coding.mirrored else scores, held_out, noise, settings)
    if checks.WRONG_WAY in choice.warnings:
        # Text has no "label 1"; alphabetical order is only a habit, so the data may overrule it.
        guessed = labels.dtype.kind == "U" and settings.higher is None and not coding.grouped
        if not (guessed and checks.beyond_doubt(*rank_test(choice.summary))):
            raise CalibrationError(checks.WRONG_WAY)
        held_out = replace(held_out, coding=replace(coding, mirrored=not coding.mirrored))
        choice = rule.choose(scores if coding.mirrored else -scores, held_out, noise, settings).warned(
            f"Higher scores were taken to mean {coding.decisions[coding.mirrored]!r}, as the data show. "
            "Confirm this with `higher`."
        )
    return _record(choice, held_out, noise, settings)


def _record(choice: Choice, labels: HeldOutLabels, noise: NoiseLevels, settings: Settings) -> Calibration:
    summary, audit = choice.summary, labels.audit.counts() if labels.audit else None
    type2, low, high = 0.5, 0.0, 1.0  # for an audit that met no item of the other class
    if summary.n1:
        risk = 0.025
        weight = find_rule(settings.rule).summary_noise(noise.m0, noise.m1, audit).type2_weight(risk)
        type2, low, high = map(
            float, type2_error(summary, *summary.counts_at(choice.threshold), weight, risk)
        )
    return Calibration(
        threshold=-choice.threshold if labels.coding.mirrored else choice.threshold,
        rule=settings.rule,
        alpha=settings.alpha,
        delta=settings.delta,
        m0=noise.m0,
        m1=noise.m1,
        epsilon=settings.epsilon,
        seed=settings.seed,
        n0=labels.n0,
        n1=labels.n1,
        n_threshold=choice.n_threshold,
        type2=type2,
        type2_interval=(low, high),
        coding=labels.coding,
        summary=summary,
        warnings=choice.warnings,
        audit=audit,
        audit_delta=noise.audit_delta,
    )
