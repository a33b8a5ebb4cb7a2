"""The settings of a calibration as a user gives them, declared once for every way in.

The command line makes its flags from them, and `--help` must answer at once. So this imports next to
nothing, not even dataclasses.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Annotated, Any, Final, Literal, NamedTuple, TypeVar, cast, get_args

RuleName = Literal["umbrella", "original", "exact", "audited", "weighted"]
SplitMethod = Literal["stratified", "random", "chronological"]
RULES: tuple[RuleName, ...] = get_args(RuleName)
PLANNED_RULE: Final = "weighted"
MULTILABEL: Final = "multilabel"
Function = TypeVar("Function", bound=Callable[..., Any])


class Unstated(int):
    """A default that shows as its number in a signature. The reader notes that the user did not type it."""


class _UnstatedText(str):
    """The same, for a name."""


DEFAULT_PROTECTED = Unstated(0)
DEFAULT_RULE = cast(RuleName, _UnstatedText("umbrella"))
_Default = Unstated  # its name in pickles of version 0.1.0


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
    """The arguments of `calibrate` and `calibrate_multilabel`, unchecked. `inputs.spec` reads them.

    Pickled callbacks hold the fields by position, so new ones go last.
    """

    alpha: Annotated[
        Any, flag("the bound on the share of protected items that are missed", type=number_or_several)
    ]
    delta: Annotated[Any, flag("the accepted chance that the bound fails", type=float)]
    m0: Annotated[
        Any, flag("share of truly protected items among those labelled so", type=number_or_several)
    ] = 1.0
    m1: Annotated[Any, flag("their share among the other items", type=number_or_several)] = 0.0
    epsilon: Annotated[Any, flag("slack taken off alpha", type=float)] = 0.0
    rule: Annotated[Any, flag("how the threshold is chosen", choices=RULES)] = "umbrella"
    seed: Annotated[int, flag("for the umbrella rule's split", type=int)] = 0
    protected: Any = DEFAULT_PROTECTED
    audit: Any = None
    higher: Any = None
    ignore: Any = None
    groups: Any = None
    subgroups: Any = None
    sampling_rates: Any = None
    task: str | None = None
    head_names: Any = None
    leave_out: Any = None
    joint: bool = True


PER_ITEM_KEYS = ("groups", "subgroups")  # a batch's field, or a table's column, may hold them
DEFAULTS = Settings._field_defaults
FLAGS = {
    name: kind.__metadata__[0]
    for name, kind in Settings.__annotations__.items()
    if hasattr(kind, "__metadata__")
}
