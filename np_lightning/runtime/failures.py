"""Tell of one error inside another, as when it is wrapped or comes from another process."""

from np_lightning.stats.messages.errors import UNCODED, CalibrationError


def type_and_message(error: Exception) -> str:
    """Name an error's class and quote its words, without the code that a refusal ends in."""
    message = error.message if isinstance(error, CalibrationError) else str(error)
    return f"{type(error).__name__}: {message}"


def cause_in_words(error: Exception) -> str:
    """Quote an error's words. One that is not ours is named by its class too."""
    return error.message if isinstance(error, CalibrationError) else type_and_message(error)


def code_of(error: Exception) -> str | None:
    """Return the code of one of our refusals, or None. Another library's `code` means something else."""
    if isinstance(error, CalibrationError) and error.code != UNCODED:
        return error.code
    return None
