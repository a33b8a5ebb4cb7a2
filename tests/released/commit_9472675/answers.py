"""The filled-in sheets and the pages' answers that users keep, and what is done with them later.

Every table has a column `text` that reads "item 12" in row 12, so a page shows which item it asks about.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import np_lightning as npl
from tests.commands import TARGET
from tests.released.commit_9472675 import facts
from tests.released.commit_9472675.facts import Facts
from tests.released.commit_9472675.inputs import (
    EVEN,
    GRADES,
    PLANS,
    POOL,
    RARE,
    REGIONS,
    TWO_HEADS,
    TWO_NAMES,
    UNSURE,
    Items,
)
from tests.released.ebc373b.facts import digest
from tests.released.ebc373b.files import WORDS, command, output
from tests.released.ebc373b.inputs import GROUPS, SITES


@dataclass(frozen=True)
class Table:
    """A table of scores. `columns` are those beside the scores, the labels and the text."""

    items: Items
    columns: dict[str, Any]

    def write(self, name: str) -> None:
        columns = {}
        for kind, values in (("score", self.items.scores), ("label", self.items.labels)):
            if values is None:
                continue
            if values.ndim == 1:
                columns[kind] = values
            else:
                columns |= {f"{kind}_{head}": values[:, index] for index, head in enumerate(TWO_NAMES)}
        pd.DataFrame(columns | self.columns | {"text": self.texts()}).to_csv(name, index=False)

    def texts(self) -> list[str]:
        return [f"item {position}" for position in range(len(self.items.scores))]


_KEYS = {"patient": GROUPS, "site": SITES}
TABLES = {
    "words.csv": Table(Items(UNSURE.scores, WORDS[UNSURE.labels], UNSURE.true), _KEYS),
    "digits.csv": Table(EVEN, _KEYS),
    "pool.csv": Table(POOL, _KEYS),
    "rare.csv": Table(RARE, {"region": REGIONS}),
    "findings.csv": Table(TWO_HEADS, {}),
    "grades.csv": Table(GRADES, {}),
}


@dataclass(frozen=True)
class Answered:
    """One file of answers.

    Attributes:
        table: The name of one of the `TABLES`.
        choices: What the re-checker answers, by true label.
        flags: Those of the audit command, less `--out` and `--second-look`.
        plan: The name of one of the `PLANS`, if Python wrote the page in place of the command.
        classes: For `write_recheck_page`.
        first_look: The file that this one is a second look at.
        calibrate: The flags that `calibrate` needs beyond those that the file remembers.
        about_items: The arguments that Python needs beside the answers; None if it cannot read the file.
    """

    table: str
    choices: tuple[str, ...]
    flags: tuple[Any, ...] = ()
    plan: str | None = None
    classes: dict[int, str] | None = None
    first_look: str | None = None
    calibrate: tuple[Any, ...] = ()
    about_items: dict[str, Any] | None = None


_WORDS = ("Malignant", "Benign")
_DIGITS = ("0", "1")
_NAMES = ("sick", "well")
_NO_YES = ("no", "yes")
_GRADES = ("0", "1", *["none of these"] * 10)

_BY_WORD = ("--protected", "Malignant", "--higher", "Benign", "--ignore", "Unsure")
_NAMED = ("--classes", "0=sick", "1=well")
_LOOSE = ("--alpha", ".2", "--delta", ".1")
_HEADS = ("--heads", *TWO_NAMES)

# A name that starts with "page" is the file that a page saved. Any other is a sheet.
FILES = {
    "sheet-uniform.csv": Answered(
        "words.csv", _WORDS, (*_BY_WORD, "--budget", 150), calibrate=(*_LOOSE, "--rule", "audited")
    ),
    "sheet-uniform-again.csv": Answered(
        "words.csv", _WORDS, first_look="sheet-uniform.csv", calibrate=(*_LOOSE, "--rule", "audited")
    ),
    "sheet-by-label.csv": Answered(
        "words.csv", _WORDS, (*_BY_WORD, *TARGET, "--rule", "exact", "--budget", 200)
    ),
    "sheet-planned.csv": Answered("words.csv", _WORDS, (*_BY_WORD, *TARGET, "--budget", 250), about_items={}),
    "sheet-planned-again.csv": Answered("words.csv", _WORDS, first_look="sheet-planned.csv", about_items={}),
    "sheet-epsilon.csv": Answered(
        "digits.csv",
        _DIGITS,
        (*_LOOSE, "--epsilon", ".02", "--protected", 1, "--budget", 150),
        about_items={},
    ),
    "sheet-groups.csv": Answered(
        "digits.csv",
        _DIGITS,
        (*_LOOSE, "--groups", "patient", "--budget", 200),
        about_items={"groups": GROUPS},
    ),
    "sheet-subgroups.csv": Answered(
        "rare.csv",
        _DIGITS,
        (*_LOOSE, "--subgroups", "region", "--budget", 450),
        about_items={"subgroups": REGIONS},
    ),
    "sheet-heads.csv": Answered("findings.csv", _NO_YES, (*_HEADS, *_LOOSE, "--budget", 350), about_items={}),
    "sheet-unlabelled.csv": Answered("pool.csv", _NAMES, (*_NAMED, *_LOOSE, "--budget", 120), about_items={}),
    "sheet-unlabelled-subgroups.csv": Answered(
        "pool.csv",
        _DIGITS,
        (*_LOOSE, "--subgroups", "site", "--budget", 160),
        about_items={"subgroups": SITES},
    ),
    "sheet-classes.csv": Answered("digits.csv", _NAMES, (*_NAMED, *_LOOSE, "--budget", 150), about_items={}),
    "sheet-many-classes.csv": Answered(
        "grades.csv", _GRADES, ("--protected", "0,1", *_LOOSE, "--budget", 150), about_items={}
    ),
    "sheet-workbook.xlsx": Answered(
        "digits.csv", _NAMES, (*_NAMED, *_LOOSE, "--seed", 4, "--budget", 150), about_items={}
    ),
    "page-uniform.csv": Answered(
        "digits.csv", _NAMES, (*_NAMED, "--budget", 120), calibrate=(*_LOOSE, "--rule", "weighted")
    ),
    "page-planned.csv": Answered("words.csv", _WORDS, (*_BY_WORD, *_LOOSE, "--budget", 200), about_items={}),
    "page-planned-again.csv": Answered("words.csv", _WORDS, first_look="page-planned.csv", about_items={}),
    "page-heads.csv": Answered("findings.csv", _NO_YES, (*_HEADS, *_LOOSE, "--budget", 350), about_items={}),
    "page-heads-again.csv": Answered("findings.csv", _NO_YES, first_look="page-heads.csv", about_items={}),
    "page-python.csv": Answered(
        "rare.csv", _NAMES, plan="aimed, small", classes=dict(enumerate(_NAMES)), about_items={}
    ),
    "page-python-again.csv": Answered(
        "rare.csv",
        _NAMES,
        plan="aimed, small",
        classes=dict(enumerate(_NAMES)),
        first_look="page-python.csv",
        about_items={},
    ),
    "page-python-heads.csv": Answered("findings.csv", _NO_YES, plan="2 heads, uniform", about_items={}),
    "page-python-unlabelled.csv": Answered("pool.csv", _DIGITS, plan="no labels", about_items={}),
}
# These have slips and blanks, for their second look to settle.
HASTY = {answered.first_look for answered in FILES.values()} - {None}


def is_page(name: str) -> bool:
    return name.startswith("page")


def ask(name: str, folder: Path) -> Path:
    """Write the blank sheet or the page behind one of the `FILES`. Any first look is taken from `folder`."""
    answered = FILES[name]
    table = TABLES[answered.table]
    blank = Path(name).with_suffix(".html") if is_page(name) else Path(name)
    if answered.plan is None:
        table.write(answered.table)
        flags = answered.flags
        if answered.first_look:
            flags = ("--second-look", folder / answered.first_look)
        command("audit", answered.table, *flags, "--columns", "text", "--out", blank)
        return blank
    if answered.first_look:
        first = npl.read_answers(folder / answered.first_look, for_second_look=True)
        plan = npl.plan_second_look(first, table.items.labels)
    else:
        plan = PLANS[answered.plan].plan()
    npl.write_recheck_page(plan, table.texts(), blank, classes=answered.classes)
    return blank


def read_sheet(path: Path) -> pd.DataFrame:
    read = pd.read_excel if path.suffix == ".xlsx" else pd.read_csv
    return read(path, dtype=str, keep_default_na=False)


def positions_in(blank: Path) -> list[int]:
    """List the items that a sheet or a page asks about, in its order."""
    if blank.suffix == ".html":
        return [int(number) for number in re.findall(r">item (\d+)<", blank.read_text("utf-8"))]
    return read_sheet(blank)["position"].astype(int).tolist()


def of_questions(blank: Path) -> Facts:
    asked = {"positions": digest(positions_in(blank))}
    if blank.suffix == ".html":
        return asked
    return asked | {"columns": dict.fromkeys(read_sheet(blank).columns, True)}


def _files_of_audit(name: str, folder: Path) -> list[Path]:
    first_look = FILES[name].first_look
    return [folder / first_look, folder / name] if first_look else [folder / name]


def calibrate_by_command(name: str, folder: Path, out: str | Path = "calibration.json") -> Any:
    """Calibrate on a file of answers in `folder`, and return the command's JSON output."""
    answered = FILES[name]
    TABLES[answered.table].write(answered.table)
    audit = [word for path in _files_of_audit(name, folder) for word in ("--audit", path)]
    return output("calibrate", answered.table, *audit, *answered.calibrate, "--out", out)


def use_answers(name: str, folder: Path) -> Facts:
    """Calibrate on a file of answers by the command, and in Python too if the file has a plan."""
    answered = FILES[name]
    items = TABLES[answered.table].items
    calibrate_by_command(name, folder)
    calibration = npl.load_calibration("calibration.json")
    outcome = {
        "command": facts.of_calibration(calibration),
        "decisions": digest(calibration.predict(items.scores)),
    }
    if answered.about_items is None:
        return outcome
    audit = npl.read_answers(*_files_of_audit(name, folder))
    in_python = items.calibrate(audit=audit, **answered.about_items)
    outcome["answers"] = facts.of_answers(audit)
    outcome["python"] = facts.of_promise(in_python) | {"codes": facts.codes(in_python.diagnostics)}
    return outcome
