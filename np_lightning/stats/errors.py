"""What the library raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class CalibrationError(ValueError):
    """The promise cannot be made, or a stored one cannot be trusted."""


class CalibrationWarning(UserWarning):
    """A threshold was found, with a caveat that its user should read."""


@contextmanager
def errors_about(part: str) -> Iterator[None]:
    """Start any refusal with the head or subgroup that it concerns."""
    try:
        yield
    except CalibrationError as error:
        raise CalibrationError(f"{part}: {error}") from None
