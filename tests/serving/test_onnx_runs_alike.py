import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader

import np_lightning as npl
from tests.expect import may_warn, needs_onnx, warns

pytestmark = needs_onnx
LABELS = torch.arange(300) % 2
TIED = (torch.arange(300) % 7 + 3 * LABELS).double()[:, None] / 10 + 0.03


class Sum(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.ones(1))

    def forward(self, **inputs):
        return sum(inputs.values())[:, 0] * self.w


def session(model, inputs, labels=LABELS, **options):
    import onnxruntime

    torch.save({"state_dict": model.state_dict()}, "m.ckpt")
    rows = [{name: own[at] for name, own in inputs.items()} | {"label": labels[at]} for at in range(300)]
    npl.calibrate_checkpoint("m.ckpt", model, DataLoader(rows, 50), alpha=0.2, delta=0.2, **options)
    served = npl.NPClassifier.from_checkpoint("m.ckpt", model)
    npl.export(served, inputs, "m.onnx")
    return served, lambda: onnxruntime.InferenceSession("m.onnx")


@may_warn("ties")
@pytest.mark.parametrize("protected", [0, 1])
def test_a_float64_threshold_keeps_its_digits(protected):
    served, load = session(Sum().double(), {"x": TIED}, precision="64-true", protected=protected)
    assert served.calibration.threshold in TIED
    assert load().run(None, {"x": TIED.numpy()})[1].tolist() == served({"x": TIED}).tolist()


@pytest.mark.parametrize("names", [("score", "decision"), ("add", "w")])
def test_inputs_may_have_any_name(names):
    inputs = {name: torch.randn(300, 1) + LABELS[:, None] for name in names}
    served, load = session(Sum(), inputs)
    feed = {own.name: value.numpy() for own, value in zip(load().get_inputs(), inputs.values(), strict=True)}
    assert load().run(None, feed)[1].tolist() == served(inputs).tolist()


def test_a_kernel_that_onnxruntime_lacks_is_pointed_out():
    class Convolves(Sum):
        def forward(self, x):
            return torch.nn.functional.conv1d(x[:, None], self.w[None, None])[:, 0, 0]

    with warns("onnx-not-runnable"):
        session(
            Convolves().double(), {"x": torch.randn(300, 1).double() + LABELS[:, None]}, precision="64-true"
        )
