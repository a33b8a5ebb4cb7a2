"""Where the settings about the data are checked: the labels that they name, and the noise that they claim."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from np_lightning.stats.inputs.arrays import key_text, label_set
from np_lightning.stats.inputs.labels import LabelSettings, ignored_labels, protected_labels
from np_lightning.stats.inputs.per_head import about_head, levels_per_head
from np_lightning.stats.inputs.rates import check_rates
from np_lightning.stats.maths.noise import CLEAN, check_claimed_levels
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.sample import NoiseClaim
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.coding import Label
from np_lightning.stats.settings import MULTILABEL, DataSettings, HeadName, is_unstated

_HEAD_PROTECTS = (1,)


def read_label_settings(settings: DataSettings) -> LabelSettings:
    """Check the settings that do not differ by head, and return those that name labels."""
    protected = protected_labels(settings.protected)
    is_stated = not is_unstated(settings.protected)
    ignore = ignored_labels(settings.ignore)
    has_heads = _has_heads(settings)
    if has_heads:
        _require_fit_for_heads(settings, protects_ones=not is_stated or protected == _HEAD_PROTECTS)
        protected = _HEAD_PROTECTS
    if any(matching(label, protected) for label in ignore):
        raise CalibrationError(
            f"A protected label cannot be ignored, but {named('ignore')} is {list(ignore)}.",
            code="conflicting-settings",
        )
    check_rates(settings.sampling_rates)
    higher = None if settings.higher is None else _one_label(settings.higher, "higher")
    return LabelSettings(protected, higher, ignore, is_stated, has_heads)


def _has_heads(settings: DataSettings) -> bool:
    if settings.task == MULTILABEL:
        return True
    if settings.task is not None:
        raise CalibrationError(
            f'task must be "multilabel", or None for one class per item; not {settings.task!r}.',
            code="bad-setting",
        )
    if settings.head_names is not None or settings.leave_out:
        raise CalibrationError(
            'head_names and leave_out are for task="multilabel".', code="conflicting-settings"
        )
    return False


def _require_fit_for_heads(settings: DataSettings, protects_ones: bool) -> None:
    if not protects_ones or settings.higher not in (None, 1):
        raise CalibrationError(
            f"With several heads, label 1 is protected and higher scores point to it, so pass "
            f"{arg('protected', 1)} or nothing. To protect a head's zeros, turn its labels and scores round.",
            code="conflicting-settings",
        )
    rates = settings.sampling_rates
    is_series_by_label = hasattr(rates, "items") and len(rates) <= 2  # a longer one is by item
    if isinstance(rates, Mapping) or is_series_by_label:
        raise CalibrationError(
            f"{named('sampling_rates')} go by one label, so they cannot serve several heads. Calibrate that "
            "head alone, or give one rate per item.",
            code="conflicting-settings",
        )


def _one_label(value: Any, argument: str) -> Label:
    labels = label_set(value, argument)
    if len(labels) > 1:
        raise CalibrationError(f"{named(argument)} must be one label, not {value!r}.", code="bad-setting")
    return labels[0]


def read_noise_claims(
    settings: DataSettings, names: Sequence[HeadName], left_out: Collection[int], subgroups: Sequence[str]
) -> tuple[dict[HeadName, NoiseClaim], list[Diagnostic]]:
    """Read `m0` and `m1` for each head that is not left out. Also return any guess at what they mean."""
    m0_by_head, m0_guesses = levels_per_head(settings.m0, "m0", names, subgroups)
    m1_by_head, m1_guesses = levels_per_head(settings.m1, "m1", names, subgroups)
    claims = {}
    for position, name in enumerate(names):
        if position not in left_out:
            with about_head(name):
                claims[name] = read_noise_claim(m0_by_head[position], m1_by_head[position], subgroups)
    return claims, [*m0_guesses, *m1_guesses]


def read_noise_claim(m0: Any, m1: Any, subgroups: Sequence[str] | None) -> NoiseClaim:
    """Read one head's levels: numbers, or mappings by subgroup. `subgroups` is None until they are known."""
    is_m0_by_subgroup = hasattr(m0, "items")
    is_m1_by_subgroup = hasattr(m1, "items")
    if not is_m0_by_subgroup and not is_m1_by_subgroup:
        return NoiseClaim(*check_claimed_levels(m0, m1))

    clean_m0, clean_m1 = CLEAN
    if (not is_m0_by_subgroup and m0 != clean_m0) or (not is_m1_by_subgroup and m1 != clean_m1):
        raise CalibrationError(
            "m0 and m1 both move with a subgroup's prevalence, so give both by subgroup.",
            code="bad-noise-levels",
        )
    if subgroups is not None and not subgroups:
        raise CalibrationError(
            f"Noise levels by subgroup need {arg('subgroups')}, with a key per item.", code="bad-noise-levels"
        )
    m0_by_name = _by_subgroup_name(m0, subgroups) if is_m0_by_subgroup else {}
    m1_by_name = _by_subgroup_name(m1, subgroups) if is_m1_by_subgroup else {}
    levels = {
        name: check_claimed_levels(m0_by_name.get(name, clean_m0), m1_by_name.get(name, clean_m1))
        for name in m0_by_name | m1_by_name
    }
    return NoiseClaim(by_subgroup=levels)


def _by_subgroup_name(levels: Any, subgroups: Sequence[str] | None) -> dict[str, Any]:
    """Key the levels by the subgroups' own spelling, where that is known."""
    typed = {key_text(key): level for key, level in levels.items()}
    if subgroups is None:
        return typed
    unknown = sorted(key for key in typed if not matching(key, subgroups))
    if unknown:
        raise CalibrationError(
            f"There are noise levels for {unknown}, but the subgroups are {list(subgroups)[:20]}.",
            code="bad-noise-levels",
        )
    return {name: level for key, level in typed.items() for name in matching(key, subgroups)}
