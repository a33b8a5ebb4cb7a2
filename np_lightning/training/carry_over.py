"""Let a checkpoint's earlier calibrations offer settings to its next one.

They offer only what is calibrated, such as the protected class and where the scores come from, and never the
goal. `PRECEDENCE` lists those settings, and says that whatever the user states wins.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.resolving.resolve import CHECKPOINT, DEFAULT, PRECEDENCE, ResolvedSettings
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.training.naming import is_made_by, request_of


def predecessors(earlier: Sequence[AnyCalibration], stated: Mapping[str, Any]) -> list[AnyCalibration]:
    """Find the calibration that the `stated` settings replace; or else all those of their kind."""
    same_kind = _of_the_stated_kind(earlier, stated)
    candidates = earlier if stated.get("name") else same_kind
    replaced = [calibration for calibration in candidates if is_made_by(calibration, stated)]
    return replaced or same_kind


def _of_the_stated_kind(earlier: Sequence[AnyCalibration], stated: Mapping[str, Any]) -> list[AnyCalibration]:
    """Pick the calibrations with heads, or those of a single label, whichever the settings are for."""
    with_heads: list[AnyCalibration] = []
    single: list[AnyCalibration] = []
    for calibration in earlier:
        if isinstance(calibration, MultilabelCalibration):
            with_heads.append(calibration)
        else:
            single.append(calibration)
    if stated.get("task"):
        return with_heads
    may_be_for_one_head = bool(stated.get("name")) or "protected" in stated
    if single or may_be_for_one_head:
        return single
    return with_heads  # so the task carries over too


def carry_over(
    settings: ResolvedSettings, before: Sequence[AnyCalibration]
) -> tuple[ResolvedSettings, list[Diagnostic]]:
    """Let the first predecessor in `before` offer its settings. Warn where the others differ from it."""
    if not before:
        return settings, []
    names = _names_that_carry_over(settings)
    first, *others = [request_of(calibration).settings for calibration in before]
    settings = settings.with_offer(CHECKPOINT, {name: first.get(name) for name in names})

    guesses = []
    for name in names:
        is_taken_over = settings.sources[name] in (CHECKPOINT, DEFAULT)
        others_differ = any(other.get(name) != first.get(name) for other in others)
        if is_taken_over and others_differ:
            guesses.append(diagnose("guessed-from-first-calibration", setting=name, value=first.get(name)))
    return settings, guesses


def _names_that_carry_over(settings: ResolvedSettings) -> list[str]:
    """Name the settings that a checkpoint may offer, but for those that would conflict with the stated."""
    names = [name for name, sources in PRECEDENCE.items() if CHECKPOINT in sources]
    if settings["task"]:  # every head protects its ones
        names.remove("protected")
    if settings["score_fn"] is not None:  # it gives both the scores and the labels
        names.remove("scores_from")
        names.remove("labels_from")
    return names


def protected_in(entry: Any) -> dict[str, Any]:
    """Offer the protected class of a stored calibration that cannot be read, such as one of a newer format.

    The offer is empty if even that cannot be found in the checkpoint's `entry`.
    """
    try:
        return {"protected": entry["coding"]["protected"]}
    except (KeyError, TypeError):
        return {}
