"""The one place that decides which of two values of a setting wins.

A way in collects what each `Source` *offers*: a mapping from the names of settings to their values. `resolve`
gives each setting the value of the strongest source in `PRECEDENCE` that has one, and remembers which it was.
None is no value, and nor is a default that was left unstated.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from numbers import Real
from typing import Any

from np_lightning.stats.messages.errors import CalibrationError, GoalMissing
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.problem.spelling import label_key
from np_lightning.stats.resolving.plan_offer import offer_of_plan
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.settings import DEFAULTS, SETTING_NAMES, DataSettings, GoalSettings, is_unstated


class Source(Enum):
    """Where a setting can come from. Pickled callbacks hold these values."""

    TYPED = "typed"  # an argument or a flag
    SHEET = "sheet"  # an audit's files, which keep the flags and the plan that made them
    SPLIT = "split"  # one of our splits, which held the items out
    PLAN = "plan"  # that of the audit that was passed
    CONFIG = "config"  # the one that trained a checkpoint
    REQUEST = "request"  # that of the stored calibration which the command `calibrate` makes again
    CHECKPOINT = "checkpoint"  # its earlier calibration, whatever the next one is for
    DEFAULT = "default"


TYPED, SHEET, SPLIT, PLAN, CONFIG, REQUEST, CHECKPOINT, DEFAULT = Source
Offers = Mapping[Source, Mapping[str, Any]]

# Some settings, and the sources that may give them, strongest first. The default comes after all.
_TABLE: list[tuple[str, tuple[Source, ...]]] = [
    # A stored request is newer than its config. A checkpoint alone lends no goal: the next may be another.
    ("alpha delta epsilon joint rule seed m0 m1 higher leave_out", (TYPED, SHEET, PLAN, REQUEST, CONFIG)),
    # A checkpoint does lend what is calibrated: a default would quietly bound another error or score.
    ("ignore task head_names class_axis", (TYPED, SHEET, PLAN, REQUEST, CONFIG, CHECKPOINT)),
    # A config that names the class or the score stands, since the command may be given another config.
    ("protected", (TYPED, SHEET, SPLIT, PLAN, CONFIG, REQUEST, CHECKPOINT)),
    ("scores_from labels_from", (TYPED, CONFIG, REQUEST, CHECKPOINT)),
    ("name precision", (TYPED, CONFIG, REQUEST)),
    # These cannot be stored with a calibration.
    ("groups subgroups sampling_rates", (TYPED, SHEET, CONFIG, SPLIT)),
    ("audit score_fn", (TYPED, CONFIG)),
    # Only the commands have these: how to read a table, and what to show a re-checker.
    ("heads separately score_column label_column sheet encoding decimal", (TYPED, SHEET)),
    ("columns root classes instructions", (TYPED, SHEET)),
]
PRECEDENCE = {name: sources for names, sources in _TABLE for name in names.split()}


@dataclass(frozen=True)
class Question:
    """What a re-checker was asked. Typed settings may not contradict it.

    Attributes:
        files: The names of the files that hold the answers.
        fixed: The settings that gave the answers their meaning, as flags name labels and heads.
        rule: The one that the items were drawn for, if it was named.
    """

    files: str
    fixed: Mapping[str, Any]
    rule: str | None


@dataclass(frozen=True)
class ResolvedSettings:
    """Each setting's value, still unchecked, with the source that gave it.

    Attributes:
        offers: What `resolve` was given.
        values: Each setting's value; None for one that has neither a source nor a default.
        sources: Each setting's source.
    """

    offers: Offers
    values: Mapping[str, Any]
    sources: Mapping[str, Source]

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve, (self.offers,)  # so that a pickle gets the settings of later releases too

    @property
    def data(self) -> DataSettings:
        return DataSettings._make(map(self.values.get, DataSettings._fields))

    @property
    def goal(self) -> GoalSettings:
        """The settings of the goal. Refuses if no source said what to promise."""
        absent = [named(name) for name in ("alpha", "delta") if self[name] is None]
        if absent:
            example = f"{arg('alpha', 0.1)}, {arg('delta', 0.1)}"
            raise GoalMissing(f"Give {' and '.join(absent)}, as in {example}.")
        return GoalSettings._make(map(self.values.get, GoalSettings._fields))

    def stated(self) -> dict[str, Any]:
        """Return the settings that some source gave."""
        return {name: self[name] for name, source in self.sources.items() if source is not DEFAULT}

    def non_default_names(self) -> set[str]:
        """Name the arguments of `calibrate` that are not at their defaults; `protected`, if it was stated."""
        names = {name for name in SETTING_NAMES if not _equals_default(name, self[name])}
        if is_unstated(self["protected"]):
            return names - {"protected"}
        return names | {"protected"}

    def with_offer(self, source: Source, offer: Mapping[str, Any]) -> "ResolvedSettings":
        """Resolve again, now that one more source is at hand."""
        return resolve({**self.offers, source: offer})

    def replacing(self, **values: Any) -> "ResolvedSettings":
        """Resolve again with some values as they were read, such as a column's cells for its name."""
        offers = {source: dict(offer) for source, offer in self.offers.items()}
        for name, value in values.items():
            source = self.sources[name] if self.sources[name] in offers else TYPED
            offers.setdefault(source, {})[name] = value
        return resolve(offers)


def resolve(offers: Offers, question: Question | None = None) -> ResolvedSettings:
    """Give each setting the value of its strongest source.

    The offer of the audit's plan is added here, so that no way in can forget it. Where there is a sheet, that
    speaks for its plan.
    """
    typed = offers.get(TYPED, {})
    if question is not None:
        _require_same_question(typed, question)
    all_offers = dict(offers)
    if SHEET not in offers:
        all_offers[PLAN] = offer_of_plan(typed)

    # A None that was typed stays, so that a setting which cannot be None is refused.
    values = {name: typed.get(name, DEFAULTS.get(name)) for name in PRECEDENCE}
    sources = dict.fromkeys(PRECEDENCE, DEFAULT)
    for name in {name for offer in all_offers.values() for name in offer if name in PRECEDENCE}:
        for source in PRECEDENCE[name]:
            if _has_value(all_offers, source, name):
                values[name] = all_offers[source][name]
                sources[name] = source
                break

    if sources["epsilon"] is TYPED and PLAN in all_offers:
        values["epsilon"] = _with_other_heads(values["epsilon"], all_offers[PLAN].get("epsilon"))
    return ResolvedSettings(offers, values, sources)


def resolve_typed(**arguments: Any) -> ResolvedSettings:
    """Resolve the arguments of a call, with the plan of their audit if that has one."""
    return resolve({TYPED: arguments})


def _has_value(offers: Offers, source: Source, name: str) -> bool:
    value = offers.get(source, {}).get(name)
    if value is None:
        return False
    if source is not TYPED:
        return True
    if is_unstated(value):
        return False
    # A value that equals its default, such as epsilon=0.0, may not have been typed, so it yields to a plan.
    # But the defaults of `protected` and `rule` are marked as unstated, so any other value was typed.
    if name in offers.get(PLAN, {}) and name not in ("protected", "rule"):
        is_empty = isinstance(value, tuple) and not value
        return not (is_empty or _equals_default(name, value))
    return True


def _with_other_heads(typed: Any, planned: Any) -> Any:
    """Complete a typed mapping that names only some heads, with the plan's values for the others."""
    if not isinstance(typed, Mapping):
        return typed
    if isinstance(planned, list):
        return {**dict(enumerate(planned)), **typed}
    if isinstance(planned, Mapping):
        return {**planned, **typed}
    return typed


def _equals_default(name: str, value: Any) -> bool:
    is_plain = value is None or isinstance(value, str | Real)  # an array cannot be compared so
    return name in DEFAULTS and is_plain and value == DEFAULTS[name]


def _require_same_question(typed: Mapping[str, Any], question: Question) -> None:
    for name, asked in question.fixed.items():
        if typed.get(name) is not None and _named_in(typed[name]) != _named_in(asked):
            raise CalibrationError(
                f"{question.files} is from an audit for {arg(name, asked)}, which {arg(name, typed[name])} "
                f"contradicts. Leave {named(name)} out, or plan another audit.",
                code="audit-other-question",
            )
    if question.rule is None or typed.get("rule") is None:
        return
    typed_rule = find_rule(typed["rule"])
    needs_uniform = typed_rule.takes_audit and not typed_rule.corrects_noise
    if needs_uniform and find_rule(question.rule).corrects_noise:
        raise CalibrationError(
            f"{question.files} was chosen by label, for {arg('rule', question.rule)}, and "
            f"{arg('rule', typed['rule'])} needs a uniform audit. Leave {named('rule')} out, or plan another "
            "audit.",
            code="audit-not-uniform",
        )


def _named_in(flag: str | Sequence[str]) -> set[Any]:
    """Return the labels or heads that a flag names, however they are spelled or separated."""
    texts = [flag] if isinstance(flag, str) else flag
    return {label_key(part) for text in texts for part in text.split(",")}
