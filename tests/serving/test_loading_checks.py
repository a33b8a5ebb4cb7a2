"""Whatever lies between a batch and its scores is checked when a classifier is loaded."""

from fractions import Fraction

import lightning as L
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from torch import nn

import np_lightning as npl
from np_lightning.scoring.layout import InputSample, make_up
from tests.expect import may_warn, warns
from tests.scoring import shapes
from tests.training.toys import (
    SETTINGS,
    Net,
    X,
    Y,
    batches,
    callback,
    fit,
    loader,
    read,
    saved,
    train_loader,
    trainer,
)

DIFFERS = "does not score as the calibrated one did"
TOKENS = (X + 1.5).clamp(0, 4).long()


class Adapter(Net):
    """A frozen base of five tokens, which its checkpoints leave out."""

    def __init__(self, base=0):
        super().__init__()
        self.strict_loading = False
        self.base = nn.Embedding(5, 1).requires_grad_(False)
        self.base.weight[:, 0] = torch.arange(5) - 1 + base * torch.tensor([0.3, -0.2, 0, 0.2, 0.1])

    def forward(self, input_ids):
        assert input_ids.max() < 5
        return self.net(self.base(input_ids)[..., 0])

    def on_save_checkpoint(self, checkpoint):
        del checkpoint["state_dict"]["base.weight"]


@may_warn("ties")
@pytest.mark.parametrize(
    "make", [lambda x, y: (x, y), lambda x, y: {"input_ids": x.byte().long(), "labels": y}]
)
def test_weights_that_the_checkpoint_leaves_out(make):
    run = fit(callback(dataloader=batches(make, TOKENS)), model=Adapter())
    run.save_checkpoint("later.ckpt")
    for path in (run.checkpoint_callback.best_model_path, "later.ckpt"):
        assert npl.NPClassifier.from_checkpoint(path, Adapter())(TOKENS).shape == (401,)
        with pytest.raises(ValueError, match=DIFFERS):
            npl.NPClassifier.from_checkpoint(path, Adapter(base=1))


@pytest.mark.parametrize(
    "options", [{"dataloader": batches(shapes.images)}, {"score_fn": lambda m, b: (m(b[0]), b[1])}]
)
def test_state_that_setup_made(options):
    class Centred(Net):
        mean = 0.0

        def setup(self, stage):
            self.mean = 0.3

        def forward(self, x):
            return self.net(x - self.mean)

    model, score_fn = Centred(), options.get("score_fn")
    path = saved(model, **options)
    npl.NPClassifier.from_checkpoint(path, model, score_fn=score_fn)
    with pytest.raises(ValueError, match=DIFFERS):
        npl.NPClassifier.from_checkpoint(path, Centred, score_fn=score_fn)


@pytest.mark.parametrize("other", [lambda z: z[:, 1].sigmoid(), lambda z: z[:, 0], lambda z: z[:, 1] + 0.1])
def test_another_function_or_head(other):
    path = saved(scores_from=lambda m, b: m(b[0])[:, 1])
    with pytest.raises(ValueError, match="same scores_from"):
        npl.NPClassifier.from_checkpoint(path, Net)
    with pytest.raises(ValueError, match=DIFFERS):
        npl.NPClassifier.from_checkpoint(path, Net, scores_from=lambda m, b: other(m(b[0])))


class Normalising(L.LightningDataModule):
    def __init__(self, mean):
        super().__init__()
        self.mean = mean

    def train_dataloader(self):
        return train_loader()

    def on_after_batch_transfer(self, batch, _):
        batch[0] = batch[0] - self.mean * self.trainer.validating
        return batch


def test_a_data_modules_statistics_also_under_slurm(monkeypatch):
    run = trainer(callback())
    run.fit(Net(), datamodule=Normalising(0.5))
    path = run.checkpoint_callback.best_model_path
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "serve", "SLURM_PROCID": "2"}.items():
        monkeypatch.setenv(name, value)
    npl.NPClassifier.from_checkpoint(path, Net, datamodule=Normalising(0.5))
    with pytest.raises(ValueError, match=DIFFERS):
        npl.NPClassifier.from_checkpoint(path, Net, datamodule=Normalising(0.7))


def test_where_no_input_can_be_made_up_it_says_so_and_verify_decides():
    held_out = batches(shapes.Graphs)
    path = saved(shapes.GraphNet(), dataloader=held_out)
    with warns("only-weights-checked"):
        classifier = npl.NPClassifier.from_checkpoint(path, shapes.GraphNet)
    classifier.verify(batches(lambda x, _: shapes.Graphs(x), batch_size=7))
    with pytest.raises(ValueError, match="not the held-out items"):
        classifier.verify(batches(shapes.Graphs, X[1:], Y[1:]))
    classifier.model.shift = 0.1
    with pytest.raises(ValueError, match=DIFFERS):
        classifier.verify(held_out)
    with pytest.raises(ValueError, match="parameters have other values"):
        npl.NPClassifier(shapes.GraphNet(), classifier.calibration)


@pytest.mark.parametrize("protected", [0, 1])
def test_verify_after_calibrating_bare_scores(protected):
    net = fit().lightning_module.net.eval()
    classifier = npl.NPClassifier(net, npl.calibrate(net(X), Y, **SETTINGS, protected=protected))
    classifier.verify(loader(shuffle=True))
    net[4].bias.data[1] += 0.3
    with pytest.raises(ValueError, match=DIFFERS):
        classifier.verify(loader())


@pytest.mark.parametrize("batch_size", [1, 2, 50])
def test_the_record_holds_none_of_the_inputs(batch_size):
    def records(x, y):
        return {"x": x, "y": y, "name": ["patient-17"] * len(y), "id": (9e8 + 1e3 * x[:, 0]).long()}

    path = npl.load_calibration(saved(dataloader=batches(records, batch_size=batch_size))).scoring.path
    x, _, _, identifiers = path.batch.parts
    assert "patient" not in repr(path) and not identifiers.low and len(x.low) == 4
    assert not np.isclose(np.array([*x.low, *x.high])[:, None], X[:50].flatten(), rtol=1e-5, atol=0).any()


@settings(max_examples=60)
@given(
    st.data(),
    st.sampled_from([np.uint8, np.int16, np.float32, np.bool_]),
    st.sampled_from([(20,), (17, 3), (3, 4, 2)]),
)
def test_made_up_values_stay_inside_the_real_range(data, dtype, shape):
    elements = st.integers(-5000, 5000).map(lambda n: n / 8) if dtype is np.float32 else None
    real = torch.from_numpy(data.draw(arrays.arrays(dtype, shape, elements=elements)))
    sample = InputSample(real, len(real))
    made = make_up(sample.describe(real), 50, np.random.RandomState(0))
    assert (made.dtype, made.shape[1:]) == (real.dtype, real.shape[1:])
    slack = 0.05 * real.abs().max() if dtype is np.float32 else 0  # a constant is stored with two digits
    assert real.min() * 1 - slack <= made.min() and made.max() <= real.max() + slack
    if real.ndim == 2 and dtype is not np.float32:
        assert (made.amax(0) <= real.amax(0)).all()  # each column may index an embedding of its own


def test_missing_values_are_probed_where_the_data_has_them():
    class Filling(Net):
        fill = 0.0

        def forward(self, x):
            return self.net(x.nan_to_num(self.fill))

    model = Filling()
    model.fill = 0.5
    with pytest.raises(ValueError, match=DIFFERS):
        npl.NPClassifier.from_checkpoint(saved(model, dataloader=loader(X.where(X < 2, torch.nan))), Filling)


def test_a_class_with_its_own_loader_and_objects_among_its_hyperparameters():
    class OwnLoader(Net):
        def __init__(self, ratio, **options):
            super().__init__(**options)
            self.hparams["ratio"] = ratio

        @classmethod
        def load_from_checkpoint(cls, path, **options):
            assert torch.load(path, weights_only=False)["hyper_parameters"]["ratio"] == Fraction(1, 3)
            return super().load_from_checkpoint(path, **options)

    path = saved(OwnLoader(Fraction(1, 3)))
    assert npl.NPClassifier.from_checkpoint(path, OwnLoader, weights_only=False)(X).shape == (401,)


def test_serving_on_the_cpu_leaves_cuda_alone(monkeypatch):
    path = saved()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: pytest.fail("this starts CUDA"))
    classifier = npl.NPClassifier.from_checkpoint(path, Net)
    classifier.verify(loader())
    npl.calibrate_checkpoint(path, Net, loader(), device="cpu", **SETTINGS)


def test_the_calibration_of_the_final_weights_is_not_taken_for_the_best_ones():
    calibrating, saver = callback(), L.pytorch.callbacks.ModelCheckpoint(monitor="val_loss")
    model = fit(calibrating, saver, val=loader(X + 1)).lightning_module
    final = calibrating.calibration
    model.load_state_dict(read(saver.best_model_path)["state_dict"])
    with warns("weights-changed-since"):
        assert calibrating.calibration == final
