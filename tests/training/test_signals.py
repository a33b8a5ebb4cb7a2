"""No handler may see borrowed or cast weights."""

import os
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment

from tests.training.toys import Net, assert_right, callback, fit, read, val_loader

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")


class Signalled(Net):
    """Gets the signal at each call that finds other weights in it than those that it was trained to."""

    final, calls = None, 0

    def __init__(self, number=0, times=1):
        super().__init__()
        self.number, self.times = number, times

    def is_itself(self):
        return self.net[0].weight.dtype == torch.float32 and torch.equal(self.net[0].weight, self.final)

    def on_train_epoch_end(self):
        self.final = self.net[0].weight.detach().clone()

    def forward(self, x):
        if self.final is not None and not self.is_itself():
            self.calls += 1
            if self.calls <= self.times:
                signal.raise_signal(self.number)
        return self.net(x)


def train(model, **options):
    saver = ModelCheckpoint("kept", monitor="val_loss")
    fit(callback(**options), saver, model=model, val=val_loader(), **getattr(model, "trainer_options", {}))
    return saver.best_model_path


def test_slurms_requeue_saves_the_final_weights(monkeypatch):
    Path("scontrol").write_text("#!/bin/sh\n")
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", os.getcwd())
    for name, value in {"NTASKS": 1, "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    model = Signalled(signal.SIGUSR1)
    model.trainer_options = {"plugins": [SLURMEnvironment()]}
    assert_right(train(model))
    assert torch.equal(read("hpc_ckpt_1.ckpt")["state_dict"]["net.0.weight"], model.final)


@pytest.mark.parametrize(("precision", "times"), [(None, 1), (None, 1000), ("64-true", 1)])
def test_a_handler_runs_promptly_on_the_modules_own_weights(precision, times):
    model, seen = Signalled(signal.SIGUSR2, times), []

    def handler(*_):
        seen.append((model.is_itself(), model.calls))

    before = signal.signal(signal.SIGUSR2, handler)
    try:
        assert_right(train(model, precision=precision))
        assert signal.getsignal(signal.SIGUSR2) is handler
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert seen[0] == (True, 1)
    assert [is_itself for is_itself, _ in seen] == [True] * min(times, 2)


def test_ctrl_c_leaves_the_final_weights():
    model, before = Signalled(signal.SIGINT), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit):
            train(model)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (model.is_itself(), model.calls) == (True, 1)
