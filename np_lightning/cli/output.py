"""Results go to standard output or to a file; everything else to standard error."""

import json
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from np_lightning.stats.messages.errors import CalibrationError


def check_output(output: str | None, inputs: Sequence[str | None], suffixes: Sequence[str] = ()) -> None:
    """Refuse an output that would destroy an input, under whatever name or link, or that ends wrongly."""
    if output is None:
        return
    if os.path.exists(output):
        if not os.path.isfile(output):
            raise CalibrationError(
                f"The output {output} is not a regular file. Give a file name.", code="bad-output"
            )
        if any(source and os.path.exists(source) and os.path.samefile(source, output) for source in inputs):
            raise CalibrationError(
                f"The output {output} is also an input. Choose another name for the output.",
                code="bad-output",
            )
    if suffixes and Path(output).suffix.lower() not in suffixes:
        raise CalibrationError(f"The output {output} must end in {' or '.join(suffixes)}.", code="bad-output")


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def print_result(result: Any, as_json: bool, text: str | None = None) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else text or result)


def next_commands(file: str | Path, inputs: str) -> str:
    name = shlex.quote(str(file))
    return f"`np-lightning predict {name} {inputs}` decides.\n`np-lightning inspect {name}` says more."


def note(message: str) -> None:
    print(message, file=sys.stderr)


def warn_not_blind(cause: str) -> None:
    note(f"Note: the audit is not blind, and an auditor who can see the label tends to repeat it: {cause}")


def print_errors(title: str, errors: Mapping[str, Mapping[str, float]]) -> None:
    print(f"\n{title}\n{'rule':<10}{'type I':>8}{'type II':>9}")
    for rule, rates in errors.items():
        print(f"{rule:<10}{rates['type1']:>8.3f}{rates['type2']:>9.3f}")
