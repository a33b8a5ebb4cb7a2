"""What the commands print, and the check of where they write.

Results go to standard output or to a file; everything else to standard error. Even `--help` imports this
module, so it must import nothing slow.
"""

import json
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from np_lightning.stats.messages.errors import CalibrationError


class _Result(Protocol):
    """What a command arrives at, such as a calibration."""

    def to_dict(self) -> Mapping[str, Any]: ...


def check_output(output: str | None, inputs: Sequence[str | None], suffixes: Sequence[str] = ()) -> None:
    """Refuse an output that would destroy an input, under whatever name or link, or that ends wrongly."""
    if output is None:
        return
    if os.path.exists(output):
        _check_replaceable(output, inputs)
    if suffixes and Path(output).suffix.lower() not in suffixes:
        raise CalibrationError(f"The output {output} must end in {' or '.join(suffixes)}.", code="bad-output")


def _check_replaceable(output: str, inputs: Sequence[str | None]) -> None:
    if not os.path.isfile(output):
        raise CalibrationError(
            f"The output {output} is not a regular file. Give a file name.", code="bad-output"
        )
    existing_inputs = [path for path in inputs if path and os.path.exists(path)]
    if any(os.path.samefile(path, output) for path in existing_inputs):
        raise CalibrationError(
            f"The output {output} is also an input. Choose another name for the output.", code="bad-output"
        )


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def print_result(result: _Result, as_json: bool, text: str | None = None) -> None:
    """Print a result as JSON, or else as `text`, which by default is the result's own."""
    if as_json:
        print_json(result.to_dict())
    else:
        print(text or result)


def print_errors(title: str, errors: Mapping[str, Mapping[str, float]]) -> None:
    """Print a table of each rule's type I and type II error rates."""
    print(f"\n{title}\n{'rule':<10}{'type I':>8}{'type II':>9}")
    for rule, rates in errors.items():
        print(f"{rule:<10}{rates['type1']:>8.3f}{rates['type2']:>9.3f}")


def note(message: str) -> None:
    """Tell the user something that is no part of the result."""
    print(message, file=sys.stderr)


def warn_not_blind(cause: str) -> None:
    """Tell the user that a re-checker could learn the given labels or the scores."""
    note(f"Note: the audit is not blind, and an auditor who can see the label tends to repeat it: {cause}")


def next_commands(file: str | Path, inputs: str) -> str:
    """Name the commands that use a stored calibration. `inputs` is a placeholder, such as IMAGES."""
    name = shlex.quote(str(file))
    return f"`np-lightning predict {name} {inputs}` decides.\n`np-lightning inspect {name}` says more."


def command_line(args: Namespace, command: str, flag: str, files: Sequence[str], *more: str) -> str:
    """Spell out a command for the same table or checkpoint, with `flag` before each of the `files`."""
    words = ["np-lightning", command, args.file]
    for file in files:
        words += [flag, file]
    words += more
    if args.config:
        words += ["--config", args.config]
    words += args.config_options
    return shlex.join(words)
