"""`HeldOutDataModule` with data that is more than an input and one of two labels."""

from collections import namedtuple

import lightning as L
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset

import np_lightning as npl
from tests.expect import warns
from tests.training.test_groups_and_masks import Segmenter, scans
from tests.training.toys import Net, points, trainer

TARGET = {"alpha": 0.1, "delta": 0.1, "verbose": False}
X, Y = points(900, 0)


def calibrated(data, model=None, **settings):
    callback = npl.NoisyNPCalibration(**TARGET | settings)
    trainer(callback, max_epochs=2).fit(model or Net(), datamodule=data)
    return callback.calibration


class Opaque(Dataset):
    def __init__(self, *tensors):
        self.items = TensorDataset(*tensors)

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


@pytest.mark.parametrize("kind", [TensorDataset, Opaque])
@pytest.mark.parametrize("rare", ["head", "subgroup"])
@pytest.mark.slow_but("TensorDataset", "head")
def test_copies_of_a_few_items_matter_if_those_have_a_promise_of_their_own(kind, rare):
    x, y = points(30_000, 0)
    source = torch.cat([torch.arange(30_000), torch.arange(20)])
    is_rare = source < 20
    labels = torch.stack([y[source], is_rare], 1) if rare == "head" else y[source]
    subgroups = is_rare if rare == "subgroup" else None
    split = npl.HeldOutDataModule(kind(x[source], labels), labels=labels, subgroups=subgroups).split
    held_out = source[split.held_out].tolist()
    assert len(set(held_out)) == len(held_out)
    assert not set(held_out) & set(source[split.train].tolist())


def test_the_splits_rates_follow_the_labels_that_are_read():
    class Recoded(Net):
        def training_step(self, batch, _):
            return super().training_step([batch[0], batch[2]], _)

    options = {"rule": "weighted", "labels_from": 2, "protected": 1}
    swapped = npl.HeldOutDataModule(TensorDataset(X, 1 - Y, Y), held_out=(0.8, 0.2))
    assert dict(calibrated(swapped, Recoded(), **options).weighting.sampling_rates) == pytest.approx(
        {0: 0.2, 1: 0.8}
    )
    unrelated = npl.HeldOutDataModule(TensorDataset(X, torch.arange(900) % 2, Y), held_out=(0.8, 0.2))
    with warns("split-by-other-labels"):
        calibrated(unrelated, Recoded(), **options)


def test_an_ignored_label_needs_no_sampling_rate():
    class Skipping(Net):
        def training_step(self, batch, _):
            return super().training_step([batch[0], batch[1].clamp(min=0)], _)

    data = npl.HeldOutDataModule(TensorDataset(X, Y.where(torch.arange(900) % 9 > 0, -1)), held_out=0.5)
    assert (
        calibrated(data, Skipping(), rule="weighted", ignore=-1, sampling_rates={0: 1, 1: 0.5}).n_ignored
        == 50
    )
    with pytest.raises(npl.CalibrationError, match=r"no rate for \[1\]"):
        calibrated(data, Skipping(), rule="weighted", ignore=-1, sampling_rates={0: 1})


def test_protected_items_alone():
    found = calibrated(npl.HeldOutDataModule(TensorDataset(X, 0 * Y)), rule="original")
    assert (found.n0, found.type2) == (450, None)


@pytest.mark.parametrize("items", [X, TensorDataset(X)], ids=["bare", "in a tuple"])
def test_an_autoencoder_needs_no_labels(items):
    class Autoencoder(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(torch.nn.Linear(X.shape[1], 1), torch.nn.Linear(1, X.shape[1]))

        def forward(self, x):
            return (self.net(x) - x).square().sum(1)

        def training_step(self, batch, _):
            return self(batch[0] if isinstance(batch, list) else batch).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    class Reconstructing(Autoencoder):
        def forward(self, x):
            return self.net(x)

    data, model = npl.HeldOutDataModule(items), Autoencoder()
    with pytest.raises(npl.CalibrationError, match='anomaly detector, use rule="original"'):
        calibrated(data, model)
    with pytest.raises(npl.CalibrationError, match="no labels in the batch"):
        calibrated(npl.HeldOutDataModule(items, labels=Y, held_out=0.5), model, rule="original")
    with pytest.raises(npl.CalibrationError, match="no labels in the batch"):
        wrapped = DataLoader(TensorDataset(X, Y), 300, collate_fn=lambda rows: [{"rows": rows}])
        calibrated(data, model, rule="original", dataloader=wrapped)
    with warns("output-like-reconstruction"):
        calibrated(data, Reconstructing(), rule="original")
    run = trainer(npl.NoisyNPCalibration(**TARGET, rule="original"), max_epochs=1)
    run.fit(model, datamodule=data)
    classifier = npl.NPClassifier.from_checkpoint(run.checkpoint_callback.best_model_path, Autoencoder)
    wanted = npl.calibrate(model(X[data.split.held_out]), None, alpha=0.1, delta=0.1, rule="original")
    assert classifier.calibration.threshold == pytest.approx(wanted.threshold)
    assert "every item counts as protected" in " ".join(classifier.calibration.details().split())
    assert classifier(X + 0.01).tolist() == wanted.predict(model(X + 0.01)).tolist()


@pytest.mark.parametrize("kind", [TensorDataset, Opaque])
def test_masks_with_void_pixels(kind):
    images, masks = scans(200, 0, side=8)
    masks[:, 0] = 255
    data, options = (
        npl.HeldOutDataModule(kind(images, masks), protected=1),
        {"rule": "weighted", "protected": 1},
    )
    with pytest.raises(npl.CalibrationError, match=r"ignore=\[255\]"):
        calibrated(data, Segmenter(), **options)
    found = calibrated(data, Segmenter(), **options, ignore=255)
    assert (found.weighting.groups, found.ignore) == (100, (255,))
    assert found.n0 == np.count_nonzero(masks[data.split.held_out] == 1)
    assert "an audit" not in " ".join(found.details().split())


def test_masks_that_were_split_by_a_label_per_image():
    images, masks = scans(300, 0, side=8)
    options, is_large = {"rule": "weighted", "protected": 1}, masks.sum((1, 2)) > 20
    data = npl.HeldOutDataModule(
        TensorDataset(images, masks), labels=is_large, protected=1, held_out=(0.7, 0.2)
    )
    with warns("split-by-other-labels"):
        calibrated(data, Segmenter(), **options)
    data = npl.HeldOutDataModule(TensorDataset(images, masks), labels=masks.sum((1, 2)) > 0, protected=1)
    assert not calibrated(data, Segmenter(), **options).warnings


def test_an_attention_mask_is_not_the_labels_and_missing_labels_are_split_too():
    Item = namedtuple("Item", "tokens cls mask")
    items = [Item(x, y, torch.ones(4)) for x, y in zip(X, Y, strict=True)]
    data = npl.HeldOutDataModule(items, drop_last=True, shuffle=True)
    assert data.held_out_labels.tolist() == Y[data.split.held_out].tolist()
    assert (data.train_dataloader().drop_last, data.calibration_dataloader().drop_last) == (True, False)
    gaps = Y.where(torch.arange(900) >= 100, torch.nan)
    assert np.sum(npl.HeldOutDataModule(TensorDataset(X, gaps)).split.held_out < 100) == 50


class Encoder(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = torch.nn.Linear(X.shape[1], X.shape[1] + 1)

    def forward(self, x):
        return self.encoder(x)

    def distance(self, x):
        return self(x).square().sum(1)

    def training_step(self, batch, _):
        return self.distance(batch["image"]).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def test_named_inputs_without_labels_and_an_embedding_for_an_output():
    data, model = npl.HeldOutDataModule([{"image": row} for row in X]), Encoder()
    with warns("output-like-embedding"):
        calibrated(data, model, rule="original")
    found = calibrated(data, model, rule="original", scores_from="distance")
    wanted = npl.calibrate(
        model.distance(X[data.split.held_out]), None, alpha=0.1, delta=0.1, rule="original"
    )
    assert found.threshold == pytest.approx(wanted.threshold)
    for items in ([{"image": row, "path": "a.png"} for row in X], TensorDataset(X, X)):
        with pytest.raises(npl.CalibrationError, match="a loader of the inputs alone"):
            calibrated(data, model, rule="original", dataloader=DataLoader(items, 64))


def test_the_splits_rates_are_applied_once_however_they_are_passed_on():
    data = npl.HeldOutDataModule(TensorDataset(X, Y))
    for rates in (None, data.sampling_rates, dict(data.sampling_rates)):
        found = calibrated(data, rule="weighted", sampling_rates=rates)
        assert dict(found.weighting.sampling_rates) == pytest.approx({0: 2 / 3, 1: 1 / 2})
    with pytest.raises(npl.CalibrationError, match="equal those of the split"):
        calibrated(
            data,
            rule="weighted",
            sampling_rates={key: float(rate) for key, rate in data.sampling_rates.items()},
        )


def test_rates_that_are_merged_are_said_to_be():
    finer = Y + Y * (torch.arange(900) // 30 % 2)
    data = npl.HeldOutDataModule(
        TensorDataset(X, Y), labels=finer, groups=np.arange(900) // 30, split_method="stratified"
    )
    first, second = (data.sampling_rates[label] for label in (1, 2))
    with warns("guessed-merged-rates"):
        found = calibrated(data, rule="weighted", alpha=0.2)
    assert dict(found.weighting.sampling_rates)[1] == pytest.approx((first + second) / 2)


def test_missing_names_are_split_too():
    names = [None if at < 100 else ["cat", "dog"][label] for at, label in enumerate(Y.tolist())]
    data = npl.HeldOutDataModule(TensorDataset(X, Y), labels=names, protected="cat")
    assert np.sum(data.split.held_out < 100) == 50
