"""What tells a calibration from the others of its run or checkpoint."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from np_lightning.stats.inputs.per_head import SINGLE, per_head
from np_lightning.stats.inputs.spec import read_spec
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import EACH_HEAD
from np_lightning.stats.results.multilabel import AnyCalibration, records_of
from np_lightning.stats.results.request import request_of
from np_lightning.stats.settings import DEFAULTS, MULTILABEL, Settings


def label_for(name: str | None, has_heads: bool, rule: Any, alpha: Any, delta: float) -> str:
    """With heads, `rule` and `alpha` may have a value for each."""
    kind = f"{MULTILABEL}_{_shown(rule)}" if has_heads else rule
    return name or f"{kind}_alpha{_shown(alpha)}_delta{delta:g}"


def state_details(settings: Settings) -> tuple[Any, ...]:
    """For the callback's `state_key`, under which checkpoints hold its state. So its form never changes."""
    if settings.task:
        return settings.m0, settings.m1, settings.epsilon, EACH_HEAD, settings.seed
    spec = read_spec(settings, SINGLE, None)[0]
    asked = spec.arguments()
    m0, m1 = (
        {name.strip().casefold(): value for name, value in own.items()} if isinstance(own, dict) else own
        for own in (asked["m0"], asked["m1"])
    )
    return m0, m1, asked["epsilon"], spec.protected, spec.seed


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
