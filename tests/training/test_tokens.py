"""A label per token, and an axis of classes that is settled once."""

import lightning as L
import pytest
import torch
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import np_lightning as npl
from tests.expect import warns
from tests.training.toys import trainer

TAGS = 5
SETTINGS = {"alpha": 0.1, "delta": 0.1, "rule": "weighted", "protected": [1, 2], "ignore": -100}


class Tagger(L.LightningModule):
    def __init__(self, classes_first=False):
        super().__init__()
        self.scale, self.classes_first = torch.nn.Parameter(torch.ones(1)), classes_first

    def forward(self, x):
        return (self.scale * x).movedim(-1, 1) if self.classes_first else self.scale * x

    def training_step(self, *_):
        return 0 * self.scale.sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def sentences(lengths):
    torch.manual_seed(0)
    labels = [torch.randint(TAGS, (length,) if isinstance(length, int) else length) for length in lengths]
    return [(torch.randn(*y.shape, TAGS) + 2 * one_hot(y, TAGS), y) for y in labels]


def batches(items, size):
    def padded(items):
        return {
            "x": pad_sequence([x for x, _ in items], True),
            "labels": pad_sequence([y for _, y in items], True, -100),
        }

    return DataLoader(items, size, collate_fn=padded)


def by_hand(items):
    """Each token as an item of its sentence's group."""
    x, y = (torch.cat([own[part].flatten(0, own[1].ndim - 1) for own in items]) for part in (0, 1))
    groups = torch.cat([torch.full((own.numel(),), at) for at, (_, own) in enumerate(items)])
    return npl.calibrate(x, y, **SETTINGS, groups=groups)


def calibrated(model, held_out, **options):
    run = trainer(npl.NoisyNPCalibration(**SETTINGS, dataloader=held_out, **options), max_epochs=1)
    run.fit(model, DataLoader([0]))
    return run.checkpoint_callback.best_model_path


@pytest.mark.parametrize("classes_first", [False, True])
@pytest.mark.parametrize(("first", "size"), [(TAGS, 1), (1, 1), (8, 1), (3, 16)])
def test_any_order_of_lengths_gives_the_threshold_by_hand(first, size, classes_first):
    items = sentences([first, TAGS, *list(range(1, 10)) * 25])
    path = calibrated(Tagger(classes_first), batches(items, size))
    served, wanted = npl.NPClassifier.from_checkpoint(path, Tagger(classes_first)), by_hand(items)
    assert served.calibration.threshold == pytest.approx(wanted.threshold, abs=1e-5)
    assert f"{wanted.n0:,} held-out tokens" in " ".join(served.calibration.details().split())
    served.verify(batches(items, size))
    for x, _ in items[:6]:
        assert served.score(x[None])[0].tolist() == pytest.approx(wanted.reduce(x).tolist(), abs=1e-5)
    with pytest.raises(npl.CalibrationError, match="one per token, or one per class"):
        served.calibration.predict(served.score(items[1][0][None]))


def test_an_axis_that_no_batch_shows_must_be_named_and_is_kept():
    items = sentences([TAGS] * 200)
    with pytest.raises(npl.CalibrationError, match="class_axis=-1"):
        calibrated(Tagger(), batches(items, 8))
    path = calibrated(Tagger(), batches(items, 8), class_axis=-1)
    again = npl.calibrate_checkpoint(path, Tagger, batches(items, 8), **SETTINGS)
    assert again.threshold == pytest.approx(by_hand(items).threshold, abs=1e-5)


def test_square_masks_keep_the_usual_axis_and_say_so():
    items = sentences([(TAGS, TAGS)] * 60)
    with warns("guessed-class-axis"):
        path = calibrated(Tagger(True), DataLoader(items, 8))
    assert npl.load_calibration(path).threshold == pytest.approx(by_hand(items).threshold, abs=1e-5)


def test_soft_and_one_hot_labels_are_no_tokens():
    items = sentences([7] * 100)
    for changed, cause in [
        ([(x, y / 4) for x, y in items], "soft labels"),
        ([(x[0], one_hot(y[0], TAGS)) for x, y in items], "one-hot"),
    ]:
        with pytest.raises(npl.CalibrationError, match=cause):
            calibrated(Tagger(), DataLoader(changed, 8))


def test_a_score_fn_that_needs_the_labels_says_why_it_cannot_serve():
    def flat(module, batch):
        kept = batch["labels"] != -100
        return module(batch["x"])[kept], batch["labels"][kept]

    items = sentences(list(range(2, 10)) * 25)
    groups = torch.cat([torch.full_like(y, at) for at, (_, y) in enumerate(items)])
    path = calibrated(Tagger(), batches(items, 8), score_fn=flat, groups=groups)  # and no false alarm
    with (
        npl.accept_warnings("only-weights-checked"),
        pytest.raises(npl.CalibrationError, match="needs the labels"),
    ):
        npl.NPClassifier.from_checkpoint(path, Tagger, score_fn=flat)({"x": items[0][0][None]})
