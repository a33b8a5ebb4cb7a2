"""Warnings, before training, that the callback may not score what the user serves."""

import warnings

import pytest
import torch

import np_lightning as npl
from tests.expect import warns
from tests.scoring import shapes
from tests.training.toys import SETTINGS, Net, X, batches, callback, fit, loader, saved, train_loader, trainer


def predicting(step, outputs=2):
    class Predicting(Net):
        def predict_step(self, batch, batch_idx):
            return step(self, batch)

    return Predicting(outputs)


class Argmax(Net):
    def forward(self, x):
        return self.net(x).argmax(1)


class WithLengths(Net):
    def forward(self, x, lengths=None):
        return self.net(x)


def plain(x, y):
    return x, y


DOUBTFUL = {
    "normalises": (
        lambda: predicting(lambda m, b: m((b[0] - 1) / 2)),
        plain,
        "scores_from",
        "predict-step-differs",
    ),
    "tempers": (
        lambda: predicting(lambda m, b: {"p": (m(b[0]) / 3).softmax(1)}),
        plain,
        "scores_from",
        "predict-step-differs",
    ),
    "decides otherwise": (
        lambda: predicting(
            lambda m, b: m(-b[0]).argmax(1) * (b[0][:, 0] > 0) + (b[0][:, 1] > 1) * (b[0][:, 0] <= 0)
        ),
        plain,
        "scores_from",
        "predict-step-differs",
    ),
    "mask": (shapes.Masked, shapes.masked, "scores_from", "unused-fields"),
    "lengths": (WithLengths, lambda x, y: (x, y, 3 + (x[:, 0] > 0)), "scores_from", "unused-fields"),
    "named mask": (
        WithLengths,
        lambda x, y: {"x": x, "y": y, "pad_mask": x > 0},
        "scores_from",
        "unused-fields",
    ),
    "second label": (
        Net,
        lambda x, y: (x, (x[:, 0] > 0).long(), y),
        "labels_from",
        "second-label-field",
    ),
    "embedding": (lambda: Net(16), plain, "scores_from", "output-like-embedding"),
    "argmax": (Argmax, plain, "scores_from", "output-is-decisions"),
}


@pytest.mark.parametrize("case", DOUBTFUL)
def test_warns_before_training_until_the_argument_settles_it(case):
    model, make, argument, code = DOUBTFUL[case]
    run = trainer(callback(dataloader=batches(make)))
    with pytest.raises(npl.CalibrationWarning, match=f"{argument}=.*{code}"):  # warnings are errors here
        run.fit(model(), train_loader())
    assert run.global_step == 0
    settled = {"scores_from": "forward"} if argument == "scores_from" else {"labels_from": 2}
    with pytest.raises(npl.CalibrationWarning, match="fast-dev-run"):
        fit(callback(dataloader=batches(make), **settled), model=model(), fast_dev_run=True)


def monte_carlo_dropout(module, batch):
    module.train()
    module(batch[0])
    raise NotImplementedError


ORDINARY = {
    "logits": (lambda: predicting(lambda m, b: m(b[0])), plain),
    "softmax and labels": (lambda: predicting(lambda m, b: (m(b[0]).softmax(1), b[1])), plain),
    "one probability": (lambda: predicting(lambda m, b: m(b[0]).softmax(1)[:, 1].numpy()), plain),
    "sigmoid": (lambda: predicting(lambda m, b: m(b[0]).sigmoid().squeeze(1), 1), plain),
    "decisions": (lambda: predicting(lambda m, b: {"class": m(b[0]).argmax(1)}), plain),
    "own threshold": (lambda: predicting(lambda m, b: (m(b[0]).sigmoid() > 0.45).float(), 1), plain),
    "bare inputs": (lambda: predicting(lambda m, b: m(b).log_softmax(1)), plain),
    "embeddings": (lambda: predicting(lambda m, b: m.net[:3](b[0])), plain),
    "fails": (lambda: predicting(monte_carlo_dropout), plain),
    "ids": (WithLengths, lambda x, y: (x, y, (x[:, 0] * 1e8).long())),
    "weights and names": (Net, lambda x, y: (x, y, torch.ones(len(y)), x[:, 0].abs(), ["a"] * len(y))),
    "a second target": (Net, lambda x, y: (x, y, 2 * x)),
    "sites": (Net, lambda x, y: (x, y, (x[:, 0] * 3).long())),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_modules_stay_quiet_and_train_as_before(case):
    model, make = ORDINARY[case]
    calibrating = callback(dataloader=batches(make))
    with_callback = fit(calibrating, model=model(), max_epochs=1).lightning_module.state_dict()
    assert calibrating.calibration.warnings == ()
    torch.testing.assert_close(with_callback, fit(model=model(), max_epochs=1).lightning_module.state_dict())


def test_a_doubt_is_raised_once_and_stays_in_the_record():
    model = predicting(lambda m, b: m(b[0] - 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", npl.CalibrationWarning)
        path = saved(model)
    assert [str(warning.message) for warning in caught] == list(npl.load_calibration(path).warnings) != []
    with warns("predict-step-differs"):
        npl.calibrate_checkpoint(path, model, loader(), **SETTINGS)
    served = npl.calibrate_checkpoint(path, model, loader(), scores_from="predict_step", **SETTINGS)
    torch.testing.assert_close(npl.NPClassifier(model, served).score(X), model(X - 1).diff()[:, 0])


def test_a_difference_that_an_untrained_head_hides_is_found_after_training():
    model = predicting(lambda m, b: m(b[0] - 1))
    torch.nn.init.zeros_(model.net[4].weight)
    run = trainer(callback())
    with pytest.raises(npl.CalibrationWarning, match="predict-step-differs"):
        run.fit(model, train_loader())
    assert run.global_step > 0
