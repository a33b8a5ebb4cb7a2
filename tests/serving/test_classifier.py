import json

import numpy as np
import pytest
import torch

import np_lightning as npl
from tests.expect import needs_onnx
from tests.training.toys import Net, X, callback, fit, loader, read, scores_of, trainer


def saved(model=None, **options):
    return fit(callback(**options), model=model).checkpoint_callback.best_model_path


@pytest.mark.parametrize("protected", [0, 1])
@pytest.mark.parametrize("model", [Net, Net()])
def test_decides_as_the_calibration_does(protected, model):
    path = saved(protected=protected)
    classifier = npl.NPClassifier.from_checkpoint(path, model).train()
    scores = torch.cat([classifier.score(x) for x, _ in loader()])
    assert torch.allclose(scores.double(), scores_of(read(path)["state_dict"]), atol=1e-6)
    assert classifier.calibration.threshold in scores.tolist()
    decisions = classifier.calibration.predict(scores).tolist()
    assert torch.cat([classifier(x.numpy()) for x, _ in loader()]).tolist() == decisions
    assert torch.cat(trainer().predict(classifier, loader())).tolist() == decisions
    assert classifier(X[:1] * torch.nan).tolist() == [protected]


def test_needs_the_score_fn_that_calibrated():
    def second_logit(module, batch):
        return module(batch[0])[:, 1], batch[1]

    path = saved(score_fn=second_logit)
    with pytest.raises(ValueError, match="same score_fn"):
        npl.NPClassifier.from_checkpoint(path, Net)
    classifier = npl.NPClassifier.from_checkpoint(path, Net, score_fn=second_logit)
    assert torch.equal(classifier.score(X), classifier.model(X)[:, 1])


def test_refuses_a_model_that_was_rebuilt_differently():
    class Scaled(Net):
        def __init__(self, scale=1.0):
            super().__init__()
            self.scale = scale

        def forward(self, x):
            return self.net(x * self.scale)

    path = saved(Scaled(0.2))
    with pytest.raises(ValueError, match="init_args"):
        npl.NPClassifier.from_checkpoint(path, Scaled)
    assert npl.NPClassifier.from_checkpoint(path, Scaled, init_args={"scale": 0.2}).model.scale == 0.2


def test_refuses_another_precision_or_model():
    path = saved()
    with pytest.raises(ValueError, match="cast after loading"):
        npl.NPClassifier.from_checkpoint(path, Net).half()(X)
    with pytest.raises(ValueError, match="do not fit"):
        npl.NPClassifier.from_checkpoint(path, Net(3))


@pytest.mark.parametrize(
    ("suffix", "outputs"),
    [(".pt2", 3), *(pytest.param(".onnx", outputs, marks=needs_onnx) for outputs in (2, 3))],
)
@pytest.mark.slow_but(".pt2", ".onnx-2")
def test_export_of_a_users_model(suffix, outputs):
    classifier = npl.NPClassifier.from_checkpoint(
        saved(Net(outputs), protected=1, scores_from="forward"), Net
    )
    npl.export(classifier, X[:1], f"model{suffix}")
    if suffix == ".pt2":
        metadata = {"np_calibration": ""}
        program = torch.export.load("model.pt2", extra_files=metadata).module()

        def run(x):
            return [output.detach().numpy() for output in program(x)]
    else:
        session = pytest.importorskip("onnxruntime").InferenceSession("model.onnx")
        metadata = session.get_modelmeta().custom_metadata_map

        def run(x):
            return session.run(None, {"input": x.numpy()})

    assert json.loads(metadata["np_calibration"]) == classifier.calibration.to_dict()
    for x in (X[:1] + 0.1, X + 0.1):
        scores, decisions = run(x)
        assert np.allclose(scores, classifier.score(x), atol=1e-5)
        assert decisions.tolist() == classifier(x).tolist()
