"""Heads and subgroups through real Trainers, checkpoints, serving and export."""

import json
import multiprocessing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import np_lightning as npl
from np_lightning import report
from np_lightning.vision.folder import ImageFolderDataModule
from tests.commands import ok
from tests.expect import needs_onnx, warns
from tests.pictures import make_folder
from tests.training import toys

EXACT = {"alpha": 0.1, "delta": 0.1, "rule": "exact"}
HEADS = {**EXACT, "task": "multilabel", "head_names": ["a", "b", "c"], "verbose": False}


def findings(n, seed):
    generator = torch.Generator().manual_seed(seed)
    y = (torch.rand(n, 3, generator=generator) < 0.4).float()
    return torch.randn(n, 4, generator=generator) + 2.5 * nn.functional.pad(y, (0, 1)), y


X, Y = findings(700, 0)


class Findings(toys.Net):
    def __init__(self, outputs: int = 3, lr: float = 0.1):
        super().__init__(outputs, lr)
        self.items_scored = 0

    def forward(self, x):
        self.items_scored += 0 if torch.compiler.is_compiling() else len(x)
        return self.net(x)

    def training_step(self, batch, _):
        return nn.functional.binary_cross_entropy_with_logits(self.net(batch[0]), batch[1])

    def train_dataloader(self):
        return toys.loader(*findings(256, 1), 32)

    def calibration_dataloader(self):
        return toys.loader(X, Y)


def fit(*callbacks, **data):
    trainer = toys.trainer(*callbacks)
    trainer.fit(Findings(), **data)
    return trainer, trainer.checkpoint_callback.best_model_path


def logits(trainer, x=X):
    with torch.no_grad():
        return trainer.lightning_module.eval().net(x)


@pytest.mark.parametrize("suffix", [".pt2", pytest.param(".onnx", marks=needs_onnx)])
@pytest.mark.slow_but("pt2")
def test_from_fit_to_an_exported_graph(suffix):
    uncertain = Y.where(torch.arange(700)[:, None] % 9 != torch.tensor([0, 9, 9]), -1)
    options = {"alpha": [0.1, 0.2, 0.1], "ignore": -1, "leave_out": ["c"]}
    callback = npl.NoisyNPCalibration(**HEADS | options, dataloader=toys.loader(X, uncertain))
    trainer, path = fit(callback)
    assert trainer.lightning_module.items_scored < 2 * 700
    wanted = npl.calibrate_multilabel(
        logits(trainer), uncertain, **EXACT | options, head_names=["a", "b", "c"]
    )
    assert npl.load_calibration(path) == callback.calibration
    assert callback.calibration.thresholds == pytest.approx(wanted.thresholds, abs=1e-5, nan_ok=True)
    assert "a: sensitivity at least 90%" in ok("inspect", path, "--report", "r.html")

    classifier, x = npl.NPClassifier.from_checkpoint(path, Findings), findings(50, 2)[0]
    classifier.verify(toys.loader(X, Y))
    decisions = wanted.predict(logits(trainer, x))
    assert np.array_equal(classifier(x), decisions)
    assert classifier.decide(torch.full((1, 3), torch.nan)).tolist() == [[1, 1, -1]]
    npl.export(classifier, x[:2], f"m{suffix}")
    if suffix == ".pt2":
        assert np.array_equal(torch.export.load("m.pt2").module()(x)[1], decisions)
    else:
        session = pytest.importorskip("onnxruntime").InferenceSession("m.onnx")
        assert np.array_equal(session.run(None, {"input": x.numpy()})[1], decisions)
        assert json.loads(session.get_modelmeta().custom_metadata_map["heads"]) == ["a", "b", "c"]
    [logged] = trainer.test(dataloaders=toys.loader(X, Y), ckpt_path=path, verbose=False)
    assert logged["np/b/test_type1"] == pytest.approx(
        wanted.errors(logits(trainer), Y)["b"]["type1"], abs=0.005
    )


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_heads_and_their_date_come_back_from_a_child_process():
    """As under ddp_spawn, where the callback's owner is not the process that trains."""
    callback = npl.NoisyNPCalibration(**HEADS)
    child = multiprocessing.get_context("fork").Process(target=fit, args=[callback], daemon=True)
    child.start()
    child.join(120)
    [path] = Path().rglob("*.ckpt")
    stored = npl.load_calibration(path)
    assert (callback.calibration, callback.calibration.provenance) == (stored, stored.provenance)


@pytest.mark.parametrize("takes_one", [npl.TypeIError, npl.np_roc, report.plot_scores])
def test_what_takes_one_calibration_asks_for_one_head(takes_one):
    with pytest.raises(npl.CalibrationError, match="Pass one of them"):
        takes_one(npl.calibrate_multilabel(X[:, :3], Y, **EXACT))


def test_heads_in_another_order_are_refused_on_loading():
    class Swapped(Findings):
        def forward(self, x):
            return self.net(x)[:, [0, 2, 1]]

    with pytest.raises(npl.CalibrationError, match="does not score as"):
        npl.NPClassifier.from_checkpoint(fit(npl.NoisyNPCalibration(**HEADS))[1], Swapped)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"dataloader": toys.loader(X, Y * (torch.arange(700)[:, None] < torch.tensor([700, 30, 700])))},
            "Head 'b': Too few",
        ),
        ({"dataloader": toys.loader(X, Y[:, :2])}, "labels have 2 heads, but the output has 3"),
        ({"dataloader": toys.loader(X, Y[:, 0])}, r"shape \[items, heads\]"),
        ({"task": None, "head_names": None}, "task='multilabel'"),
        ({"task": "multi-label"}, "task must be"),
        ({"protected": 0}, "label 1 is protected"),
    ],
)
def test_refusals_come_before_training(options, message):
    model = Findings()
    before = model.net[0].weight.clone()
    with pytest.raises(npl.CalibrationError, match=message):
        toys.trainer(npl.NoisyNPCalibration(**HEADS | options)).fit(model)
    assert torch.equal(before, model.net[0].weight)


def test_the_data_module_splits_rows_of_labels_and_a_checkpoint_keeps_its_heads():
    data = npl.HeldOutDataModule(TensorDataset(X, Y), batch_size=32)
    trainer, path = fit(npl.NoisyNPCalibration(**HEADS), datamodule=data)
    held = data.split.held_out
    assert len(held) == pytest.approx(350, abs=1)
    again = npl.calibrate_checkpoint(path, Findings, data, **EXACT | {"alpha": 0.2}, joint=False)
    wanted = npl.calibrate_multilabel(
        logits(trainer, X[held]), Y[held], **EXACT | {"alpha": 0.2}, joint=False
    )
    assert (again.head_names, again.thresholds) == (
        ("a", "b", "c"),
        pytest.approx(wanted.thresholds, abs=1e-5),
    )


def test_a_config_written_by_lightning_cli_gives_the_same_callback(monkeypatch):
    monkeypatch.setattr("sys.argv", ["main.py"])
    ours = {
        "class_path": "np_lightning.NoisyNPCalibration",
        "init_args": HEADS | {"alpha": [0.1, 0.2, 0.3]},
    }
    trainer = {**toys.QUIET, "max_epochs": 3, "callbacks": [ours]}
    runs = []
    for arguments in ({"fit": {"trainer": trainer}}, ["fit", "--config", "config.yaml"]):
        cli = LightningCLI(
            Findings, args=arguments, save_config_kwargs={"overwrite": True}, seed_everything_default=0
        )
        runs.append(cli.trainer.callbacks[-1].calibration)
    assert runs[0] == runs[1]
    assert [head.alpha for head in runs[1]] == [0.1, 0.2, 0.3]
    assert "np_lightning.stats" not in Path("config.yaml").read_text()


@pytest.mark.parametrize("given", ["keys", "position", "field"])
def test_subgroups_in_the_callback(given):
    site = torch.arange(len(toys.Y)) % 2
    loader, subgroups = {
        "keys": (toys.loader(), site.tolist()),
        "position": (DataLoader(TensorDataset(toys.X, toys.Y, site), 50), 2),
        "field": (
            DataLoader(
                [
                    {"x": x, "y": y, "site": str(s.item())}
                    for x, y, s in zip(toys.X, toys.Y, site, strict=True)
                ],
                50,
            ),
            "site",
        ),
    }[given]
    levels = {"m0": {0: 0.95, 1: 0.97}, "m1": {0: 0.03, 1: 0.03}, "rule": "exact"}
    path = toys.saved(dataloader=loader, subgroups=subgroups, **levels)
    found = toys.assert_right(path, subgroups=site, **levels)
    assert [(part.name, part.m0) for part in found.subgroups] == [("0", 0.95), ("1", 0.97)]
    classifier = npl.NPClassifier.from_checkpoint(path, toys.Net)
    assert np.array_equal(
        classifier(toys.X[:9]), found.predict(classifier.score(toys.X[:9]))
    )  # needs no subgroup
    assert replace(found, provenance=None) == found
    with warns("subgroups-dropped"):
        npl.calibrate_checkpoint(path, toys.Net, toys.loader(), **EXACT)


def test_our_data_modules_pass_their_subgroups_on(tmp_path):
    x, y = toys.points(900, 0)
    callback = npl.NoisyNPCalibration(**EXACT, m0={"b": 0.97})
    data = npl.HeldOutDataModule(TensorDataset(x, y), subgroups=np.array(["a", "b", "c"])[np.arange(900) % 3])
    toys.trainer(callback).fit(toys.Net(), datamodule=data)
    assert [part.n0 + part.n1 for part in callback.calibration.subgroups] == np.bincount(
        data.split.held_out % 3
    ).tolist()
    assert [part.m0 for part in callback.calibration.subgroups] == [1, 0.97, 1]

    images = ImageFolderDataModule(
        ["a", "b"], str(make_folder(tmp_path / "i", dict.fromkeys("abc", 10), 8)), each_class=True
    )
    images.image_size = 8
    images.setup("fit")
    held_out = images.calibration_dataloader().dataset
    assert held_out.subgroups.tolist() == [images.names[at][0] for at in images.split.held_out]
