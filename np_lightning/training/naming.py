"""What tells a calibration from the others of its run or checkpoint."""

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
    """With heads, `rule` and `alpha` may have a value for each."""
    kind = f"{MULTILABEL}_{_shown(rule)}" if has_heads else rule
    return name or f"{kind}_alpha{_shown(alpha)}_delta{delta:g}"


def state_details(settings: ResolvedSettings) -> tuple[Any, ...]:
    """Return the rest of the callback's `state_key`, under which checkpoints hold its state.

    So its form never changes. Nor may what an audit's plan lends change it, when a run is resumed with one.
    """
    typed = resolve({TYPED: {**settings.offers[TYPED], "audit": None}})
    if settings["task"]:
        return typed["m0"], typed["m1"], typed["epsilon"], EACH_HEAD, typed["seed"]
    levels = read_noise_claim(typed["m0"], typed["m1"], subgroups=None).arguments()
    m0, m1 = _with_plain_keys(levels["m0"]), _with_plain_keys(levels["m1"])
    return m0, m1, float(typed["epsilon"]), protected_labels(typed["protected"]), int(typed["seed"])


def _with_plain_keys(level: Any) -> Any:
    if not isinstance(level, dict):
        return level
    return {subgroup.strip().casefold(): value for subgroup, value in level.items()}


def request_of(calibration: AnyCalibration) -> Request:
    """Return what a calibration was asked for. Every one that a checkpoint or a callback holds knows that."""
    assert calibration.request is not None
    return calibration.request


def _shown(setting: Any) -> str:
    by_head = dict(setting if isinstance(setting, Mapping) else enumerate(np.ravel(setting).tolist()))
    texts = {head: value if isinstance(value, str) else f"{value:g}" for head, value in by_head.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return "-".join(sorted(f"{head}_{text}" for head, text in texts.items()))


def label_of(calibration: AnyCalibration) -> str:
    asked = request_of(calibration).settings
    return label_for(calibration.name, "task" in asked, asked["rule"], asked["alpha"], calibration.delta)


def is_made_by(calibration: AnyCalibration, arguments: Mapping[str, Any]) -> bool:
    """Whether it has their name, or else their rule, alpha and delta."""
    if arguments.get("name") or calibration.name:
        return arguments.get("name") == calibration.name
    names, heads = zip(*calibration.by_head().items(), strict=True)
    given, left_out = {**DEFAULTS, **arguments}, {at for at, head in enumerate(heads) if head is None}
    try:
        wanted = {key: per_head(given.get(key), key, names, left_out) for key in ("rule", "alpha")}
    except CalibrationError:  # they are for other heads
        return False
    return calibration.delta == given.get("delta") and all(
        head is None or getattr(head, key) == values[at]
        for key, values in wanted.items()
        for at, head in enumerate(heads)
    )


def displaced(kept: Sequence[AnyCalibration], new: AnyCalibration) -> Iterator[Diagnostic]:
    """For one that was to be kept, and is about something else than the `new` one with its label."""
    for old in kept:
        if new.name or label_of(old) != label_of(new):
            continue
        heads, protected = list(records_of(old)), list(old.coding.protected)
        score, new_score = (
            own.scoring.path.score if own.scoring and own.scoring.path else None for own in (old, new)
        )
        if heads != list(records_of(new)):
            yield diagnose("calibration-replaced", subject=f"had the heads {heads}")
        elif protected and (old.coding.protected != new.coding.protected or score not in (None, new_score)):
            yield diagnose("calibration-replaced", subject=f"protected {protected} by {score or 'its score'}")


def dropped(stored: Sequence[AnyCalibration], written: Sequence[AnyCalibration]) -> Iterator[Diagnostic]:
    """A lone calibration is replaced as a matter of course. One of several was added on purpose."""
    labels = [label for label in map(label_of, stored) if label not in map(label_of, written)]
    if labels and len(stored) > 1:
        yield diagnose("calibrations-dropped", labels=labels)
