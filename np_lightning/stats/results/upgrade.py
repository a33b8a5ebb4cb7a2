"""Bring what earlier releases stored in another form up to date. This runs once, on loading."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from np_lightning.stats.problem.spelling import label_key
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.record import FIXED_COUNTS, Record, Request, SampleDesign, Upgrade
from np_lightning.stats.records.scoring import LABELS_BY_FUNCTION, Scoring
from np_lightning.stats.settings import MULTILABEL

if TYPE_CHECKING:
    from np_lightning.stats.results.calibration import Calibration
    from np_lightning.stats.results.multilabel import AnyCalibration


def upgrade_of(record: Record) -> Upgrade:
    """Work out what the record holds in an older form. For one of this release, that is nothing."""
    return Upgrade(_design(record), _decisions(record), _merged_classes(record))


def _design(record: Record) -> SampleDesign | None:
    """Before there was a `sample_design`, only the weighted rule kept how the items were drawn."""
    weighting = record.weighting
    if record.sample_design is not None or weighting is None:
        return None
    has_users_rates = bool(weighting.sampling_rates) and weighting.approximate != FIXED_COUNTS
    return SampleDesign(rates_by="label" if has_users_rates else "", unproved=weighting.approximate)


def _decisions(record: Record) -> tuple[Label, Label] | None:
    """The commands of version 0.1.0 stored named decisions in lower case, beside their spelling."""
    stored, names = record.coding.decisions, record.class_names
    if names and isinstance(stored[0], str) and tuple(map(label_key, names)) == stored:
        return names
    return None


def _merged_classes(record: Record) -> tuple[Label, ...]:
    """Format 1, which has no scoring path, joined the names of the protected classes into one."""
    if record.class_names and record.scoring and not record.scoring.path:
        return tuple(map(label_key, record.class_names[0].split(" or ")))
    return ()


def with_request(calibration: "AnyCalibration") -> "AnyCalibration":
    """Give a checkpoint's calibration from version 0.1.0 as much of a request as its result shows."""
    if calibration.request is not None:
        return calibration
    heads = {name: head for name, head in calibration.by_head().items() if head is not None}
    first = next(iter(heads.values()))
    scoring = calibration.scoring or Scoring()
    path = scoring.path

    settings = _settings_of_promise(calibration, heads)
    if any(head.audit for head in heads.values()):  # its bounds were no claim of the user's
        del settings["m0"], settings["m1"]
    about_model = {
        "name": calibration.name,
        "precision": scoring.precision if "16" in scoring.precision else None,
        "scores_from": path.scores_from if path else None,
        "labels_from": path.labels_from if path else None,
    }
    settings |= {name: value for name, value in about_model.items() if value is not None}

    was_supplied = {
        "groups": first.n_groups > 0,
        "subgroups": bool(first.subgroups),
        "audit": any(head.guarantee.holds_for_any_noise for head in heads.values()),
        "score_fn": scoring.custom,
        "labels_from": path is not None and path.labels == LABELS_BY_FUNCTION,
    }
    supplied = tuple(name for name in was_supplied if was_supplied[name])
    return replace(calibration, request=Request(settings, given=(), supplied=supplied))


def _settings_of_promise(calibration: Any, heads: dict[Any, "Calibration"]) -> dict[str, Any]:
    first = next(iter(heads.values()))
    settings = {"delta": calibration.delta, "seed": first.seed or 0, "ignore": list(first.ignore)}
    by_head = {name: _settings_of_head(head) for name, head in heads.items()}
    if None in heads:
        return settings | by_head[None] | {"protected": list(first.coding.protected)}
    for setting in _settings_of_head(first):
        settings[setting] = {name: of_head[setting] for name, of_head in by_head.items()}
    return settings | {
        "head_names": list(calibration.head_names),
        "leave_out": [name for name in calibration.head_names if name not in heads],
        "joint": calibration.joint,
        "task": MULTILABEL,
    }


def _settings_of_head(head: "Calibration") -> dict[str, Any]:
    settings: dict[str, Any] = {"alpha": head.alpha, "epsilon": head.epsilon, "rule": head.rule}
    if head.subgroups and head.m0 < 1:
        settings["m0"] = {subgroup.name: subgroup.m0 for subgroup in head.subgroups}
        settings["m1"] = {subgroup.name: subgroup.m1 for subgroup in head.subgroups}
        return settings
    return settings | {"m0": head.m0, "m1": head.m1}
