"""How a calibration shows itself."""

from typing import TYPE_CHECKING

from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.text.layout import as_lines, as_table


class Described:
    if TYPE_CHECKING:
        diagnostics: tuple[Diagnostic, ...]

    def statements(self, is_brief: bool = False) -> dict[str, str]:
        raise NotImplementedError

    def brief(self, next_step: str = "") -> str:
        """The threshold, the promise with its condition, the cost and any warnings, as `print` shows them."""
        return as_lines(self.statements(is_brief=True) | {"Next": next_step}, self.diagnostics)

    def details(self) -> str:
        """The same in full, with the score's source, the classes, the precision and every assumption."""
        return as_lines(self.statements(), self.diagnostics)

    def __str__(self) -> str:
        return self.brief("Its `predict(scores)` decides, and its `details()` says more.")

    def _repr_html_(self) -> str:
        return as_table(self.statements(is_brief=True), self.diagnostics)
