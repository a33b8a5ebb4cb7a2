"""Any module is read, and served without labels, with the scores that it was calibrated on."""

from collections import namedtuple

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import np_lightning as npl
from tests.expect import may_warn, warns
from tests.scoring import shapes
from tests.training.toys import (
    QUIET,
    SETTINGS,
    Net,
    X,
    Y,
    assert_right,
    batches,
    callback,
    fit,
    loader,
    read,
    saved,
    scores_of,
    trainer,
    val_loader,
)

UNCHECKED = "only-weights-checked"
Sides = namedtuple("Sides", "right left y")
Named = namedtuple("Named", "x site label")


class Paired(Net):
    def forward(self, left, right):
        return self.net(torch.cat([left, right], 1))


class OnlyPredicts(Net):
    def forward(self, *_):
        raise NotImplementedError

    def predict_step(self, batch, batch_idx):
        x, y = batch
        return self.net(x), y


# The module, its batches, the callback's arguments, and X as it would be served.
CASES = {
    "object with .y": (shapes.GraphNet, shapes.Graphs, {}, shapes.Graphs(X)),
    "named tuple with .Y": (shapes.MoleculeNet, shapes.molecules, {}, shapes.Packed(X)),
    "named tuple, label last": (Net, lambda x, y: Named(x, torch.arange(len(y)) % 7, y), {}, X),
    "tensor subclass": (
        Net,
        lambda x, y: {"image": x.as_subclass(shapes.Tagged), "label": y.as_subclass(shapes.Tagged)},
        {},
        X,
    ),
    "forward takes the dict": (
        shapes.Table,
        shapes.columns,
        {},
        {"left": X[:, :1], "right": X[:, 1:].numpy()},
    ),
    "predict_step": (OnlyPredicts, lambda x, y: (x, y), {}, X),
    "two inputs": (Paired, lambda x, y: (x[:, :2], x[:, 2:], y), {"labels_from": -1}, (X[:, :2], X[:, 2:])),
    "inputs by name": (
        Paired,
        lambda x, y: Sides(x[:, 2:], x[:, :2], y),
        {},
        {"left": X[:, :2], "right": X[:, 2:]},
    ),
    "labels first": (Net, lambda x, y: (y, x), {"labels_from": 0}, X),
    "a field's name": (Net, lambda x, y: {"x": x, "answer": y}, {"labels_from": "answer"}, {"x": X}),
    "labels by function": (
        Net,
        lambda x, y: (x, torch.eye(2)[y]),
        {"labels_from": lambda b: b[1].argmax(1)},
        X,
    ),
    "a method's name": (shapes.Masked, shapes.masked, {"scores_from": "logits"}, shapes.masked(X, Y)[::2]),
    "a submodule's name": (Paired, lambda x, y: (x, y), {"scores_from": "net"}, X),
    "scores by function": (Net, shapes.images, {"scores_from": lambda m, b: m(b["image"])}, X),
    "score_fn that reads labels": (
        Net,
        shapes.images,
        {"score_fn": lambda m, b: (m(b["image"]), b["label"].long())},
        {"image": X},
    ),
    "score_fn that slices labels": (
        Net,
        lambda x, y: (x, torch.eye(2)[y]),
        {"score_fn": lambda m, b: (m(b[0]), b[1][:, 1])},
        X,
    ),
}


@may_warn(UNCHECKED)
@pytest.mark.parametrize("case", CASES)
def test_calibrates_and_serves_without_labels(case):
    model, make, options, unlabelled = CASES[case]
    path = saved(model(), dataloader=batches(make), **options)
    assert_right(path)
    functions = {key: value for key, value in options.items() if callable(value) and key != "labels_from"}
    classifier = npl.NPClassifier.from_checkpoint(path, model, **functions)
    wanted = scores_of(read(path)["state_dict"]).float()
    for scores in (classifier.score(unlabelled), classifier.score_batch(make(X, Y))):
        assert type(scores) is torch.Tensor
        torch.testing.assert_close(scores, wanted)
    assert classifier.score_batch(make(X[:1], Y[:1])).shape == (1,)
    classifier.verify(batches(make))
    for namespace in (trainer(), pl.Trainer(**QUIET)):
        decisions = torch.cat(namespace.predict(classifier, batches(make)))
        assert (
            decisions != (wanted > classifier.calibration.threshold)
        ).sum() <= 1  # the item at the threshold
    # Names carry over; functions cannot be stored.
    again = {key: value for key, value in options.items() if callable(value)}
    npl.calibrate_checkpoint(path, model, batches(make), **again, **{**SETTINGS, "alpha": 0.2})
    assert_right(path, alpha=0.2)


def test_the_record_says_what_the_score_is_and_where_the_labels_were():
    def words(*model, **options):
        return " ".join(npl.load_calibration(saved(*model, **options)).details().split())

    assert "logit 1 minus logit 0 of forward. The labels came from position 1" in words()
    assert "the output of forward" in words(Net(1))
    shown = words(shapes.Task(), dataloader=batches(shapes.images))
    assert "probability 1 minus probability 0 of predict_step. The labels came from field 'label'" in shown


def test_a_threshold_on_probabilities_takes_probabilities_alone():
    path = saved(shapes.Task(), dataloader=batches(shapes.images))
    classifier = npl.NPClassifier.from_checkpoint(path, shapes.Task)
    logits = classifier.model.net(X + 0.1).detach()
    assert (
        classifier.calibration.predict(logits.softmax(1)).tolist() == classifier({"image": X + 0.1}).tolist()
    )
    with pytest.raises(ValueError, match="not probabilities"):
        classifier.calibration.predict(logits)


def test_serving_invents_no_labels():
    seen = []

    def scores(module, batch):
        seen.append(batch.get("label"))
        return module(batch["image"])

    class Hooked(Net):
        def on_after_batch_transfer(self, batch, _):
            seen.append(batch[1])
            return batch[0], batch[1].long()

    path = saved(dataloader=batches(shapes.images), scores_from=scores)
    npl.NPClassifier.from_checkpoint(path, Net, scores_from=scores)(X)
    assert seen[-1] is None
    npl.NPClassifier.from_checkpoint(saved(Hooked()), Hooked)(X)
    assert seen[-1].numel() == 0


def test_scores_that_depend_on_the_labels_are_not_served():
    def leaks(module, batch):
        return module(batch[0])[:, 1] + batch[1], batch[1]

    with warns("scores-depend-on-labels"):
        path = saved(score_fn=leaks)
    with pytest.raises(ValueError, match="depend on the labels"):
        npl.NPClassifier.from_checkpoint(path, Net, score_fn=leaks)(X)


def test_an_input_that_the_scores_used_cannot_be_left_out():
    path = saved(shapes.Masked(), dataloader=batches(shapes.masked), scores_from="logits")
    x, y, _ = shapes.masked(X, Y)
    for short in (x, (x, y)):
        with pytest.raises(ValueError, match=r"lacks \[2\]"):
            npl.NPClassifier.from_checkpoint(path, shapes.Masked)(short)
    named = batches(lambda *batch: dict(zip(("x", "y", "mask"), shapes.masked(*batch), strict=True)))
    classifier = npl.NPClassifier.from_checkpoint(saved(shapes.Masked(), dataloader=named), shapes.Masked)
    with warns("input-fields-missing", missing=["mask"]):
        classifier({"x": x})


def test_batch_objects_reach_the_module_as_they_are():
    made, seen = [], []

    class Watching(shapes.MoleculeNet):
        def forward(self, graph, extra=None):
            seen.append(graph)
            return super().forward(graph)

    saved(Watching(), dataloader=batches(lambda x, y: made.append(shapes.molecules(x, y)) or made[-1]))
    assert all(any(graph is batch.graph for graph in seen) for batch in made[-9:])


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda x, y: (x, torch.ones_like(x).long(), y), {}, "labels_from=2"),
        (shapes.images, {"labels_from": "Y"}, r"'Y' is not in the batch.*'image'.*'label'"),
        (shapes.images, {"scores_from": "logits"}, "no such method"),
        (shapes.images, {"scores_from": "to_onnx"}, "no such method"),
        (shapes.images, {"scores_from": "forward", "score_fn": print}, "score_fn gives both"),
        (shapes.Graphs, {}, "With forward.*scores_from"),
    ],
)
def test_errors_name_the_argument(make, options, message):
    with pytest.raises(ValueError, match=message):
        fit(callback(dataloader=batches(make), **options))


def test_trainer_test_scores_by_the_stored_route():
    run = fit(callback(dataloader=batches(shapes.images)), model=shapes.Task())
    path = run.checkpoint_callback.best_model_path
    [logged] = trainer(callback()).test(shapes.Task(), batches(shapes.images), ckpt_path=path, verbose=False)
    decisions = npl.NPClassifier.from_checkpoint(path, shapes.Task)(X)
    assert logged["np/test_type1"] == pytest.approx(np.mean(decisions[Y == 0].numpy()), abs=0.006)


def test_callbacks_share_a_pass_over_the_same_weights():
    class Counting(Net):
        scored = 0

        def forward(self, x):
            self.scored += len(x) * (self.global_step > 0 and len(x) != 4)  # but not the probes
            return self.net(x)

    held_out = loader()
    settings = [{"alpha": 0.1}, {"alpha": 0.2, "rule": "exact"}, {"alpha": 0.3, "protected": 1}]
    run = fit(*(callback(dataloader=held_out, **own) for own in settings), model=Counting())
    assert run.lightning_module.scored == len(X)
    for own in settings:
        assert_right(run.checkpoint_callback.best_model_path, **own)


class Texts(Net):
    def forward(self, texts):
        return self.net(torch.tensor([[float(w) if "." in w else 0.0 for w in t.split()[:4]] for t in texts]))


class Views(Net):
    def forward(self, views):
        return self.net(sum(views) / len(views))


@may_warn(UNCHECKED)
@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (Texts, lambda x: [" ".join(f"{value:.9f}" for value in row) for row in x.tolist()]),
        (Views, lambda x: [x + 1, x, x - 1]),
    ],
)
def test_an_input_that_is_a_list_is_told_from_a_batch(model, inputs):
    path = saved(model(), dataloader=batches(lambda x, y: (inputs(x), y)))
    classifier = npl.NPClassifier.from_checkpoint(path, model)
    assert bool(classifier.scoring.probe) == (model is Views)  # made-up words all score alike
    for given in (inputs(X), [inputs(X)], (inputs(X), Y)):
        for score in (classifier.score, classifier.score_batch):
            torch.testing.assert_close(score(given), scores_of(read(path)["state_dict"]).float())


def test_a_mask_that_hides_nothing_in_the_first_items_still_counts():
    def make(x, y):
        return {"x": torch.stack([x, 0 * x], 1), "mask": torch.ones(len(y), 2), "y": y}

    classifier = npl.NPClassifier.from_checkpoint(
        saved(shapes.Masked(), dataloader=batches(make)), shapes.Masked
    )
    x, _, mask = shapes.masked(X, Y)
    npl.export(classifier, {"x": x, "mask": mask}, "m.pt2")
    exported = torch.export.load("m.pt2").module()({"x": x, "mask": mask})[0]
    torch.testing.assert_close(exported, classifier.model(x, mask).diff()[:, 0])
    with pytest.raises(ValueError, match="pass a dict"):
        classifier((x, mask))


def test_released_ways_to_call_a_classifier():
    class Casting(Net):
        def on_after_batch_transfer(self, batch, _):
            return [value.float() if value.is_floating_point() else value for value in batch]

    def nested(module, batch):
        return module(batch[0]), batch[1]["class"]

    for model, make, options, given in (
        (Casting, lambda x, y: (x, y, (1e6 * x[:, 0]).long()), {}, X),
        (Net, lambda x, y: (x, y), {}, {"image": X, "label": Y}),
        (Net, shapes.images, {}, {"x": X}),
        (Net, shapes.images, {}, [X, Y]),
        (Net, lambda x, y: (x, {"class": y}), {"score_fn": nested}, X.double().numpy()),
    ):
        path = saved(model(), dataloader=batches(make), **options)
        scores = npl.NPClassifier.from_checkpoint(path, model, **options).score_batch(given)
        torch.testing.assert_close(scores, scores_of(read(path)["state_dict"]).float())


@may_warn("trained-in-other-precision")
@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_a_cache_that_the_module_rebuilds_stays_in_step(precision):
    class Caching(Net):
        length = 0

        def __init__(self):
            super().__init__()
            self.register_buffer("ones", torch.ones(0, 1), persistent=False)

        def forward(self, x):
            if len(x) > self.length:
                self.ones, self.length = x.new_ones(len(x), 1), len(x)
            return self.net(x * self.ones[: len(x)])

    saver = ModelCheckpoint(monitor="val_loss")
    model = fit(callback(), saver, model=Caching(), val=val_loader(), precision=precision).lightning_module
    assert len(model.ones) == model.length == 50
    assert_right(saver.best_model_path)
