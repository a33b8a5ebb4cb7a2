"""The entry point: run a command, and turn a user's mistake into one message."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from np_lightning.cli.arguments import build_parser
from np_lightning.cli.flags import Flags
from np_lightning.cli.output import note
from np_lightning.stats.messages.phrasing import phrased_by

_TAKE_CONFIG_OPTIONS = ("calibrate", "audit")
_OUT_OF_MEMORY = (
    "There is not enough memory. Keep only the columns or rows that are needed, or use a larger machine."
)


def _dispatch(arguments: list[str]) -> int | None:
    if arguments[:1] == ["fit"]:
        return import_module("np_lightning.cli.fit").run(arguments[1:])
    parser = build_parser()
    args, extra = parser.parse_known_args(arguments)
    if extra and not (args.command in _TAKE_CONFIG_OPTIONS and "." in extra[0].partition("=")[0][2:]):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    args.config_options = extra
    return import_module(f"np_lightning.cli.{args.command}").run(args)


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings(), phrased_by(Flags(arguments[0] if arguments else "")):
        warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
        try:
            return _dispatch(arguments) or 0
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
            if os.environ.get("NP_LIGHTNING_DEBUG"):
                raise
            note(f"Error: {_OUT_OF_MEMORY if isinstance(error, MemoryError) else error}")
            return 1
        except KeyboardInterrupt:
            return 130
