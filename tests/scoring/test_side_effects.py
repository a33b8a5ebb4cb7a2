"""What a module does beside giving scores."""

from collections import defaultdict

import pytest
import torch

import np_lightning as npl
from tests.expect import warns
from tests.training.toys import Net, X, callback, fit, loader, saved


@pytest.mark.parametrize("scores_from", [None, "predict_step"])
def test_our_calls_of_predict_step_leave_no_predictions_behind(scores_from):
    class Collecting(Net):
        def __init__(self):
            super().__init__()
            self.rows, self.by_name, self.cache, self.ready = [], defaultdict(list), {}, False
            self.plain, self.steps, self.set_ups = {}, [], 0

        def predict_step(self, batch, _):
            if not self.ready:
                self.cache["scale"], self.ready = 1, True
                self.steps.append(self.forward)
                self.cache["columns"], self.set_ups = [0, 1], self.set_ups + 1
            self.rows.append(self.steps[0](batch[0])[:, self.cache["columns"]] * self.cache["scale"])
            self.plain.setdefault("logits", []).append(self.rows[-1])
            self.by_name["logits"].append(self.rows[-1])
            return self.rows[-1]

    model = Collecting()
    fit(callback(scores_from=scores_from), model=model).predict(model, loader())
    assert len(torch.cat(model.rows)) == len(torch.cat(model.by_name["logits"])) == len(X)
    assert (len(torch.cat(model.plain["logits"])), model.set_ups) == (len(X), 1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda p: p.tolist(),
        lambda p: [{"p": round(value, 3), "id": 7} for value in p.tolist()],
        lambda p: {"p": p.numpy()},
        lambda p: (p.numpy(), ["a"] * len(p)),
    ],
)
def test_a_predict_step_is_compared_in_any_form(convert):
    class Serving(Net):
        temperature = 1

        def predict_step(self, batch, _):
            return convert((self(batch[0]) / self.temperature).softmax(1)[:, 1])

    assert not npl.load_calibration(saved(Serving())).warnings
    Serving.temperature = 3
    with warns("predict-step-differs"):
        saved(Serving())


def test_a_predict_step_on_a_scale_of_its_own_must_rank_the_items_alike():
    class InPerCent(Net):
        shift = 0

        def predict_step(self, batch, _):
            return (100 * self(batch[0] + self.shift).softmax(1)[:, 1]).round(decimals=1)

    assert not npl.load_calibration(saved(InPerCent())).warnings
    InPerCent.shift = 1
    with warns("predict-step-differs"):
        saved(InPerCent())


@pytest.mark.parametrize("axis", [0, (0, 1)])
def test_scores_that_depend_on_the_rest_of_the_batch(axis):
    class Normalising(Net):
        def forward(self, x):
            return self.net((x - x.mean(axis)) / x.std(axis))

    with warns("scores-depend-on-batch"):
        saved(Normalising(), dataloader=loader(batch_size=60))
