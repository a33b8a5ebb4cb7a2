"""Store the fixtures: `python -m tests.released.commit_9472675.store FOLDER`, with that commit's package.

Run it inside a checkout of the commit, with `PYTHONPATH` set to that checkout and then to this one.
"""

import csv
import json
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import np_lightning as npl
from tests.released import surface
from tests.released.commit_9472675 import answers, files, pickles, seeded, sharded
from tests.released.commit_9472675.inputs import PLANS
from tests.released.ebc373b.facts import plain
from tests.released.ebc373b.store import store_demo, store_images, with_keys

COMMIT = "9472675"
CHECKOUT = Path(npl.__file__).parents[1]
CANNOT_TELL = "can't tell"

# Each stored file's name, with what it gave in the release.
Outcomes = Iterator[tuple[str, Any]]


def require_the_release() -> None:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", "-C", CHECKOUT, *arguments], text=True)

    if not git("rev-parse", "HEAD").startswith(COMMIT) or git("status", "--porcelain", "np_lightning"):
        sys.exit(f"The package was imported from {CHECKOUT}, which is no clean checkout of {COMMIT}.")


def store_pickles(out: Path) -> Outcomes:
    # A callback holds the name of a file in the temporary folder. Keep this machine's out of the pickles.
    usual_folder = tempfile.tempdir
    tempfile.tempdir = os.curdir
    for name, (make, use) in pickles.OBJECTS.items():
        original = make()
        (out / f"{name}.pickle").write_bytes(pickle.dumps(original))
        yield f"{name}.pickle", use(original)  # not of a loaded copy, so that what pickling loses will show
    tempfile.tempdir = usual_folder


def store_plans(out: Path) -> Outcomes:
    for name, case in files.PLAN_FILES.items():
        PLANS[case].plan().save(out / name)
        yield name, files.use_plan_file(out / name)


def _answer_rows(name: str, positions: list[int]) -> list[list[str]]:
    """Give what the re-checker picks for each item: one answer, or one for each head."""
    answered = answers.FILES[name]
    items = answers.TABLES[answered.table].items
    labels = items.hasty_answers(positions) if name in answers.HASTY else items.true[positions].tolist()
    rows = [row if isinstance(row, list) else [row] for row in labels]
    return [[CANNOT_TELL if label is None else answered.choices[label] for label in row] for row in rows]


def _fill_in_csv(blank: Path, rows: list[list[str]], out: Path) -> None:
    sheet = answers.read_sheet(blank)
    sheet[[column for column in sheet if column.startswith("true_label")]] = rows
    sheet.to_csv(out, index=False)


def _fill_in_workbook(blank: Path, rows: list[list[str]], out: Path) -> None:
    import openpyxl

    book = openpyxl.load_workbook(blank)
    [cells] = [cells for title, *cells in book.worksheets[0].columns if title.value == "true_label"]
    for cell, [answer] in zip(cells, rows, strict=True):
        cell.value = answer
    book.save(out)


def _save_as_the_page_does(page: Path, rows: list[list[str]], out: Path) -> None:
    """Write what `save` in the page's script writes: a byte order mark, and every cell in quotes."""
    from tests.recheck.pages import page_data

    data = page_data(page)
    assert {answer for row in rows for answer in row} <= set(data["choices"])
    columns = dict(data["columns"])
    for index, question in enumerate(data["questions"]):
        columns[question["column"]] = [row[index] for row in rows]
    with out.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL)
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def store_answers(out: Path) -> Outcomes:
    fill_in = {".csv": _fill_in_csv, ".xlsx": _fill_in_workbook, ".html": _save_as_the_page_does}
    for name in answers.FILES:
        blank = answers.ask(name, out)
        rows = _answer_rows(name, answers.positions_in(blank))
        fill_in[blank.suffix](blank, rows, out / name)
        yield name, {"asked": answers.of_questions(blank), "used": answers.use_answers(name, out)}


def store_calibrations(out: Path) -> Outcomes:
    for name, (answers_name, _) in files.CALIBRATION_FILES.items():
        answers.calibrate_by_command(answers_name, out, out / name)
        yield name, with_keys(*files.use_calibration_file(out / name))
    yield "exit statuses", files.exit_statuses(out)


def store_checkpoints(out: Path) -> Outcomes:
    for name, checkpoint in files.CHECKPOINTS.items():
        trainer, _ = checkpoint.train()
        trainer.save_checkpoint(out / name)
        yield name, files.use_checkpoint(out / name)
    yield "audit of subgroups.ckpt", files.audit_checkpoint(out / "subgroups.ckpt", out / "audited.ckpt")
    yield "audited.ckpt", files.use_audited_checkpoint(out / "audited.ckpt")


def store_sharded(out: Path) -> Outcomes:
    sharded.train_in_two_processes()
    shutil.copytree(sharded.FOLDER, out / sharded.FOLDER)
    yield sharded.FOLDER, sharded.use_folder(Path(sharded.FOLDER))


def returned_names() -> dict[str, Any]:
    """List the names on returned objects. Of the plain records only the fields: the rest are helpers."""
    records = ("AuditPlan.design.", "Calibration.audit.", "Calibration.provenance.", "Calibration.summary.")
    names = surface.names_on(pickles.returned_objects())
    return {
        name: parameters
        for name, parameters in names.items()
        if parameters is None or not name.startswith(records)
    }


def warning_codes() -> list[str]:
    # No public name lists them. This one is looked up late, so that it need only exist in the release.
    templates = pkgutil.resolve_name("np_lightning.stats.messages.diagnostic:TEMPLATES")
    return sorted([*templates, npl.CalibrationWarning.code])


def _content(path: Path) -> bytes:
    if path.suffix != ".xlsx":
        return path.read_bytes()
    with zipfile.ZipFile(path) as book:
        return b"".join(map(book.read, book.namelist()))


def require_no_paths(folder: Path, scratch: str) -> None:
    paths = (scratch, folder, sys.prefix, CHECKOUT, Path(__file__).parents[3])
    for file in filter(Path.is_file, folder.rglob("*")):
        content = _content(file)
        assert not any(os.fsencode(path) in content for path in paths), f"{file.name} names a path"


def write_json(path: Path, entries: dict[str, Any]) -> None:
    """Write one entry to a line, without spaces, since these files are the largest of the fixtures."""
    lines = [
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in entries.items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store(folder: Path) -> None:
    outcomes = {}
    for store_some in (
        store_pickles,
        store_plans,
        store_answers,
        store_calibrations,
        store_checkpoints,
        store_sharded,
        store_images,
        store_demo,
    ):
        outcomes.update(store_some(folder))
    outcomes["warning codes"] = warning_codes()
    results = {name: dict(topic()) for name, topic in seeded.TOPICS.items()}
    write_json(folder / "outcomes.json", plain(outcomes))
    write_json(folder / "seeded.json", plain(results))
    write_json(folder / "planned.json", plain({name: seeded.plan_and_calibrate(name) for name in PLANS}))
    write_json(folder / "names.json", surface.python_names())
    write_json(folder / "returned.json", returned_names())
    write_json(folder / "flags.json", surface.flags())


def main(folder: Path) -> None:
    require_the_release()
    folder.mkdir()
    warnings.simplefilter("ignore", npl.CalibrationWarning)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        store(folder)
        require_no_paths(folder, scratch)
    print(f"Stored what {npl.__file__} gave in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
