"""Other packages, each trained as its own documentation does it, plus the callback. All run offline."""

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import np_lightning as npl
from tests.expect import warns
from tests.training.toys import QUIET

# These packages warn of much that is not ours to mend; our own warnings stay errors.
pytestmark = pytest.mark.filterwarnings("ignore", "error::np_lightning.CalibrationWarning")
TARGET = {"alpha": 0.1, "delta": 0.1}


@pytest.fixture(autouse=True)
def _seeded():
    L.seed_everything(0)


def train(module, *data, held_out=None, epochs=3, **named):
    callback = npl.NoisyNPCalibration(**TARGET, dataloader=held_out)
    trainer = L.Trainer(max_epochs=epochs, callbacks=[callback], **QUIET)
    trainer.fit(module, *data, **named)
    module.eval()
    return trainer.checkpoint_callback.best_model_path


def check(classifier, unlabelled, own_scores, labels):
    """Scores, threshold and decisions follow from the package's own outputs for the held-out items."""
    own = own_scores.detach().as_subclass(torch.Tensor)
    own = own[:, 1] - own[:, 0] if own.ndim == 2 else own
    torch.testing.assert_close(classifier.score(unlabelled), own, atol=1e-4, rtol=1e-4)
    threshold = npl.calibrate(own, labels, **TARGET).threshold
    assert classifier.calibration.threshold == pytest.approx(threshold, abs=1e-4)
    clear = (own - threshold).abs() > 1e-4
    assert torch.equal(classifier(unlabelled)[clear], (own > threshold).long()[clear])


class Fitted(L.LightningModule):
    def configure_optimizers(self):
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 0.005)


def pictures(n, channels=3):
    y = torch.randint(2, (n,))
    return torch.randn(n, channels, 32, 32) + (0.6 * y + 0.3 * torch.randn(n))[:, None, None, None], y


def test_timm():
    import timm

    class Timm(Fitted):
        def __init__(self):
            super().__init__()
            self.model = timm.create_model("test_resnet", num_classes=2)

        def forward(self, x):
            return self.model(x)

        def training_step(self, batch, _):
            return cross_entropy(self(batch[0]), batch[1])

    module, (x, y) = Timm(), pictures(300)
    path = train(
        module, DataLoader(TensorDataset(*pictures(400)), 32), held_out=DataLoader(TensorDataset(x, y), 32)
    )
    check(npl.NPClassifier.from_checkpoint(path, Timm), x, module.model(x), y)


def sentences(n):
    y = torch.randint(2, (n,))
    ids = 1 + torch.randint(10, (n, 12)) + 10 * (torch.rand(n, 12) < 0.25 + 0.5 * y[:, None])
    mask = (torch.arange(12) < torch.randint(6, 13, (n, 1))).long()
    rows = [
        {"input_ids": i * m, "attention_mask": m, "labels": label}
        for i, m, label in zip(ids, mask, y, strict=True)
    ]
    return rows, {"input_ids": ids * mask, "attention_mask": mask}, y


def bert(revision=0):
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(revision)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    return BertForSequenceClassification(BertConfig(vocab_size=21, initializer_range=0.2, **sizes))


class Text(Fitted):
    def __init__(self):
        super().__init__()
        self.model = bert()

    def forward(self, **inputs):
        return self.model(**inputs)

    def training_step(self, batch, _):
        return self(**batch).loss


def test_transformers():
    module, (rows, inputs, y) = Text(), sentences(300)
    path = train(module, DataLoader(sentences(600)[0], 32), held_out=DataLoader(rows, 32))
    classifier = npl.NPClassifier.from_checkpoint(path, Text)
    check(classifier, inputs, module.model(**inputs).logits, y)
    npl.export(classifier, inputs, "text.pt2")
    torch.testing.assert_close(torch.export.load("text.pt2").module()(inputs)[0], classifier.score(inputs))


def test_peft_with_only_the_adapter_saved():
    from peft import LoraConfig, get_peft_model

    class Lora(Text):
        def __init__(self, revision=0):
            super().__init__()
            self.strict_loading = False
            self.model = get_peft_model(
                bert(revision), LoraConfig(task_type="SEQ_CLS", target_modules=["value"])
            )

        def on_save_checkpoint(self, checkpoint):
            trained = {name for name, weight in self.named_parameters() if weight.requires_grad}
            checkpoint["state_dict"] = {name: checkpoint["state_dict"][name] for name in trained}

    module, (rows, inputs, y) = Lora(), sentences(300)
    path = train(module, DataLoader(sentences(600)[0], 32), held_out=DataLoader(rows, 32))
    check(npl.NPClassifier.from_checkpoint(path, Lora), inputs, module.model(**inputs).logits, y)
    with pytest.raises(ValueError, match="does not score as"):
        npl.NPClassifier.from_checkpoint(path, Lora(revision=1))


def test_the_recipe_with_hugging_faces_trainer():
    from transformers import Trainer, TrainingArguments

    arguments = TrainingArguments("out", report_to=[], learning_rate=0.005, save_strategy="no", use_cpu=True)
    with pytest.raises(ValueError, match=r"NPClassifier\(model, calibration\)"):
        Trainer(bert(), arguments, callbacks=[npl.NoisyNPCalibration(**TARGET)])
    trainer, (rows, inputs, y) = Trainer(bert(), arguments, train_dataset=sentences(300)[0]), sentences(300)
    trainer.train()
    logits, labels, _ = trainer.predict(rows)
    classifier = npl.NPClassifier(trainer.model, npl.calibrate(logits, labels, **TARGET))
    check(classifier, inputs, torch.tensor(logits), y)
    classifier.verify(DataLoader(rows, 50))


def test_chemprop():
    from chemprop import data, models
    from chemprop import nn as parts

    def molecules(n, labelled=True):
        rng = np.random.default_rng(n)
        y = rng.integers(2, size=n)
        smiles = [
            "C" + "".join(rng.choice(list("CNS"), 12, p=[[0.7, 0.1, 0.2], [0.4, 0.4, 0.2]][label]))
            for label in y
        ]
        points = [
            data.MoleculeDatapoint.from_smi(text, np.array([float(label)]) if labelled else None)
            for text, label in zip(smiles, y, strict=True)
        ]
        return data.MoleculeDataset(points), y

    module = models.MPNN(
        parts.BondMessagePassing(d_h=16),
        parts.MeanAggregation(),
        parts.BinaryClassificationFFN(input_dim=16),
        max_lr=0.01,
    )
    held_out, y = molecules(300)
    path = train(
        module,
        data.build_dataloader(molecules(600)[0]),
        data.build_dataloader(held_out, shuffle=False),
        epochs=4,
    )
    with warns("only-weights-checked"):
        classifier = npl.NPClassifier.from_checkpoint(path, models.MPNN, weights_only=False)
    classifier.verify(data.build_dataloader(held_out, shuffle=False))
    unlabelled = data.build_dataloader(molecules(300, labelled=False)[0], batch_size=300, shuffle=False)
    check(classifier, next(iter(unlabelled)), L.Trainer(**QUIET).predict(module, unlabelled)[0][:, 0], y)


def test_torchgeo():
    from torchgeo.datamodules import NonGeoDataModule
    from torchgeo.datasets import NonGeoDataset
    from torchgeo.trainers import ClassificationTask

    tiles = {split: pictures(300) for split in ("train", "val")}

    class Tiles(NonGeoDataset):
        def __init__(self, split):
            self.x, self.y = tiles[split]

        def __len__(self):
            return len(self.y)

        def __getitem__(self, index):
            return {"image": 100 + 30 * self.x[index], "label": self.y[index]}

    class Tiling(NonGeoDataModule):
        def __init__(self, mean=100.0):
            self.mean, self.std = torch.tensor(mean), torch.tensor(30.0)
            super().__init__(Tiles, batch_size=32)

    task, (x, y) = ClassificationTask(model="test_resnet", num_classes=2, lr=0.003), tiles["val"]
    with warns("validation-chose-model"):  # it watches the validation data
        path = train(task, datamodule=Tiling())
    classifier = npl.NPClassifier.from_checkpoint(path, ClassificationTask, datamodule=Tiling())
    check(classifier, {"image": 100 + 30 * x}, task(x).softmax(1), y)
    with pytest.raises(ValueError, match="does not score as"):
        npl.NPClassifier.from_checkpoint(path, ClassificationTask, datamodule=Tiling(120.0))


def test_pytorch_tabular():
    from pytorch_tabular import TabularModel
    from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
    from pytorch_tabular.models import CategoryEmbeddingModelConfig

    def table(n):
        y = np.random.randint(2, size=n)
        numbers = {"a": np.random.normal(2 * y), "b": 1000 * np.random.normal(y)}
        return pd.DataFrame(
            {
                **numbers,
                "sex": np.random.choice(list("fm"), n),
                "ward": np.random.choice(list("abcdefg"), n),
                "y": y,
            }
        )

    tabular = TabularModel(
        data_config=DataConfig(target=["y"], continuous_cols=["a", "b"], categorical_cols=["sex", "ward"]),
        model_config=CategoryEmbeddingModelConfig(task="classification", layers="16", learning_rate=0.02),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(max_epochs=6, progress_bar="none"),
    )
    held_out = table(400)
    with warns("validation-chose-model"):  # its early stopping watches that data
        tabular.fit(table(400), held_out, callbacks=[npl.NoisyNPCalibration(**TARGET)])
    path = tabular.trainer.checkpoint_callback.best_model_path
    logits = tabular.predict(held_out, ret_logits=True).filter(like="logits").to_numpy()
    tabular.save_model("saved")
    reloaded = TabularModel.load_model("saved")
    classifier = npl.NPClassifier.from_checkpoint(path, reloaded.model, weights_only=False)
    assert classifier.scoring.probe
    [batch] = reloaded.datamodule.prepare_inference_dataloader(held_out.drop(columns="y"), batch_size=400)
    del batch["target"]
    check(classifier, batch, torch.tensor(logits), held_out["y"])


def test_torch_geometric():
    from torch_geometric.data import Batch, Data
    from torch_geometric.data.lightning import LightningDataset
    from torch_geometric.nn import GCNConv, global_mean_pool

    def graphs(n):
        sizes, y = torch.randint(3, 8, (n,)).tolist(), torch.randint(2, (n,))
        return [
            Data(torch.randn(size, 4) + label / 2, torch.randint(size, (2, 6)), y=label[None])
            for size, label in zip(sizes, y, strict=True)
        ], y

    class Graphs(Fitted):
        def __init__(self):
            super().__init__()
            self.conv, self.head = GCNConv(4, 8), nn.Linear(8, 2)

        def forward(self, x, edge_index, batch):
            return self.head(global_mean_pool(self.conv(x, edge_index).relu(), batch))

        def training_step(self, data, _):
            return cross_entropy(self(data.x, data.edge_index, data.batch), data.y)

    module, (held_out, y) = Graphs(), graphs(300)
    data = LightningDataset(graphs(600)[0], held_out, batch_size=32)
    path = train(module, data)
    with warns("only-weights-checked"):
        classifier = npl.NPClassifier.from_checkpoint(path, Graphs)
    classifier.verify(data.val_dataloader())
    batch = Batch.from_data_list([Data(graph.x, graph.edge_index) for graph in held_out])
    check(classifier, batch, module(batch.x, batch.edge_index, batch.batch), y)


def test_monai():
    from monai import data, transforms
    from monai.networks.nets import DenseNet

    prepare = transforms.Compose(
        [transforms.EnsureTyped("image"), transforms.ScaleIntensityRanged("image", -4, 4, 0, 1)]
    )

    def scans(x, y):
        return data.DataLoader(
            data.Dataset([{"image": a, "label": int(b)} for a, b in zip(x, y, strict=True)], prepare),
            batch_size=32,
        )

    class Scans(Fitted):
        def __init__(self):
            super().__init__()
            self.model = DenseNet(2, 1, 2, init_features=8, growth_rate=4, block_config=(2,))

        def forward(self, x):
            return self.model(x)

        def training_step(self, batch, _):
            return cross_entropy(self(batch["image"]), batch["label"])

    module, (x, y) = Scans(), pictures(300, 1)
    path = train(module, scans(*pictures(400, 1)), scans(x, y))
    unlabelled = data.list_data_collate([prepare({"image": image}) for image in x])
    assert isinstance(unlabelled["image"], data.MetaTensor)
    check(npl.NPClassifier.from_checkpoint(path, Scans), unlabelled, module((x + 4) / 8), y)


def fit_with(module, train_loader, epochs=1, **arguments):
    callback = npl.NoisyNPCalibration(**TARGET, **arguments)
    trainer = L.Trainer(max_epochs=epochs, callbacks=[callback], **QUIET)
    trainer.fit(module, train_loader)
    module.eval()
    return trainer.checkpoint_callback.best_model_path


def test_a_transformers_tagger():
    from transformers import BertConfig, BertForTokenClassification

    class Tagger(Text):
        def __init__(self):
            super().__init__()
            self.model = BertForTokenClassification(
                BertConfig(**self.model.config.to_dict() | {"id2label": dict(enumerate("OAB"))})
            )

    def tagged(n):
        rows, inputs, _ = sentences(n)
        tags = ((inputs["input_ids"] + torch.randint(-2, 3, (n, 12))).clamp(0, 20) // 7).where(
            inputs["attention_mask"] > 0, -100
        )
        return [row | {"labels": own} for row, own in zip(rows, tags, strict=True)], inputs, tags

    module, (rows, inputs, tags) = Tagger(), tagged(300)
    about = {"rule": "weighted", "protected": [1, 2], "ignore": -100}
    path = fit_with(module, DataLoader(tagged(600)[0], 32), 2, dataloader=DataLoader(rows, 32), **about)
    classifier, logits = (
        npl.NPClassifier.from_checkpoint(path, Tagger),
        module.model(**inputs).logits.flatten(0, 1),
    )
    wanted = npl.calibrate(
        logits, tags.ravel(), **TARGET, **about, groups=torch.arange(300).repeat_interleave(12)
    )
    assert classifier.calibration.threshold == pytest.approx(wanted.threshold, abs=1e-4)
    assert classifier.score(inputs).ravel().tolist() == pytest.approx(
        wanted.reduce(logits).tolist(), abs=1e-4
    )


def test_segmentation_models_pytorch():
    import segmentation_models_pytorch as smp

    class Unet(Fitted):
        def __init__(self):
            super().__init__()
            self.model = smp.Unet("resnet18", 3, encoder_weights=None, decoder_channels=(16, 8, 8), classes=1)

        def forward(self, image):
            return self.model(image)

        def training_step(self, batch, _):
            return smp.losses.DiceLoss("binary")(self(batch["image"]), batch["mask"])

    def scenes(n):
        masks = (torch.rand(n, 1, 4, 4) < 0.3).float().repeat_interleave(4, 2).repeat_interleave(4, 3)
        images = torch.randn(n, 3, 16, 16) + masks
        return (
            DataLoader([{"image": x, "mask": y} for x, y in zip(images, masks, strict=True)], 16),
            images,
            masks,
        )

    module, (held_out, images, masks) = Unet(), scenes(100)
    path = fit_with(module, scenes(200)[0], 3, dataloader=held_out, rule="weighted", protected=1)
    classifier, own = npl.NPClassifier.from_checkpoint(path, Unet), module(images).detach()
    torch.testing.assert_close(classifier.score(images), own[:, 0], atol=1e-4, rtol=1e-4)
    groups = torch.arange(100).repeat_interleave(256)
    wanted = npl.calibrate(own.ravel(), masks.ravel(), **TARGET, rule="weighted", protected=1, groups=groups)
    assert classifier.calibration.threshold == pytest.approx(wanted.threshold, abs=1e-3)


def test_anomalibs_padim():
    from anomalib.data import ImageBatch
    from anomalib.engine import Engine
    from anomalib.models import Padim

    def normal(n):
        def collate(images):
            labels = torch.zeros(len(images), dtype=torch.bool)
            return ImageBatch(
                image=torch.stack(images),
                gt_label=labels,
                gt_mask=torch.zeros(len(images), 32, 32, dtype=torch.bool),
            )

        return DataLoader(torch.rand(n, 3, 32, 32), 20, collate_fn=collate)

    def padim():
        plain = dict.fromkeys(
            ["pre_trained", "pre_processor", "post_processor", "evaluator", "visualizer"], False
        )
        return Padim(layers=["layer1"], n_features=16, **plain)

    def anomaly_score(module, batch):
        return module(batch.image).pred_score

    module, held_out = padim(), normal(100)
    arguments = {"rule": "original", "labels_from": "gt_label", "scores_from": anomaly_score}
    engine = Engine(callbacks=[npl.NoisyNPCalibration(**TARGET, dataloader=held_out, **arguments)], **QUIET)
    engine.fit(module, train_dataloaders=normal(100))
    engine.trainer.save_checkpoint("padim.ckpt")
    classifier = npl.NPClassifier.from_checkpoint(
        "padim.ckpt", padim(), scores_from=anomaly_score, weights_only=False
    )
    own = torch.cat([anomaly_score(module.eval(), batch).ravel() for batch in held_out])
    torch.testing.assert_close(torch.cat([classifier.score(batch) for batch in held_out]), own)
    wanted = npl.calibrate(own, None, **TARGET, rule="original")
    assert classifier.calibration.threshold == pytest.approx(wanted.threshold, rel=1e-4)


def test_pytorch_forecasting():
    from pytorch_forecasting import DecoderMLP, TimeSeriesDataSet
    from pytorch_forecasting.metrics import CrossEntropy

    def series(n, like=None):
        x = np.random.normal(size=4 * n)
        state = np.where(x + np.random.normal(size=4 * n) > 0, "up", "down")
        table = pd.DataFrame(
            {"id": np.arange(4 * n) // 4, "time": np.arange(4 * n) % 4, "x": x, "state": state}
        )
        if like is not None:
            return TimeSeriesDataSet.from_dataset(like, table, predict=True)
        lengths = {"max_encoder_length": 3, "max_prediction_length": 1}
        return TimeSeriesDataSet(table, "time", "state", ["id"], time_varying_known_reals=["x"], **lengths)

    def logits(module, batch):
        return module(batch[0]).prediction[:, 0]

    training = series(400)
    module = DecoderMLP.from_dataset(training, loss=CrossEntropy(), output_size=2, learning_rate=0.01)
    train_loader, held_out = (
        training.to_dataloader(batch_size=32),
        series(300, training).to_dataloader(False, 32),
    )
    with pytest.raises(ValueError, match=r"1: None.*labels_from"):
        fit_with(module, train_loader, dataloader=held_out)
    path = fit_with(
        module,
        train_loader,
        3,
        dataloader=held_out,
        labels_from=lambda batch: batch[1][0][:, 0],
        scores_from=logits,
    )
    classifier = npl.NPClassifier.from_checkpoint(path, DecoderMLP, scores_from=logits, weights_only=False)
    whole = next(iter(held_out.dataset.to_dataloader(False, 300)))
    check(classifier, (whole[0],), logits(module, whole), whole[1][0][:, 0])


def test_a_torchvision_detector():
    """Whether an image has any object. For each object's own recall, give it a row; see docs/rules.md."""
    from torchvision.models.detection import FCOS
    from torchvision.models.detection.anchor_utils import AnchorGenerator

    class Detector(Fitted):
        def __init__(self):
            super().__init__()
            backbone = nn.Sequential(nn.Conv2d(3, 32, 8, 8), nn.ReLU())
            backbone.out_channels = 32
            sizes = {
                "min_size": 32,
                "max_size": 32,
                "score_thresh": 0,
                "anchor_generator": AnchorGenerator(((8,),), ((1.0,),)),
            }
            self.model = FCOS(backbone, 1, **sizes)

        def forward(self, images):
            return self.model(images)

        def training_step(self, batch, _):
            return sum(self.model(*batch).values())

    def scenes(n):
        images, counts = torch.rand(n, 3, 32, 32), torch.randint(2, (n,))
        images[:, :, 8:24, 8:24] += 0.3 * counts[:, None, None, None]
        boxes = torch.tensor([[8.0, 8, 24, 24]])
        targets = [
            {"boxes": boxes[:count], "labels": torch.zeros(count, dtype=torch.long)} for count in counts
        ]
        items = list(zip(images, targets, strict=True))
        return DataLoader(items, 16, collate_fn=lambda own: tuple(zip(*own, strict=True))), images, counts

    def best_box(module, batch):
        return torch.stack([found["scores"].max() for found in module(batch[0])])

    def has_object(batch):
        return [min(len(target["labels"]), 1) for target in batch[1]]

    module, (held_out, images, counts) = Detector(), scenes(200)
    with pytest.raises(ValueError, match=r"'boxes': float32.*labels_from"):
        fit_with(module, scenes(32)[0], dataloader=held_out)
    with pytest.raises(ValueError, match=r"'scores': float32.*scores_from"):
        fit_with(module, scenes(32)[0], dataloader=held_out, labels_from=has_object)
    path = fit_with(
        module, scenes(300)[0], 3, dataloader=held_out, labels_from=has_object, scores_from=best_box
    )
    with npl.accept_warnings("only-weights-checked"):
        classifier = npl.NPClassifier.from_checkpoint(path, Detector, scores_from=best_box)
    classifier.verify(held_out)
    check(classifier, list(images), best_box(module, [list(images)]), counts)
