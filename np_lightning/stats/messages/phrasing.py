"""How a message names an argument or a function: as Python code, unless the command line says otherwise."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class Phrasing:
    def name(self, argument: str) -> str:
        return argument

    def argument(self, name: str, value: Any) -> str:
        if isinstance(value, str):
            return f'{name}="{value}"'
        return f"{name}={'...' if value is ... else literal(value)}"

    def function(self, name: str) -> str:
        return f"np_lightning.{name}"


PYTHON = Phrasing()
_current = ContextVar("phrasing", default=PYTHON)


@contextmanager
def phrased_by(phrasing: Phrasing) -> Iterator[None]:
    token = _current.set(phrasing)
    try:
        yield
    finally:
        _current.reset(token)


def literal(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


def named(argument: str) -> str:
    """An argument's name alone: alpha, or --alpha."""
    return _current.get().name(argument)


def arg(name: str, value: Any = ...) -> str:
    """An argument as it is typed: rule="exact", or --rule exact."""
    return _current.get().argument(name, value)


def function(name: str) -> str:
    """A public function, or the command that does its job."""
    return _current.get().function(name)


def first_few(values: Any, most: int) -> str:
    listed = ", ".join(map(str, values[:most]))
    return f"{listed}, ..." if len(values) > most else listed
