"""How a result shows itself: titled statements, as lines for a terminal or as a table for a notebook."""

import html
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from np_lightning.stats.messages.diagnostic import Diagnostic

_WIDTH = 100
_INDENT = 12
_UNBREAKABLE_SPACE = "\0"


class Described:
    """A result that prints its `statements`, and then its warnings."""

    if TYPE_CHECKING:
        diagnostics: tuple[Diagnostic, ...]

    def statements(self, is_brief: bool = False) -> dict[str, str]:
        raise NotImplementedError

    def brief(self, next_step: str = "") -> str:
        """Give the threshold, the promise with its condition, the cost and any warnings, as `print` does."""
        return as_lines(self.statements(is_brief=True) | {"Next": next_step}, self.diagnostics)

    def details(self) -> str:
        """Give the whole summary, with the score's source, the classes and every assumption."""
        return as_lines(self.statements(), self.diagnostics)

    def __str__(self) -> str:
        return self.brief("Its `predict(scores)` decides, and its `details()` says more.")

    def _repr_html_(self) -> str:
        return _as_table(self.statements(is_brief=True), self.diagnostics)


def without_empty(statements: Mapping[str, str]) -> dict[str, str]:
    """Drop the statements that are empty."""
    return {title: text for title, text in statements.items() if text}


def as_lines(statements: Mapping[str, str], diagnostics: Iterable[Diagnostic]) -> str:
    """Lay the statements and the warnings out for a terminal, each beside its title."""
    paragraphs = []
    for title, text in _entries(statements, diagnostics):
        first_line, *more_lines = text.split("\n")
        paragraphs.append(_wrapped(first_line, margin=f"{title}:"))
        paragraphs += [_wrapped(line, margin="") for line in more_lines]
    return "\n".join(paragraphs)


def _wrapped(line: str, margin: str) -> str:
    """Wrap a line, but never inside code in backticks, so that it can be pasted."""
    guarded = re.sub("`.*?`", lambda code: code[0].replace(" ", _UNBREAKABLE_SPACE), line)
    wrapped = textwrap.fill(
        guarded,
        _WIDTH,
        break_on_hyphens=False,
        break_long_words=False,
        initial_indent=margin.ljust(_INDENT),
        subsequent_indent=" " * _INDENT,
    )
    return wrapped.replace(_UNBREAKABLE_SPACE, " ")


def _as_table(statements: Mapping[str, str], diagnostics: Iterable[Diagnostic]) -> str:
    style = 'style="text-align:left;vertical-align:top;white-space:pre-line"'
    rows = (
        f"<tr><th {style}>{title}</th><td {style}>{html.escape(text)}</td></tr>"
        for title, text in _entries(statements, diagnostics)
    )
    # The classes keep Jupyter from reading dollar signs in users' names as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore" style="max-width:50em">{"".join(rows)}</table>'


def _entries(statements: Mapping[str, str], diagnostics: Iterable[Diagnostic]) -> list[tuple[str, str]]:
    warnings = [("Warning", str(diagnostic)) for diagnostic in diagnostics]
    return [*without_empty(statements).items(), *warnings]
