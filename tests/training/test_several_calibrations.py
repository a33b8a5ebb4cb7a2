"""Files that hold several calibrations, and what one calibration hands on to the next."""

import pickle
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
import yaml

import np_lightning as npl
from tests.commands import result
from tests.draws import has_warning
from tests.expect import TIES, may_warn, warns
from tests.training import toys
from tests.training.test_heads_and_subgroups import HEADS, Findings
from tests.training.toys import Net, X, Y, callback, fit, loader, saved

EXACT = {"alpha": 0.1, "delta": 0.1, "rule": "exact"}
CLEAN = {"m0": 1.0, "m1": 0.0, **EXACT}
SITE = (torch.arange(len(Y)) % 2).tolist()


class TwoScores(Net):
    def doubled(self, x):
        return 2 * self.net(x)


def holding(*callbacks, model=None):
    run = fit(*callbacks, model=model, max_epochs=2)
    return run, run.checkpoint_callback.best_model_path


def again(path, model=Net, **options):
    return npl.calibrate_checkpoint(path, model, loader(), **EXACT | {"keep": True} | options)


def test_a_calibration_takes_over_from_the_one_that_it_replaces():
    second = callback(**CLEAN, name="b", protected=1, scores_from="doubled", subgroups=SITE)
    _, path = holding(callback(**CLEAN, name="a"), second, model=TwoScores())
    assert again(path, TwoScores, name="b", subgroups=SITE).threshold == second.calibration.threshold
    for _ in range(2):  # the first time moves it behind the other
        first = again(path, TwoScores, name="a")
        assert (first.coding.protected, first.scoring.path.method) == ((0,), "forward")
    with warns("subgroups-dropped"):
        again(path, TwoScores, name="b")
    with warns("guessed-from-first-calibration", setting="protected"):
        again(path, TwoScores, name="c", scores_from="forward")


def test_none_is_lost_in_silence():
    run, path = holding(callback(**CLEAN))
    with warns("calibration-replaced"):
        again(path, protected=1)
    again(path, name="named")
    assert npl.load_calibration(path, name="").name is None
    with warns("calibrations-dropped", labels=["named"]):
        again(path, keep=False)
    again(path, name="named")
    with warns("calibrations-dropped", labels=["named"]):
        fit(callback(**CLEAN), ckpt_path=path, max_epochs=run.current_epoch)


def test_ignore_carries_over_and_an_audit_is_missed():
    labels = Y.where(torch.arange(len(Y)) % 10 > 0, -1)
    audit = {at: label for at, label in enumerate(labels.tolist()) if label >= 0}
    path = saved(**CLEAN | {"rule": "audited"}, audit=audit, ignore=-1, dataloader=loader(X, labels))
    with warns("audit-dropped"):
        assert npl.calibrate_checkpoint(path, Net, loader(X, labels), **EXACT).n_ignored == 41


def test_the_protected_class_outlives_a_record_that_cannot_be_read():
    path = saved(**CLEAN, protected=1)
    checkpoint = toys.read(path)
    checkpoint["np_calibration"]["format_version"] = 99
    torch.save(checkpoint, path)
    assert again(path, keep=False).coding.protected == (1,)


def test_sets_of_heads_are_told_apart_by_alpha_and_from_a_single_head():
    one_head = {
        "scores_from": lambda module, batch: module(batch[0])[:, 0],
        "labels_from": lambda b: b[1][:, 0],
    }
    callbacks = [npl.NoisyNPCalibration(**HEADS | {"alpha": alpha}) for alpha in (0.1, [0.1, 0.2, 0.3])]
    run = toys.trainer(*callbacks, npl.NoisyNPCalibration(**EXACT, **one_head, protected=1))
    run.fit(Findings())
    path, options = run.checkpoint_callback.best_model_path, EXACT | {"alpha": 0.2, "keep": True}
    assert npl.calibrate_checkpoint(path, Findings, **options, **one_head).coding.protected == (1,)
    assert npl.calibrate_checkpoint(path, Findings, **options, task="multilabel").head_names == (
        "a",
        "b",
        "c",
    )
    assert len(toys.read(path)["np_calibration"]["others"]) == 4


def test_calibrations_with_heads_are_told_apart_by_each_heads_alpha():
    first, second = (HEADS | {"alpha": alpha} for alpha in ([0.1, 0.2, 0.3], {"a": 0.3, "b": 0.2, "c": 0.1}))
    run = toys.trainer(npl.NoisyNPCalibration(**first, ignore=-2), npl.NoisyNPCalibration(**second))
    run.fit(Findings())
    del second["verbose"]
    found = npl.calibrate_checkpoint(run.checkpoint_callback.best_model_path, Findings, keep=True, **second)
    assert (found["a"].ignore, found.warnings) == ((), ())


def test_errors_are_logged_for_the_calibration_that_their_name_says():
    def logged(run, path):
        return run.test(dataloaders=loader(), ckpt_path=path, verbose=False)[0]

    run, path = holding(callback(**CLEAN))
    wanted = again(path, alpha=0.3, keep=False).errors(toys.scores_of(toys.read(path)["state_dict"]), Y)[
        "type1"
    ]
    assert logged(run, path)["np/test_type1"] == pytest.approx(wanted, abs=0.006)

    other = toys.trainer(callback(**CLEAN), callback(**CLEAN | {"alpha": 0.3}))
    other.strategy.connect(Net())
    with warns("test-errors-not-logged"):
        found = logged(other, path)
    assert [name for name in found if "type1" in name] == ["np/exact_alpha0.3_delta0.1/test_type1"]


class FindingsData(toys.Data):
    def train_dataloader(self):
        return Findings().train_dataloader()

    def calibration_dataloader(self):
        return Findings().calibration_dataloader()


def command(path, model, data, settings, **more):
    """`np-lightning calibrate` with a config as LightningCLI saves it, which spells out `protected: 0`."""
    ours = {"class_path": "np_lightning.NoisyNPCalibration", "init_args": {"protected": 0, **settings}}
    classes = {"model": model, "data": data}
    config = {key: {"class_path": f"{kind.__module__}.{kind.__name__}"} for key, kind in classes.items()}
    Path("c.yaml").write_text(yaml.safe_dump(config | {"trainer": {"callbacks": [ours]}} | more))
    return lambda *flags, **options: result("calibrate", path, "--config", "c.yaml", *flags, **options)


def test_the_command_keeps_what_is_stored_rather_than_what_the_config_says():
    settings = EXACT | {"subgroups": SITE, "m0": {0: 0.96, 1: 0.96}, "m1": {0: 0.02, 1: 0.02}}
    calibrate = command(saved(**settings), Net, toys.Data, settings)
    calibrate("--protected", 1, "--m0", "0=1,1=.99", "--m1", "0=0,1=0")
    found = calibrate("--alpha", 0.2, warns="config-protects-other")
    assert (found["coding"]["protected"], [part["m0"] for part in found["subgroups"]]) == ([1], [1, 0.99])


def test_a_config_that_was_edited_says_what_is_protected():
    calibrate = command(saved(**CLEAN), Net, toys.Data, EXACT | {"protected": 1})
    assert calibrate(warns="config-protects-other")["coding"]["protected"] == [1]


def test_the_command_ignores_what_the_config_or_the_checkpoint_does():
    calibrate = command(saved(**CLEAN, ignore=-2), Net, toys.Data, EXACT | {"ignore": -1})
    assert sorted(calibrate()["ignore"]) == [-2, -1]


@may_warn(TIES)
def test_another_precision_is_not_taken_for_other_items():
    class FarFromZero(Net):
        def forward(self, x):
            first = self.net[0]
            bias = first.bias - 60 * first.weight.sum(1).float()
            return self.net[1:](torch.nn.functional.linear(x + 60, first.weight, bias).float())

    path = saved(FarFromZero(), **CLEAN)
    found = npl.calibrate_checkpoint(path, FarFromZero, toys.Data(), **EXACT, precision="bf16-mixed")
    assert not has_warning(found, "other-held-out-items")


def test_the_command_keeps_each_heads_settings():
    run = toys.trainer(npl.NoisyNPCalibration(**HEADS, leave_out=["b"]))
    run.fit(Findings())
    calibrate = command(run.checkpoint_callback.best_model_path, Findings, FindingsData, HEADS)
    calibrate("--alpha", "a=.2,c=.3")
    assert [head and head["alpha"] for head in calibrate("--delta", 0.2)["heads"]] == [0.2, None, 0.3]


@may_warn(TIES)
def test_the_command_keeps_the_name_precision_and_class_among_several():
    path = saved(**CLEAN, protected=1, name="prod", precision="bf16-mixed")
    calibrate = command(path, Net, toys.Data, EXACT)
    found = calibrate("--alpha", 0.2, warns="ties|config-protects-other")
    assert (found["name"], found["scoring"]["precision"]) == ("prod", "bf16-mixed")
    with warns("precision-dropped"):
        again(path)
    assert calibrate("--alpha", 0.3, warns="calibrations-dropped|config-protects-other")["coding"][
        "protected"
    ] == [1]


class RandomSplit(toys.Data):
    def setup(self, stage):
        self.held_out = np.random.permutation(len(X))[:300]

    def calibration_dataloader(self):
        return loader(X[self.held_out], Y[self.held_out])


def test_a_split_that_rests_on_the_global_seed_is_drawn_again_or_questioned():
    L.seed_everything(7)
    run = toys.trainer(calibrating := callback(**CLEAN, dataloader=None))
    run.fit(Net(), datamodule=RandomSplit())
    path = run.checkpoint_callback.best_model_path
    found = command(path, Net, RandomSplit, EXACT, seed_everything=7)()
    assert found["threshold"] == calibrating.calibration.threshold
    for scale in (1, 5):  # other scores for the same items
        L.seed_everything(7)
        function = {
            "scores_from": lambda module, batch, scale=scale: scale * module(batch[0]),
            "name": f"by {scale}",
        }
        assert not npl.calibrate_checkpoint(path, Net, RandomSplit(), **EXACT, **function, keep=True).warnings
    with warns("other-held-out-items"):
        npl.calibrate_checkpoint(path, Net, RandomSplit(), **EXACT | {"alpha": 0.2}, keep=True)


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_the_labels_of_before_are_tested_against_and_a_function_is_missed():
    both = toys.batches(lambda x, y: {"x": x, "label": 0 * y, "adjudicated": y})
    path = saved(**CLEAN, dataloader=both, labels_from="adjudicated")
    wanted = npl.load_calibration(path).errors(toys.scores_of(toys.read(path)["state_dict"]), Y)["type1"]
    [logged] = toys.trainer(callback(name="x")).test(Net(), both, ckpt_path=path, verbose=False)
    assert logged["np/x/test_type1"] == pytest.approx(wanted, abs=0.006)
    for function in (
        {"labels_from": lambda batch: batch[1]},
        {"scores_from": lambda module, batch: module(batch[0])},
    ):
        with warns("function-dropped"):
            again(saved(**CLEAN, **function), keep=False)


def test_each_set_of_heads_finds_its_own_calibration_in_a_test():
    alphas = [{"a": 0.1, "b": 0.3, "c": 0.2}, {"b": 0.1, "a": 0.3, "c": 0.2}]
    callbacks = [npl.NoisyNPCalibration(**HEADS | {"alpha": own}, leave_out=["c"]) for own in alphas]
    run = toys.trainer(*callbacks)
    run.fit(Findings())
    fresh = toys.trainer(*(npl.NoisyNPCalibration(**HEADS | {"alpha": own}) for own in alphas))
    held_out, path = Findings().calibration_dataloader(), run.checkpoint_callback.best_model_path
    [logged] = fresh.test(Findings(), held_out, ckpt_path=path, verbose=False)
    strict, lenient = (value for name, value in logged.items() if name.endswith("/a/test_type1"))
    assert strict < 0.1 < lenient < 0.3


def test_a_checkpoint_keeps_the_request_and_not_only_its_result():
    audit = {at: int(Y[at]) for at in npl.choose_audit(Y, 150, "exact")}
    with npl.accept_warnings("audit-contradicts-levels"):
        path = saved(**EXACT, m0=0.97, m1=0.02, higher=1, audit=audit, name="prod")
    found = npl.load_calibration(path)
    asked = {"m0": 0.97, "m1": 0.02, "higher": 1, "protected": [0], "name": "prod"} | EXACT
    assert asked.items() <= found.request.settings.items()
    assert found.m0 != 0.97  # the audit's bound
    assert ("higher" in found.request.given, "protected" in found.request.given) == (True, False)
    assert toys.read(path)["np_calibration"]["request"]["settings"] == found.request.settings
    assert "request" not in found.to_dict()
    again = command(path, Net, toys.Data, EXACT)("--alpha", 0.2, warns="overstated-noise")
    assert (again["m0"], again["m1"], again["name"]) == (0.97, 0.02, "prod")


def test_a_stored_calibration_is_chosen_by_its_task():
    one_head = {
        "scores_from": lambda module, batch: module(batch[0])[:, 0],
        "labels_from": lambda b: b[1][:, 0],
    }
    run = toys.trainer(
        npl.NoisyNPCalibration(**HEADS), npl.NoisyNPCalibration(**EXACT, **one_head, protected=1)
    )
    run.fit(Findings())
    path = run.checkpoint_callback.best_model_path
    assert type(npl.load_calibration(path, task="single")) is npl.Calibration
    assert type(npl.load_calibration(path, task="multilabel")) is npl.MultilabelCalibration


def test_a_pickled_callback_belongs_to_the_process_that_loads_it():
    original = callback()
    original._relay.owner, original._relay.path = -1, Path("gone/results.json")
    loaded = pickle.loads(pickle.dumps(original))
    toys.assert_live_right(loaded, fit(loaded))
