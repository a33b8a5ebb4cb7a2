"""An answer means what was offered, and serves only the question that was asked."""

import re

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from tests.commands import TARGET, ok, refusal, result
from tests.recheck.pages import answer_page

RNG = np.random.default_rng(0)
GRADES = RNG.choice(4, 3000, p=[0.2, 0.1, 0.2, 0.5])  # the first two are protected
GRADE_SCORES = RNG.normal(np.array([0, 2, 4, 4])[GRADES])
KINDS = RNG.choice(12, 4000)  # too many to offer them all
KIND_SCORES = RNG.normal(np.select([KINDS == 0, KINDS == 5], [0, 2], 4))
WEIGHTED = ("--rule", "weighted", *TARGET)


def fill_in(path, answers):
    sheet = pd.read_csv(path)
    sheet.assign(true_label=np.asarray(answers)[sheet["position"]]).to_csv(path, index=False)
    return path


def graded_sheet(titles, answers, labels=GRADES):
    pd.DataFrame({"score": GRADE_SCORES, "label": labels}).dropna(axis=1).to_csv("t.csv", index_label="id")
    classes = [f"{label}={title}" for label, title in enumerate(titles)]
    path = f"{''.join(titles)}.csv"
    ok("audit", "t.csv", "--protected", "0,1", "--budget", 700, *TARGET, "--classes", *classes, "--out", path)
    return fill_in(path, np.array(answers)[GRADES])


@pytest.mark.parametrize("labels", [GRADES, None], ids=["labelled", "unlabelled"])
@pytest.mark.parametrize(
    ("titles", "answers"),
    [
        ("1234", "1234"),
        ("3210", "3210"),
        ("1234", ["1.0", "2.0", " 3", "04"]),  # as spreadsheets and people write them
        (["True", "x", "False", "y"], ["TRUE", "X", "FALSE", "y"]),
        (["NA", "?", "b", "-"], ["NA", "?", "b", "-"]),
        ("wxyz", "0123"),  # labels serve too, where no title could be taken for one
    ],
)
def test_titles_that_look_like_labels_or_gaps_give_the_same_threshold(titles, answers, labels):
    wanted = result("calibrate", "t.csv", "--audit", graded_sheet("abcd", list("abcd"), labels))
    assert result("calibrate", "t.csv", "--audit", graded_sheet(titles, list(answers), labels)) == wanted
    assert np.mean(GRADE_SCORES[GRADES < 2] > wanted["threshold"]) < 0.1


def test_labels_are_refused_where_titles_are_other_labels():
    sheet = graded_sheet("1234", list("0123"))
    assert "is not one of the labels, ['1', '2', '3', '4']" in refusal("calibrate", "t.csv", "--audit", sheet)


def test_a_title_that_is_also_an_ignored_code_is_an_answer():
    wanted = result("calibrate", "t.csv", "--audit", graded_sheet("abcd", list("abcd")))
    found = result("calibrate", "t.csv", "--audit", graded_sheet("9bcd", list("9bcd")), "--ignore", 9)
    assert found["threshold"] == wanted["threshold"]


def test_a_page_from_python_reads_its_buttons_as_it_offered_them():
    plan = npl.plan_audit(GRADE_SCORES, GRADES, 700, alpha=0.1, delta=0.1, protected=[0, 1])
    npl.write_recheck_page(
        plan, [f"<{grade}>" for grade in GRADES + 1], "p.html", classes=dict(enumerate("1234"))
    )
    audit = npl.read_answers(answer_page("p.html", lambda item: re.search(r"<(\d)>", item)[1]))
    assert dict(audit) == {at: GRADES[at] for at in plan.positions}


def kinds_sheet(*flags, answers=None):
    pd.DataFrame({"score": KIND_SCORES, "label": KINDS}).to_csv("t.csv", index=False)
    ok("audit", "t.csv", "--budget", 1500, *flags, "--out", "a.csv")
    return fill_in("a.csv", np.where(KINDS == 0, "0", "none of these") if answers is None else answers)


@pytest.mark.parametrize("protected", ["0,5", "5", "1"])
def test_none_of_these_serves_no_other_protected_class(protected):
    sheet, other = kinds_sheet(), ("--protected", protected)
    assert result("calibrate", "t.csv", "--audit", sheet, *WEIGHTED)["coding"]["protected"] == [0]
    for command in (
        ("calibrate", "t.csv", "--audit", sheet, *WEIGHTED, *other),
        ("audit", "t.csv", "--second-look", sheet, *other),
    ):
        assert refusal(*command).endswith("[audit-other-question]\n")


def test_none_of_these_evaluates_no_other_protected_class():
    sheet = kinds_sheet()
    ok("calibrate", "t.csv", *TARGET, "--protected", "0,5", "--out", "c.json")
    assert refusal("evaluate", "c.json", "t.csv", "--audit", sheet).endswith("[audit-other-question]\n")


def test_a_uniform_audit_that_names_every_class_serves_any():
    found = result(
        "calibrate", "t.csv", "--audit", kinds_sheet(answers=KINDS), *WEIGHTED, "--protected", "0,5"
    )
    assert np.mean(KIND_SCORES[np.isin(KINDS, [0, 5])] > found["threshold"]) < 0.1


def test_a_draw_by_label_among_many_classes_serves_its_own_protected_class_alone():
    pd.DataFrame({"score": KIND_SCORES, "label": KINDS}).to_csv("t.csv", index=False)
    ok("audit", "t.csv", "--budget", 150, "--rule", "exact", "--out", "a.csv")
    command = ("calibrate", "t.csv", "--audit", fill_in("a.csv", KINDS), *TARGET)
    assert result(*command, "--protected", 0)["rule"] == "exact"
    assert refusal(*command, "--protected", "0,5").endswith("[audit-other-question]\n")


def test_without_labels_only_the_classes_that_were_offered_can_be_protected():
    plan = npl.plan_audit(KIND_SCORES, None, 1500, alpha=0.1, delta=0.1)
    npl.write_recheck_page(plan, [f"<{min(kind, 1)}>" for kind in KINDS], "p.html")
    audit = npl.read_answers(answer_page("p.html", lambda item: re.search(r"<(\d)>", item)[1]))
    assert npl.calibrate(KIND_SCORES, None, audit=audit).coding.protected == (0,)
    with pytest.raises(npl.CalibrationError) as error:
        npl.calibrate(KIND_SCORES, None, audit=audit, protected=[0, 5])
    assert error.value.code == "audit-other-question"
