"""Titled statements, as lines for a terminal or as a table for a notebook."""

import html
import re
import textwrap
from collections.abc import Iterable, Mapping

from np_lightning.stats.messages.diagnostic import Diagnostic

_WIDTH, _INDENT = 100, 12


def said(statements: Mapping[str, str]) -> dict[str, str]:
    return {title: text for title, text in statements.items() if text}


def _entries(statements: Mapping[str, str], diagnostics: Iterable[Diagnostic]) -> list[tuple[str, str]]:
    return [*said(statements).items(), *(("Warning", str(diagnostic)) for diagnostic in diagnostics)]


def as_lines(statements: Mapping[str, str], diagnostics: Iterable[Diagnostic]) -> str:
    """Code in backticks is never broken, so that it can be pasted."""
    return "\n".join(
        textwrap.fill(
            re.sub("`.*?`", lambda code: code[0].replace(" ", "\0"), line),
            _WIDTH,
            break_on_hyphens=False,
            break_long_words=False,
            initial_indent=("" if number else f"{title}:").ljust(_INDENT),
            subsequent_indent=" " * _INDENT,
        ).replace("\0", " ")
        for title, text in _entries(statements, diagnostics)
        for number, line in enumerate(text.split("\n"))
    )


def as_table(statements: Mapping[str, str], diagnostics: Iterable[Diagnostic]) -> str:
    style = 'style="text-align:left;vertical-align:top;white-space:pre-line"'
    rows = (
        f"<tr><th {style}>{title}</th><td {style}>{html.escape(text)}</td></tr>"
        for title, text in _entries(statements, diagnostics)
    )
    # The classes keep Jupyter from reading dollar signs in users' names as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore" style="max-width:50em">{"".join(rows)}</table>'
