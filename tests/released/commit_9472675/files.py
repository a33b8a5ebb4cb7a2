"""The plans, calibration files and checkpoints that users keep, and what is done with them later."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import np_lightning as npl
from tests.commands import TARGET, run
from tests.released.commit_9472675 import facts
from tests.released.commit_9472675.answers import TABLES, calibrate_by_command
from tests.released.commit_9472675.facts import Facts
from tests.released.commit_9472675.inputs import LOOSE_TARGET, PLANS
from tests.released.ebc373b.facts import digest, pick
from tests.released.ebc373b.files import command, output
from tests.released.ebc373b.inputs import (
    BY_SITE,
    FEATURES,
    GROUPS,
    HEAD_FEATURES,
    HEAD_UNSURE,
    HEADS,
    NOISE,
    SITES,
    TRUE,
    UNSURE,
    Data,
    Linear,
    callback,
    fit,
    floats,
    held_out_module,
)

# Each saved plan, with the name of the one of the `PLANS` that it is. The first four are of format 2.
PLAN_FILES = {
    "plan-aimed.json": "aimed",
    "plan-uniform.json": "uniform",
    "plan-groups.json": "groups, rates",
    "plan-epsilon.json": "aimed, epsilon",
    "plan-subgroups.json": "2 subgroups",
    "plan-subgroups-epsilon.json": "2 subgroups, ignore, epsilon",
    "plan-heads.json": "2 heads",
    "plan-heads-subgroups.json": "2 heads, subgroups",
    "plan-unlabelled.json": "no labels",
    "plan-unlabelled-epsilon.json": "no labels, epsilon",
    "plan-unlabelled-subgroups.json": "no labels, subgroups",
    "plan-unlabelled-groups.json": "no labels, groups",
    "plan-unlabelled-heads.json": "no labels, heads",
}


def use_plan_file(path: Path) -> Facts:
    case = PLANS[PLAN_FILES[path.name]]
    plan = npl.AuditPlan.load(path)
    plan.save("saved-again.json")
    calibration = case.calibrate(case.answer(plan))
    return {
        "plan": facts.of_plan(plan),
        "prints": bool(str(plan)),
        "survives saving": npl.AuditPlan.load("saved-again.json") == plan,
        "calibration": facts.of_calibration(calibration),
        "decisions": digest(calibration.predict(case.items.scores)),
    }


# Each calibration file, with the answers that it rests on, and the table and flags that it is evaluated with.
CALIBRATION_FILES = {
    "calibration-by-label.json": ("sheet-by-label.csv", ("words.csv",)),
    "calibration-unsettled.json": ("sheet-planned.csv", ("words.csv",)),
    "calibration-second-look.json": ("sheet-planned-again.csv", ("words.csv",)),
    "calibration-subgroups.json": ("sheet-subgroups.csv", ("rare.csv", "--subgroups", "region")),
    "calibration-heads.json": ("sheet-heads.csv", ("findings.csv",)),
    "calibration-pool.json": ("sheet-unlabelled.csv", ("digits.csv",)),
}


def use_calibration_file(path: Path) -> tuple[Facts, dict[str, Any]]:
    """Return the facts that the file gives, and each command's JSON output."""
    answers, (table, *flags) = CALIBRATION_FILES[path.name]
    TABLES[table].write(table)
    status, evaluated, _ = run("evaluate", path, table, *flags, "--json")
    outputs = {
        "calibrate": calibrate_by_command(answers, path.parent),
        "inspect": output("inspect", path),
        "predict": output("predict", path, table),
        "evaluate": json.loads(evaluated),
    }
    calibration = npl.load_calibration(path)
    decisions = [[value for key, value in row.items() if "decision" in key] for row in outputs["predict"]]
    outcome = {
        "stored": facts.of_calibration(calibration),
        "provenance": pick(calibration.provenance, "date version data digest"),
        "prints": bool(calibration.brief() and calibration.details()),
        "decisions": digest(decisions),
        "header": command("predict", path, table).splitlines()[0],
        "evaluation": {key: outputs["evaluate"][key] for key in ("n", "broken", "p_value", "type1", "type2")},
        "status": status,
    }
    return outcome, outputs


def exit_statuses(folder: Path) -> dict[str, int]:
    """Run commands that succeed, that are refused, that are misused, and that find a promise broken."""
    for name in ("words.csv", "digits.csv", "pool.csv"):
        TABLES[name].write(name)
    scores = TABLES["digits.csv"].items.scores
    Path("shifted.csv").write_text(_score_table(scores + 1.5, TRUE))
    Path("few.csv").write_text(_score_table(scores[:10], TRUE[:10]))
    stored = folder / "calibration-pool.json"
    first_look = ("--audit", folder / "sheet-planned.csv")
    second_look = ("--audit", folder / "sheet-planned-again.csv")
    commands = {
        "version": ("--version",),
        "help": ("calibrate", "--help"),
        "no command": (),
        "unknown flag": ("calibrate", "digits.csv", *TARGET, "--unknown"),
        "calibrated": ("calibrate", "digits.csv", *TARGET),
        "calibrated with a warning": ("calibrate", "digits.csv", *TARGET, "--m0", ".6", "--m1", ".3"),
        "no alpha": ("calibrate", "digits.csv"),
        "bad alpha": ("calibrate", "digits.csv", "--alpha", "2", "--delta", ".1"),
        "missing table": ("calibrate", "absent.csv", *TARGET),
        "too few items": ("calibrate", "few.csv", *TARGET),
        "another alpha than planned": ("calibrate", "words.csv", *first_look, "--alpha", ".2"),
        "another class than planned": ("calibrate", "words.csv", *first_look, "--protected", "Benign"),
        "another table than planned": ("calibrate", "shifted.csv", "--audit", folder / "sheet-classes.csv"),
        "another rule than chosen for": (
            *("calibrate", "words.csv", "--audit", folder / "sheet-by-label.csv"),
            *("--rule", "audited"),
        ),
        "second look alone": ("calibrate", "words.csv", *second_look),
        "two audits": ("calibrate", "words.csv", *first_look, "--audit", folder / "page-planned.csv"),
        "sheet on standard output": ("audit", "digits.csv", "--budget", 20),
        "no budget": ("audit", "digits.csv"),
        "budget too small": ("audit", "digits.csv", *TARGET, "--budget", 10),
        "sheet exists": ("audit", "digits.csv", "--budget", 20, "--out", "few.csv"),
        "promise kept": ("evaluate", stored, "digits.csv"),
        "promise broken": ("evaluate", stored, "shifted.csv"),
        "nothing to evaluate by": ("evaluate", stored, "pool.csv"),
        "no calibration": ("inspect", "digits.csv"),
    }
    return {name: run(*arguments)[0] for name, arguments in commands.items()}


def _score_table(scores: Any, labels: Any) -> str:
    rows = [f"{score},{label}\n" for score, label in zip(scores, labels, strict=True)]
    return "score,label\n" + "".join(rows)


@dataclass(frozen=True)
class Checkpoint:
    """A training run.

    Attributes:
        settings: The callback's arguments.
        data: Makes the data module.
        later: What a later calibration is told, beside a new alpha and delta.
    """

    settings: dict[str, Any]
    data: Callable[[], Any]
    later: dict[str, Any] = field(default_factory=dict)

    @property
    def has_heads(self) -> bool:
        return "task" in self.settings

    def train(self, **options: Any) -> tuple[Any, Any]:
        """Run the training, and return its Trainer and its callback."""
        calibrating = callback(**self.settings)
        trainer = fit([calibrating], self.data(), heads=self.has_heads, **options)
        return trainer, calibrating


CHECKPOINTS = {
    "subgroups.ckpt": Checkpoint(
        {**BY_SITE, "subgroups": SITES, "protected": 1, "ignore": -1, "rule": "exact", "epsilon": 0.01},
        lambda: Data(y=UNSURE),
    ),
    "heads.ckpt": Checkpoint(
        {"task": "multilabel", "head_names": HEADS, "ignore": -1, "alpha": [0.1, 0.2, 0.1], **NOISE},
        lambda: Data(HEAD_FEATURES, HEAD_UNSURE),
    ),
    "split.ckpt": Checkpoint(
        {"rule": "weighted", "name": "screen"},
        lambda: held_out_module(groups=GROUPS, subgroups=SITES),
        later={"rule": "weighted", "name": "screen"},
    ),
}


def _with_request(calibration: Any) -> Facts:
    return facts.of_calibration(calibration) | {"request": facts.of_request(calibration)}


def use_checkpoint(path: Path) -> Facts:
    """Serve a checkpoint, calibrate it again, and resume its training."""
    checkpoint = CHECKPOINTS[path.name]
    features = HEAD_FEATURES if checkpoint.has_heads else FEATURES
    served = npl.NPClassifier.from_checkpoint(path, Linear)
    later = LOOSE_TARGET | checkpoint.later
    npl.calibrate_checkpoint(path, Linear, checkpoint.data(), out="again.ckpt", device="cpu", **later)
    trainer, calibrating = checkpoint.train(epochs=2, ckpt_path=path)
    return {
        "stored": _with_request(npl.load_calibration(path)),
        "decisions": digest(served(floats(features + 0.01)).numpy()),
        "again": _with_request(npl.load_calibration("again.ckpt")),
        "steps": trainer.global_step,
        "resumed": facts.of_calibration(calibrating.calibration),
    }


def audit_checkpoint(path: Path, out: str | Path) -> Facts:
    """Plan an audit for `subgroups.ckpt`, and calibrate it with no setting but those of the plan."""
    scores = npl.NPClassifier.from_checkpoint(path, Linear).score(floats(FEATURES))
    plan = npl.plan_audit(scores, UNSURE, 600, **LOOSE_TARGET, protected=1, ignore=-1, subgroups=SITES)
    audit = plan.answer(TRUE[plan.positions])
    calibration = npl.calibrate_checkpoint(
        path, Linear, Data(y=UNSURE), out=out, device="cpu", audit=audit, subgroups=SITES
    )
    return {"plan": facts.of_plan(plan), "calibration": _with_request(calibration)}


def use_audited_checkpoint(path: Path) -> Facts:
    """Calibrate what `audit_checkpoint` wrote again, without its audit and its subgroups."""
    again = npl.calibrate_checkpoint(
        path, Linear, Data(y=UNSURE), out="again.ckpt", device="cpu", **LOOSE_TARGET
    )
    return {"stored": _with_request(npl.load_calibration(path)), "again": _with_request(again)}
