"""What the library raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from np_lightning.stats.messages.diagnostic import Diagnostic

UNCODED = "uncoded"  # of an error or a warning that an earlier release stored


class CalibrationError(ValueError):
    """The promise cannot be made, or a stored one cannot be trusted.

    Attributes:
        code: Such as "too-few-items". It keeps its meaning in every release, which the message does not. The
            docs list the codes, under Errors.
        message: The cause and the fix. `str(error)` adds the code, in square brackets.

    Examples:
        >>> from np_lightning import calibrate
        >>> try:
        ...     calibrate([0.1, 0.9], [0, 1], alpha=0.1, delta=0.1)
        ... except CalibrationError as error:
        ...     print(error.code)
        too-few-items
    """

    code: str = UNCODED

    def __init__(self, *args: object, code: str | None = None, message: str | None = None) -> None:
        # torch rebuilds the error of a DataLoader's worker from the keyword `message`.
        super().__init__(*(args if message is None else (message,)))
        if code is not None:
            self.code = code

    @property
    def message(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        if self.code == UNCODED:
            return self.message
        return f"{self.message} [{self.code}]"

    def reworded(self, message: str) -> "CalibrationError":
        """Return an error of the same class and code, with another message."""
        error = copy(self)
        error.args = (message,)
        return error


class TooFewItems(CalibrationError):
    """More protected items would mend it; so, among several heads, would leaving this one out."""

    code = "too-few-items"


class GoalMissing(CalibrationError, TypeError):
    """Neither the call nor anything that it was given says what to promise."""

    code = "goal-missing"


class CalibrationWarning(UserWarning):
    """A threshold was found, with a caveat that its user should read.

    Attributes:
        code: Such as "ties". The docs list them, under Warnings.
        diagnostic: The same warning as data, with its figures.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", CalibrationWarning)  # fail a job on any of them
    """

    code: str = UNCODED
    diagnostic: "Diagnostic | None" = None


@contextmanager
def errors_about(part: str | None) -> Iterator[None]:
    """Start any refusal with the head or subgroup that it concerns, if there is one."""
    try:
        yield
    except CalibrationError as error:
        if part is None:
            raise
        raise error.reworded(f"{part}: {error.message}") from None
