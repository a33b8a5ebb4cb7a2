"""The entry point: run a command, and turn a user's mistake into one message."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from np_lightning.cli.arguments import build_parser

_TAKE_CONFIG_OPTIONS = ("calibrate", "audit")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _dispatch(arguments: list[str]) -> None:
    if arguments[:1] == ["fit"]:
        return import_module("np_lightning.cli.fit").run(arguments[1:])
    parser = build_parser()
    args, extra = parser.parse_known_args(arguments)
    if extra and not (args.command in _TAKE_CONFIG_OPTIONS and "." in extra[0].partition("=")[0][2:]):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    args.config_options = extra
    import_module(f"np_lightning.cli.{args.command}").run(args)


def main(arguments: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError, ModuleNotFoundError) as error:
            if os.environ.get("NP_LIGHTNING_DEBUG"):
                raise
            print(f"Error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
