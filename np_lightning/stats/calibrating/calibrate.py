"""`calibrate`, `calibrate_multilabel` and `umbrella`: the ways in for arrays of scores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from np_lightning.stats.calibrating.pipeline import calibrate_problem
from np_lightning.stats.calibrating.problem import pose
from np_lightning.stats.calibrating.recording import record_of
from np_lightning.stats.diagnostics.threshold import check_choice
from np_lightning.stats.inputs.arrays import as_scores, require_given
from np_lightning.stats.inputs.data_settings import read_noise_claim
from np_lightning.stats.inputs.types import (
    Answers,
    HeadKeys,
    IgnoredLabels,
    Keys,
    LabelLike,
    LabelsLike,
    NoiseLevel,
    OneOrMoreLabels,
    PerHead,
    SamplingRates,
)
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.label_map import LabelMap
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.promise.choice import NoiseLevels
from np_lightning.stats.records.audit_design import is_of_a_pool
from np_lightning.stats.records.coding import Coding
from np_lightning.stats.records.provenance import Provenance
from np_lightning.stats.resolving.goals import check_settings, read_goals
from np_lightning.stats.resolving.resolve import ResolvedSettings, resolve_typed
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.rules import original
from np_lightning.stats.rules.counting import require_items
from np_lightning.stats.rules.umbrella import choose_on_splits
from np_lightning.stats.settings import DEFAULT_PROTECTED, DEFAULT_RULE, MULTILABEL, GoalSettings, RuleName


def calibrate(
    scores: ArrayLike,
    labels: LabelsLike | None,
    *,
    alpha: float | None = None,
    delta: float | None = None,
    m0: NoiseLevel = 1.0,
    m1: NoiseLevel = 0.0,
    epsilon: float = 0.0,
    rule: RuleName = DEFAULT_RULE,
    protected: OneOrMoreLabels = DEFAULT_PROTECTED,
    seed: int = 0,
    audit: Answers | None = None,
    higher: LabelLike | None = None,
    ignore: IgnoredLabels | None = None,
    groups: Keys | None = None,
    subgroups: Keys | None = None,
    sampling_rates: SamplingRates | None = None,
) -> Calibration:
    """Find a threshold whose true type I error exceeds `alpha` with probability at most `delta`.

    Args:
        scores: One per held-out item, higher for label 1; or logits with a column per class.
        labels: The items' labels, some of which may be wrong. None if all are protected, or if the
            audit was planned without any.
        alpha: The bound on the share of truly protected items that are missed.
        delta: The accepted chance, over the draw of the held-out data, that the bound fails.
        m0: The share of truly protected items among those labelled protected, or an upper bound.
        m1: Their share among the other items, or a lower bound.
        epsilon: Slack taken off alpha.
        rule: `"umbrella"` (the default), `"original"`, `"exact"`, `"audited"` or `"weighted"`.
        protected: The label, or labels, whose misses are bounded. By default 0.
        seed: Drives the umbrella rule's split of the protected items.
        audit: Re-checked labels by position; see `plan_audit` and `choose_audit`. They take the place of
            `m0` and `m1`. Leave out `alpha` and `delta`, and a plan's answers bring all its settings.
        higher: The label that higher scores point to, if that is not the larger of two labels.
        ignore: Labels that mean "unknown", such as -1. Those items are left out, and counted.
        groups: One key per item, such as its patient, where items are not independent. For `"weighted"`.
        subgroups: One key per item, such as its site. One threshold then keeps the promise in each. Noise
            levels differ between them, so give `m0` and `m1` as mappings by key.
        sampling_rates: The chance that an item became a held-out one, up to a common factor: a mapping by
            label, or one per item. With `groups`, that its whole group did. For `"weighted"`.

    Returns:
        The threshold, with what it promises and costs. Its `diagnostics` are raised as warnings too.

    Raises:
        CalibrationError: If the input is bad, or too small for the promise.

    Examples:
        >>> from np_lightning import corrupt_labels
        >>> true = np.repeat([0, 1], 2000)
        >>> scores = np.random.default_rng(1).normal(loc=2 * true)
        >>> noisy = corrupt_labels(true, m0=0.9, m1=0.1)
        >>> calibration = calibrate(scores, noisy, alpha=0.1, delta=0.1, m0=0.9, m1=0.1)
        >>> bool(calibration.predict(scores[true == 0]).mean() < 0.1)
        True
    """
    settings = resolve_typed(
        alpha=alpha,
        delta=delta,
        m0=m0,
        m1=m1,
        epsilon=epsilon,
        rule=rule,
        seed=seed,
        protected=protected,
        audit=audit,
        higher=higher,
        ignore=ignore,
        groups=groups,
        subgroups=subgroups,
        sampling_rates=sampling_rates,
    )
    return cast(Calibration, _calibrate_arrays(scores, labels, settings))


def calibrate_multilabel(
    scores: ArrayLike,
    labels: LabelsLike | None,
    *,
    alpha: PerHead[float] | None = None,
    delta: float | None = None,
    m0: PerHead[NoiseLevel] = 1.0,
    m1: PerHead[NoiseLevel] = 0.0,
    epsilon: PerHead[float] = 0.0,
    rule: PerHead[RuleName] = DEFAULT_RULE,
    seed: int = 0,
    audit: Answers | Sequence[Answers | None] | None = None,
    ignore: IgnoredLabels | None = None,
    groups: Keys | None = None,
    subgroups: Keys | None = None,
    head_names: Sequence[str] | None = None,
    leave_out: HeadKeys = (),
    joint: bool = True,
    sampling_rates: ArrayLike | None = None,
) -> MultilabelCalibration:
    """Find a threshold for each head, so that at most `alpha` of its true ones are missed.

    Args:
        scores, labels: [items, heads]. Labels are 0 or 1, and higher scores point to 1.
        alpha, m0, m1, epsilon, rule: One for all heads, a list, or a mapping by name or position.
        audit: An audit per head, in a list or mapping; or one that maps positions to rows of true labels.
        ignore: Labels that mean "uncertain". Such an item is left out for that head alone.
        head_names: By default a data frame's columns, less a prefix label_ or score_; or the positions.
        leave_out: Heads that get no threshold, such as those with too few items.
        joint: Whether all the promises hold together at `delta`, rather than each on its own.

    The other arguments are those of `calibrate`.

    Returns:
        A `Calibration` for each head, with their joint promise.

    Raises:
        CalibrationError: If the input is bad, or a head has too few items. It names the heads.

    Examples:
        >>> labels = np.random.default_rng(0).random((4000, 3)) < 0.2
        >>> scores = np.random.default_rng(1).normal(3 * labels)
        >>> heads = calibrate_multilabel(scores, labels, alpha=[0.1, 0.1, 0.02], delta=0.06, rule="exact")
        >>> heads[2].delta, heads.predict(scores).shape
        (0.02, (4000, 3))
    """
    settings = resolve_typed(
        alpha=alpha,
        delta=delta,
        m0=m0,
        m1=m1,
        epsilon=epsilon,
        rule=rule,
        seed=seed,
        audit=audit,
        ignore=ignore,
        groups=groups,
        subgroups=subgroups,
        sampling_rates=sampling_rates,
        head_names=head_names,
        leave_out=leave_out,
        joint=joint,
        task=MULTILABEL,
    )
    if labels is None and not is_of_a_pool(audit):
        raise CalibrationError(
            "labels must have a row per item and a column per head, not be None.", code="bad-labels"
        )
    return cast(MultilabelCalibration, _calibrate_arrays(scores, labels, settings))


def _calibrate_arrays(scores: Any, labels: Any, settings: ResolvedSettings) -> AnyCalibration:
    require_given(scores)
    check_settings(settings)
    problem = pose(scores, labels, settings)
    calibration = calibrate_problem(problem)
    calibration = replace(calibration, provenance=Provenance.of_array(problem.given.all_scores()))
    warn(calibration.diagnostics, stacklevel=3)
    return calibration


def umbrella(
    t: ArrayLike,
    e0: ArrayLike,
    e1: ArrayLike,
    *,
    alpha: float,
    delta: float,
    m0: float = 1.0,
    m1: float = 0.0,
    epsilon: float = 0.0,
) -> Calibration:
    """Apply the paper's Algorithm 1 to given splits: scores `t` and `e0` labelled 0, and `e1` labelled 1.

    With clean labels (`m0=1`) this is the original umbrella rule on `t`. Since it is the literal algorithm,
    scores that point the wrong way get a warning here, where `calibrate` refuses them.

    Returns:
        The threshold, with what it promises and costs.

    Raises:
        CalibrationError: If `t` is too small for the promise, or a score is not finite.

    Examples:
        >>> zeros, ones = [*range(90), *range(100, 200, 10)], [*range(0, 100, 10), *range(100, 190)]
        >>> umbrella(zeros, zeros, ones, alpha=0.1, delta=0.1, m0=0.9, m1=0.1).threshold
        85.0
    """
    target = read_goals(GoalSettings(alpha, delta, epsilon)).targets[None]
    claim = read_noise_claim(m0, m1, subgroups=())
    noise = NoiseLevels(claim.m0, claim.m1)
    t = _sorted_split(t, "t")
    e0 = _sorted_split(e0, "e0")
    e1 = _sorted_split(e1, "e1")
    # The threshold comes from all of t, so it needs as many items as the original rule does.
    require_items(original.RULE, len(t), "scores in t", target, noise, less_epsilon=False)
    choice = choose_on_splits(t, e0, e1, noise, target)

    labels = np.repeat([0, 1], [len(t) + len(e0), len(e1)])
    label_map = LabelMap(Coding(protected=(0,), decisions=(0, 1)), sides={0: True, 1: False})
    calibration = record_of(choice, Sample(label_map, labels, labels == 0), noise, target)
    diagnostics = check_choice(choice, noise, calibration.guarantee)
    calibration = replace(calibration, seed=None).with_diagnostics(diagnostics)
    calibration.raise_warnings()
    return calibration


def _sorted_split(values: ArrayLike, name: str) -> Floats:
    scores = as_scores(values, f"The scores of {name}")
    if scores.ndim != 1 or not len(scores):
        raise CalibrationError(
            f"{name} must be a flat, non-empty list of scores, but has shape {scores.shape}.",
            code="bad-scores",
        )
    return np.sort(scores)
