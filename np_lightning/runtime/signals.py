"""Hold signals back while a module is not itself, since a handler may save it, as Slurm's does."""

import signal
import threading
from contextlib import ExitStack
from types import FrameType
from typing import Any


class Signalled(Exception):
    """A signal is waiting. Put the module back, and let its handler run."""


class HeldSignals:
    """Within `with`, handlers that are written in Python wait. They run at its end."""

    def __init__(self) -> None:
        self.waiting: dict[int, FrameType | None] = {}
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            # A data loader learns of a worker's death by SIGCHLD, and would else wait for it.
            numbers = signal.valid_signals() - {getattr(signal, "SIGCHLD", 0)}
            self._handlers = {number: own for number in numbers if callable(own := signal.getsignal(number))}
            for number in self._handlers:
                signal.signal(number, self._hold)
        return self

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if number in self.waiting and self._handlers[number] is signal.default_int_handler:
            raise KeyboardInterrupt  # a second Ctrl-C, as when the loader hangs
        self.waiting[number] = frame

    def check(self) -> None:
        if self.waiting:
            raise Signalled

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._hold:
                signal.signal(number, handler)
        with ExitStack() as handlers:  # each runs, even if an earlier one raises
            for number, frame in reversed(self.waiting.items()):
                handlers.callback(self._handlers[number], number, frame)
