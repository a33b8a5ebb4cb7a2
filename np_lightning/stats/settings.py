"""The settings of a calibration, declared once for every way in.

Standard library only, since the command line makes its flags from them and `--help` must answer at once.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from np_lightning.stats.rules import RULES


def _with_flag(default: Any, help: str, **options: Any) -> Any:
    """A setting that `np-lightning calibrate` takes as it is typed; `options` are argparse's."""
    return field(default=default, metadata={"help": help, **options})


@dataclass(frozen=True)
class Settings:
    """The arguments of `calibrate`, which documents them. `validation.read_settings` makes a checked one."""

    alpha: float = _with_flag(
        MISSING, "the bound on the share of protected items that are missed", type=float
    )
    delta: float = _with_flag(MISSING, "the accepted chance that the bound fails", type=float)
    m0: float = _with_flag(1.0, "share of truly protected items among those labelled so", type=float)
    m1: float = _with_flag(0.0, "their share among the other items", type=float)
    epsilon: float = _with_flag(0.0, "slack taken off alpha", type=float)
    rule: str = _with_flag("umbrella", "how the threshold is chosen", choices=RULES)
    seed: int = _with_flag(0, "for the umbrella rule's split", type=int)
    # The command line reads these in the light of the table or checkpoint.
    protected: Any = 0
    audit: Mapping[int, Any] | None = None
    higher: Any = None


SETTING_NAMES = tuple(setting.name for setting in fields(Settings))
FLAGGED_SETTINGS = tuple(setting for setting in fields(Settings) if setting.metadata)


def settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The settings among a function's `locals()`, or an object's attributes."""
    return {name: arguments[name] for name in SETTING_NAMES if name in arguments}
