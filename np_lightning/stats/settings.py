"""The settings of a calibration, declared once for every way in.

The command line makes its flags from them, and `--help` must answer at once. So this imports next to
nothing, not even dataclasses.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Annotated, Any, NamedTuple, TypeVar, cast

from np_lightning.stats.rules import RULES


class _Default(int):
    """Equal to its number, but told from one that the user typed."""


DEFAULT_PROTECTED = _Default(0)
Function = TypeVar("Function", bound=Callable[..., Any])


def spells_out_default(config: Mapping[str, Any]) -> bool:
    """Whether its `protected` is LightningCLI's 0 and not the user's, since a task has its own default."""
    return bool(config.get("task") and config.get("protected") == 0)


def notices_default_protected(constructor: Function) -> Function:
    """For a class whose signature must show a plain 0, since LightningCLI writes defaults to its config."""
    defaults = constructor.__kwdefaults__ or {}

    @wraps(constructor)
    def with_default(*args: Any, **kwargs: Any) -> Any:
        # LightningCLI passes every argument.
        from_config = all(name in kwargs for name, value in defaults.items() if value is not None)
        if "protected" not in kwargs or (from_config and spells_out_default(kwargs)):
            kwargs["protected"] = DEFAULT_PROTECTED
        return constructor(*args, **kwargs)

    return cast(Function, with_default)


def flag(help: str, **options: Any) -> dict[str, Any]:
    """Marks a setting that `np-lightning calibrate` takes as it is typed; `options` are argparse's."""
    return {"help": help, **options}


def number_or_several(text: str) -> float | dict[str, float]:
    """A number, or one for each subgroup or head, as in north=.9,south=.95."""
    if "=" not in text:
        return float(text)
    return {
        name.strip(): float(value) for name, _, value in (pair.rpartition("=") for pair in text.split(","))
    }


class Settings(NamedTuple):
    """The arguments of `calibrate`, which documents them. `validation.read_settings` makes a checked one."""

    alpha: Annotated[
        float, flag("the bound on the share of protected items that are missed", type=number_or_several)
    ]
    delta: Annotated[float, flag("the accepted chance that the bound fails")]
    m0: Annotated[
        Any, flag("share of truly protected items among those labelled so", type=number_or_several)
    ] = 1.0
    m1: Annotated[Any, flag("their share among the other items", type=number_or_several)] = 0.0
    epsilon: Annotated[float, flag("slack taken off alpha")] = 0.0
    rule: Annotated[str, flag("how the threshold is chosen", choices=RULES)] = "umbrella"
    seed: Annotated[int, flag("for the umbrella rule's split")] = 0
    # The command line reads these in the light of the table or checkpoint.
    protected: Any = DEFAULT_PROTECTED
    audit: Mapping[int, Any] | None = None
    higher: Any = None
    ignore: Any = None
    groups: Any = None
    subgroups: Any = None
    sampling_rates: Mapping[Any, float] | None = None


PER_ITEM_KEYS = ("groups", "subgroups")  # a batch's field, or a table's column, may hold them
DEFAULTS = Settings._field_defaults
FLAGS = {
    name: {"type": kind.__origin__, **kind.__metadata__[0]}
    for name, kind in Settings.__annotations__.items()
    if hasattr(kind, "__metadata__")
}


def settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The settings among a function's `locals()`, or an object's attributes."""
    return {name: arguments[name] for name in Settings._fields if name in arguments}
