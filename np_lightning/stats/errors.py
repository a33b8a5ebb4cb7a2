"""What the library raises."""


class CalibrationError(ValueError):
    """The promise cannot be made, or a stored one cannot be trusted."""


class CalibrationWarning(UserWarning):
    """A threshold was found, with a caveat that its user should read."""
