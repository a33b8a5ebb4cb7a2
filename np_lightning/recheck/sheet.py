"""The sheet of items to re-check, for a spreadsheet or for a labelling tool."""

from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from np_lightning.files import PathLike, atomic_path
from np_lightning.recheck.form import ANSWER, CANNOT_TELL, DESIGN, KEY, POSITION, Form
from np_lightning.stats.problem.spelling import fold
from np_lightning.tables.buffers import raw_bytes
from np_lightning.tables.table import Table
from np_lightning.tables.text import as_text
from np_lightning.tables.writer import write_pieces

_NARROWEST, _WIDEST = 10, 60  # characters


def write_sheet(path: PathLike | None, form: Form, details: Table, with_positions: bool = True) -> None:
    """`details` help a person find each item. Scores and given labels would sway the answer, so stay out.

    So do the positions, if they would give the label away. The keys then find the items again.
    """
    own = {fold(name) for name in (POSITION, KEY, ANSWER, DESIGN, *form.stamp.answer_columns.values())}
    header = [f"{name} (source)" if fold(name).replace(" ", "_") in own else name for name in details.header]
    texts = (*header, *form.stamp.answer_columns.values())
    is_ascii = (
        all(raw_bytes(as_text(cells)).isascii() for cells in details.cells) and "".join(texts).isascii()
    )
    sheet = replace(details, header=header, style=replace(details.style, for_excel=not is_ascii))
    if with_positions:
        sheet = sheet.with_column(POSITION, pa.array(form.positions), at=0)
    form = replace(form, stamp=replace(form.stamp, columns=tuple(sheet.header)))
    for name, cells in form.own_columns(not with_positions).items():
        sheet = sheet.with_column(name, pa.array(cells))
    if path is None or Path(path).suffix.lower() != ".xlsx":
        return write_pieces(path, [sheet])
    with atomic_path(path) as scratch:
        write_pieces(scratch, [sheet])
        _prepare_workbook(scratch, sheet.header, form)


def _prepare_workbook(path: Path, header: list[str], form: Form) -> None:
    """The stamp is hidden, but stays on the first tab, which may be all that is saved again."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Font
    from openpyxl.worksheet.datavalidation import DataValidation

    book = openpyxl.load_workbook(path)
    sheet, help_tab = book.worksheets[0], book.create_sheet("Instructions")
    answers = [name for name, _ in form.stamp.choices] + [CANNOT_TELL]
    how = (
        f"Judge each row on its own, and pick one answer. Leave no row empty: if need be, pick {CANNOT_TELL}."
    )
    lines = [*filter(None, [form.instructions]), how, "Do not delete rows. The answers to choose from are:"]
    for row, line in enumerate((*lines, *answers), 1):
        cell = help_tab.cell(row, 1, ILLEGAL_CHARACTERS_RE.sub(" ", line))
        cell.data_type, cell.alignment = "s", Alignment(wrap_text=True, vertical="top")
    help_tab.column_dimensions["A"].width = 100
    drop_down = DataValidation(
        "list", f"Instructions!$A${len(lines) + 1}:$A${len(lines) + len(answers)}", allow_blank=True
    )
    drop_down.prompt, drop_down.showInputMessage = "Pick one. See the tab Instructions.", True
    sheet.add_data_validation(drop_down)
    for name, (title, *cells) in zip(header, sheet.columns, strict=True):
        column, title.font = sheet.column_dimensions[title.column_letter], Font(bold=True)
        texts = [name, *(str(cell.value or "") for cell in cells)]
        if name in form.stamp.answer_columns.values():
            texts += answers
            drop_down.add(f"{cells[0].coordinate}:{cells[-1].coordinate}")
            for cell in cells:
                cell.number_format = "@"  # or a class such as 1-2 becomes a date
        longest = max(map(len, texts))
        column.width, column.hidden = min(max(longest + 3, _NARROWEST), _WIDEST), name in (KEY, DESIGN)
        for cell in cells if longest > _WIDEST and not column.hidden else ():
            cell.alignment = Alignment(wrap_text=True, vertical="top")
    sheet.freeze_panes = "A2"
    book.save(path)
