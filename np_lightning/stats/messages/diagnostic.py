"""A warning as data: a stable code, what it concerns, and its figures."""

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
_accepted = ContextVar[frozenset[str]]("accepted", default=frozenset())


class _Template(Formatter):
    """Beside figures, a field may be an argument or a function.

    `{rule=exact}` has a fixed value, `{ignore=$labels}` takes it from a figure, and `{higher=}` has none.
    `{plan_audit()}` is a function.
    """

    def get_field(self, field_name: str, _: Any, figures: Any) -> tuple[Any, str]:
        name, is_argument, value = field_name.partition("=")
        if name.endswith("()"):
            return function(name[:-2]), name
        if not is_argument:
            return figures[name], name
        return arg(name, figures[value[1:]] if value.startswith("$") else value or ...), name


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
        """The message in the current phrasing; as it was stored, if this release cannot word it."""
        try:
            text = _Template().vformat(TEMPLATES[self.code], (), self.figures)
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
        """The same, about the given `head` or `subgroup`."""
        placed = replace(self, **part)
        with phrased_by(PYTHON):
            return replace(placed, message=str(placed))


def diagnose(code: str, **figures: Any) -> Diagnostic:
    plain = json.loads(json.dumps(figures, default=lambda value: value.tolist()))
    with phrased_by(PYTHON):
        text = _Template().vformat(TEMPLATES[code], (), plain)
    return Diagnostic(code, f"{text} [{code}]", figures=plain)


def by_head(diagnostics: Mapping[str | None, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Join the heads' diagnostics. Each gets its head's name, unless all of several heads have it."""
    shared: set[Diagnostic] = set()
    if len(diagnostics) > 1:
        shared = set.intersection(*map(set, diagnostics.values()))
    return [
        diagnostic if diagnostic in shared else diagnostic.within(head=name)
        for name, of_head in diagnostics.items()
        for diagnostic in of_head
    ]


def warn(diagnostics: Iterable[Diagnostic], stacklevel: int = 2) -> None:
    """Raise each as a `CalibrationWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    for diagnostic in dict.fromkeys(diagnostics):
        if diagnostic.code not in _accepted.get():
            warning = CalibrationWarning(str(diagnostic))
            warning.code, warning.diagnostic = diagnostic.code, diagnostic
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
    token = _accepted.set(_accepted.get() | set(codes))
    try:
        yield
    finally:
        _accepted.reset(token)


def as_diagnostics(warnings: Iterable[str | Diagnostic]) -> list[Diagnostic]:
    """Earlier releases kept bare sentences."""
    return [Diagnostic(UNCODED, own) if isinstance(own, str) else own for own in warnings]


Result = TypeVar("Result", bound="Diagnosed")


class Diagnosed:
    """A frozen dataclass with one entry of `diagnostics` for each sentence of its `warnings`."""

    warnings: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]

    def __post_init__(self) -> None:
        coded = {diagnostic.message: diagnostic for diagnostic in self.diagnostics}
        vars(self)["diagnostics"] = tuple(as_diagnostics(coded.get(text, text) for text in self.warnings))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def with_diagnostics(self: Result, more: Iterable[Diagnostic]) -> Result:
        found = tuple(dict.fromkeys([*self.diagnostics, *more]))
        if found == self.diagnostics:
            return self
        return replace(self, warnings=tuple(own.message for own in found), diagnostics=found)  # type: ignore[type-var]

    def raise_warnings(self) -> None:
        warn(self.diagnostics, stacklevel=3)
