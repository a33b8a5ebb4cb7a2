from dataclasses import dataclass
from types import SimpleNamespace

import lightning as L
import numpy as np
import pytest
import torch
from torch.utils import data
from torch.utils.data import DataLoader, Subset, TensorDataset

import np_lightning as npl
from tests.draws import has_warning
from tests.expect import may_warn, others_may_warn
from tests.training.toys import (
    SETTINGS,
    Net,
    X,
    Y,
    assert_live_right,
    assert_same,
    callback,
    expected,
    fit,
    loader,
    points,
    scores_of,
    train_loader,
    trainer,
)

WHOLE = TensorDataset(X, Y)


@dataclass(frozen=True)
class Batch:
    image: torch.Tensor
    label: torch.Tensor


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def collated(make):
    return DataLoader(WHOLE, 50, collate_fn=lambda items: make(*data.default_collate(items)))


LOADERS = {
    "dict": lambda: collated(lambda x, y: {"x": x, "label": y, "id": ["a"] * len(y)}),
    "dataclass": lambda: collated(Batch),
    "extras": lambda: collated(lambda x, y: (x, y, "more")),
    "bool": lambda: loader(y=Y.bool()),
    "float column": lambda: loader(y=Y.float()[:, None]),
    "iterable": lambda: DataLoader(Stream(), 64, drop_last=True),
    "iterable that does not shard over its workers": lambda: DataLoader(Stream(), 64, num_workers=2),
    "shuffled and dropping": lambda: loader(shuffle=True, drop_last=True, batch_size=64),
    "workers": lambda: loader(num_workers=1),
    "batch sampler": lambda: DataLoader(WHOLE, batch_sampler=[list(range(200, 401)), list(range(200))]),
    "batching data set": lambda: DataLoader(
        WHOLE, None, sampler=data.BatchSampler(data.RandomSampler(WHOLE), 64, False)
    ),
    "list of batches": lambda: list(loader()),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_loaders(kind):
    calibrating = callback(dataloader=LOADERS[kind]())
    assert_live_right(calibrating, fit(calibrating))


def test_a_subset_sampler_keeps_its_subset():
    calibrating = callback(
        dataloader=DataLoader(WHOLE, 50, sampler=data.SubsetRandomSampler(range(150, 401)))
    )
    run = trainer(calibrating)
    run.fit(Net(), DataLoader(WHOLE, 50, sampler=data.SubsetRandomSampler(range(150))))
    assert_live_right(calibrating, run, x=X[150:], y=Y[150:])


@pytest.mark.parametrize(
    ("outputs", "wrap"),
    [
        (1, lambda z: z),
        (1, torch.squeeze),
        (2, torch.squeeze),
        (2, lambda z: SimpleNamespace(logits=z)),
        (2, lambda z: {"logits": z}),
    ],
)
def test_outputs_with_a_last_batch_of_one(outputs, wrap):
    class Wrapped(Net):
        def forward(self, x):
            return wrap(self.net(x))

    calibrating = callback()
    assert_live_right(calibrating, fit(calibrating, model=Wrapped(outputs)))


def test_hugging_face_style_keywords():
    class Keywords(Net):
        def forward(self, input_ids, attention_mask=None, labels=None):
            assert labels is None
            return SimpleNamespace(logits=self.net(input_ids * attention_mask))

    batches = collated(lambda x, y: {"attention_mask": torch.ones_like(x), "input_ids": x, "labels": y})
    calibrating = callback(dataloader=batches)
    run = fit(calibrating, model=Keywords())
    assert_live_right(calibrating, run)
    classifier = npl.NPClassifier.from_checkpoint(run.checkpoint_callback.best_model_path, Keywords)
    assert classifier({"input_ids": X, "attention_mask": torch.ones_like(X)}).shape == (401,)


def test_large_logits_do_not_saturate():
    class Loud(Net):
        def forward(self, x):
            return 1024 * self.net(x)

    calibrating = callback()
    plain = expected(fit(calibrating, model=Loud()).lightning_module.state_dict())
    assert calibrating.calibration.threshold == pytest.approx(1024 * plain.threshold, rel=1e-4)


@pytest.mark.parametrize("protected", [1, [0, 2]])
def test_several_classes(protected):
    def classes(x):
        return x[:, :3].argmax(1)

    calibrating, (x, _) = callback(dataloader=loader(y=classes(X)), protected=protected), points(192, 0)
    run = trainer(calibrating)
    run.fit(Net(3), loader(x, classes(x), 32))
    assert_live_right(calibrating, run, y=classes(X), protected=protected)


def test_text_labels():
    names = np.array(["ill", "well"])
    calibrating = callback(
        dataloader=DataLoader(list(zip(X, names[Y].tolist(), strict=True)), 50), protected="ill"
    )
    run = fit(calibrating)
    assert_live_right(calibrating, run)
    assert set(npl.NPClassifier.from_checkpoint(run.checkpoint_callback.best_model_path, Net)(X)) == {
        "ill",
        "well",
    }


class Hooks:
    def on_before_batch_transfer(self, batch, _):
        return batch[0] + 1, batch[1]

    def on_after_batch_transfer(self, batch, _):
        x, y = batch
        return 2 * x + (torch.randn_like(x) if self.trainer.training else 0), y


@pytest.mark.parametrize("owner", ["model", "datamodule"])
@others_may_warn("You have overridden", category="UserWarning")
def test_transfer_hooks_run_without_training_augmentation_here_and_in_serving(owner):
    class HookedNet(Hooks, Net):
        pass

    class Data(L.LightningDataModule):
        def train_dataloader(self):
            return train_loader()

        def predict_dataloader(self):
            return loader()

    class HookedData(Hooks, Data):
        pass

    model, datamodule = (HookedNet, Data) if owner == "model" else (Net, HookedData)
    calibrating = callback()
    run = trainer(calibrating)
    run.fit(model(), datamodule=datamodule())
    assert_live_right(calibrating, run, x=2 * (X + 1))
    path, options = run.checkpoint_callback.best_model_path, {}
    if owner == "datamodule":
        with pytest.raises(ValueError, match="datamodule="):
            npl.NPClassifier.from_checkpoint(path, model)
        options = {"datamodule": datamodule()}
        with pytest.raises(ValueError, match="predict_dataloader"):
            trainer().predict(
                npl.NPClassifier.from_checkpoint(path, model, **options), datamodule=datamodule()
            )
    scores = npl.NPClassifier.from_checkpoint(path, model, **options).score(X)
    assert torch.allclose(
        scores.double(), scores_of(run.lightning_module.state_dict(), 2 * (X + 1)), atol=1e-5
    )
    assert_same(
        npl.calibrate_checkpoint(path, model, loader(), **options, **SETTINGS), calibrating.calibration
    )


class Repeating(data.Sampler):
    def __iter__(self):
        while True:
            yield 0


class NoForward(Net):
    forward = L.LightningModule.forward


class TupleOutput(Net):
    def forward(self, x):
        return self.net(x), x


class MapOutput(Net):
    def forward(self, x):
        return self.net(x)[:, :, None]


@pytest.mark.parametrize(
    ("held_out", "model", "message"),
    [
        (lambda: None, Net, "no held-out data"),
        (lambda: loader(X[:40], Y[:40]), Net, "Too few"),
        (lambda: loader(X[:0], Y[:0]), Net, "no items"),
        (lambda: loader(y=Y * 0), Net, "other class is missing"),
        (lambda: loader(y=torch.where(torch.arange(401) == 400, 0.5, Y)), Net, "soft"),
        (lambda: loader(y=torch.eye(2)[Y]), Net, "soft or one-hot"),
        (lambda: loader(y=torch.where(torch.arange(401) == 400, -100, Y)), Net, "unlabelled"),
        (lambda: DataLoader(X, 50), Net, "no labels.*score_fn"),
        (lambda: collated(lambda x, y: {"x": x, "answer": y}), Net, "answer.*score_fn"),
        (lambda: loader(X[:, :3]), Net, "cannot be scored"),
        (loader, NoForward, "score_fn"),
        (loader, TupleOutput, "tuple.*score_fn"),
        (loader, MapOutput, "shape.*score_fn"),
        (lambda: iter(loader()), Net, "more than once"),
        (lambda: WHOLE, Net, "DataLoader"),
        (lambda: [loader(), loader()], Net, "2 loaders"),
        (lambda: loader(sampler=data.RandomSampler(WHOLE, replacement=True)), Net, "replacement"),
        (lambda: loader(sampler=data.WeightedRandomSampler([1] * 401, 401)), Net, "replacement"),
        (lambda: loader(sampler=Repeating()), Net, "twice"),
        (lambda: DataLoader(data.ConcatDataset([WHOLE, WHOLE]), 50), Net, "repeats"),
    ],
)
def test_fails_before_training(held_out, model, message):
    run = trainer(callback(dataloader=held_out()))
    with pytest.raises(ValueError, match=message):
        run.fit(model(), train_loader())
    assert run.global_step == 0


ITEMS, STREAM = list(zip(X, Y, strict=True)), Stream()


@pytest.mark.parametrize(
    ("training", "held_out"),
    [
        (ITEMS, ITEMS),
        (STREAM, STREAM),
        (Subset(ITEMS, range(101)), Subset(Subset(ITEMS, range(50, 401)), range(50, 351))),
        (data.ConcatDataset([train_loader().dataset, Subset(ITEMS, [-1])]), ITEMS),
        (TensorDataset(X[:101], Y[:101]), TensorDataset(X[100:], Y[100:])),
    ],
)
def test_refuses_items_that_are_trained_on(training, held_out):
    run = trainer(callback(dataloader=DataLoader(held_out, 50)))
    with pytest.raises(ValueError, match="also in the training loader"):
        run.fit(Net(), DataLoader(training, 50))
    assert run.global_step == 0


def test_neighbouring_slices_do_not_overlap():
    calibrating = callback(dataloader=loader(X[100:], Y[100:]))
    run = trainer(calibrating)
    run.fit(Net(), loader(X[:100], Y[:100]))
    assert_live_right(calibrating, run, x=X[100:], y=Y[100:])


def test_held_out_data_module_keeps_augmentation_off_the_held_out_part():
    datamodule = npl.HeldOutDataModule(
        ITEMS, train_transform=lambda x: x + torch.randn(4) / 10, batch_size=32
    )
    train, held = datamodule.split
    assert not torch.equal(datamodule.train_set[0][0], X[train[0]])
    calibrating = callback(dataloader=None)
    run = trainer(calibrating)
    run.fit(Net(), datamodule=datamodule)
    assert_live_right(calibrating, run, x=X[held], y=Y[held])

    path = run.checkpoint_callback.best_model_path
    assert_same(
        npl.calibrate_checkpoint(path, Net, npl.HeldOutDataModule(WHOLE), **SETTINGS), calibrating.calibration
    )
    with pytest.raises(ValueError, match="another split"):
        npl.calibrate_checkpoint(path, Net, npl.HeldOutDataModule(WHOLE, seed=1), **SETTINGS)
    with pytest.raises(ValueError, match="another split"):
        trainer(calibrating).fit(Net(), datamodule=npl.HeldOutDataModule(WHOLE, seed=1), ckpt_path=path)


def test_the_audited_rule_refuses_a_split_that_favours_a_label():
    datamodule = npl.HeldOutDataModule(WHOLE)
    calibrating = callback(dataloader=None, rule="audited", audit=dict(enumerate(datamodule.held_out_labels)))
    with pytest.raises(ValueError, match="same share of each label"):
        trainer(calibrating).fit(Net(), datamodule=datamodule)


def test_the_split_and_the_callback_must_protect_the_same_class():
    with pytest.raises(ValueError, match="same protected"):
        trainer(callback(dataloader=None)).fit(Net(), datamodule=npl.HeldOutDataModule(WHOLE, protected=1))


@may_warn("augmented-items", "random-scores")
def test_warns_of_augmented_held_out_items_and_random_models():
    class Jittery(Net):
        def forward(self, x):
            return self.net(x + torch.randn_like(x))

    datamodule = npl.HeldOutDataModule(WHOLE, eval_transform=lambda x: x + torch.rand(4) / 10)
    calibrating = callback(dataloader=datamodule.calibration_dataloader())
    fit(calibrating, model=Jittery())
    assert has_warning(calibrating.calibration, "augmented-items")
    assert has_warning(calibrating.calibration, "random-scores")


@pytest.mark.parametrize("seed", [0, 1])
@may_warn("split-redrawn", "other-held-out-items")
def test_warns_of_a_split_that_was_drawn_again(seed):
    def held_out(seed):
        return DataLoader(data.random_split(ITEMS, [300, 101], torch.Generator().manual_seed(seed))[0], 50)

    path = fit(callback(dataloader=held_out(0))).checkpoint_callback.best_model_path
    again = npl.calibrate_checkpoint(path, Net, held_out(seed), **SETTINGS)
    resumed = callback(dataloader=held_out(seed))
    fit(resumed, ckpt_path=path, max_epochs=4)
    assert has_warning(again, "split-redrawn") == has_warning(resumed.calibration, "split-redrawn") == seed
