"""A sheet lends its settings to the command that reads its answers."""

from tests.commands import refusal, result, run
from tests.recheck.sheets import (
    PLANNED,
    _table,  # noqa: F401
    audit,
    first_look,
    save,
)


def test_a_uniform_sheet_knows_its_settings_too():
    sheet, command = first_look("--protected", 1, "--rule", "audited")
    assert sheet.columns[-1] == "true_label"
    save(a=sheet.sample(frac=1, random_state=0))
    found = result(*command)
    assert (found["coding"]["protected"], found["rule"]) == ([1], "audited")
    assert "--protected 1, which --protected 0 contradicts" in refusal(*command, "--protected", 0)
    sheet, command = first_look("--rule", "exact", "--seed", 5, out="b.csv")
    save(b=sheet)
    assert "chosen by label" in refusal(*command, "--rule", "weighted")


def test_another_target_is_valid_and_is_pointed_out():
    status, out, err = run(*save(a=first_look(*PLANNED)[0]), "--alpha", 0.2, "--protected", "1.0")
    assert (status, "at most 20%" in out, "planned for --alpha 0.15" in err) == (0, True, True)


def test_the_command_after_a_second_look_repeats_a_goal_that_was_typed_for_it():
    save(a=first_look(*PLANNED, "--epsilon", 0.02)[0])
    sheet, command = audit("--second-look", "a.csv", "--epsilon", 0.03, out="b.csv")
    save(b=sheet)
    assert result(*command)["epsilon"] == 0.03


def test_a_protected_class_may_have_any_title_but_a_blank():
    sheet, command = first_look(*PLANNED, "--classes", "0=benign", "1=none of these")
    save(a=sheet)
    by_label = result(*command)["threshold"]
    save(a=sheet.assign(true_label=sheet["true_label"].map({0: "benign", 1: "none of these"})))
    assert result(*command)["threshold"] == by_label
    columns = ("--score-column", "p", "--label-column", "y")
    assert "blank name" in refusal("audit", "s.csv", *columns, "--budget", 9, "--classes", "0= ", "1=tumour")
