"""On the command line, messages name flags and commands in place of arguments and functions."""

from typing import Any

from np_lightning.stats.messages.phrasing import Phrasing, literal

_IN_CONFIGS = {
    "protected": "data.protected",
    "ignore": "data.ignore",
    "groups": "data.group_column",
    "subgroups": "data.subgroup_column",
}
_FUNCTIONS = {
    "calibrate": "`np-lightning calibrate TABLE`",
    "choose_audit": "`np-lightning audit`",
    "plan_audit": "`np-lightning audit`",
    "plan_second_look": "`np-lightning audit --second-look`",
    "calibrate_checkpoint": "`np-lightning calibrate CHECKPOINT`",
    "calibrate_multilabel": "--heads",
    "noise_levels": "Bayes' rule (noise_levels, in Python)",
}
_SWITCHES = {
    "joint": "--separately",
    "weights_only": "--trust to `np-lightning inspect`, or load it in Python",
}


class Flags(Phrasing):
    def __init__(self, command: str) -> None:
        self.command = command

    def name(self, argument: str) -> str:
        if argument in ("held_out", "split_method"):
            return f"--data.{argument}"
        if argument == "bit_depth" and self.command != "predict":
            return "--model.bit_depth"
        if self.command == "fit":
            return f"--{_IN_CONFIGS.get(argument, f'calibration.{argument}')}"
        return f"--{argument.replace('_', '-')}"

    def argument(self, name: str, value: Any) -> str:
        if name in _SWITCHES:
            return _SWITCHES[name]
        if name == "leave_out":
            return f"--heads without {', '.join(value)}"
        if name == "audit" and self.command != "fit":
            return "--audit FILE"
        if value is ...:
            return self.name(name)
        if isinstance(value, list) and self.command != "fit":
            return " ".join(self.argument(name, "NA" if own is None else own) for own in value)
        if isinstance(value, dict) and self.command != "fit":
            value = ",".join(f"{key}={own:g}" for key, own in value.items())
        text = value if isinstance(value, str) else literal(value)
        return f"{self.name(name)}{'=' if text.startswith('-') else ' '}{text}"

    def function(self, name: str) -> str:
        return _FUNCTIONS[name]
