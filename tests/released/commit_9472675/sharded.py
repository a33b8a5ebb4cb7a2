"""A sharded checkpoint's folder: the run that made it, on two processes, and what is done with it later."""

import os
import socket
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
from torch import nn

import np_lightning as npl
from tests.released.commit_9472675 import facts
from tests.released.commit_9472675.facts import Facts
from tests.released.ebc373b.facts import digest
from tests.released.ebc373b.inputs import FEATURES, NOISE, UNSURE, Data, Linear, callback, floats
from tests.training import toys

FOLDER = "sharded.ckpt"
MADE_BY = "package.txt"  # where the run writes the place of the package that it imported


class Layered(Linear):
    """Its layer has four rows, so each process holds two."""

    def __init__(self) -> None:
        super().__init__()
        del self.weight
        self.layer = nn.Linear(3, 4, bias=False)
        with torch.no_grad():
            self.layer.weight.copy_(torch.arange(12).reshape(4, 3) / 50)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.layer(x).sum(1)


def _train() -> None:
    # The oldest torch that is supported lacks these, and only storing needs them.
    from lightning.pytorch.strategies import ModelParallelStrategy
    from torch.distributed.fsdp import fully_shard

    class Sharded(Layered):
        def configure_model(self) -> None:
            fully_shard(self.layer, mesh=self.device_mesh["data_parallel"])

    strategy = ModelParallelStrategy(2, 1, timeout=timedelta(seconds=120))
    calibrating = callback(**NOISE, protected=1, ignore=-1)
    trainer = toys.trainer(
        calibrating, devices=2, strategy=strategy, max_epochs=1, enable_checkpointing=False
    )
    trainer.fit(Sharded(), datamodule=Data(y=UNSURE))
    trainer.save_checkpoint(FOLDER)
    if trainer.is_global_zero:
        Path(MADE_BY).write_text(npl.__file__)
    trainer.strategy.barrier()


def train_in_two_processes() -> None:
    """Write `FOLDER` here. The processes meet on the loopback interface."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    subprocess.run([sys.executable, "-m", __name__], env=os.environ | loopback, check=True, timeout=400)
    assert Path(MADE_BY).read_text() == npl.__file__, "the run imported another copy of the package"


def use_folder(folder: Path) -> Facts:
    """Serve the folder, and calibrate it again: into one file, and then in place."""
    stored = npl.load_calibration(folder)
    served = npl.NPClassifier.from_checkpoint(folder, Layered)
    later = {"device": "cpu", "delta": 0.1}
    npl.calibrate_checkpoint(folder, Layered, Data(y=UNSURE), out="whole.ckpt", alpha=0.2, **later)
    npl.calibrate_checkpoint(folder, Layered, Data(y=UNSURE), alpha=0.05, **later)
    return {
        "stored": facts.of_calibration(stored),
        "request": facts.of_request(stored),
        "scores": served.score(floats(FEATURES[:5])).tolist(),
        "decisions": digest(served(floats(FEATURES + 0.01)).numpy()),
        "in one file": facts.of_calibration(npl.load_calibration("whole.ckpt")),
        "in place": facts.of_calibration(npl.load_calibration(folder)),
    }


if __name__ == "__main__":
    _train()
