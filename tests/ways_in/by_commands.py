"""The commands, on CSV files. Exit status 1 is raised as a `CalibrationError`, with its code."""

import csv
import json
import re
from pathlib import Path

import np_lightning as npl
from tests.commands import run
from tests.ways_in import reference
from tests.ways_in.by_python import about_labels, read_evaluation
from tests.ways_in.problems import ALPHA, DELTA, SEED

BROKEN = 3
AIM = ["--alpha", ALPHA, "--delta", DELTA]


def command(*arguments, statuses=(0,)):
    status, out, err = run(*arguments)
    if status == 1:
        printed = re.search(r"^Error: (.*) \[([a-z-]+)\]\n?\Z", err, re.MULTILINE | re.DOTALL)
        if printed is None:
            raise npl.CalibrationError(err)
        raise npl.CalibrationError(printed[1], code=printed[2])
    assert status in statuses, err
    return status, out


def read_csv(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write_csv(path, header, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def column(kind, head_name):
    return f"{kind}_{head_name}" if head_name else kind


def table(problem, items, path):
    """A table has one score per head, so logits are reduced first."""
    if not Path(path).exists():
        columns = {"patient": items.groups, "site": items.subgroups, "rate": problem.item_rates}
        for name, scores, labels in zip(problem.head_names, items.scores, items.labels, strict=True):
            columns |= {
                column("score", name): reference.one_score(problem, scores),
                column("label", name): labels,
            }
        columns = {name: values.tolist() for name, values in columns.items() if values is not None}
        write_csv(path, columns, zip(*columns.values(), strict=True))
    return path


def as_flags(**settings):
    """A list repeats its flag, and a mapping becomes KEY=VALUE,..."""
    flags = []
    for name, setting in settings.items():
        if isinstance(setting, dict):
            setting = ",".join(f"{key}={value}" for key, value in setting.items())
        if setting is not None:
            values = setting if isinstance(setting, list) else [setting]
            flags += [f"--{name.replace('_', '-')}={'NA' if value is None else value}" for value in values]
    return flags


def group_flags(problem):
    return as_flags(groups="patient" if problem.has.groups else None)


def subgroup_flags(problem):
    return as_flags(subgroups="site" if problem.has.subgroups else None)


def head_flags(problem):
    return ["--heads", *problem.head_names] if problem.has.heads else []


def item_flags(problem):
    return as_flags(
        **about_labels(problem),
        higher=problem.higher,
        sampling_rates=problem.rates if problem.item_rates is None else "rate",
    )


def audit_flags(problem, head):
    name = problem.head_names[head]
    if problem.has.plan_for == "all heads":
        flags = head_flags(problem)
    else:
        flags = as_flags(score_column=column("score", name), label_column=column("label", name))
    flags += as_flags(budget=problem.budget, seed=SEED)
    if problem.is_planned:
        epsilon = as_flags(epsilon=problem.has.epsilon or None)
        return [*flags, *AIM, *epsilon, *item_flags(problem), *group_flags(problem)]
    return flags + as_flags(rule=reference.AUDIT_RULES[problem.has.audit], **about_labels(problem))


def blank_sheet(problem, head):
    """Give the rows of the sheet that serves this head."""
    path = "blank.csv" if problem.has.plan_for == "all heads" else f"blank{head}.csv"
    if not Path(path).exists():
        held_out = table(problem, problem.held_out, "held_out.csv")
        command("audit", held_out, *audit_flags(problem, head), "--out", path)
    return read_csv(path)


def audited_rows(problem, head):
    return sorted(int(row["position"]) for row in blank_sheet(problem, head))


def answered_sheet(problem, head):
    answers = {"true_label": problem.answers[head]}
    if problem.has.plan_for == "all heads":
        names = [column("true_label", name) for name in problem.head_names]
        answers = dict(zip(names, problem.answers, strict=True))
    rows = [
        row | {name: values[int(row["position"])] for name, values in answers.items()}
        for row in blank_sheet(problem, head)
    ]
    return write_csv(f"answered{head}.csv", rows[0], [row.values() for row in rows])


def answered_sheets(problem):
    if problem.has.heads and problem.has.plan_for == "one head":
        return {name: answered_sheet(problem, head) for head, name in enumerate(problem.head_names)}
    return answered_sheet(problem, 0)


def suits_calibrate(problem):
    """Flags have no form for logits, nor for levels by both head and subgroup."""
    return "logits" not in problem.has.scores and problem.has.noise != "by head and subgroup"


def calibrate(problem):
    flags = subgroup_flags(problem) + as_flags(seed=SEED, **problem.levels())
    if problem.states_rule:
        flags += as_flags(rule=problem.has.rule)
    if problem.states_goal:
        flags += AIM
    if problem.has.audit:
        flags += as_flags(audit=answered_sheets(problem))
    if problem.states_what_plan_knows:
        flags += [*item_flags(problem), *group_flags(problem)]
    if problem.states_what_plan_knows or problem.has.plan_for == "one head":
        flags += head_flags(problem)
    held_out, path = table(problem, problem.held_out, "held_out.csv"), "command.json"
    Path("printed.json").write_text(command("calibrate", held_out, *flags, "--out", path, "--json")[1])
    return path


def printed_codes():
    """Those of the last `calibrate`."""
    return {found["code"] for found in json.loads(Path("printed.json").read_text()).get("diagnostics", [])}


def read_decisions(problem, path, cells):
    """Two names must come back as they were spelled. Other cells are read for their value."""
    if problem.is_text and problem.has.classes == 2:
        return cells
    values = {"false": 0, "true": 1}
    if problem.is_text:  # where Python has 0 and 1, the command may show the record's names for them
        values = {
            name.lower(): side for side, name in enumerate(npl.load_calibration(path).class_names or ())
        }
    return [float(values.get(cell.lower(), cell)) for cell in cells]


def predict(problem, path):
    out = command("predict", path, table(problem, problem.later, "later.csv"))[1]
    rows = list(csv.DictReader(out.splitlines()))
    cells = [[row[column("decision", name)] for row in rows] for name in problem.head_names]
    return [read_decisions(problem, path, own) for own in cells]


def evaluate(problem, path):
    flags = [
        *group_flags(problem),
        *subgroup_flags(problem),
        *as_flags(ignore=problem.ignore_later),
        "--json",
    ]
    status, out = command(
        "evaluate", path, table(problem, problem.later, "later.csv"), *flags, statuses=(0, BROKEN)
    )
    found = read_evaluation(problem, json.loads(out))
    assert (status == BROKEN) == found["broken"]
    return found
