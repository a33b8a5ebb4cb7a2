"""What the library raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from np_lightning.stats.messages.diagnostic import Diagnostic


class CalibrationError(ValueError):
    """The promise cannot be made, or a stored one cannot be trusted."""


class TooFewItems(CalibrationError):
    """More protected items would mend it; so, among several heads, would leaving this one out."""


class CalibrationWarning(UserWarning):
    """A threshold was found, with a caveat that its user should read.

    Attributes:
        code: Such as "ties". docs/warnings.md lists them.
        diagnostic: The same warning as data, with its figures.
    """

    code: str = "uncoded"
    diagnostic: "Diagnostic | None" = None


@contextmanager
def errors_about(part: str | None) -> Iterator[None]:
    """Start any refusal with the head or subgroup that it concerns, if there is one."""
    try:
        yield
    except CalibrationError as error:
        if part is None:
            raise
        raise type(error)(f"{part}: {error}") from None
