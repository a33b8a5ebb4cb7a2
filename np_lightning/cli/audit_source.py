"""What `np-lightning audit` needs of its held-out items, which come from a table or an image checkpoint.

A *position* is an item's place among the held-out items, from 0.
"""

from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from np_lightning.cli.audit_files import FilesByHead
from np_lightning.stats.audits.second_look import SecondLookPlan
from np_lightning.stats.calibrating.problem import Problem
from np_lightning.stats.records.coding import Label
from np_lightning.stats.resolving.resolve import ResolvedSettings
from np_lightning.stats.settings import RuleName
from np_lightning.tables.table import Table


class AuditSource(Protocol):
    """Held-out items that can be chosen for an audit, and shown to a re-checker."""

    has_labels: bool

    def problem(self, settings: ResolvedSettings) -> Problem:
        """Pose the problem of calibrating on the items."""

    def choose_audit(self, budget: int, rule: RuleName, seed: int) -> list[int]:
        """Draw the positions to re-check, for a rule that takes no plan."""

    def labels_at(self, positions: Sequence[int]) -> dict[int, Label]:
        """Return the given labels, by position."""

    def audit(self, files: FilesByHead, may_be_unsettled: bool = False) -> Any:
        """Read a re-checker's answers, in the form that `calibrate` takes as its `audit`."""

    def second_look(self, audit: Any) -> SecondLookPlan:
        """Choose those answers of an audit that someone else should look at."""

    def classes_to_offer(self, names: Mapping[Label, str]) -> tuple[dict[str, Label], tuple[Label, ...]]:
        """Return each label by the name to show for it, and the protected labels. `names` are the user's."""

    def identify(self, position: int) -> str:
        """Return a text that ties a sheet's row to its item."""

    def details(self, positions: Sequence[int], args: Namespace) -> Table:
        """Return what a sheet shows of the items."""

    def page_items(self, positions: Sequence[int], args: Namespace) -> tuple[Iterable[Any], list[str] | None]:
        """Return the items for a page, and the fields to show if they have fields."""
