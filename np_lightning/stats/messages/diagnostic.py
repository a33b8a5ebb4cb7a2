"""Hold a warning as data: a stable code, what it concerns, and its figures.

A check makes a `Diagnostic` with `diagnose`, which fills the code's *template* with the *figures*. A result
keeps its diagnostics, and `warn` raises them. The *phrasing* says whether a message names arguments as Python
does, or as a command's flags. Stored messages are always in Python's.
"""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from string import Formatter
from typing import Any, TypeVar

from np_lightning.stats.messages import about_data, about_models, about_new_data
from np_lightning.stats.messages.errors import UNCODED, CalibrationError, CalibrationWarning
from np_lightning.stats.messages.phrasing import PYTHON, arg, function, phrased_by

TEMPLATES = about_data.TEMPLATES | about_new_data.TEMPLATES | about_models.TEMPLATES
_accepted_codes = ContextVar[frozenset[str]]("accepted", default=frozenset())


class _Template(Formatter):
    """Fills in a template. Beside figures, a field may be an argument or a function.

    `{rule=exact}` has a fixed value, `{ignore=$labels}` takes it from a figure, and `{higher=}` has none.
    `{plan_audit()}` is a function.
    """

    def get_field(self, field_name: str, _: Any, figures: Any) -> tuple[Any, str]:
        """Return what goes in a field's place, and the name that was looked up."""
        name, equals_sign, value = field_name.partition("=")
        if name.endswith("()"):
            return function(name.removesuffix("()")), name
        if not equals_sign:
            return figures[name], name
        if not value:
            return arg(name), name
        if value.startswith("$"):
            return arg(name, figures[value.removeprefix("$")]), name
        return arg(name, value), name


def _in_words(code: str, figures: Mapping[str, Any]) -> str:
    """Fill the code's template with the figures, in the current phrasing."""
    return _Template().vformat(TEMPLATES[code], (), figures)


@dataclass(frozen=True)
class Diagnostic:
    """One warning. The docs list the codes, under Warnings.

    Attributes:
        code: Such as "ties". It keeps its meaning in every release, which the message does not.
        message: The cause and the fix, in a few sentences.
        head, subgroup: The one that it concerns, if it does not concern all.
        figures: The numbers and names in the message.

    Examples:
        >>> import np_lightning as npl
        >>> with npl.accept_warnings("ties"):
        ...     found = npl.calibrate([0] * 120 + [1] * 80, [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> found.diagnostics[0].code
        'ties'
    """

    code: str
    message: str
    head: str | None = None
    subgroup: str | None = None
    figures: dict[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        """Word the message in the current phrasing; or as it was stored, if this release cannot word it."""
        try:
            text = _in_words(self.code, self.figures)
        except (KeyError, TypeError, ValueError):
            return self.message
        if self.subgroup is not None:
            text = f"In {self.subgroup!r}: {text}"
        if self.head is not None:
            text = f"Head {self.head!r}: {text}"
        return f"{text} [{self.code}]"

    def sentences(self) -> str:
        """Return the message in the current phrasing, without its code."""
        return str(self).removesuffix(f" [{self.code}]")

    def within(self, **part: Any) -> "Diagnostic":
        """Return a copy that concerns this `head` or `subgroup`, and whose message says so."""
        placed = replace(self, **part)
        with phrased_by(PYTHON):
            return replace(placed, message=str(placed))


def diagnose(code: str, **figures: Any) -> Diagnostic:
    """Make the diagnostic with this code, from the figures that its template names."""
    # They are stored as JSON, so they get its types now. NumPy's have `tolist`.
    as_json = json.dumps(figures, default=lambda value: value.tolist())
    plain_figures = json.loads(as_json)
    with phrased_by(PYTHON):
        text = _in_words(code, plain_figures)
    return Diagnostic(code, f"{text} [{code}]", figures=plain_figures)


def by_head(diagnostics: Mapping[str | None, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Join the heads' diagnostics. Each gets its head's name, unless all of several heads have it."""
    shared: set[Diagnostic] = set()
    if len(diagnostics) > 1:
        shared = set.intersection(*map(set, diagnostics.values()))
    joined = []
    for name, of_head in diagnostics.items():
        for diagnostic in of_head:
            if diagnostic in shared:
                joined.append(diagnostic)
            else:
                joined.append(diagnostic.within(head=name))
    return joined


def _without_repeats(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    return tuple(dict.fromkeys(diagnostics))


def warn(diagnostics: Iterable[Diagnostic], stacklevel: int = 2) -> None:
    """Raise each as a `CalibrationWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    for diagnostic in _without_repeats(diagnostics):
        if diagnostic.code in _accepted_codes.get():
            continue
        warning = CalibrationWarning(str(diagnostic))
        warning.code = diagnostic.code
        warning.diagnostic = diagnostic
        warnings.warn(warning, stacklevel=stacklevel + 1)


@contextmanager
def accept_warnings(*codes: str) -> Iterator[None]:
    """Do not raise the warnings with these codes. They stay in the result's `diagnostics`.

    Raises:
        CalibrationError: If a code is unknown.

    Returns:
        A context manager.

    Examples:
        >>> from np_lightning import calibrate
        >>> with accept_warnings("ties"):
        ...     calibration = calibrate([0] * 120 + [1] * 80, [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> [diagnostic.code for diagnostic in calibration.diagnostics]
        ['ties']
    """
    unknown = [code for code in codes if code not in (*TEMPLATES, UNCODED)]
    if unknown:
        raise CalibrationError(
            f"There are no warnings with the codes {unknown}. The docs list them.", code="bad-setting"
        )
    token = _accepted_codes.set(_accepted_codes.get() | set(codes))
    try:
        yield
    finally:
        _accepted_codes.reset(token)


def as_diagnostics(warnings: Iterable[str | Diagnostic]) -> list[Diagnostic]:
    """Turn each bare sentence, as earlier releases kept them, into a diagnostic that has no code."""
    return [Diagnostic(UNCODED, warning) if isinstance(warning, str) else warning for warning in warnings]


Result = TypeVar("Result", bound="Diagnosed")


class Diagnosed:
    """A frozen dataclass with one entry of `diagnostics` for each sentence of its `warnings`."""

    warnings: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]

    def __post_init__(self) -> None:
        """Line the diagnostics up with the warnings. A sentence that has none gets one without a code."""
        by_message = {diagnostic.message: diagnostic for diagnostic in self.diagnostics}
        matched = [by_message.get(message, message) for message in self.warnings]
        vars(self)["diagnostics"] = tuple(as_diagnostics(matched))  # a frozen dataclass refuses assignment

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, which has only `warnings` if an earlier release made it."""
        vars(self).update(state)
        self.__post_init__()

    def with_diagnostics(self: Result, more: Iterable[Diagnostic]) -> Result:
        """Return the result with these diagnostics after its own, each of them once."""
        diagnostics = _without_repeats([*self.diagnostics, *more])
        if diagnostics == self.diagnostics:
            return self
        messages = tuple(diagnostic.message for diagnostic in diagnostics)
        return replace(self, warnings=messages, diagnostics=diagnostics)  # type: ignore[type-var]

    def raise_warnings(self) -> None:
        """Raise the diagnostics as warnings, at the line that called this method's caller."""
        warn(self.diagnostics, stacklevel=3)
