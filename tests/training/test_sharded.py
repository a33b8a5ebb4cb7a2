"""FSDP on CPU processes, against the threshold of the same weights unsharded."""

import json
import pickle
import re
from pathlib import Path

import pytest
import torch
import torch.distributed.fsdp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

import np_lightning as npl
from tests.training.test_ddp import launch
from tests.training.toys import SETTINGS, Net, X, Y, assert_same, expected, loader, read, saved, scores_of

pytestmark = [
    pytest.mark.skipif(not hasattr(torch.distributed.fsdp, "fully_shard"), reason="needs FSDP2"),
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled", "ignore:Found keys that"),
]


def weights_in(path):
    """By torch's own reader."""
    if Path(path).is_dir():
        dcp_to_torch_save(path, path := "joined.pt")
    content = torch.load(path, weights_only=False)
    return content.get("model") or content["state_dict"]


@pytest.mark.parametrize(
    ("kind", "devices", "mode"),
    [
        ("fsdp2", 2, "shards"),
        ("fsdp2", 3, "whole"),
        ("fsdp", 2, "shards"),
        ("fsdp", 2, "whole"),
        ("tensor", 2, "shards"),
    ],
)
@pytest.mark.slow_but("fsdp2-2", "fsdp-2-whole")
def test_it_equals_the_unsharded_model(kind, devices, mode):
    from tests.training.sharded_job import Counting, Sharded

    job = launch(kind, str(devices), mode, job="sharded_job.py")
    assert job.returncode == 0, job.stderr
    reports = [json.loads(Path(f"rank{rank}.json").read_text()) for rank in range(devices)]
    assert len({report["calls"] for report in reports}) == 1
    assert all(report["results"] == reports[0]["results"] for report in reports)
    weights, model = weights_in("last.ckpt"), Counting if kind == "fsdp" else Sharded
    for path in ("last.ckpt", "later.ckpt"):
        for name in ("", "method"):
            assert_same(npl.load_calibration(path, name=name), expected(weights))
    served = npl.NPClassifier.from_checkpoint("last.ckpt", model, name="")
    assert served.score(X).tolist() == pytest.approx(scores_of(weights).tolist(), abs=1e-5)
    missed = served.calibration.errors(served.score(X), Y)["type1"]
    assert reports[0]["test"][0]["np/method/test_type1"] == pytest.approx(missed, abs=0.006)

    assert job.stderr.count("[sharded-file-uncalibrated]") == 1
    best = npl.calibrate_checkpoint("best.ckpt", model, loader(), **SETTINGS)
    assert_same(npl.load_calibration("best.ckpt"), expected(weights_in("best.ckpt")))
    assert npl.calibrate_checkpoint("best.ckpt", model(), loader(), out="one.ckpt", **SETTINGS) == best
    assert read("one.ckpt")["np_calibration"]["threshold"] == best.threshold
    if mode == "shards":
        Path("best.ckpt/.metadata").write_bytes(pickle.dumps(print))
        with pytest.raises(npl.CalibrationError, match="could run code"):
            npl.load_calibration("best.ckpt")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "said"), [("fail", "(?s)lost its disk.*weights are safe"), ("half", 'precision="bf16-true"')]
)
def test_what_cannot_work_ends_all_ranks(mode, said):
    job = launch("fsdp2", "2", mode, job="sharded_job.py")
    assert job.returncode != 0
    assert re.search(said, job.stderr), job.stderr


class MadeLate(Net):
    """As Lightning advises for large models."""

    def __init__(self, outputs=2, lr=0.03):
        super().__init__(outputs, lr)
        self.net = None

    def configure_model(self):
        self.net = self.net or Net().net
        self.device_mesh["data_parallel"]


def test_layers_that_configure_model_makes_before_it_shards_them():
    path = saved()
    for model in (MadeLate, MadeLate()):
        assert torch.equal(
            npl.NPClassifier.from_checkpoint(path, model)(X), npl.NPClassifier.from_checkpoint(path, Net)(X)
        )
