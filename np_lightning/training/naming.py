"""Tell a calibration from the others of its run or checkpoint, and warn when one takes another's place.

A calibration's *label* is its name, if the user gave one, or else its rule, alpha and delta, as in
"umbrella_alpha0.1_delta0.05". A run or a checkpoint has at most one calibration with each label.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.stats.inputs.data_settings import read_noise_claim
from np_lightning.stats.inputs.labels import protected_labels
from np_lightning.stats.inputs.per_head import per_head
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import EACH_HEAD
from np_lightning.stats.records.record import Request
from np_lightning.stats.resolving.resolve import TYPED, ResolvedSettings, resolve
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.settings import DEFAULTS, MULTILABEL


def label_for(name: str | None, has_heads: bool, rule: Any, alpha: Any, delta: float) -> str:
    """Make the label for these settings. With heads, `rule` and `alpha` may have a value for each."""
    kind = f"{MULTILABEL}_{_as_label_part(rule)}" if has_heads else rule
    if name:
        return name
    return f"{kind}_alpha{_as_label_part(alpha)}_delta{delta:g}"


def _as_label_part(setting: Any) -> str:
    """Spell a setting: once if all heads have the same value, and else as in "cat_0.1-dog_0.2"."""
    if isinstance(setting, Mapping):
        value_by_head = dict(setting)
    else:
        value_by_head = dict(enumerate(np.ravel(setting).tolist()))
    text_by_head = {}
    for head, value in value_by_head.items():
        text_by_head[head] = value if isinstance(value, str) else f"{value:g}"
    distinct_texts = set(text_by_head.values())
    if len(distinct_texts) == 1:
        return distinct_texts.pop()
    return "-".join(sorted(f"{head}_{text}" for head, text in text_by_head.items()))


def label_of(calibration: AnyCalibration) -> str:
    """Return the label of a calibration that a checkpoint or a callback holds."""
    settings = request_of(calibration).settings
    has_heads = "task" in settings
    return label_for(calibration.name, has_heads, settings["rule"], settings["alpha"], calibration.delta)


def request_of(calibration: AnyCalibration) -> Request:
    """Return what a calibration was asked for. Every one that a checkpoint or a callback holds knows that."""
    assert calibration.request is not None
    return calibration.request


def state_details(settings: ResolvedSettings) -> tuple[Any, ...]:
    """Return what follows the label in the callback's `state_key`, under which checkpoints hold its state.

    So its form never changes. Nor may what an audit's plan lends change it, when a run is resumed with one.
    """
    typed = resolve({TYPED: {**settings.offers[TYPED], "audit": None}})
    if settings["task"]:
        return typed["m0"], typed["m1"], typed["epsilon"], EACH_HEAD, typed["seed"]
    levels = read_noise_claim(typed["m0"], typed["m1"], subgroups=None).arguments()
    m0 = _with_plain_keys(levels["m0"])
    m1 = _with_plain_keys(levels["m1"])
    return m0, m1, float(typed["epsilon"]), protected_labels(typed["protected"]), int(typed["seed"])


def _with_plain_keys(level: Any) -> Any:
    """Drop the case and the outer spaces of the subgroups' names, if a noise level is given by subgroup."""
    if not isinstance(level, dict):
        return level
    return {subgroup.strip().casefold(): value for subgroup, value in level.items()}


def is_made_by(calibration: AnyCalibration, arguments: Mapping[str, Any]) -> bool:
    """Tell whether a calibration has the name in `arguments`; if unnamed, their rule, alpha and delta."""
    if arguments.get("name") or calibration.name:
        return arguments.get("name") == calibration.name

    settings = {**DEFAULTS, **arguments}
    head_names = tuple(calibration.by_head())
    heads = tuple(calibration.by_head().values())
    left_out = {position for position, head in enumerate(heads) if head is None}
    try:
        rules = per_head(settings.get("rule"), "rule", head_names, left_out)
        alphas = per_head(settings.get("alpha"), "alpha", head_names, left_out)
    except CalibrationError:  # they are for other heads
        return False
    if calibration.delta != settings.get("delta"):
        return False
    return all(
        head.rule == rules[position] and head.alpha == alphas[position]
        for position, head in enumerate(heads)
        if head is not None
    )


def displaced(kept: Sequence[AnyCalibration], new: AnyCalibration) -> Iterator[Diagnostic]:
    """Warn of each calibration that was to be kept, but has the label of a `new` one about something else."""
    if new.name:  # giving the same name replaces on purpose
        return
    for old in kept:
        if label_of(old) != label_of(new):
            continue
        subject = _subject_if_other(old, new)
        if subject is not None:
            yield diagnose("calibration-replaced", subject=subject)


def _subject_if_other(old: AnyCalibration, new: AnyCalibration) -> str | None:
    """Say what `old` was about, if `new` has other heads, protects another class or takes another score."""
    old_heads = list(records_of(old))
    if old_heads != list(records_of(new)):
        return f"had the heads {old_heads}"
    if not old.coding.protected:  # with heads, no class is set against the others
        return None
    old_score = _score_in_words(old)
    has_other_score = old_score is not None and old_score != _score_in_words(new)
    if has_other_score or old.coding.protected != new.coding.protected:
        return f"protected {list(old.coding.protected)} by {old_score or 'its score'}"
    return None


def _score_in_words(calibration: AnyCalibration) -> str | None:
    """Return what a calibration recorded that its score is, if it did."""
    if calibration.scoring is None or calibration.scoring.path is None:
        return None
    return calibration.scoring.path.score


def dropped(stored: Sequence[AnyCalibration], written: Sequence[AnyCalibration]) -> Iterator[Diagnostic]:
    """Warn of the `stored` calibrations whose labels a rewritten checkpoint no longer has.

    A lone calibration is replaced as a matter of course. One of several was added on purpose.
    """
    if len(stored) <= 1:
        return
    written_labels = {label_of(calibration) for calibration in written}
    lost_labels = [label for label in map(label_of, stored) if label not in written_labels]
    if lost_labels:
        yield diagnose("calibrations-dropped", labels=lost_labels)
