"""Sheets and their answers, through the commands."""

import shlex
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import np_lightning as npl
from tests.commands import TARGET, ok, refusal, result, run
from tests.recheck.sheets import (
    LABELS,
    PLANNED,
    SCORES,
    SITES,
    TRUE,
    _table,  # noqa: F401
    audit,
    first_look,
    save,
)

STORED = Path(__file__).parents[1] / "fixtures" / "audit-format-3"


@pytest.mark.parametrize("by_site", [False, True])
def test_the_printed_next_step_gives_what_python_gives(by_site):
    sheet, command = first_look(*PLANNED, "--epsilon", 0.01, *["--subgroups", "site"] * by_site)
    assert tuple(command) == save(a=sheet)
    keys = {"subgroups": SITES if by_site else None}
    plan = npl.plan_audit(SCORES, LABELS, 400, alpha=0.15, delta=0.2, epsilon=0.01, protected=1, **keys)
    wanted = npl.calibrate(SCORES, LABELS, audit=plan.answer(TRUE[plan.positions]), **keys)
    assert result(*command) == wanted.to_dict() | {"score_column": "p"}
    assert npl.calibrate(SCORES, LABELS, audit=npl.read_answers("a.csv"), **keys) == wanted


def test_a_uniform_audit_that_is_too_small_is_refused_before_it_is_written():
    flags = ("--score-column", "p", "--label-column", "y", "--rule", "audited", *TARGET)
    assert "Too few" in refusal("audit", "s.csv", *flags, "--budget", 20, "--out", "a.csv")
    assert not Path("a.csv").exists()


def test_unfinished_work_is_refused_but_not_what_nobody_can_tell():
    sheet = first_look(*PLANNED)[0]
    for rows in (sheet.index[len(sheet) // 2 :], sheet.index[::3]):
        half = sheet.copy()
        half.loc[rows, "true_label"] = None
        assert f"not finished: {len(rows)} of" in refusal(*save(a=half))
    half.loc[rows, "true_label"] = np.resize(["can't tell", "?", "Can\u2019t tell "], len(rows))
    assert result(*save(a=half), warns="audit-blanks-counted")["diagnostics"][0]["figures"] == {
        "blank": len(rows)
    }
    sheet.loc[::25, "true_label"] = None
    assert result(*save(a=sheet), warns="audit-blanks-counted") == result(
        *save(a=sheet.sort_values("true_label", kind="stable")), warns="audit-blanks-counted"
    )


def test_rows_that_slipped_are_named_as_they_stand_in_the_sheet():
    sheet = first_look(*PLANNED)[0]
    sheet.loc[200:, "true_label"] = np.roll(sheet["true_label"], -1)[200:]
    [slip] = result(*save(a=sheet), warns="audit-slipped")["diagnostics"]
    assert [slip["figures"]["first"], slip["figures"]["last"]] == pytest.approx([201, len(sheet)], abs=10)


@pytest.mark.parametrize("flags", [PLANNED, ("--rule", "audited", *PLANNED)])
def test_several_files_are_merged_and_a_second_look_settles_their_conflicts(flags):
    sheet = first_look(*flags)[0]
    wanted = result(*save(a=sheet))
    assert result(*save(late=sheet[150:], early=sheet[:200])) == wanted
    assert "in another file" in refusal(*save(early=sheet[:200]))
    other = first_look(*flags, "--seed", 1, out="b.csv")[0]
    assert "one audit" in refusal(*save(a=sheet, b=other))

    row = sheet.index[sheet["true_label"] == LABELS[sheet["position"]]][3]
    rival = sheet.copy()
    rival.loc[row, "true_label"] ^= 1
    said = refusal(*save(a=sheet, rival=rival))
    assert f"position {sheet['position'][row]}:" in said
    assert all(f"{name}.csv, row {row + 2})" in said for name in ("a", "rival"))

    again, command = audit("--second-look", "a.csv", "--second-look", "rival.csv", out="again.csv")
    disputed = sheet["position"][sheet["true_label"] != LABELS[sheet["position"]]]
    assert set(again["position"]) == {*disputed, sheet["position"][row]}
    assert list(again) == list(sheet)
    assert "first answers too" in refusal(*save(again=again))
    for found in (result(*command), result(*save(again=again, rival=rival, a=sheet))):
        assert (found["threshold"], found["second_look"]["done"]) == (wanted["threshold"], True)


def test_calibrate_gives_the_command_for_a_second_look_until_it_is_done():
    sheet = first_look(*PLANNED)[0]
    sheet.loc[::15, "true_label"] = 1
    _, before, err = run(*save(a=sheet), "--out", "c.json")
    again, command = audit(*shlex.split(err.splitlines()[-1])[3:-2], out="again.csv")
    save(again=again)
    _, after, err = run(*command)
    assert ("that can cut" in " ".join(before.split()), "A second look at" in after, err) == (True, True, "")
    assert (
        "nothing to write" in run("audit", "s.csv", "--second-look", "a.csv", "--second-look", "again.csv")[2]
    )


def test_one_sheet_for_all_heads():
    true, labels = np.column_stack([TRUE, TRUE[::-1]]), np.column_stack([LABELS, LABELS[::-1]])
    scores = np.column_stack([SCORES, SCORES[::-1]])
    columns = {
        f"{kind}_{name}": own[:, at]
        for kind, own in (("score", scores), ("label", labels))
        for at, name in enumerate("ab")
    }
    pd.DataFrame(columns).to_csv("s.csv", index=False)
    ok(
        "audit",
        "s.csv",
        "--heads",
        "a",
        "b",
        "--budget",
        500,
        "--alpha",
        "a=.1,b=.2",
        "--delta",
        0.1,
        "--out",
        "a.csv",
    )
    sheet = pd.read_csv("a.csv")
    assert list(sheet) == ["position", "row", "item_key", "true_label_a", "true_label_b", "audit_design"]
    sheet["true_label_a"] = true[sheet["position"], 0]
    sheet["true_label_b"] = np.array(["No", "yes"])[true[sheet["position"], 1]]
    plan = npl.plan_audit(scores, labels, 500, alpha=[0.1, 0.2], delta=0.1)
    wanted = npl.calibrate_multilabel(scores, labels, audit=plan.answer(true[plan.positions]))
    assert [head["threshold"] for head in result(*save(a=sheet))["heads"]] == [
        own.threshold for own in wanted.heads
    ]
    ok("audit", "s.csv", "--second-look", "a.csv", "--out", "again.csv")
    assert len(pd.read_csv("again.csv")) == (true != labels)[plan.positions].any(1).sum()

    one = ("--score-column", "score_a", "--label-column", "label_a", "--budget", 400, *TARGET)
    assert "plan it with --heads a" in run("audit", "s.csv", *one, "--out", "one.csv")[2]
    assert "planned to protect [0]" in refusal(
        "calibrate", "s.csv", "--heads", "a", "b", *TARGET, "--audit", "a=one.csv"
    )


@pytest.mark.parametrize("label_column", [{}, {"label": None}])
def test_a_table_without_labels(label_column):
    pd.DataFrame({"score": SCORES, "site": SITES, **label_column}).to_csv("s.csv", index=False)
    sheet = audit("--budget", 300, *TARGET, "--protected", "spam", "--classes", "ham", "spam")[0]
    sheet["true_label"] = np.array(["ham", "spam"])[TRUE[sheet["position"]]]
    rows = sheet["position"]
    wanted = npl.calibrate(SCORES[rows], TRUE[rows], alpha=0.1, delta=0.1, protected=1, rule="original")
    found = result(*save(a=sheet))
    assert (found["threshold"], found["class_names"]) == (wanted.threshold, ["spam", "ham"])
    options = (
        "--budget",
        300,
        *TARGET,
        "--protected",
        "spam",
        "--protected",
        "scam",
        "--classes",
        "ham",
        "spam",
        "scam",
    )
    assert "not one of the classes" in refusal("audit", "s.csv", *options, "--higher", "hams")
    rare = audit(*options, "--higher", "spam", out="b.csv")[0].replace({"true_label": {0: "ham", 1: "spam"}})
    assert result(*save(b=rare))["coding"]["protected"] == ["scam", "spam"]  # though no answer is scam
    assert "'spma' is not one of" in refusal(*save(a=sheet.replace("spam", "spma")))


def filled_workbook():
    first_look(*PLANNED, "--classes", "0==1+1", "1=a, b", "--instructions", "=Look twice", out="a.xlsx")
    book = openpyxl.load_workbook("a.xlsx")
    for position, *_, answer, _ in book.active.iter_rows(min_row=2):
        answer.value, answer.data_type = ["=1+1", "a, b"][TRUE[position.value]], "s"
    book.save("a.xlsx")
    return book


def test_the_workbook_guides_the_rechecker_and_its_tabs_are_merged():
    book = filled_workbook()
    sheet, lines = book.active, [cell for [cell] in book["Instructions"]]
    [drop_down] = sheet.data_validations.dataValidation
    assert (str(drop_down.sqref), sheet.freeze_panes) == (f"E2:E{sheet.max_row}", "A2")
    assert [cell.value for [cell] in book["Instructions"][drop_down.formula1.split("!")[1]]] == [
        "=1+1",
        "a, b",
        "can't tell",
    ]
    assert (lines[0].value, {cell.data_type for cell in lines}) == ("=Look twice", {"s"})
    assert [cell.value for cell in sheet[1] if sheet.column_dimensions[cell.column_letter].hidden] == [
        "item_key",
        "audit_design",
    ]

    command = ("calibrate", "s.csv", "--audit", "a.xlsx")
    wanted = result(*save(a=first_look(*PLANNED)[0]))
    backup = book.copy_worksheet(sheet)
    book.save("a.xlsx")
    assert result(*command) == wanted
    backup["E2"] = 1 - int(TRUE[backup["A2"].value])
    book.save("a.xlsx")
    assert f"tab '{backup.title}', row 2" in refusal(*command)
    assert result(*command, "--sheet", sheet.title) == wanted


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
@pytest.mark.parametrize("kind", ["ods", "xlsx", "csv"])
def test_it_comes_back_from_libreoffice(kind, tmp_path):
    filled_workbook()
    profile = f"-env:UserInstallation={tmp_path.as_uri()}/profile"
    subprocess.run(
        ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", "saved", "a.xlsx"], check=True
    )
    assert result("calibrate", "s.csv", "--audit", f"saved/a.{kind}") == result(
        "calibrate", "s.csv", "--audit", "a.xlsx"
    )


@pytest.mark.parametrize("name", sorted(file.name for file in STORED.glob("answers*")))
def test_answers_as_other_tools_saved_them(name):
    """A sheet of format 3, and what LibreOffice 7.4 and label-studio-sdk 2.1's converter made of it."""
    command = ("calibrate", STORED / "scores.csv", "--audit")
    table, sheet = pd.read_csv(STORED / "scores.csv"), pd.read_csv(STORED / "answers.csv")
    plan = npl.plan_audit(table["score"], table["label"], 60, alpha=0.2, delta=0.2, protected="spam")
    wanted = npl.calibrate(
        table["score"], table["label"], audit=plan.answer(sheet.set_index("position")["true_label"])
    )
    assert result(*command, STORED / name)["threshold"] == wanted.threshold


def test_an_ods_file_that_repeats_a_cell_without_end_is_refused():
    with zipfile.ZipFile(STORED / "answers.ods") as source, zipfile.ZipFile("a.ods", "w") as copy:
        content = source.read("content.xml").replace(
            b"<table:table-row ", b'<table:table-row table:number-rows-repeated="999999999" ', 1
        )
        copy.writestr("content.xml", content)
    assert "past the limit" in refusal("calibrate", "s.csv", "--audit", "a.ods")


def test_a_stored_plan_of_format_3():
    plan, stored = npl.AuditPlan.load(STORED / "plan.json"), np.load(STORED / "heads.npz")
    found = npl.calibrate_multilabel(
        stored["scores"],
        stored["labels"],
        audit=plan.answer(stored["true"][plan.positions]),
        subgroups=stored["sites"],
    )
    assert [head.threshold for head in found.heads] == stored["thresholds"].tolist()
