"""What the library raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from np_lightning.stats.messages.diagnostic import Diagnostic


class CalibrationError(ValueError):
    """The promise cannot be made, or a stored one cannot be trusted.

    Examples:
        >>> from np_lightning import calibrate
        >>> try:
        ...     calibrate([0.1, 0.9], [0, 1], alpha=0.1, delta=0.1)
        ... except CalibrationError:
        ...     print("too few items")
        too few items
    """


class TooFewItems(CalibrationError):
    """More protected items would mend it; so, among several heads, would leaving this one out."""


class CalibrationWarning(UserWarning):
    """A threshold was found, with a caveat that its user should read.

    Attributes:
        code: Such as "ties". The docs list them, under Warnings.
        diagnostic: The same warning as data, with its figures.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", CalibrationWarning)  # fail a job on any of them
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
