"""A step often adds its result to a list of the module's, where ours would pass for the user's."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

_TORCH_ATTRIBUTES = frozenset(vars(nn.Module()))
_MOST_KEYS = 100
T = TypeVar("T")


class _Lists:
    """A module's own lists as they are now, and those in its small dicts."""

    def __init__(self, module: nn.Module) -> None:
        own = {name: value for name, value in vars(module).items() if name not in _TORCH_ATTRIBUTES}
        self.flags = {name: value for name, value in own.items() if value is None or isinstance(value, bool)}
        tables = [value for value in own.values() if isinstance(value, dict) and len(value) < _MOST_KEYS]
        values = [*own.values(), *(inner for table in tables for inner in table.values())]
        self.lengths = [(value, len(value)) for value in values if isinstance(value, list)]
        self.keys = [(table, set(table)) for table in tables]

    def grown(self) -> set[int]:
        return {id(rows) for rows, length in self.lengths if len(rows) > length}

    def put_back(self, only: set[int] | None = None) -> None:
        def is_chosen(value: Any) -> bool:
            return isinstance(value, list) and (only is None or id(value) in only)

        for rows, length in self.lengths:
            if is_chosen(rows):
                del rows[length:]
        for table, known in self.keys:
            for key in [key for key, value in table.items() if key not in known and is_chosen(value)]:
                del table[key]


def leaving_no_rows(module: nn.Module, step: Callable[[], T]) -> T:
    before, only = _Lists(module), None
    try:
        result = step()
        if any(getattr(module, name, value) is not value for name, value in before.flags.items()):
            # It has set something up, perhaps a list that must stay. Those that collect will grow again.
            between = _Lists(module)
            step()
            only = between.grown()
            between.put_back()
        return result
    finally:
        before.put_back(only)
