"""Progress of long work: a bar where someone watches, and a plain line now and then in a log."""

import sys
from collections.abc import Iterable, Iterator, Sized
from time import monotonic
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
FIRST_SECONDS, LATER_SECONDS = 10.0, 60.0


class ProgressLog:
    """Work that ends within `FIRST_SECONDS` prints nothing."""

    def __init__(self, title: str, unit: str, total: int | None, done: int = 0) -> None:
        self.title, self.unit, self.total, self._done_before = title, unit, total, done
        self._start = monotonic()
        self._due = self._start + FIRST_SECONDS

    def update(self, done: int) -> None:
        if (now := monotonic()) < self._due or done <= self._done_before:
            return
        self._due, state = now + LATER_SECONDS, f"{done:,} {self.unit} so far"
        if self.total is not None and done <= self.total:
            left = (now - self._start) * (self.total - done) / (done - self._done_before)
            state = f"{done:,} of {self.total:,} {self.unit}, about {_duration(left)} left"
        print(f"{self.title}: {state}", file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def progress(
    items: Iterable[T], title: str, unit: str, total: int | None = None, done: int = 0
) -> Iterator[T]:
    """The `items`, of which `done` more came before, while showing how far they have got."""
    if total is None and isinstance(items, Sized):
        try:
            total = len(items)
        except TypeError:  # a loader of a stream
            total = None
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        yield from tqdm(items, title, total, leave=False, initial=done, unit=f" {unit}")
        return
    log = ProgressLog(title, unit, total, done)
    for number, item in enumerate(items, done + 1):
        yield item
        log.update(number)
