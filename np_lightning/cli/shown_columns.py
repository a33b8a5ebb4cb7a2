"""Which columns of a table a re-checker is shown, on a sheet or on a page.

By default, those are left out that would give the score or the label away. The columns of `--columns` are all
shown, with a warning for each such one. Columns are given by their positions. A column is examined only if
the verdict on it can matter, since a table may have hundreds.
"""

from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from np_lightning.cli.output import note, warn_not_blind
from np_lightning.recheck.blinding import Blinding
from np_lightning.recheck.media import names_media
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.spelling import tidy
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text


@dataclass(frozen=True)
class ShownColumns:
    """Chooses the columns to show for the items at `positions`, and fetches their cells.

    Attributes:
        scores_and_labels: The columns that the heads are read from. They tell without being examined.
        args: The audit command's flags.
    """

    table: Table
    blinding: Blinding
    scores_and_labels: Collection[int]
    positions: Sequence[int]
    args: Namespace

    def for_sheet(self) -> Table:
        """Return the items' row numbers and the columns to show."""
        candidates = self._candidates()
        telling = self._telling(candidates)
        shown = self._choose(candidates, telling)
        # A sheet keeps a column that names the label, such as a path: it may be needed to find the item.
        unsuspected = [column for column in shown if column not in telling]
        self._warn_of(shown, telling | self.blinding.naming_the_label(unsuspected, self.positions))
        if self.blinding.is_sorted:
            warn_not_blind(
                "the table is sorted by label or score, so hide the columns position and row from the "
                "auditor."
            )
        details = self.table.select(shown).take(self.positions)
        details = replace(details, header=[self._title(column) for column in shown])
        return details.with_column("row", pa.array(details.rows), at=0)

    def for_page(self) -> tuple[list[dict[str, Any]], list[str]]:
        """Return each item's fields, and their names. By default, pictures and sounds are shown alone."""
        root = Path(self.args.root or Path(self.args.file).parent)
        candidates = self._candidates()
        items = self.table.select(candidates).take(self.positions)
        cells = {
            column: as_text(values).to_pylist()
            for column, values in zip(candidates, items.cells, strict=True)
        }
        media = [column for column in sorted(cells) if _are_media(cells[column], root)]
        if media and self.args.columns is None:
            shown = media
        else:
            telling = self._telling_on_page([column for column in cells if column not in media])
            shown = self._choose(candidates, telling)
            self._warn_of(shown, telling)
        if not shown:
            raise CalibrationError(
                f"{self.args.file} has no column to show: no picture, sound or text. Add one, or name it "
                "with --columns.",
                code="cannot-show",
            )

        titles = {column: self._title(column) for column in shown}
        note(f"The page shows the columns {list(titles.values())}. Choose others with --columns.")
        for column in media:
            cells[column] = _find_files(cells[column], root, may_start_here=not self.args.root)
        fields = [
            {title: cells[column][item] for column, title in titles.items()} for item in range(len(items))
        ]
        return fields, list(titles.values())

    def _candidates(self) -> list[int]:
        """List the columns that --columns names, or else all."""
        if self.args.columns is None:
            return list(range(len(self.table.header)))
        names = []
        for text in self.args.columns:
            if self.table.has(text):  # a name may have a comma in it
                names.append(text)
            else:
                names.extend(text.split(","))
        return [self.table.position(name) for name in names]

    def _telling(self, columns: Sequence[int]) -> set[int]:
        """Find those of the `columns` that hold or follow a score or a label."""
        return {
            column
            for column in columns
            if column in self.scores_and_labels or self.blinding.tells_score_or_label(column)
        }

    def _telling_on_page(self, columns: Sequence[int]) -> set[int]:
        """Find the telling `columns` by a page's stricter standard: nobody can hide a column of it later."""
        telling = self._telling(columns)
        for column in set(columns) - telling:
            if self.blinding.holds_labels(column) or self.blinding.counts_sorted_rows(column):
                telling.add(column)
        unsuspected = [column for column in columns if column not in telling]
        return telling | self.blinding.naming_the_label(unsuspected, self.positions)

    def _choose(self, candidates: list[int], telling: set[int]) -> list[int]:
        """Leave the telling columns out, with a note, unless the user asked for them."""
        if self.args.columns is not None:
            return candidates
        left_out = [
            self.table.header[column] for column in sorted(telling.difference(self.scores_and_labels))
        ]
        if left_out:
            note(
                f"Note: the columns {left_out} would give the score or label away, so they are left out. "
                "See --columns."
            )
        return [column for column in candidates if column not in telling]

    def _warn_of(self, shown: list[int], telling: set[int]) -> None:
        for column in sorted(telling.intersection(shown)):
            warn_not_blind(
                f"its column {self.table.header[column]!r} gives the score or label away. Choose others with "
                "--columns."
            )

    def _title(self, column: int) -> str:
        return self.table.header[column] or "index"  # pandas writes its index without a name


def _are_media(cells: list[str], root: Path) -> bool:
    """Tell whether every filled cell is the path of a picture or a sound, and there is one."""
    paths = [path for path in map(tidy, cells) if path]
    if not paths:
        return False
    return all(names_media(path) or names_media(str(root / path)) for path in paths)


def _find_files(cells: list[str], root: Path, may_start_here: bool) -> list[Path | str]:
    """Find the cells' files from `root`, or failing that from the current folder. Empty cells stay empty."""
    paths = [tidy(cell) for cell in cells]
    folders = [root, Path()] if may_start_here else [root]
    for folder in folders:
        absent = [path for path in paths if path and not (folder / path).is_file()]
        if not absent:
            return [folder / path if path else "" for path in paths]
    raise FileNotFoundError(
        f"{len(absent):,} of the files to show are not on this machine, such as {absent[0]}. Give the folder "
        "that their paths start from with --root."
    )
