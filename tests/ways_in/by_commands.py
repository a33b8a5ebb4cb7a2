"""The commands, on CSV files. Exit status 1 is raised as a `CalibrationError`."""

import csv
import json
from pathlib import Path

import np_lightning as npl
from tests.commands import run
from tests.ways_in import reference
from tests.ways_in.by_python import about_labels, read_evaluation
from tests.ways_in.problems import ALPHA, BUDGET, DELTA, SEED

BROKEN = 3
AIM = ["--alpha", ALPHA, "--delta", DELTA]


def command(*arguments, statuses=(0,)):
    status, out, err = run(*arguments)
    if status == 1:
        raise npl.CalibrationError(err)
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


def key_flags(problem):
    return group_flags(problem) + as_flags(subgroups="site" if problem.has.subgroups else None)


def item_flags(problem):
    return as_flags(
        **about_labels(problem),
        higher=problem.higher,
        sampling_rates=problem.rates if problem.item_rates is None else "rate",
    )


def blank_sheet(problem, head):
    name, path = problem.head_names[head], f"blank{head}.csv"
    if not Path(path).exists():
        flags = as_flags(score_column=column("score", name), label_column=column("label", name), seed=SEED)
        if problem.has.audit == "planned":
            flags += [*AIM, *item_flags(problem), *group_flags(problem)]
        else:
            flags += as_flags(rule=reference.AUDIT_RULES[problem.has.audit], **about_labels(problem))
        command(
            "audit",
            table(problem, problem.held_out, "held_out.csv"),
            "--budget",
            BUDGET,
            *flags,
            "--out",
            path,
        )
    return read_csv(path)


def audited_rows(problem, head):
    return sorted(int(row["position"]) for row in blank_sheet(problem, head))


def answered_sheet(problem, head):
    rows = [
        row | {"true_label": problem.answers[head][int(row["position"])]}
        for row in blank_sheet(problem, head)
    ]
    return write_csv(f"answered{head}.csv", rows[0], [row.values() for row in rows])


def suits_calibrate(problem):
    """Flags have no form for logits, nor for levels by both head and subgroup."""
    return "logits" not in problem.has.scores and problem.has.noise != "by head and subgroup"


def calibrate(problem):
    flags = [*AIM, *item_flags(problem), *key_flags(problem)]
    flags += as_flags(rule=problem.has.rule, seed=SEED, **problem.levels())
    if problem.has.audit:
        sheets = {name: answered_sheet(problem, head) for head, name in enumerate(problem.head_names)}
        flags += as_flags(audit=sheets if problem.has.heads else sheets[""])
    if problem.has.heads:
        flags += ["--heads", *problem.head_names]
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
    flags = [*key_flags(problem), *as_flags(ignore=problem.ignore_later), "--json"]
    status, out = command(
        "evaluate", path, table(problem, problem.later, "later.csv"), *flags, statuses=(0, BROKEN)
    )
    found = read_evaluation(problem, json.loads(out))
    assert (status == BROKEN) == found["broken"]
    return found
