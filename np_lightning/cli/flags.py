"""The library's messages name Python arguments. On the command line they name flags."""

import re

from np_lightning.stats.settings import Settings

_NAMES = "|".join([*Settings._fields, "bit_depth", "held_out", "budget"])
_VALUE = r"""\.\.\.|"[\w-]*"|'[^']*'|\[[^\]]*\]|\{[^}]*\}|-?\d[\d.e-]*(?<!\.)"""
_FOR_FIT = {
    "protected": "data.protected",
    "held_out": "data.held_out",
    "groups": "data.group_column",
    "bit_depth": "model.bit_depth",
}
_PHRASES = {
    r"Pick the items with choose_audit.*? gives; or": "Make the sheet with `np-lightning audit`; or",
    r"(np_lightning\.)?(choose|plan)_audit(\((?:[^()]|\(\))*\))?": "`np-lightning audit`",
    r"np_lightning\.calibrate_checkpoint(\([^)]*\))?": "`np-lightning calibrate CHECKPOINT`",
    r"(?<=with )np_lightning\.noise_levels(\([^)]*\))?": "Bayes' rule (noise_levels, in Python)",
    r"\bcalibrate_multilabel\b": "--heads",
    r"pass leave_out=\[.*?\]": "drop them from --heads",
    r"with joint=False": "with --separately",
    r"m0=\{'north.*?\}": "--m0 north=.9,south=.97",
    r"pass weights_only=False": "use `np-lightning inspect --trust`, or load it in Python",
}


def with_flags(message: str, command: str) -> str:
    def flag(name: str) -> str:
        if command == "fit" or (name == "bit_depth" and command != "predict") or name == "held_out":
            return f"--{_FOR_FIT.get(name, f'calibration.{name}')}"
        return f"--{name.replace('_', '-')}"

    def setting(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        values = (
            [part.strip(" '\"") for part in value[1:-1].split(",")]
            if value[0] == "[" and command != "fit"
            else [value.strip("'\"")]
        )
        return " ".join(
            f"{flag(name)}{'=' if v.startswith('-') else ' '}{v}".removesuffix(" ...") for v in values
        )

    for pattern, words in _PHRASES.items():
        message = re.sub(pattern, words, message)
    # Not inside a file's name, such as runs/alpha=0.1/scores.csv.
    message = re.sub(rf"(?<![^\s(])({_NAMES})=({_VALUE})(?![\w/\\]|\.\w)", setting, message)
    message = re.sub(rf"`({_NAMES})`", lambda match: flag(match[1]), message)
    return re.sub(rf"^({_NAMES})(?= must| has)|(?<=Set )(protected)", lambda match: flag(match[0]), message)
