import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image

import np_lightning as npl
from np_lightning.vision.images import read_image
from np_lightning.vision.model import ImageClassifier
from tests.commands import TARGET, ok, refusal, result, run
from tests.expect import TIES, needs_onnx
from tests.pictures import SHIPPED, make_cifar, make_folder
from tests.training import toys

SMALL = (
    "--trainer.max_epochs",
    4,
    "--model.widths",
    "[4,8]",
    "--data.batch_size",
    16,
    "--trainer.accelerator",
    "cpu",
    "--trainer.devices",
    1,
)
FOLDER = ("fit", "--config", "configs/image_folder.yaml", *SMALL, "--model.image_size", 16)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    root = make_folder(tmp_path_factory.mktemp("images"), {"Tumour": 200, "=benign": 120}, size=20)
    (root / ".DS_Store").write_text("x")
    (root / "Tumour" / "._0000.png").write_text("x")
    (root / "Tumour" / "notes.txt").write_text("x")
    return root


@pytest.fixture(scope="module")
def trained(images, tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "m.ckpt"
    return result(*FOLDER, "--data.root", images, "--data.protected", "tumour", "--out", out)


def test_folder_to_decisions(images, trained):
    checkpoint = Path(trained["checkpoint"])
    assert sorted(file.name for file in checkpoint.parent.iterdir()) == ["m.ckpt", "m.config.yaml"]
    assert (trained["sample_design"]["split_method"], trained["class_names"]) == (
        "random",
        ["Tumour", "=benign"],
    )
    assert (trained["n0"], trained["n1"]) == pytest.approx((0.3 * 200, 0.3 * 120), abs=15)
    ok("predict", checkpoint, images, "--out", "p.csv")
    decided = pd.read_csv("p.csv")
    assert (list(decided), len(decided)) == (["path", "score", "decision"], 320)
    assert np.isclose(decided["score"], trained["threshold"], atol=1e-5).any()
    assert (
        decided["decision"].str.lstrip("'") == [Path(path).parent.name for path in decided["path"]]
    ).mean() > 0.8


def test_streaming_gives_the_same_model(images, trained):
    streamed = result(
        *FOLDER, "--data.root", images, "--data.protected", "tumour", "--data.cache_megabytes", 0
    )
    assert streamed["threshold"] == trained["threshold"]


def test_audit_and_recalibrate_a_checkpoint(trained):
    checkpoint, config = (
        shutil.copy(trained["checkpoint"], "m.ckpt"),
        Path(trained["checkpoint"]).with_suffix(".config.yaml"),
    )
    assert "--config" in refusal("calibrate", checkpoint)
    assert result("calibrate", checkpoint, "--config", config)["threshold"] == pytest.approx(
        trained["threshold"], abs=1e-5
    )
    assert "another split" in refusal("calibrate", checkpoint, "--config", config, "--data.seed", 5)
    ok("audit", checkpoint, "--config", config, "--budget", 80, "--rule", "audited", "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    sheet.assign(true_label=[path.lstrip("'").split("/")[0] for path in sheet["path"]]).to_csv("a.csv")
    again = result(
        "calibrate", checkpoint, "--config", config, "--alpha", ".2", "--rule", "audited", "--audit", "a.csv"
    )
    assert (again["alpha"], again["rule"], again) == (
        0.2,
        "audited",
        npl.load_calibration(checkpoint).to_dict(),
    )


def test_a_checkpoint_is_calibrated_and_audited_without_the_training_machine(trained, monkeypatch):
    shutil.copy(trained["checkpoint"], "m.ckpt")
    config = yaml.safe_load(Path(trained["checkpoint"]).with_suffix(".config.yaml").read_text())
    config["trainer"] |= {"accelerator": "gpu", "devices": 8, "num_nodes": 2, "strategy": "ddp"}
    Path("m.config.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.setenv("SLURM_NTASKS", "16")
    assert result("calibrate", "m.ckpt")["threshold"] == pytest.approx(trained["threshold"], abs=1e-5)
    assert ok("audit", "m.ckpt", "--budget", 10).count("\n") == 11


def test_an_aimed_audit_of_a_checkpoint(trained):
    for suffix in (".ckpt", ".config.yaml"):
        shutil.copy(Path(trained["checkpoint"]).with_suffix(suffix), f"m{suffix}")
    ok("audit", "m.ckpt", "--budget", 70, "--rule", "weighted", "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    sheet.assign(true_label=[path.lstrip("'").split("/")[0] for path in sheet["path"]]).to_csv("a.csv")
    assert result("calibrate", "m.ckpt", "--audit", "a.csv", warns=TIES)["weighting"]["audit"] == "uniform"


def test_what_is_typed_beats_a_checkpoints_request_and_its_plan(trained):
    for suffix in (".ckpt", ".config.yaml"):
        shutil.copy(Path(trained["checkpoint"]).with_suffix(suffix), f"m{suffix}")
    assert result("calibrate", "m.ckpt", "--calibration.alpha=.25", warns=TIES)["alpha"] == 0.25
    ok("audit", "m.ckpt", "--budget", 70, "--epsilon", 0.02, "--out", "a.csv")
    sheet = pd.read_csv("a.csv")
    sheet.assign(true_label=[path.lstrip("'").split("/")[0] for path in sheet["path"]]).to_csv("a.csv")
    status, out, err = run(
        "calibrate", "m.ckpt", "--audit", "a.csv", "--epsilon", 0, "--calibration.alpha", 0.3, "--json"
    )
    assert (status, json.loads(out)["epsilon"], json.loads(out)["alpha"]) == (0, 0, 0.25)
    assert "the audit's --alpha 0.25 is used, not --calibration.alpha" in " ".join(err.split())


@pytest.mark.parametrize("names", [("1", "2", "0"), ("car", "truck", "cat")])
def test_evaluate_goes_by_the_class_names_of_a_checkpoint(names, tmp_path):
    root, protected = make_folder(tmp_path / "i", dict.fromkeys(names, 50), size=16), names[:2]
    classes = ("--data.protected", f"[{','.join(protected)}]", "--data.decision_names", "[car,other]")
    model = result(*FOLDER, "--data.root", root, *classes, warns="chance-level.*")["checkpoint"]
    assert f"The bound is on {' and '.join(protected)} pooled" in " ".join(ok("inspect", model).split())
    ok("predict", model, root, "--out", "p.csv")
    decided = pd.read_csv("p.csv").assign(
        label=lambda rows: [Path(path).parent.name for path in rows["path"]]
    )
    decided.to_csv("p.csv")
    missed = decided["decision"][decided["label"].isin(protected)] == "other"
    rates = ("--sampling-rates", ",".join(f"{name}=1" for name in names))
    assert result("evaluate", model, "p.csv", *rates)["type1"] == pytest.approx(missed.mean())
    decided.replace(names[0], "7" if names[0].isdigit() else "cars").to_csv("p.csv")
    assert "not among the model's classes" in refusal("evaluate", model, "p.csv")


def test_recalibrating_keeps_settings_and_other_checkpoints(trained):
    ok("calibrate", trained["checkpoint"], "--alpha", ".2", "--m0", ".99", "--out", "copy.ckpt", warns=TIES)
    again = result("calibrate", "copy.ckpt", "--delta", ".2", warns=TIES)
    assert (again["alpha"], again["m0"], again["delta"]) == (0.2, 0.99, 0.2)
    assert npl.load_calibration(trained["checkpoint"]).alpha == 0.1
    assert "another model" in refusal("calibrate", trained["checkpoint"], "--out", "copy.ckpt")


def test_calibrate_a_users_own_checkpoint():
    path = toys.fit().checkpoint_callback.best_model_path
    Path("c.yaml").write_text(
        "model: {class_path: tests.training.toys.Net}\ndata: {class_path: tests.training.toys.Data}\n"
    )
    ok("calibrate", path, "--config", "c.yaml", *TARGET, "--m0", ".95", "--m1", ".05")
    toys.assert_right(path)
    assert "NPClassifier" in refusal("export", path, "--out", "m.onnx")


@pytest.mark.slow
def test_table_with_groups_and_a_torchvision_model(images):
    rows = [
        {
            "File": str(path.relative_to(images)).replace("/", "\\"),
            "kind": f"{path.parent.name} ",
            "patient": path.stem,
        }
        for path in images.glob("*/0*.png")
    ]
    pd.DataFrame(rows).to_csv("t.csv", sep=";", encoding="utf-8-sig")
    table = (
        "--data.table",
        "t.csv",
        "--data.path_column",
        "file",
        "--data.label_column",
        "kind",
        "--data.group_column",
        "patient",
    )
    model = ("--model.architecture", "shufflenet_v2_x0_5", "--trainer.max_epochs", 2)
    made = result(
        *FOLDER,
        *table,
        *model,
        "--data.root",
        images,
        "--data.protected",
        "[Tumour]",
        "--calibration.rule",
        "weighted",
    )
    assert made["weighting"]["groups"] < made["n0"] + made["n1"]
    assert len(result("predict", made["checkpoint"], images / "Tumour" / "0000.png")) == 1


def test_unreadable_images_are_named(images, trained):
    shutil.copytree(images, "broken")
    Path("broken/Tumour/cut.PNG").write_bytes((images / "Tumour" / "0000.png").read_bytes()[:300])
    Path("broken/Tumour/empty.jpg").touch()
    for command in (
        (*FOLDER, "--data.root", "broken", "--data.protected", "tumour"),
        ("predict", trained["checkpoint"], "broken", "--out", "p.csv"),
    ):
        message = refusal(*command)
        assert "cut.PNG" in message and "empty.jpg" in message
    assert not list(Path().rglob("*.ckpt")) and not Path("p.csv").exists()
    status, out, err = run("predict", trained["checkpoint"], "broken", "--skip-unreadable")
    assert (status, out.count("\n"), "cut.PNG" in err) == (0, 321, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "--data.protected is required"),
        (("--data.protected", "cat"), "The classes are"),
        (("--data.protected", "tumour", "--model.architecture", "resnet19"), "resnet18"),
        (("--data.protected", "tumour", "--calibration.alpha", ".01"), "Too few"),
        (("--data.protected", "tumour", "--calibration.alpha", "5"), "alpha must be"),
        (("--data.protected", "tumour", "--bogus", "1"), "bogus"),
    ],
)
def test_fit_mistakes(images, options, message):
    assert message in refusal(*FOLDER, "--data.root", images, *options)


@pytest.mark.slow
def test_cifar_command_resumes_and_never_overwrites(tmp_path, monkeypatch):
    command = (
        "fit",
        "--config",
        "configs/cifar10.yaml",
        *SMALL,
        "--data.root",
        make_cifar(tmp_path / "c"),
        "--data.noisy_share",
        ".5",
    )
    with monkeypatch.context() as patch:
        patch.setattr(ImageClassifier, "on_train_epoch_start", lambda self: 1 / (2 - self.current_epoch))
        with pytest.raises(ZeroDivisionError):
            ok(*command)
    assert "--resume" in refusal(*command)
    shown = ok(*command, "--resume")
    assert "umbrella" in shown.partition("True errors")[2] and "original" in shown
    assert str(tmp_path).encode() not in Path("checkpoints/cifar10-vehicles.ckpt").read_bytes()
    assert result(*command)["checkpoint"] == str(Path("checkpoints/cifar10-vehicles-v1.ckpt"))


@pytest.mark.parametrize("suffix", [pytest.param(".onnx", marks=needs_onnx), ".pt2"])
@pytest.mark.slow_but("pt2")
def test_export_takes_any_batch_and_size(images, trained, suffix):
    ok("export", trained["checkpoint"], "--out", f"m{suffix}")
    for size, count in (((16, 16), 1), ((45, 31), 6), ((9, 12), 2)):
        files = [f"{index}.png" for index in range(count)]
        for index, file in enumerate(files):
            Image.open(sorted(images.glob("*/0*.png"))[50 * index]).resize(size).save(file)
        batch, ours = (
            torch.stack([read_image(file) for file in files]),
            result("predict", trained["checkpoint"], *files),
        )
        if suffix == ".pt2":
            scores, decisions = (output.detach() for output in torch.export.load("m.pt2").module()(batch))
        else:
            scores, decisions = (
                pytest.importorskip("onnxruntime")
                .InferenceSession("m.onnx")
                .run(None, {"input": batch.numpy()})
            )
        assert np.allclose(scores, [row["score"] for row in ours], atol=0.01)
        assert [trained["class_names"][decision] for decision in decisions] == [
            row["decision"] for row in ours
        ]


def test_shipped_checkpoint(images):
    assert Path(SHIPPED).stat().st_size < 2 * 2**20
    assert {row["decision"] for row in result("predict", SHIPPED, images)} <= {"vehicle", "non-vehicle"}
    assert "truly vehicle" in " ".join(ok("inspect", SHIPPED, "--report", "r.html").split())
    assert Path("r.html").exists()


@needs_onnx
@pytest.mark.slow
def test_onnx_agrees_on_the_cifar_test_images(cifar_test_images):
    ours = pd.DataFrame(result("predict", SHIPPED, cifar_test_images))
    ok("export", SHIPPED, "--out", "m.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession("m.onnx")
    metadata = session.get_modelmeta().custom_metadata_map
    pixels = np.stack([np.asarray(Image.open(path)).transpose(2, 0, 1) for path in ours["path"]])
    decisions = np.concatenate(
        [session.run(["decision"], {"input": batch})[0] for batch in np.array_split(pixels, 30)]
    )
    clear = abs(ours["score"] - json.loads(metadata["np_calibration"])["threshold"]) > 1e-4
    names = json.loads(metadata["decisions"])
    assert len(ours) == 10_000 and clear.sum() > 9990
    assert (ours["decision"] == [names[str(decision)] for decision in decisions])[clear].all()
    assert ((ours["decision"] == "vehicle") == ours["path"].str.contains("/automobile/|/truck/")).mean() > 0.9


def test_demo():
    errors = result("demo")["true_errors"]
    assert errors["umbrella"]["type2"] < errors["original"]["type2"]
