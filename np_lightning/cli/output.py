"""Results go to standard output; everything else to standard error."""

import json
import sys
from collections.abc import Mapping
from typing import Any


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def note(message: str) -> None:
    print(message, file=sys.stderr)


def warn_not_blind(cause: str) -> None:
    note(f"Note: the sheet is not blind, and an auditor who can see the label tends to repeat it: {cause}")


def print_errors(title: str, errors: Mapping[str, Mapping[str, float]]) -> None:
    print(f"\n{title}\n{'rule':<10}{'type I':>8}{'type II':>9}")
    for rule, rates in errors.items():
        print(f"{rule:<10}{rates['type1']:>8.3f}{rates['type2']:>9.3f}")
