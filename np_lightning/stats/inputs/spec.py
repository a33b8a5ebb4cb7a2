"""Where a setting is checked: from the user's `Settings` to a `Spec`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from np_lightning.stats.inputs.arrays import key_text, label_set
from np_lightning.stats.inputs.labels import ignored_labels, protected_labels
from np_lightning.stats.inputs.per_head import SINGLE, head_position, levels_per_head, per_head
from np_lightning.stats.inputs.rates import check_rates
from np_lightning.stats.maths.noise import check_claimed_levels, check_share
from np_lightning.stats.maths.seeds import check_seed
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError, errors_about
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.problem.spec import CLEAN, HeadName, Spec, Target
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.coding import Label
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, MULTILABEL, Settings, Unstated


def check_settings(settings: Settings) -> None:
    """Refuse what is wrong whatever the items, before any time is spent on reading them."""
    check_values(settings)
    if settings.task is None:
        require_audit_for(settings.rule, settings.audit)


def check_values(settings: Settings) -> None:
    """Each value, but not yet whether the rule has the audit that it needs."""
    if settings.task is None:
        read_spec(settings, SINGLE, None)
        return
    _read_shared(settings)
    alphas = settings.alpha  # the rest waits for the number of heads
    for alpha in np.ravel(list(alphas.values()) if isinstance(alphas, Mapping) else alphas).tolist():
        check_share("alpha", alpha, ends_allowed=False)


def require_use_for_audit(rule: str) -> None:
    if not find_rule(rule).takes_audit:
        raise CalibrationError(
            f"{arg('rule', rule)} has no use for an audit. Use {arg('rule', 'exact')} or "
            f"{arg('rule', 'audited')}."
        )


def require_audit_for(rule: str, audit: Any) -> None:
    """Refuse an audit that the rule cannot use, or the lack of one that it needs."""
    if audit is None and find_rule(rule).needs_audit:
        raise CalibrationError(
            f"{arg('rule', rule)} needs re-checked labels. Pick items with {function('choose_audit')}, and "
            f"pass their true labels as {arg('audit')}."
        )
    if audit is not None:
        require_use_for_audit(rule)
        if not hasattr(audit, "items") or len(audit) == 0:
            raise CalibrationError("audit must be a non-empty mapping: {position: true label}.")


def read_spec(
    settings: Settings, names: Sequence[HeadName], subgroups: Sequence[str] | None
) -> tuple[Spec, list[Diagnostic]]:
    """`names` are those of the heads, and `subgroups` those of the subgroups, if they are known yet."""
    spec = _read_shared(settings)
    if len(set(names)) != len(names):
        raise CalibrationError(f"head_names must name each head once, not be {list(names)}.")
    listed = [settings.leave_out] if isinstance(settings.leave_out, str | Integral) else settings.leave_out
    left_out = {head_position(head, names, "leave_out") for head in (() if listed is None else listed)}
    if len(left_out) == len(names):
        raise CalibrationError("leave_out names every head, so there is nothing to calibrate.")
    delta = spec.delta / (len(names) - len(left_out) if spec.joint else 1)
    by_head = {
        key: per_head(getattr(settings, key), key, names, left_out) for key in ("alpha", "epsilon", "rule")
    }
    guesses: list[Diagnostic] = []
    for level in ("m0", "m1"):
        by_head[level], guessed = levels_per_head(getattr(settings, level), level, names, subgroups)
        guesses += guessed
    targets: dict[HeadName, Target | None] = dict.fromkeys(names)
    for at, name in enumerate(names):
        if at not in left_out:
            own = settings._replace(**{key: values[at] for key, values in by_head.items()})
            with errors_about(None if name is None else f"Head {name!r}"):
                targets[name] = _read_target(own, delta, spec.seed, subgroups)
    return replace(spec, targets=targets), guesses


def _read_shared(settings: Settings) -> Spec:
    """What does not differ by head."""
    is_unstated = isinstance(settings.protected, Unstated)
    protected, ignore = protected_labels(settings.protected), ignored_labels(settings.ignore)
    if settings.joint not in (True, False):
        raise CalibrationError(f"joint must be True or False, not {settings.joint!r}.")
    if settings.task == MULTILABEL:
        _require_fit_for_heads(settings, is_unstated or protected == (1,))
        protected = (1,)
    elif settings.task is not None:
        raise CalibrationError(
            f'task must be "multilabel", or None for one class per item; not {settings.task!r}.'
        )
    elif settings.head_names is not None or settings.leave_out or not settings.joint:
        raise CalibrationError('head_names, leave_out and joint are for task="multilabel".')
    if any(matching(label, protected) for label in ignore):
        raise CalibrationError(
            f"A protected label cannot be ignored, but {named('ignore')} is {list(ignore)}."
        )
    check_rates(settings.sampling_rates)
    given = {name for name, value in settings._asdict().items() if not _is_default(name, value)}
    return Spec(
        targets={},
        delta=check_share("delta", settings.delta, ends_allowed=False),
        joint=bool(settings.joint),
        seed=check_seed(settings.seed),
        protected=protected,
        higher=None if settings.higher is None else _one_label(settings.higher, "higher"),
        ignore=ignore,
        given=frozenset(given - {"protected"} if is_unstated else given | {"protected"}),
    )


def _is_default(name: str, value: Any) -> bool:
    return name in DEFAULTS and isinstance(value, Real | str | None) and value == DEFAULTS[name]


def _one_label(given: Any, name: str) -> Label:
    first, *others = label_set(given, name)
    if others:
        raise CalibrationError(f"{named(name)} must be one label, not {given!r}.")
    return first


def _require_fit_for_heads(settings: Settings, protects_ones: bool) -> None:
    if not protects_ones or settings.higher not in (None, 1):
        raise CalibrationError(
            f"With several heads, label 1 is protected and higher scores point to it, so pass "
            f"{arg('protected', 1)} or nothing. To protect a head's zeros, turn its labels and scores round."
        )
    rates = settings.sampling_rates
    if hasattr(rates, "items") and (
        isinstance(rates, Mapping) or len(rates) <= 2
    ):  # a longer Series is by item
        raise CalibrationError(
            f"{named('sampling_rates')} go by one label, so they cannot serve several heads. Calibrate that "
            "head alone, or give one rate per item."
        )


def _read_target(own: Settings, delta: float, seed: int, subgroups: Sequence[str] | None) -> Target:
    alpha = check_share("alpha", own.alpha, ends_allowed=False)
    epsilon = check_share("epsilon", own.epsilon, ends_allowed=True)
    find_rule(own.rule)
    if epsilon >= alpha:
        raise CalibrationError(
            f"{arg('epsilon', epsilon)} leaves nothing of {arg('alpha', alpha)}. Use a far smaller epsilon; "
            "0 is the usual choice."
        )
    if not any(hasattr(level, "items") for level in (own.m0, own.m1)):
        return Target(alpha, delta, *check_claimed_levels(own.m0, own.m1), epsilon, own.rule, seed)
    return Target(alpha, delta, *CLEAN, epsilon, own.rule, seed, _levels_by_subgroup(own, subgroups))


def _levels_by_subgroup(own: Settings, subgroups: Sequence[str] | None) -> dict[str, tuple[float, float]]:
    if not all(hasattr(level, "items") or level == clean for level, clean in ((own.m0, 1), (own.m1, 0))):
        raise CalibrationError("m0 and m1 both move with a subgroup's prevalence, so give both by subgroup.")
    if subgroups is not None and not subgroups:
        raise CalibrationError(f"Noise levels by subgroup need {arg('subgroups')}, with a key per item.")

    def by_name(level: Any) -> dict[str, Any]:
        given = {key_text(key): value for key, value in level.items()} if hasattr(level, "items") else {}
        unknown = sorted(key for key in given if subgroups and not matching(key, subgroups))
        if unknown:
            raise CalibrationError(
                f"There are noise levels for {unknown}, but the subgroups are {list(subgroups or ())[:20]}."
            )
        return {name: value for key, value in given.items() for name in matching(key, subgroups or given)}

    m0, m1 = by_name(own.m0), by_name(own.m1)
    return {name: check_claimed_levels(m0.get(name, 1.0), m1.get(name, 0.0)) for name in m0 | m1}
