"""The settings of a calibration as a user gives them, declared once for every way in.

`DataSettings` say how to read the items, and `GoalSettings` what to promise about them. Neither is checked
yet. The command line makes its flags from this file, and `--help` must answer at once. So it imports next to
nothing, not even dataclasses.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, Final, Literal, NamedTuple, TypeVar, cast, get_args

from np_lightning import old_homes

RuleName = Literal["umbrella", "original", "exact", "audited", "weighted"]
SplitMethod = Literal["stratified", "random", "chronological"]
HeadName = str | None  # None where each item has a single label
Function = TypeVar("Function", bound=Callable[..., Any])

RULES: tuple[RuleName, ...] = get_args(RuleName)
PLANNED_RULE: Final = "weighted"
MULTILABEL: Final = "multilabel"
SINGLE: Final = (None,)  # the names of the heads, where each item has a single label
PER_ITEM_KEYS = ("groups", "subgroups")  # a batch's field, or a table's column, may hold them


class Unstated(int):
    """A default that shows as its number in a signature, but can be told from the same number typed."""


class UnstatedText(str):
    """A default that shows as its text in a signature, but can be told from the same text typed."""


DEFAULT_PROTECTED = Unstated(0)
DEFAULT_RULE = cast(RuleName, UnstatedText("umbrella"))


def is_unstated(value: Any) -> bool:
    return isinstance(value, Unstated | UnstatedText)


class DataSettings(NamedTuple):
    """What is known of the items and their labels. `calibrate` documents each field."""

    protected: Any = DEFAULT_PROTECTED
    higher: Any = None
    ignore: Any = None
    m0: Any = 1.0
    m1: Any = 0.0
    audit: Any = None
    groups: Any = None
    subgroups: Any = None
    sampling_rates: Any = None
    task: str | None = None
    head_names: Any = None
    leave_out: Any = None


class GoalSettings(NamedTuple):
    """What is to be promised, and by which rule. `calibrate` documents each field."""

    alpha: Any
    delta: Any
    epsilon: Any = 0.0
    joint: Any = True
    rule: Any = DEFAULT_RULE
    seed: Any = 0


SETTING_NAMES = (*GoalSettings._fields, *DataSettings._fields)
DEFAULTS = GoalSettings._field_defaults | DataSettings._field_defaults


def number_or_several(text: str) -> float | dict[str, float]:
    """Parse a number, or one for each subgroup or head, as in north=.9,south=.95."""
    if "=" not in text:
        return float(text)
    numbers = {}
    for pair in text.split(","):
        name, _, number = pair.rpartition("=")
        numbers[name.strip()] = float(number)
    return numbers


# The settings that `np-lightning calibrate` takes as they are typed, with argparse's options for each.
FLAGS: dict[str, dict[str, Any]] = {
    "alpha": {"help": "the bound on the share of protected items that are missed", "type": number_or_several},
    "delta": {"help": "the accepted chance that the bound fails", "type": float},
    "m0": {"help": "share of truly protected items among those labelled so", "type": number_or_several},
    "m1": {"help": "their share among the other items", "type": number_or_several},
    "epsilon": {"help": "slack taken off alpha", "type": float},
    "rule": {"help": "how the threshold is chosen", "choices": RULES},
    "seed": {"help": "for the umbrella rule's split", "type": int},
}


def spells_out_default(config: Mapping[str, Any]) -> bool:
    """Tell whether a config's `protected` is LightningCLI's 0 and not the user's.

    With a task, the protected label is 1, so no user would write 0.
    """
    return bool(config.get("task")) and config.get("protected") == 0


def notices_default_protected(constructor: Function) -> Function:
    """Pass a constructor `DEFAULT_PROTECTED` when the caller names no protected class.

    Its signature must show a plain 0, since LightningCLI writes defaults to its config.
    """
    defaults = constructor.__kwdefaults__ or {}
    passed_by_configs = [name for name, default in defaults.items() if default is not None]

    @wraps(constructor)
    def with_default(*args: Any, **kwargs: Any) -> Any:
        is_from_config = all(name in kwargs for name in passed_by_configs)
        if "protected" not in kwargs or (is_from_config and spells_out_default(kwargs)):
            kwargs["protected"] = DEFAULT_PROTECTED
        return constructor(*args, **kwargs)

    return cast(Function, with_default)


def notices_default_rule(constructor: Function) -> Function:
    """Pass a constructor `DEFAULT_RULE` when the caller names no rule.

    Its signature must show a plain str, for LightningCLI's configs and scikit-learn's checks.
    """

    @wraps(constructor)
    def with_default(*args: Any, **kwargs: Any) -> Any:
        kwargs.setdefault("rule", DEFAULT_RULE)
        return constructor(*args, **kwargs)

    return cast(Function, with_default)


if not TYPE_CHECKING:
    __getattr__ = old_homes.finder_for(__name__)  # for the classes that older pickles expect here
