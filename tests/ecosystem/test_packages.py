"""Eight packages, each trained as its own documentation does it, plus the callback. All run offline."""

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
